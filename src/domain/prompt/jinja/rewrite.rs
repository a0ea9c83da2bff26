//! Copies a template's syntax tree, with filters added that charge fuel and report missing variables. References become
//! variables, so values are never searched for them. It collects the template's variables on the way.

use std::collections::HashSet;
use std::ops::Range;

use indexmap::IndexMap;
use minijinja::machinery::ast::{self, BinOpKind, CallArg, Expr, Spanned, Stmt};

use super::cost::{MAX_ARGUMENTS, is_among, is_costly};
use super::environment::{self, CALL_FILTER, CHARGE, CHARGE_DATA, CHARGE_TEXT, MAX_NAMESPACE_SIZE, METHODS};
use super::nodes::{charge_for, copy, filtered, noting_missing, refusal, through};
use crate::domain::prompt::reference::{self, Reference};
use crate::util::error::{Error, Result};

/// This copy and the compiler both recurse.
const MAX_DEPTH: usize = 100;

/// What a template uses.
#[derive(Debug, Default)]
pub struct Usage {
    /// Each variable, and whether every run needs it. One that is only tested, has a default, or is under a condition, is
    /// not needed.
    pub variables: IndexMap<String, bool>,
    /// Every name that is looked up, also those that the template may have set itself.
    pub names: HashSet<String>,
    /// Each reference's span. A backslash that escapes a reference has None.
    pub references: Vec<(Range<usize>, Option<Reference>)>,
    /// The spans of all fixed texts.
    pub texts: Vec<Range<usize>>,
}

/// How an expression's value is used.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Use {
    Needed,
    /// It is tested, or has a default.
    Optional,
}

#[derive(Default)]
pub(super) struct Rewriter<'s> {
    source: &'s str,
    finds_references: bool,
    pub usage: Usage,
    /// The names that the template has set, for each open scope.
    scopes: Vec<HashSet<&'s str>>,
    attributes: HashSet<&'s str>,
    /// How many statements have set something that outlives them.
    pub assignments: usize,
    is_conditional: bool,
    /// minijinja cannot jump out of any block but an `if`.
    may_leave_loop: bool,
    depth: usize,
}

impl<'s> Rewriter<'s> {
    pub fn new(source: &'s str, finds_references: bool) -> Self {
        Self { source, finds_references, scopes: vec![HashSet::new()], ..Self::default() }
    }

    pub fn is_set(&self, name: &str) -> bool {
        self.scopes.iter().any(|scope| scope.contains(name))
    }

    pub fn span_of(&self, text: &str) -> Range<usize> {
        let start = text.as_ptr().addr() - self.source.as_ptr().addr();
        start..start + text.len()
    }

    pub fn block(&mut self, statements: &[Stmt<'s>]) -> Result<Vec<Stmt<'s>>> {
        let mut copies = Vec::with_capacity(statements.len());
        self.depth += 1;
        for statement in statements {
            match statement {
                Stmt::EmitRaw(text) => self.text(text, &mut copies)?,
                other => copies.push(self.statement(other)?),
            }
        }
        self.depth -= 1;
        Ok(copies)
    }

    fn text(&mut self, old: &Spanned<ast::EmitRaw<'s>>, copies: &mut Vec<Stmt<'s>>) -> Result<()> {
        let (text, mut copied) = (old.raw, 0);
        let push_text = |rewriter: &mut Self, raw: &'s str, copies: &mut Vec<_>| {
            rewriter.usage.texts.push(rewriter.span_of(raw));
            copies.push(copy!(Stmt::EmitRaw, old, { raw }));
        };
        for found in reference::find_all(if self.finds_references { text } else { "" }) {
            let found = found?;
            push_text(self, &text[copied..found.span.start], copies);
            let id = &text[found.span.clone()];
            if found.reference.is_some() {
                let expr = noting_missing(id, old.span());
                copies.push(copy!(Stmt::EmitExpr, old, { expr }));
            }
            self.usage.references.push((self.span_of(id), found.reference));
            copied = found.span.end;
        }
        push_text(self, &text[copied..], copies);
        Ok(())
    }

    fn statement(&mut self, statement: &Stmt<'s>) -> Result<Stmt<'s>> {
        Ok(match statement {
            Stmt::EmitExpr(old) => {
                copy!(Stmt::EmitExpr, old, { expr: self.operand(&old.expr, Use::Needed)? })
            }
            Stmt::IfCond(old) => copy!(Stmt::IfCond, old, {
                expr: self.expression(&old.expr, Use::Optional)?,
                true_body: self.conditionally(|rewriter| rewriter.block(&old.true_body))?,
                false_body: self.conditionally(|rewriter| rewriter.block(&old.false_body))?,
            }),
            Stmt::ForLoop(old) => self.for_loop(old)?,
            Stmt::Set(old) => {
                let (target, expr) = self.assignment(&old.target, &old.expr)?;
                copy!(Stmt::Set, old, { target, expr })
            }
            Stmt::SetBlock(old) => copy!(Stmt::SetBlock, old, {
                body: self.sealed(&old.body)?,
                filter: self.optional(&old.filter, Use::Needed)?.map(|filter| through(CHARGE_DATA, filter)),
                target: self.target(&old.target)?,
            }),
            Stmt::WithBlock(old) => self.scoped(|rewriter| {
                let assignments =
                    old.assignments.iter().map(|(target, value)| rewriter.assignment(target, value));
                Ok(copy!(Stmt::WithBlock, old, {
                    assignments: assignments.collect::<Result<_>>()?,
                    body: rewriter.sealed(&old.body)?,
                }))
            })?,
            Stmt::FilterBlock(old) => copy!(Stmt::FilterBlock, old, {
                body: self.sealed(&old.body)?,
                filter: self.operand(&old.filter, Use::Needed)?,
                filter_span: old.filter_span,
            }),
            Stmt::Macro(old) => {
                self.set(old.name);
                Stmt::Macro(self.macro_of(old)?)
            }
            Stmt::CallBlock(old) => copy!(Stmt::CallBlock, old, {
                call: self.call(&old.call, Use::Needed)?,
                call_expr_span: old.call_expr_span,
                macro_decl: self.macro_of(&old.macro_decl)?,
            }),
            Stmt::Break(old) if self.may_leave_loop => copy!(Stmt::Break, old, {}),
            Stmt::Continue(old) if self.may_leave_loop => copy!(Stmt::Continue, old, {}),
            Stmt::Break(old) => {
                return Err(refusal(old.span(), "only an if may stand between break and its loop"));
            }
            Stmt::Continue(old) => {
                return Err(refusal(old.span(), "only an if may stand between continue and its loop"));
            }
            Stmt::AutoEscape(old) => {
                return Err(refusal(old.span(), "autoescape is not supported; use |escape"));
            }
            Stmt::Do(old) => {
                return Err(refusal(old.span(), "do is not supported; use set with a namespace"));
            }
            Stmt::Template(_) | Stmt::EmitRaw(_) => {
                return Err(Error::internal("a misplaced Jinja statement"));
            }
        })
    }

    fn for_loop(&mut self, old: &Spanned<ast::ForLoop<'s>>) -> Result<Stmt<'s>> {
        let iter = through(CHARGE_TEXT, self.expression(&old.iter, Use::Needed)?);
        let could_leave = std::mem::replace(&mut self.may_leave_loop, true);
        let inside = self.scoped(|rewriter| {
            rewriter.set("loop");
            let (target, filter) =
                (rewriter.target(&old.target)?, rewriter.optional(&old.filter_expr, Use::Optional)?);
            Ok((target, filter, rewriter.block(&old.body)?))
        });
        self.may_leave_loop = could_leave;
        let ((target, filter_expr, body), recursive) = (inside?, old.recursive);
        let else_body = self.conditionally(|rewriter| rewriter.block(&old.else_body))?;
        Ok(copy!(Stmt::ForLoop, old, { target, iter, filter_expr, recursive, body, else_body }))
    }

    fn macro_of(&mut self, old: &Spanned<ast::Macro<'s>>) -> Result<Spanned<ast::Macro<'s>>> {
        self.scoped(|rewriter| {
            rewriter.set("caller");
            let args = old.args.iter().map(|name| rewriter.target(name)).collect::<Result<_>>()?;
            let defaults = rewriter.each(&old.defaults, Use::Needed, CHARGE)?;
            let body = rewriter.conditionally(|rewriter| rewriter.sealed(&old.body))?;
            Ok(Spanned::new(ast::Macro { name: old.name, args, defaults, body }, old.span()))
        })
    }

    fn assignment(&mut self, target: &Expr<'s>, value: &Expr<'s>) -> Result<(Expr<'s>, Expr<'s>)> {
        let value = self.expression(value, Use::Needed)?;
        Ok((
            self.target(target)?,
            if matches!(target, Expr::Var(_)) { value } else { through(CHARGE_DATA, value) },
        ))
    }

    fn target(&mut self, target: &Expr<'s>) -> Result<Expr<'s>> {
        Ok(match target {
            Expr::Var(old) => {
                self.set(old.id);
                copy!(Expr::Var, old, { id: old.id })
            }
            Expr::List(old) => {
                copy!(Expr::List, old, { items: old.items.iter().map(|item| self.target(item)).collect::<Result<_>>()? })
            }
            Expr::GetAttr(old) if self.attributes.len() < MAX_NAMESPACE_SIZE => {
                self.attributes.insert(old.name);
                self.assignments += 1;
                self.expression(target, Use::Needed)?
            }
            other => return Err(refusal(other.span(), "this cannot be set")),
        })
    }

    fn expression(&mut self, expression: &Expr<'s>, usage: Use) -> Result<Expr<'s>> {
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
                expr: self.operand(&old.expr, usage)?,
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
            return copy;
        }
        *self.usage.variables.entry(id.to_owned()).or_default() |=
            usage == Use::Needed && !self.is_conditional;
        if usage == Use::Needed { noting_missing(id, old.span()) } else { copy }
    }

    fn filter(&mut self, old: &Spanned<ast::Filter<'s>>, usage: Use) -> Result<Expr<'s>> {
        if !environment::has("filter", old.name) {
            return Err(refusal(old.span(), &format!("there is no filter named {}", old.name)));
        }
        let has_default = matches!(old.name, "default" | "d");
        let subject = self.optional(&old.expr, if has_default { Use::Optional } else { usage })?;
        let expr = Some(filtered(charge_for(old.name), subject, old.span()));
        let mut args = self.arguments(&old.args, usage, CHARGE_DATA)?;
        let name = if is_costly(old.name) { CALL_FILTER } else { old.name };
        if name == CALL_FILTER {
            args.insert(0, CallArg::Pos(copy!(Expr::Const, old, { value: old.name.into() })));
        }
        Ok(copy!(Expr::Filter, old, { name, expr, args }))
    }

    fn call(&mut self, old: &Spanned<ast::Call<'s>>, usage: Use) -> Result<Spanned<ast::Call<'s>>> {
        let (expr, charge) = match &old.expr {
            // A macro may take a namespace. The built-in functions keep what they are given.
            Expr::Var(name) if matches!(name.id, "dict" | "namespace" | "range") => {
                (copy!(Expr::Var, name, { id: name.id }), CHARGE_DATA)
            }
            Expr::Var(name) if self.is_set(name.id) || self.scopes.len() > 1 => {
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
        let mut copy = |value| Result::<_>::Ok(through(charge, self.expression(value, usage)?));
        let argument = |argument| match argument {
            &CallArg::Pos(ref value) => copy(value).map(CallArg::Pos),
            &CallArg::Kwarg(name, ref value) => copy(value).map(|value| CallArg::Kwarg(name, value)),
            &CallArg::PosSplat(ref value) => copy(value).map(CallArg::PosSplat),
            &CallArg::KwargSplat(ref value) => copy(value).map(CallArg::KwargSplat),
        };
        old.iter().map(argument).collect()
    }

    fn operand(&mut self, old: &Expr<'s>, usage: Use) -> Result<Expr<'s>> {
        Ok(through(CHARGE, self.expression(old, usage)?))
    }

    fn each(&mut self, old: &[Expr<'s>], usage: Use, charge: &'static str) -> Result<Vec<Expr<'s>>> {
        old.iter().map(|item| Ok(through(charge, self.expression(item, usage)?))).collect()
    }

    fn optional(&mut self, old: &Option<Expr<'s>>, usage: Use) -> Result<Option<Expr<'s>>> {
        old.as_ref().map(|old| self.expression(old, usage)).transpose()
    }

    fn set(&mut self, name: &'s str) {
        self.assignments += usize::from(self.scopes.len() == 1);
        self.scopes.last_mut().into_iter().for_each(|scope| _ = scope.insert(name));
    }

    fn scoped<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(HashSet::new());
        inside(self).inspect(|_| _ = self.scopes.pop())
    }

    fn conditionally<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let was_conditional = std::mem::replace(&mut self.is_conditional, true);
        inside(self).inspect(|_| self.is_conditional = was_conditional)
    }

    /// A block that `break` and `continue` cannot leave.
    fn sealed(&mut self, body: &[Stmt<'s>]) -> Result<Vec<Stmt<'s>>> {
        let could_leave = std::mem::take(&mut self.may_leave_loop);
        self.block(body).inspect(|_| self.may_leave_loop = could_leave)
    }
}
