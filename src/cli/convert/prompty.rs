//! Prompty's files, in its first format and its second: a template whose lines such as `user:` start messages.

use fancy_regex::Regex;
use serde_json::Value;

use super::converted::Converted;
use super::file::{SourceFile, pattern, text_of};
use super::handlebars::{self, Syntax};
use super::jinja;
use super::messages::{Messages, Trim};
use super::prompty_settings::Settings;

/// A role's line; or the usual loop that writes each message of a history under its role; or a comment, which hides both.
const BOUNDARY: &str = concat!(
    r"(?im)^[ \t]*#?[ \t]*(ROLES|\{\{[^}\n]*\brole\b[^}\n]*\}\})(\[.*\])?[ \t]*:[ \t]*$\n?|",
    r"(\{%-? *if \w+ *-?%\}\s*)?\{%-? *for (\w+) in (\w+) *-?%\}\s*#? *\{\{ *\4(?:\.role|\[.role.\]) *\}\}: *\n\s*",
    r"\{\{ *\4(?:\.content|\[.content.\]) *\}\}\s*\{%-? *endfor *-?%\}(?(3)\s*\{%-? *endif *-?%\}|)|\{#(?s:.*?)#\}",
);
const IMAGE: &str = r"!\[[^\]]*\]\(\s*(\{\{.*?\}\}|[^\s)]+)[^)]*\)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Flavor {
    FirstFormat,
    SecondFormat,
    /// A bare Jinja file with roles. The line break after a block's tag is not printed.
    PromptFlow,
}

impl Flavor {
    fn boundary(self) -> Regex {
        let other = match self {
            Self::FirstFormat => "function",
            Self::SecondFormat => "developer",
            Self::PromptFlow => "function|tool",
        };
        pattern(&BOUNDARY.replace("ROLES", &format!("system|user|assistant|{other}")))
    }
}

pub fn convert(file: &SourceFile) -> Option<Converted> {
    let (settings, body) = file.front_matter()?;
    let Settings { prompt, inputs, is_second_format } = Settings::read(file, &settings);
    let template = &settings["template"];
    let syntax = [&template["format"]["kind"], &template["format"], &template["type"], template]
        .into_iter()
        .find_map(Value::as_str);
    let is_mustache = match syntax.unwrap_or("jinja2") {
        "jinja2" => false,
        "mustache" => true,
        other => {
            return file
                .refuse(file.key("template"), &format!("The template format {other} cannot be converted"));
        }
    };
    let kind_of = |kind: &'static str| {
        inputs.iter().filter(move |input| input["kind"] == kind).map(|input| text_of(&input["name"]))
    };
    for name in ["file", "audio"].into_iter().flat_map(kind_of) {
        file.warn(
            file.key(name),
            &format!("Send {name} as a part, in `prompt_parts`. A URL among the variables would now be text"),
        );
    }
    let (threads, images) = (Vec::from_iter(kind_of("thread")), Vec::from_iter(kind_of("image")));
    let flavor = if is_second_format { Flavor::SecondFormat } else { Flavor::FirstFormat };
    let reader = Body { file, is_mustache, flavor, threads: &threads, images: &images };
    Some(Converted { content: reader.messages(body), ..prompt })
}

/// Whether a Jinja file starts with a role's line, as those of Prompt flow do.
pub fn starts_with_role(source: &str) -> bool {
    let start = pattern(r"(?s)\{#.*?#\}|\{%.*?%\}").replace_all(source, "");
    Flavor::PromptFlow
        .boundary()
        .find(&*start)
        .is_ok_and(|found| found.is_some_and(|found| start[..found.start()].trim().is_empty()))
}

pub struct Body<'a> {
    pub file: &'a SourceFile,
    pub is_mustache: bool,
    pub flavor: Flavor,
    /// The variables that are lists of messages, and those that are pictures.
    pub threads: &'a [&'a str],
    pub images: &'a [&'a str],
}

impl Body<'_> {
    pub fn messages(&self, source: &str) -> Value {
        let (file, trim) = (
            self.file,
            if self.flavor == Flavor::SecondFormat { Trim::LineBreaks } else { Trim::WhiteSpace },
        );
        let (mut out, mut pieces, mut copied, mut follows_history) =
            (Messages::new("system", trim), Vec::new(), 0, false);
        let boundary = self.flavor.boundary();
        let boundaries = boundary.captures_iter(source).flatten().filter(|found| !found[0].starts_with("{#"));
        for found in boundaries.map(Some).chain([None]) {
            let span = found
                .as_ref()
                .and_then(|found| found.get(0))
                .map_or(source.len()..source.len(), |whole| whole.range());
            let (piece, line) =
                (&source[std::mem::replace(&mut copied, span.end)..span.start], &source[span]);
            if std::mem::take(&mut follows_history) && !piece.trim().is_empty() {
                file.fail(
                    piece.trim_start(),
                    "This text would join the history's last message. Put a role's line above it",
                );
            }
            self.push(piece, &mut out);
            pieces.push(piece);
            let group = |index| Some(found.as_ref()?.get(index)?.as_str());
            match (group(1).map(str::to_lowercase).as_deref(), group(2), group(5)) {
                (Some(role @ ("system" | "user" | "assistant" | "developer")), None, _) => out.start(role),
                (Some(_), ..) => file.fail(
                    line,
                    "A role's line must be system:, user: or assistant:, and nothing more. For a list of messages, write {% for m in history %}, {{m.role}}:, {{m.content}} and {% endfor %} on four lines",
                ),
                (None, _, Some(history)) => {
                    out.push_placeholder(history);
                    follows_history = true;
                }
                (None, _, None) => {}
            }
        }
        if !self.is_mustache {
            jinja::check_pieces(file, source, &pieces);
        }
        // Prompty puts a thread at the end if the template does not place it.
        self.threads
            .iter()
            .filter(|name| !super::converted::uses(source, name))
            .for_each(|name| out.push_placeholder(name));
        out.finish()
    }

    /// Adds one message's text, which pictures and threads divide.
    fn push(&self, piece: &str, out: &mut Messages) {
        let as_jinja = |text: &str| {
            if self.is_mustache {
                handlebars::to_jinja(self.file, text, Syntax::Mustache)
            } else if self.flavor == Flavor::PromptFlow {
                text.replace("%}\n", "%}")
            } else {
                text.to_owned()
            }
        };
        let (special, mut texts) = (
            pattern(if self.flavor == Flavor::SecondFormat { r"\{\{ *(\w+) *\}\}" } else { IMAGE }),
            Vec::new(),
        );
        let mut copied = 0;
        for found in special.captures_iter(piece).flatten() {
            let Some((whole, inner)) = found.get(0).zip(found.get(1).map(|inner| inner.as_str())) else {
                continue;
            };
            let is_thread = self.threads.contains(&inner);
            if self.flavor == Flavor::SecondFormat && !is_thread && !self.images.contains(&inner) {
                continue;
            }
            let before = &piece[std::mem::replace(&mut copied, whole.end())..whole.start()];
            out.push_jinja(&as_jinja(before));
            texts.push(before);
            match inner {
                _ if is_thread => out.push_placeholder(inner),
                _ if self.flavor == Flavor::SecondFormat => out.push_image(format!("{{{{ {inner} }}}}")),
                url if ["{{", "http://", "https://", "data:"].iter().any(|start| url.starts_with(start)) => {
                    out.push_image(url.to_owned())
                }
                _ => self.file.fail(
                    inner,
                    "A picture in a local file cannot be converted. Give its URL, or a variable",
                ),
            }
        }
        out.push_jinja(&as_jinja(&piece[copied..]));
        if let Some(open) = texts.iter().find(|text| !self.is_mustache && !jinja::is_whole(text)) {
            self.file.fail(&open[open.len()..], "A picture or a thread cannot stand inside a loop or a condition. Write {{ name }}, and send pictures in `prompt_parts`");
        }
    }
}
