//! The nodes that the rewriting adds to a syntax tree.

use minijinja::machinery::Span;
use minijinja::machinery::ast::{self, Expr, Spanned};

use super::cost::{BYTES_PER_FUEL, SHALLOW, is_among};
use super::environment::{CHARGE, CHARGE_TEXT, NOTE_MISSING};
use super::syntax::invalid;
use crate::util::error::Error;

/// A new node at the place of `$old`.
macro_rules! copy {
    ($kind:ident :: $node:ident, $old:expr, { $($field:ident $(: $value:expr)?),* $(,)? }) => {
        $kind::$node(Spanned::new(ast::$node { $($field $(: $value)?),* }, $old.span()))
    };
}

pub(super) use copy;

/// The filter for the subject of a filter, a test or a method.
pub(super) fn charge_for(name: &str) -> &'static str {
    if is_among(SHALLOW, name) { CHARGE_TEXT } else { CHARGE }
}

/// Passes a value through one of the filters that charge fuel, unless it is a small constant.
pub(super) fn through<'s>(filter: &'static str, value: Expr<'s>) -> Expr<'s> {
    match (&value, value.span()) {
        (Expr::Const(constant), _) if constant.value.as_str().map_or(0, str::len) < BYTES_PER_FUEL => value,
        (_, span) => filtered(filter, Some(value), span),
    }
}

/// With no `subject`, the filter takes a block's text.
pub(super) fn filtered<'s>(name: &'static str, subject: Option<Expr<'s>>, span: Span) -> Expr<'s> {
    let expr = Expr::Filter(Spanned::new(ast::Filter { name, expr: subject, args: Vec::new() }, span));
    if name == CHARGE_TEXT {
        copy!(Expr::GetAttr, Spanned::new((), span), { expr, name: "value" })
    } else {
        expr
    }
}

/// `id if id is defined else "id"|note_missing`
pub(super) fn noting_missing(id: &str, span: Span) -> Expr<'_> {
    let place = Spanned::new((), span);
    let variable = || copy!(Expr::Var, place, { id });
    copy!(Expr::IfExpr, place, {
        test_expr: copy!(Expr::Test, place, { name: "defined", expr: variable(), args: Vec::new() }),
        true_expr: variable(),
        false_expr: Some(filtered(NOTE_MISSING, Some(copy!(Expr::Const, place, { value: id.into() })), span)),
    })
}

pub(super) fn refusal(span: Span, problem: &str) -> Error {
    invalid(span.start_line.into(), problem)
}
