//! A version's content, parsed and JSON-escaped once, ready to be filled in.

use std::ops::Range;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::jinja::{Program, has_tags};
use super::name::is_word_character;
use super::reference::{self, Reference};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::defaults::snake_case;
use crate::wire::json::{escape, quote, unescape};
use crate::wire::message::ExtraMembers;

/// The keys of a config whose strings are templates in Jinja: the tools, and each dialect's response format.
const TEMPLATED_KEYS: [&str; 4] = ["tools", "response_format", "text", "output_config"];

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum TemplateFormat {
    /// Only `{{name}}` is filled in.
    #[default]
    Plain,
    Jinja,
}

impl TemplateFormat {
    pub fn is_plain(&self) -> bool {
        *self == Self::Plain
    }
}

#[derive(Debug)]
pub enum Template {
    Text(Text),
    Chat(Vec<Item>),
}

#[derive(Debug, Default)]
pub struct Text(pub Vec<Piece>);

#[derive(Debug)]
pub enum Piece {
    /// `size` is the length before escaping.
    Literal {
        escaped: String,
        size: usize,
    },
    /// `written` is the text to keep if there is no value.
    Variable {
        name: String,
        written: String,
    },
    Reference(Reference),
    /// It is a text's only piece.
    Jinja(Box<Program>),
}

#[derive(Debug)]
pub enum Item {
    Message {
        role: String,
        content: Body,
        extra_members: ExtraMembers,
    },
    Placeholder(String),
    /// A message with no content, such as an assistant's tool call.
    Verbatim(String),
}

#[derive(Debug)]
pub enum Body {
    Text(Text),
    Parts(Vec<Part>),
}

#[derive(Debug)]
pub enum Part {
    Text { text: Text, extra_members: ExtraMembers },
    Image { url: Text, extra_members: ExtraMembers },
    Verbatim(String),
}

impl Template {
    pub fn chat(messages: &[Value], format: TemplateFormat) -> Result<Self> {
        if messages.is_empty() {
            return Err(Error::invalid("A chat prompt needs at least one message."));
        }
        let items = messages.iter().enumerate().map(|(index, message)| {
            Item::parse(message, format).map_err(|error| {
                let error = Error { message: format!("content[{index}]: {error}"), ..error };
                if error.code == "invalid_template" {
                    error.with_detail("message_index", index)
                } else {
                    error
                }
            })
        });
        items.collect::<Result<_>>().map(Self::Chat)
    }

    fn pieces(&self) -> impl Iterator<Item = &Piece> {
        let texts: Vec<&Text> = match self {
            Self::Text(text) => vec![text],
            Self::Chat(items) => items.iter().flat_map(Item::texts).collect(),
        };
        texts.into_iter().flat_map(|text| &text.0)
    }

    pub fn programs(&self) -> impl Iterator<Item = &Program> {
        self.pieces()
            .filter_map(|piece| if let Piece::Jinja(program) = piece { Some(&**program) } else { None })
    }

    pub fn references(&self) -> Vec<&Reference> {
        let mut references = Vec::new();
        for piece in self.pieces() {
            match piece {
                Piece::Reference(reference) => references.push(reference),
                Piece::Jinja(program) => {
                    references.extend(program.usage.references.iter().flat_map(|(_, found)| found))
                }
                Piece::Literal { .. } | Piece::Variable { .. } => {}
            }
        }
        references
    }
}

/// The strings of a config that have Jinja tags, each with its position among those that `templated_strings` visits.
pub fn config_templates(mut config: Map<String, Value>) -> Result<Vec<(usize, Program)>> {
    let strings = templated_strings(&mut config).into_iter().enumerate().filter(|(_, text)| has_tags(text));
    strings
        .map(|(position, text)| {
            Ok((position, Program::parse(text, false).map_err(|error| in_config(text, error))?))
        })
        .collect()
}

pub fn templated_strings(config: &mut Map<String, Value>) -> Vec<&mut String> {
    let templated = config.iter_mut().filter(|(key, _)| TEMPLATED_KEYS.contains(&&*snake_case(key)));
    let (mut pending, mut strings) = (Vec::from_iter(templated.rev().map(|(_, value)| value)), Vec::new());
    while let Some(value) = pending.pop() {
        match value {
            Value::String(text) => strings.push(text),
            Value::Array(items) => pending.extend(items.iter_mut().rev()),
            Value::Object(members) => pending.extend(members.values_mut().rev()),
            _ => {}
        }
    }
    strings
}

fn in_config(text: &str, error: Error) -> Error {
    Error { message: format!("In the config's string {}: {error}", quoted(text)), details: None, ..error }
}

impl Text {
    pub fn parse(text: &str, format: TemplateFormat) -> Result<Self> {
        if format == TemplateFormat::Jinja && has_tags(text) {
            return Ok(Self(vec![Piece::Jinja(Program::parse(text, true)?.into())]));
        }
        let mut parsed = Self::default();
        let mut copied = 0;
        for found in reference::find_all(text) {
            let found = found?;
            parsed.push_with_variables(&text[copied..found.span.start]);
            parsed.0.extend(found.reference.map(Piece::Reference));
            copied = found.span.end;
        }
        parsed.push_with_variables(&text[copied..]);
        Ok(parsed)
    }

    /// The reference, if the text is one reference and white space.
    pub fn sole_reference(&self) -> Option<&Reference> {
        let is_blank = |piece: &Piece| match piece {
            Piece::Literal { escaped, .. } => unescape(escaped).trim().is_empty(),
            _ => false,
        };
        let reference = self
            .0
            .iter()
            .find_map(|piece| if let Piece::Reference(reference) = piece { Some(reference) } else { None })?;
        (self.0.iter().filter(|piece| !is_blank(piece)).take(2).count() == 1).then_some(reference)
    }

    /// Whether it is Jinja that may be meant to print nothing.
    pub fn is_optional(&self) -> bool {
        matches!(&self.0[..], [Piece::Jinja(program)] if program.is_optional())
    }

    fn push_with_variables(&mut self, text: &str) {
        let mut copied = 0;
        for (span, name) in variables_in(text) {
            self.push_literal(&text[copied..span.start]);
            copied = span.end;
            self.0.push(Piece::Variable { name: name.to_owned(), written: text[span].to_owned() });
        }
        self.push_literal(&text[copied..]);
    }

    fn push_literal(&mut self, text: &str) {
        if !text.is_empty() {
            self.0.push(Piece::Literal { escaped: escape(text), size: text.len() });
        }
    }
}

/// The span and name of each variable.
pub fn variables_in(text: &str) -> impl Iterator<Item = (Range<usize>, &str)> {
    let mut from = 0;
    std::iter::from_fn(move || {
        loop {
            let start = from + text[from..].find("{{")?;
            from = start + 1;
            if let Some((name, length)) = variable_at(&text[start..]) {
                from = start + length;
                return Some((start..from, name));
            }
        }
    })
}

/// Whether `{{name}}` is a variable with exactly this name.
pub fn is_variable_name(name: &str) -> bool {
    variables_in(&format!("{{{{{name}}}}}")).next().is_some_and(|(_, read)| read == name)
}

/// The name and the length of the `{{ name }}` that starts `text`.
fn variable_at(text: &str) -> Option<(&str, usize)> {
    let inside = text.strip_prefix("{{")?.trim_start_matches(' ');
    let (name, rest) = inside.split_at(inside.find(|c| !is_word_character(c))?);
    let rest = rest.trim_start_matches(' ').strip_prefix("}}")?;
    (!name.is_empty()).then_some((name, text.len() - rest.len()))
}

impl Item {
    fn parse(message: &Value, format: TemplateFormat) -> Result<Self> {
        if message["type"] == "placeholder" {
            let name = message["name"]
                .as_str()
                .filter(|name| !name.is_empty() && name.chars().all(is_word_character));
            let name = name
                .ok_or_else(|| Error::invalid("a placeholder needs a `name` of letters, digits and _ - ."))?;
            return Ok(Self::Placeholder(name.to_owned()));
        }
        let (Some(members), Some(role)) = (message.as_object(), message["role"].as_str()) else {
            return Err(Error::invalid(
                r#"expected {"role", "content"} or {"type": "placeholder", "name"}."#,
            ));
        };
        let content = match &message["content"] {
            Value::String(text) => Body::Text(Text::parse(text, format)?),
            Value::Array(parts) => {
                Body::Parts(parts.iter().map(|part| Part::parse(part, format)).collect::<Result<_>>()?)
            }
            Value::Null if message["tool_calls"].is_array() => {
                return Ok(Self::Verbatim(message.to_string()));
            }
            _ => return Err(Error::invalid("`content` must be a string or a list of parts.")),
        };
        // `type` only tells messages from placeholders here, and most providers refuse it.
        Ok(Self::Message {
            role: escape(role),
            content,
            extra_members: extra_members(members, &["role", "content", "type"]),
        })
    }

    fn texts(&self) -> Vec<&Text> {
        match self {
            Self::Message { content: Body::Text(text), .. } => vec![text],
            Self::Message { content: Body::Parts(parts), .. } => {
                parts.iter().filter_map(Part::text).collect()
            }
            Self::Placeholder(_) | Self::Verbatim(_) => Vec::new(),
        }
    }
}

impl Body {
    pub fn sole_reference(&self) -> Option<&Reference> {
        match self {
            Self::Text(text) => text.sole_reference(),
            Self::Parts(parts) => {
                if let [Part::Text { text, .. }] = &parts[..] {
                    text.sole_reference()
                } else {
                    None
                }
            }
        }
    }
}

impl Part {
    fn parse(part: &Value, format: TemplateFormat) -> Result<Self> {
        let (Some(members), Some(kind)) = (part.as_object(), part["type"].as_str()) else {
            return Err(Error::invalid(
                r#"a part must be an object with a `type`, such as {"type": "text", "text": "..."}."#,
            ));
        };
        if matches!(kind, "text" | "input_text" | "output_text") {
            let text =
                part["text"].as_str().ok_or_else(|| Error::invalid("a text part needs a string `text`."))?;
            return Ok(Self::Text {
                text: Text::parse(text, format)?,
                extra_members: extra_members(members, &["type", "text"]),
            });
        }
        match (kind, part["image_url"].as_object(), part["image_url"]["url"].as_str()) {
            ("image_url", Some(image), Some(url)) if members.len() == 2 => Ok(Self::Image {
                url: Text::parse(url, format)?,
                extra_members: extra_members(image, &["url"]),
            }),
            _ => Ok(Self::Verbatim(part.to_string())),
        }
    }

    fn text(&self) -> Option<&Text> {
        match self {
            Self::Text { text, .. } | Self::Image { url: text, .. } => Some(text),
            Self::Verbatim(_) => None,
        }
    }
}

fn extra_members(members: &Map<String, Value>, known: &[&str]) -> ExtraMembers {
    let extra_members = members.iter().filter(|(name, _)| !known.contains(&name.as_str()));
    extra_members.map(|(name, value)| format!(",{}:{value}", quote(name))).collect()
}
