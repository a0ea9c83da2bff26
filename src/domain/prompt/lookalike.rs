//! Notices a plain prompt that seems to be written in another template syntax, whose tags would reach the model.

use std::sync::LazyLock;

use fancy_regex::Regex;
use serde_json::Value;

use crate::util::text::quoted;

const USE_JINJA: &str = "To fill it in, set template_format to jinja.";
const CONVERT: &str =
    "Write it in Jinja and set template_format to jinja, or run `promptgate prompt convert` on its file.";
const USE_TWO_BRACES: &str =
    "For a variable, write {{name}}, or run `promptgate prompt convert` on its file.";
/// Bounds the work on a text with very long lines.
const MAX_LINE_BYTES: usize = 20_000;

/// A syntax's name, a pattern of its tags, and what to do.
const SYNTAXES: [(&str, &str, &str); 5] = [
    (
        "Jinja",
        r"\{%[-+]? *(?:(?:for|if|set|macro|include|raw) [^%{}]{0,200}|end(?:for|if) *-?)%\}",
        USE_JINJA,
    ),
    ("Handlebars or Mustache", r#"\{\{~? *(?:[#^>] *\w|(?:role|media|json) ["\w])[^{}]{0,200}\}\}"#, CONVERT),
    (
        "Jinja",
        r"(?<!\$)\{\{-? *[^\W\d][\w.]*(?: *\| *[a-z_]|\[| if | or |\.\w+\()[^{}]{0,200}\}\}",
        USE_JINJA,
    ),
    ("Semantic Kernel", r"\{\{ *\$\w+ *\}\}", USE_TWO_BRACES),
    (
        "a format string",
        r"(?:^|[\s\p{Han}\p{Hiragana}\p{Katakana}：，。(\[>'\x22`:*=])((?:\$(?!\{[A-Z_]+\}))?\{[^\W\d][\w.]*(?::\.\d+f)?\})(?:$|[^}])",
        USE_TWO_BRACES,
    ),
];
/// A line of a program or of JSON.
const CODE: &str = concat!(
    r#"\{\s*$|[=(].*;\s*$|;\s*\}|[\w)]\s*\{ |=>|\w\s?=\s?["'`]| [-+:]?= |\bf["']|\.format\(|\w\([{"'`]|\\[a-zA-Z]+\{|"#,
    r#"["']\s*:\s*["'{\[\d]|^\s+"[^"]*"$|^\s*"[^"]*",\s*$|</[A-Z]\w*>|<\w+ [^>]*=\{|"#,
    r"^\s*(?:import .* from |(?:import|export|return|const|let|var) \{|(?:def|fn|echo|print|\$) )",
);

static PATTERNS: LazyLock<Option<(Vec<Regex>, Regex)>> = LazyLock::new(|| {
    let syntaxes = SYNTAXES.iter().map(|(_, pattern, _)| Regex::new(pattern).ok());
    Some((syntaxes.collect::<Option<_>>()?, Regex::new(CODE).ok()?))
});

/// At most one warning for each syntax. `content` is a text or a list of messages.
pub fn warnings(content: &Value) -> Vec<String> {
    let (mut warnings, mut seen) = (Vec::new(), Vec::new());
    for (place, text) in texts(content) {
        for (index, line) in
            prose_lines(text).filter(|(_, line)| line.contains('{') && line.len() < MAX_LINE_BYTES)
        {
            let Some((syntaxes, code)) = &*PATTERNS else { continue };
            let found =
                SYNTAXES.iter().zip(syntaxes).filter(|((name, ..), _)| !seen.contains(name)).find_map(
                    |(syntax, pattern)| {
                        let groups = pattern.captures(&line).ok()??;
                        // A tag that only a template has counts even among code.
                        let is_code = groups.len() > 1 && code.is_match(&line).unwrap_or(true);
                        Some((syntax, groups.get(groups.len() - 1)?.as_str())).filter(|_| !is_code)
                    },
                );
            if let Some(((name, _, advice), tag)) = found {
                seen.push(*name);
                warnings.push(format!(
                    "{} on line {}{place} looks like {name}, and a plain prompt sends it as it is. {advice}",
                    quoted(tag),
                    index + 1
                ));
            }
        }
    }
    warnings
}

fn texts(content: &Value) -> Vec<(String, &str)> {
    let Value::Array(messages) = content else {
        return Vec::from_iter(content.as_str().map(|text| (String::new(), text)));
    };
    let in_message = |(index, message): (usize, _)| {
        let content: &Value = Value::get(message, "content").unwrap_or(&Value::Null);
        let parts = content.as_array().into_iter().flatten().map(|part| &part["text"]);
        parts
            .chain([content])
            .filter_map(move |text| Some((format!(" of message {}", index + 1), text.as_str()?)))
    };
    messages.iter().enumerate().flat_map(in_message).collect()
}

/// The lines outside code blocks, without their inline code. A block that holds only `{name}` is a frame for a value.
fn prose_lines(text: &str) -> impl Iterator<Item = (usize, String)> {
    let mut is_in_block = false;
    text.lines().enumerate().filter_map(move |(index, line)| {
        let bare = line.trim().trim_matches('`');
        let is_fence = ["```", "~~~"]
            .iter()
            .any(|fence| line.trim_start().starts_with(fence) && line.matches(fence).count() == 1);
        is_in_block ^= is_fence;
        let is_value = bare.starts_with('{') && !bare.contains([' ', '"', ':']);
        let step = if line.replace("```", "").matches('`').count() % 2 == 0 { 2 } else { 1 };
        let outside_code = line.replace("```", " ").split('`').step_by(step).collect::<Vec<_>>().join(" ");
        (!is_fence && (!is_in_block || is_value)).then_some((index, outside_code))
    })
}
