//! The rewriting of expressions.

use minijinja::machinery::ast::{self, BinOpKind, CallArg, Expr, Spanned};

use super::cost::{MAX_ARGUMENTS, is_among, is_costly};
use super::environment::{self, CALL_FILTER, CHARGE, CHARGE_DATA, CHARGE_TEXT, METHODS};
use super::nodes::{charge_for, copy, filtered, noting_missing, refusal, through};
use super::rewrite::{Rewriter, Use};
use crate::util::error::Result;

/// This copy and the compiler both recurse.
const MAX_DEPTH: usize = 100;

impl<'s> Rewriter<'s> {
    pub(super) fn expression(&mut self, expression: &Expr<'s>, usage: Use) -> Result<Expr<'s>> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(refusal(
                expression.span(),
                &format!("it is nested more than {MAX_DEPTH} levels deep"),
            ));
        }
        let copy = match expression {
            Expr::Var(old) => self.variable(old, usage),
            Expr::Const(old) => copy!(Expr::Const, old, { value: old.value.clone() }),
            Expr::GetAttr(old) => {
                copy!(Expr::GetAttr, old, { expr: self.expression(&old.expr, usage)?, name: old.name })
            }
            Expr::Filter(old) => self.filter(old, usage)?,
            Expr::Call(old) => Expr::Call(self.call(old, usage)?),
            other => self.operation(other, usage)?,
        };
        self.depth -= 1;
        Ok(copy)
    }

    fn operation(&mut self, expression: &Expr<'s>, usage: Use) -> Result<Expr<'s>> {
        Ok(match expression {
            Expr::GetItem(old) => copy!(Expr::GetItem, old, {
                expr: through(CHARGE_TEXT, self.expression(&old.expr, usage)?),
                subscript_expr: self.operand(&old.subscript_expr, usage)?,
            }),
            Expr::Slice(old) => copy!(Expr::Slice, old, {
                // minijinja would make an empty list of a missing text.
                expr: copy!(Expr::Filter, old, { name: "default", expr: Some(self.operand(&old.expr, usage)?), args: Vec::new() }),
                start: self.optional(&old.start, usage)?,
                stop: self.optional(&old.stop, usage)?,
                step: self.optional(&old.step, usage)?,
            }),
            Expr::UnaryOp(old) => {
                let is_not = matches!(old.op, ast::UnaryOpKind::Not);
                let op = if is_not { ast::UnaryOpKind::Not } else { ast::UnaryOpKind::Neg };
                copy!(Expr::UnaryOp, old, { op, expr: self.expression(&old.expr, if is_not { Use::Optional } else { usage })? })
            }
            Expr::BinOp(old) if matches!(old.op, BinOpKind::ScAnd | BinOpKind::ScOr) => {
                copy!(Expr::BinOp, old, {
                    op: old.op,
                    left: self.expression(&old.left, Use::Optional)?,
                    right: self.conditionally(|rewriter| rewriter.expression(&old.right, usage))?,
                })
            }
            Expr::BinOp(old) if matches!((old.op, &old.left), (BinOpKind::Rem, Expr::Const(text)) if text.value.as_str().is_some()) =>
            {
                let argument =
                    if matches!(old.right, Expr::Tuple(_)) { CallArg::PosSplat } else { CallArg::Pos };
                let args = vec![
                    CallArg::Pos(copy!(Expr::Const, old, { value: "format".into() })),
                    argument(self.operand(&old.right, usage)?),
                ];
                copy!(Expr::Filter, old, { name: CALL_FILTER, expr: Some(self.operand(&old.left, usage)?), args })
            }
            Expr::BinOp(old) => copy!(Expr::BinOp, old, {
                op: old.op,
                left: self.operand(&old.left, usage)?,
                right: self.operand(&old.right, usage)?,
            }),
            Expr::Compare(old) => {
                let expr = self.operand(&old.expr, usage)?;
                let step = |step: &ast::CompareOp<'s>| {
                    Ok(ast::CompareOp { op: step.op, expr: self.operand(&step.expr, usage)? })
                };
                copy!(Expr::Compare, old, { expr, ops: old.ops.iter().map(step).collect::<Result<_>>()? })
            }
            Expr::IfExpr(old) => copy!(Expr::IfExpr, old, {
                test_expr: self.expression(&old.test_expr, Use::Optional)?,
                true_expr: self.conditionally(|rewriter| rewriter.expression(&old.true_expr, usage))?,
                false_expr: self.conditionally(|rewriter| rewriter.optional(&old.false_expr, usage))?,
            }),
            Expr::Test(old) if environment::has("test", old.name) => copy!(Expr::Test, old, {
                name: old.name,
                expr: through(charge_for(old.name), self.expression(&old.expr, Use::Optional)?),
                args: self.arguments(&old.args, Use::Optional, CHARGE_DATA)?,
            }),
            Expr::Test(old) => {
                return Err(refusal(old.span(), &format!("there is no test named {}", old.name)));
            }
            Expr::List(old) => copy!(Expr::List, old, { items: self.each(&old.items, usage, CHARGE_DATA)? }),
            Expr::Tuple(old) => {
                copy!(Expr::Tuple, old, { items: self.each(&old.items, usage, CHARGE_DATA)? })
            }
            Expr::Map(old) => copy!(Expr::Map, old, {
                keys: self.each(&old.keys, usage, CHARGE_DATA)?,
                values: self.each(&old.values, usage, CHARGE_DATA)?,
            }),
            other => self.expression(other, usage)?,
        })
    }

    fn variable(&mut self, old: &Spanned<ast::Var<'s>>, usage: Use) -> Expr<'s> {
        let (id, copy) = (old.id, copy!(Expr::Var, old, { id: old.id }));
        self.usage.names.insert(id.to_owned());
        if self.is_set(id) {
            return if usage == Use::Needed && self.maybe_set.contains(id) {
                noting_missing(id, old.span())
            } else {
                copy
            };
        }
        *self.usage.variables.entry(id.to_owned()).or_default() |=
            usage == Use::Needed && !self.is_conditional;
        if usage == Use::Needed { noting_missing(id, old.span()) } else { copy }
    }

    fn filter(&mut self, old: &Spanned<ast::Filter<'s>>, usage: Use) -> Result<Expr<'s>> {
        if !environment::has("filter", old.name) {
            return Err(refusal(old.span(), &format!("there is no filter named {}", old.name)));
        }
        let usage = if matches!(old.name, "default" | "d") { Use::Optional } else { usage };
        let subject = self.optional(&old.expr, usage)?;
        let expr = Some(filtered(charge_for(old.name), subject, old.span()));
        let mut args = self.arguments(&old.args, usage, CHARGE_DATA)?;
        let name = if is_costly(old.name) { CALL_FILTER } else { old.name };
        if name == CALL_FILTER {
            args.insert(0, CallArg::Pos(copy!(Expr::Const, old, { value: old.name.into() })));
        }
        Ok(copy!(Expr::Filter, old, { name, expr, args }))
    }

    pub(super) fn call(
        &mut self,
        old: &Spanned<ast::Call<'s>>,
        usage: Use,
    ) -> Result<Spanned<ast::Call<'s>>> {
        let (expr, charge) = match &old.expr {
            // A macro may take a namespace. The built-in functions keep what they are given.
            Expr::Var(name) if environment::function(name.id).is_some() => (
                copy!(Expr::Var, name, { id: environment::function(name.id).unwrap_or_default() }),
                CHARGE_DATA,
            ),
            Expr::Var(name) if self.is_set(name.id) || self.macro_depth > 0 => {
                (copy!(Expr::Var, name, { id: name.id }), CHARGE)
            }
            Expr::Var(name) => {
                return Err(refusal(old.span(), &format!("there is no function named {}", name.id)));
            }
            Expr::GetAttr(method) if !is_among(METHODS, method.name) => {
                return Err(refusal(old.span(), &format!("there is no method named {}", method.name)));
            }
            Expr::GetAttr(method) => {
                let expr = through(charge_for(method.name), self.expression(&method.expr, usage)?);
                (copy!(Expr::GetAttr, method, { expr, name: method.name }), CHARGE_DATA)
            }
            other => (self.expression(other, usage)?, CHARGE_DATA),
        };
        Ok(Spanned::new(ast::Call { expr, args: self.arguments(&old.args, usage, charge)? }, old.span()))
    }

    fn arguments(
        &mut self,
        old: &[CallArg<'s>],
        usage: Use,
        charge: &'static str,
    ) -> Result<Vec<CallArg<'s>>> {
        if let Some(
            CallArg::Pos(extra)
            | CallArg::Kwarg(_, extra)
            | CallArg::PosSplat(extra)
            | CallArg::KwargSplat(extra),
        ) = old.get(MAX_ARGUMENTS)
        {
            return Err(refusal(extra.span(), &format!("a call may have {MAX_ARGUMENTS} arguments at most")));
        }
        let mut copy = |value: &Expr<'s>| Result::<_>::Ok(through(charge, self.expression(value, usage)?));
        let argument = |argument: &CallArg<'s>| match argument {
            CallArg::Pos(value) => copy(value).map(CallArg::Pos),
            CallArg::Kwarg(name, value) => copy(value).map(|value| CallArg::Kwarg(name, value)),
            CallArg::PosSplat(value) => copy(value).map(CallArg::PosSplat),
            CallArg::KwargSplat(value) => copy(value).map(CallArg::KwargSplat),
        };
        old.iter().map(argument).collect()
    }

    pub(super) fn operand(&mut self, old: &Expr<'s>, usage: Use) -> Result<Expr<'s>> {
        Ok(through(CHARGE, self.expression(old, usage)?))
    }

    pub(super) fn each(
        &mut self,
        old: &[Expr<'s>],
        usage: Use,
        charge: &'static str,
    ) -> Result<Vec<Expr<'s>>> {
        old.iter().map(|item| Ok(through(charge, self.expression(item, usage)?))).collect()
    }

    pub(super) fn optional(&mut self, old: &Option<Expr<'s>>, usage: Use) -> Result<Option<Expr<'s>>> {
        old.as_ref().map(|old| self.expression(old, usage)).transpose()
    }
}
