//! A rendered prompt's messages, and how each dialect spells them. All text here is JSON-escaped.

use super::dialect::Dialect;
use super::json::{quote, unescape};

#[derive(Debug, Clone)]
pub enum Message {
    Authored {
        role: String,
        content: Content,
        extra_members: ExtraMembers,
    },
    /// JSON that is sent unchanged: one message, or the messages that a caller gave for a placeholder.
    Verbatim(String),
}

#[derive(Debug, Clone)]
pub enum Content {
    Text(String),
    Parts(Vec<Part>),
}

#[derive(Debug, Clone)]
pub enum Part {
    Text {
        text: String,
        extra_members: ExtraMembers,
    },
    /// An `image_url` part. `extra_members` are the members other than `url`.
    Image {
        url: String,
        extra_members: ExtraMembers,
    },
    Verbatim(String),
}

/// An object's remaining members, such as `name` or `cache_control`, each written with a comma before it.
pub type ExtraMembers = String;

impl Message {
    pub fn text(role: &str, text: String) -> Self {
        Self::Authored {
            role: role.to_owned(),
            content: Content::Text(text),
            extra_members: ExtraMembers::new(),
        }
    }

    pub fn user(parts: Vec<Part>) -> Self {
        Self::Authored {
            role: "user".to_owned(),
            content: Content::Parts(parts),
            extra_members: ExtraMembers::new(),
        }
    }

    pub fn to_json(&self, dialect: Dialect) -> String {
        match self {
            Self::Verbatim(json) => json.clone(),
            Self::Authored { role, content, .. } if dialect == Dialect::Gemini => {
                let role = if role == "assistant" { "model" } else { "user" };
                format!(r#"{{"role":"{role}","parts":[{}]}}"#, content.parts(dialect, role).join(","))
            }
            Self::Authored { role, content, extra_members } => {
                let content = match content {
                    Content::Text(text) => format!("\"{text}\""),
                    Content::Parts(parts) => {
                        format!("[{}]", comma_separated(parts.iter().map(|part| part.to_json(dialect, role))))
                    }
                };
                format!(r#"{{"role":{},"content":{content}{extra_members}}}"#, quote(role))
            }
        }
    }

    /// A system message's content as the parts of a dialect's system field.
    pub fn system_blocks(&self, dialect: Dialect) -> Option<Vec<String>> {
        let Self::Authored { role, content, .. } = self else { return None };
        matches!(role.as_str(), "system" | "developer").then(|| match content {
            // Anthropic refuses an empty block.
            Content::Text(text) if text.is_empty() => Vec::new(),
            content => content.parts(dialect, role),
        })
    }
}

impl Content {
    fn parts(&self, dialect: Dialect, role: &str) -> Vec<String> {
        match self {
            Self::Text(text) => {
                vec![
                    Part::Text { text: text.clone(), extra_members: ExtraMembers::new() }
                        .to_json(dialect, role),
                ]
            }
            Self::Parts(parts) => parts.iter().map(|part| part.to_json(dialect, role)).collect(),
        }
    }
}

impl Part {
    pub fn to_json(&self, dialect: Dialect, role: &str) -> String {
        match (self, dialect) {
            (Self::Verbatim(json), _) => json.clone(),
            (Self::Text { text, .. }, Dialect::Gemini) => format!(r#"{{"text":"{text}"}}"#),
            (Self::Image { url, .. }, Dialect::Gemini) => match base64_in(url) {
                Some((media_type, data)) => {
                    format!(r#"{{"inlineData":{{"mimeType":"{media_type}","data":"{data}"}}}}"#)
                }
                None => format!(r#"{{"fileData":{{"fileUri":"{url}"}}}}"#),
            },
            (Self::Text { text, extra_members }, _) => {
                let kind = match (dialect, role) {
                    (Dialect::Responses, "assistant") => "output_text",
                    (Dialect::Responses, _) => "input_text",
                    _ => "text",
                };
                format!(r#"{{"type":"{kind}","text":"{text}"{extra_members}}}"#)
            }
            (Self::Image { url, extra_members }, Dialect::Responses) => {
                format!(r#"{{"type":"input_image","image_url":"{url}"{extra_members}}}"#)
            }
            (Self::Image { url, .. }, Dialect::Messages) => {
                let source = match base64_in(url) {
                    Some((media_type, data)) => {
                        format!(r#""type":"base64","media_type":"{media_type}","data":"{data}""#)
                    }
                    None => format!(r#""type":"url","url":"{url}""#),
                };
                format!(r#"{{"type":"image","source":{{{source}}}}}"#)
            }
            (Self::Image { url, extra_members }, _) => {
                format!(r#"{{"type":"image_url","image_url":{{"url":"{url}"{extra_members}}}}}"#)
            }
        }
    }
}

/// Anthropic refuses a blank text part. The last text part gets `extra_members`.
pub fn without_blank_text(mut parts: Vec<Part>, extra_members: &str) -> Vec<Part> {
    parts.retain(|part| !matches!(part, Part::Text { text, .. } if unescape(text).trim().is_empty()));
    if let Some(Part::Text { extra_members: last, .. }) =
        parts.iter_mut().rfind(|part| matches!(part, Part::Text { .. }))
    {
        extra_members.clone_into(last);
    }
    parts
}

/// Returns the texts joined, and the other parts.
pub fn take_attachments(mut parts: Vec<Part>) -> (String, Vec<Part>) {
    let mut joined = String::new();
    parts.retain(|part| {
        if let Part::Text { text, .. } = part {
            joined.push_str(text);
            false
        } else {
            true
        }
    });
    (joined, parts)
}

/// The media type and the data of a `data:` URL.
pub fn base64_in(url: &str) -> Option<(&str, &str)> {
    url.strip_prefix("data:")?.split_once(";base64,")
}

pub fn comma_separated(entries: impl Iterator<Item = String>) -> String {
    entries.collect::<Vec<_>>().join(",")
}
