//! A template as fixed texts with gaps between them, which is all that can be told from a rendering.

use std::ops::Range;

use minijinja::machinery::ast::{Expr, Stmt};

use super::rewrite::Rewriter;
use crate::domain::prompt::hash::Hash;
use crate::util::error::Result;

const BLOCK_PREFIX: &str = "jinja-";

#[derive(Debug)]
pub enum Segment {
    Text(Range<usize>),
    /// A tag that only prints a variable.
    Variable(String),
    /// Any other tags, with what they enclose. Two blocks have the same name only if they always print the same.
    Block {
        name: String,
        span: Range<usize>,
    },
}

pub fn is_block_name(name: &str) -> bool {
    name.strip_prefix(BLOCK_PREFIX).is_some_and(|digits| digits.len() == 64)
}

/// Also leaves in `rewriter` what the statements use.
pub(super) fn outline<'s>(
    source: &'s str,
    statements: &[Stmt<'s>],
    rewriter: &mut Rewriter<'s>,
) -> Result<Vec<Segment>> {
    let is_text = |statement: &Stmt<'_>| matches!(statement, Stmt::EmitRaw(text) if !text.raw.contains("{{"));
    let mut runs = statements.chunk_by(|a, b| !is_text(a) && !is_text(b)).peekable();
    // A hash of the blocks so far that have set something.
    let (mut segments, mut earlier, mut end) = (Vec::new(), String::new(), 0);
    while let Some(run) = runs.next() {
        let before = (rewriter.assignments, rewriter.usage.references.len());
        rewriter.block(run)?;
        let span_of = |run: &[Stmt<'_>]| match run {
            [statement @ Stmt::EmitRaw(text)] if is_text(statement) => Some(rewriter.span_of(text.raw)),
            _ => None,
        };
        let variable = |statement: &Stmt<'_>| match statement {
            Stmt::EmitExpr(tag) => match &tag.expr {
                Expr::Var(name) if !rewriter.is_set(name.id) => Some(Segment::Variable(name.id.to_owned())),
                _ => None,
            },
            _ => None,
        };
        if let Some(span) = span_of(run) {
            end = span.end;
            segments.push(Segment::Text(span));
        } else if let Some(variables) = run.iter().map(variable).collect::<Option<Vec<_>>>() {
            segments.extend(variables);
        } else {
            let span =
                end..runs.peek().and_then(|next| span_of(next)).map_or(source.len(), |next| next.start);
            // What a reference brings can change, so such a block is like no block of another text.
            let unique = if rewriter.usage.references.len() > before.1 { source.as_ptr().addr() } else { 0 };
            let hash = Hash::of(format!("{earlier} {unique} {}", &source[span.clone()])).to_string();
            segments.push(Segment::Block { name: format!("{BLOCK_PREFIX}{hash}"), span });
            if rewriter.assignments > before.0 {
                earlier = hash;
            }
        }
    }
    Ok(segments)
}
