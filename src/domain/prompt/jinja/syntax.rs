//! Parses Jinja, and turns minijinja's errors into the gateway's.

use std::sync::LazyLock;

use minijinja::ErrorKind;
use minijinja::machinery::ast::Stmt;
use minijinja::machinery::{Token, parse, tokenize};
use minijinja::syntax::SyntaxConfig;

use crate::util::error::{Error, Result};
use crate::util::text::first_chars;

/// In all of a version's tags. Compiling takes about a kilobyte for each, and fuel does not pay for that.
pub const MAX_TOKENS: usize = 40_000;
/// The parser recurses once for each operator and each `elif`, with no limit of its own.
const MAX_TAG_TOKENS: usize = 1000;
const MAX_ELIFS: usize = 64;
/// Fuel does not pay for comparing names.
const MAX_NAME_BYTES: usize = 200;

static SYNTAX: LazyLock<SyntaxConfig> =
    LazyLock::new(|| SyntaxConfig::builder().keep_trailing_newline(true).build().unwrap_or_default());

/// A text without tags means the same in Jinja as it does as it is.
pub fn has_tags(text: &str) -> bool {
    memchr::memchr_iter(b'{', text.as_bytes()).any(|at| text[at + 1..].starts_with(['{', '%', '#']))
}

/// A plain text as Jinja that prints it. It works on JSON-escaped text too.
pub fn as_jinja(text: &str) -> String {
    let mut pieces = text.split('{');
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |written, piece| {
        let may_open_tag = piece.is_empty() || piece.starts_with(['%', '#']);
        written + if may_open_tag { "{{ '{' }}" } else { "{" } + piece
    })
}

/// Also returns its number of tokens.
pub(super) fn parse_template(source: &str) -> Result<(Stmt<'_>, usize)> {
    // The number of `elif`s so far in each open `if`.
    let (mut elifs, mut tokens, mut total) = (Vec::new(), 0, 0);
    for (token, span) in tokenize(source, false, SYNTAX.clone()).map_while(Result::ok) {
        let refuse = |problem: String| Err(invalid(span.start_line.into(), &problem));
        (tokens, total) = (tokens + 1, total + 1);
        if total > MAX_TOKENS {
            return Err(too_many_tokens(span.start_line.into()));
        }
        match token {
            Token::BlockStart | Token::VariableStart | Token::TemplateData(_) => tokens = 0,
            Token::Str(_) | Token::String(_) | Token::Int(_) | Token::Comma => tokens -= 1,
            Token::Ident("if") if tokens == 1 => elifs.push(0),
            Token::Ident("endif") if tokens == 1 => _ = elifs.pop(),
            Token::Ident("elif") if tokens == 1 => elifs.last_mut().into_iter().for_each(|count| *count += 1),
            Token::Ident(name) if name.len() > MAX_NAME_BYTES => {
                return refuse(format!("a name is longer than {MAX_NAME_BYTES} bytes"));
            }
            _ => {}
        }
        if tokens > MAX_TAG_TOKENS {
            return refuse(format!("a tag has more than {MAX_TAG_TOKENS} names and operators"));
        }
        if tokens == 1 && elifs.iter().take(200).sum::<usize>() > MAX_ELIFS {
            return refuse(format!("there are more than {MAX_ELIFS} elifs in a row; use a dictionary"));
        }
    }
    parse(source, "", SYNTAX.clone()).map(|tree| (tree, total)).map_err(|cause| failure(&cause))
}

pub(super) fn invalid(line: usize, problem: &str) -> Error {
    Error::bad_request("invalid_template", format!("Jinja fails at line {line}: {problem}."))
        .with_detail("line", line)
}

pub fn too_many_tokens(line: usize) -> Error {
    invalid(line, "the version's tags have more than 40,000 names, values and marks")
}

pub(super) fn out_of_fuel() -> Error {
    Error::too_large(
        "expansion_too_large",
        "The Jinja templates take too many steps, or too much memory (limits.template_fuel).",
    )
}

pub(super) fn failure(cause: &minijinja::Error) -> Error {
    let causes =
        std::iter::successors(Some(cause), |cause| std::error::Error::source(*cause)?.downcast_ref());
    if causes.into_iter().any(|cause| cause.kind() == ErrorKind::OutOfFuel) {
        return out_of_fuel();
    }
    let problem = match (cause.kind(), cause.detail()) {
        (_, Some(detail)) if detail.ends_with("is too large") || detail.contains("too many elements") => {
            return out_of_fuel();
        }
        (
            _,
            Some(
                detail @ ("unknown statement include"
                | "unknown statement import"
                | "unknown statement extends"),
            ),
        ) => {
            format!("{detail}. To use another prompt, write @@@prompt:NAME@@@")
        }
        (ErrorKind::SyntaxError | ErrorKind::InvalidOperation, Some(detail)) => detail.to_owned(),
        (kind, Some(detail)) => format!("{kind}: {detail}"),
        (kind, None) => kind.to_string(),
    };
    invalid(cause.line().unwrap_or(1), first_chars(&problem, 300))
}
