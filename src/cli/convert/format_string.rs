//! Python's format strings, in which `{name}` is a variable and `{{` is a brace.

use super::file::{SourceFile, pattern};
use super::messages::{Messages, Trim, is_identifier, variable};

pub fn to_jinja(file: &SourceFile, source: &str) -> String {
    let (mut out, mut copied) = (Messages::new("", Trim::Nothing), 0);
    for found in pattern(r"\{\{|\}\}|\{[^{}]*\}|[{}]").find_iter(source).flatten() {
        out.push_literal(&source[std::mem::replace(&mut copied, found.end())..found.start()]);
        match found.as_str() {
            double @ ("{{" | "}}") => out.push_literal(&double[1..]),
            "{" | "}" => {
                let line = &source[source[..found.start()].rfind('\n').map_or(0, |end| end + 1)..];
                file.fail(line, "A brace that is not part of a variable must be doubled");
            }
            tag => out.push_jinja(&format!("{{{{ {} }}}}", expression(file, tag).unwrap_or_default())),
        }
    }
    out.push_literal(&source[copied..]);
    out.into_text()
}

fn expression(file: &SourceFile, tag: &str) -> Option<String> {
    let inside = &tag[1..tag.len() - 1];
    match inside.split_once(':').unwrap_or((inside, "")) {
        (name, "") if is_identifier(name) => variable(file, tag, name),
        (name, style)
            if is_identifier(name)
                && pattern(r"^(?:0?\d*\.\d+f|0?\d*d)$").is_match(style).unwrap_or(false) =>
        {
            Some(format!(r#""%{style}"|format({})"#, variable(file, tag, name)?))
        }
        _ => file.refuse(
            tag,
            &format!(
                "{} cannot be converted. Only {{name}}, {{name:d}} and {{name:.2f}} can",
                crate::util::text::quoted(tag)
            ),
        ),
    }
}
