//! Copies a template's syntax tree, with filters added that charge fuel and report missing variables. References become
//! variables, so values are never searched for them. It collects the template's variables on the way.

use std::collections::HashSet;
use std::ops::Range;

use indexmap::IndexMap;
use minijinja::machinery::ast::{self, Expr, Spanned, Stmt};

use super::environment::{CHARGE, CHARGE_DATA, CHARGE_TEXT, MAX_NAMESPACE_SIZE};
use super::nodes::{copy, noting_missing, refusal, through};
use crate::domain::prompt::reference::{self, Reference};
use crate::util::error::{Error, Result};

/// The compiler reads a macro's body again for each macro around it.
const MAX_MACRO_DEPTH: usize = 4;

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
pub(super) enum Use {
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
    /// The names among those that are set only under a condition.
    pub maybe_set: HashSet<&'s str>,
    attributes: HashSet<&'s str>,
    /// How many statements have set something that outlives them.
    pub assignments: usize,
    pub is_conditional: bool,
    /// minijinja cannot jump out of any block but an `if`.
    may_leave_loop: bool,
    pub depth: usize,
    pub macro_depth: usize,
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
                let name = if let Expr::Var(name) = &old.target { name.id } else { "" };
                let is_uncertain =
                    self.is_conditional && (!self.is_set(name) || self.maybe_set.contains(name));
                let (target, expr) = self.assignment(&old.target, &old.expr)?;
                self.maybe_set.extend(is_uncertain.then_some(name));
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
        if self.macro_depth == MAX_MACRO_DEPTH {
            return Err(refusal(
                old.span(),
                &format!("macros are nested more than {MAX_MACRO_DEPTH} levels deep"),
            ));
        }
        self.scoped(|rewriter| {
            rewriter.macro_depth += 1;
            rewriter.set("caller");
            let args = old.args.iter().map(|name| rewriter.target(name)).collect::<Result<_>>()?;
            let defaults = rewriter.each(&old.defaults, Use::Needed, CHARGE)?;
            let body = rewriter.conditionally(|rewriter| rewriter.sealed(&old.body))?;
            rewriter.macro_depth -= 1;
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

    fn set(&mut self, name: &'s str) {
        self.assignments += usize::from(self.scopes.len() == 1);
        self.maybe_set.remove(name);
        self.scopes.last_mut().into_iter().for_each(|scope| _ = scope.insert(name));
    }

    fn scoped<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.scopes.push(HashSet::new());
        inside(self).inspect(|_| _ = self.scopes.pop())
    }

    pub(super) fn conditionally<T>(&mut self, inside: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let was_conditional = std::mem::replace(&mut self.is_conditional, true);
        inside(self).inspect(|_| self.is_conditional = was_conditional)
    }

    /// A block that `break` and `continue` cannot leave.
    fn sealed(&mut self, body: &[Stmt<'s>]) -> Result<Vec<Stmt<'s>>> {
        let could_leave = std::mem::take(&mut self.may_leave_loop);
        self.block(body).inspect(|_| self.may_leave_loop = could_leave)
    }
}
