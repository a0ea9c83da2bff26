//! One text in Jinja: what it uses, and how to run it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, OnceLock};

use indexmap::{IndexMap, IndexSet};
use minijinja::machinery::ast::Stmt;
use minijinja::machinery::{CodeGenerator, Instructions, eval, make_string_output};
use minijinja::{AutoEscape, Value};

use super::environment::{ENVIRONMENT, Missing};
use super::outline::{Segment, outline};
use super::rewrite::{Rewriter, Usage};
use super::syntax::{failure, invalid, out_of_fuel, parse_template};
use crate::util::error::Result;

/// Compiled code takes about 15 KB however short its text is, so this bounds what one version can hold.
const FUEL_PER_RUN: u64 = 250;

/// Values by name. A reference's text is under the reference as it is written.
pub type Context = IndexMap<Value, Value>;

pub struct Program {
    pub source: Arc<str>,
    pub usage: Usage,
    pub outline: Vec<Segment>,
    pub token_count: usize,
    finds_references: bool,
    /// Compiled on the first run, because most versions are old and are never sent again.
    code: OnceLock<Result<Code>>,
}

self_cell::self_cell! {
    struct Code {
        owner: Arc<str>,
        #[covariant]
        dependent: Instructions,
    }
}

impl Program {
    pub fn parse(source: &str, finds_references: bool) -> Result<Self> {
        let source = Arc::<str>::from(source);
        let ((tree, token_count), mut rewriter) =
            (parse_template(&source)?, Rewriter::new(&source, finds_references));
        let outline = outline(&source, statements(&tree), &mut rewriter)?;
        Ok(Self {
            usage: rewriter.usage,
            source: source.clone(),
            outline,
            token_count,
            finds_references,
            code: OnceLock::new(),
        })
    }

    /// Returns the text, and the names that the run needed and `context` lacks.
    pub fn run(&self, context: Context, fuel: &mut u64) -> Result<(String, IndexSet<String>)> {
        let mut environment = ENVIRONMENT.clone();
        environment.set_fuel(Some(fuel.checked_sub(FUEL_PER_RUN).ok_or_else(out_of_fuel)?));
        let code = self.code.get_or_init(|| self.compile()).as_ref().map_err(Clone::clone)?;
        let (mut text, blocks) = (String::with_capacity(self.source.len()), BTreeMap::new());
        let (context, output) = (Value::from_object(context), &mut make_string_output(&mut text));
        let run = || eval(&environment, code.borrow_dependent(), context, &blocks, output, AutoEscape::None);
        // minijinja panics on a few arguments, such as those of `loop.cycle()`.
        let result = catch_unwind(AssertUnwindSafe(run))
            .map_err(|_| invalid(1, "a filter or a method cannot take its arguments"))?;
        let (_, mut state) = result.map_err(|cause| failure(&cause))?;
        *fuel = state.fuel_levels().map_or(0, |(_, remaining)| remaining);
        Ok((text, state.get_extension_mut::<Missing>().map(std::mem::take).unwrap_or_default().0))
    }

    /// Whether all of it is inside `{% ... %}` tags, so that it may be meant to print nothing.
    pub fn is_optional(&self) -> bool {
        self.outline.iter().all(|segment| match segment {
            Segment::Text(span) => self.source[span.clone()].trim().is_empty(),
            Segment::Variable(_) => false,
            Segment::Block { span, .. } => self.source[span.clone()].trim_start().starts_with("{%"),
        })
    }

    fn compile(&self) -> Result<Code> {
        Code::try_new(self.source.clone(), |source| {
            let ((tree, _), mut generator) = (parse_template(source)?, CodeGenerator::new("", source));
            for statement in Rewriter::new(source, self.finds_references).block(statements(&tree))? {
                generator.compile_stmt(&statement);
            }
            Ok(generator.finish().0)
        })
    }
}

impl std::fmt::Debug for Program {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.source.fmt(f)
    }
}

fn statements<'t, 's>(tree: &'t Stmt<'s>) -> &'t [Stmt<'s>] {
    if let Stmt::Template(template) = tree { &template.children } else { &[] }
}
