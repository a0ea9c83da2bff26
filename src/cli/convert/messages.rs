//! Builds a chat prompt's messages from a template that is read from start to end.

use serde_json::{Value, json};

use super::file::SourceFile;
use crate::domain::prompt::{as_jinja, has_jinja_tags};

/// What a tool removes from both ends of a message's text.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trim {
    Nothing,
    LineBreaks,
    WhiteSpace,
}

pub struct Messages {
    finished: Vec<Value>,
    role: String,
    parts: Vec<Value>,
    /// In Jinja. `literal` follows it, and is escaped as a whole, because two texts may join to form a tag.
    text: String,
    literal: String,
    trim: Trim,
}

impl Messages {
    pub fn new(first_role: &str, trim: Trim) -> Self {
        Self {
            finished: Vec::new(),
            role: first_role.to_owned(),
            parts: Vec::new(),
            text: String::new(),
            literal: String::new(),
            trim,
        }
    }

    pub fn push_literal(&mut self, text: &str) {
        self.literal.push_str(text);
    }

    pub fn push_jinja(&mut self, jinja: &str) {
        self.text.extend([&as_jinja(&std::mem::take(&mut self.literal)), jinja]);
    }

    /// `url` is in Jinja.
    pub fn push_image(&mut self, url: String) {
        self.end_text();
        self.parts.push(json!({"type": "image_url", "image_url": {"url": url}}));
    }

    /// Ends the message so far, and leaves it out if it is blank.
    pub fn start(&mut self, role: &str) {
        self.end_text();
        let content = match &mut std::mem::take(&mut self.parts)[..] {
            [] => None,
            [only] if only["type"] == "text" => Some(only["text"].take()),
            parts => Some(json!(parts)),
        };
        let role = std::mem::replace(&mut self.role, role.to_owned());
        self.finished.extend(content.map(|content| json!({"role": role, "content": content})));
    }

    /// The current role goes on after it.
    pub fn push_placeholder(&mut self, name: &str) {
        self.start(&self.role.clone());
        self.finished.push(json!({"type": "placeholder", "name": name}));
    }

    pub fn finish(mut self) -> Value {
        self.start("");
        self.finished.into()
    }

    /// For a template that has no roles.
    pub fn into_text(mut self) -> String {
        let literal = std::mem::take(&mut self.literal);
        self.text + &if has_jinja_tags(&literal) { as_jinja(&literal) } else { literal }
    }

    fn end_text(&mut self) {
        let rest = Self {
            text: std::mem::take(&mut self.text),
            literal: std::mem::take(&mut self.literal),
            ..Self::new("", self.trim)
        };
        let text = rest.into_text();
        let (trimmed, filter) = match self.trim {
            Trim::Nothing => (&*text, None),
            Trim::LineBreaks => (text.trim_matches('\n'), Some(r#"trim("\n")"#)),
            Trim::WhiteSpace => (text.trim(), Some("trim")),
        };
        let text = match filter.filter(|_| trimmed.starts_with("{%") || trimmed.ends_with("%}")) {
            Some(filter) => format!("{{% filter {filter} %}}{trimmed}{{% endfilter %}}"),
            None => trimmed.to_owned(),
        };
        self.parts.extend((!text.trim().is_empty()).then(|| json!({"type": "text", "text": text})));
    }
}

/// A variable's name as Jinja writes it, if it can.
pub fn variable(file: &SourceFile, at: &str, name: &str) -> Option<String> {
    const RESERVED: &str = "and caller else false False if in is loop none None not or self true True";
    let is_valid = is_identifier(name) && !RESERVED.split(' ').any(|word| word == name);
    if is_valid {
        Some(name.to_owned())
    } else {
        file.refuse(at, &format!("Jinja cannot have a variable named '{name}'. Rename it"))
    }
}

pub fn is_identifier(name: &str) -> bool {
    name.starts_with(|first: char| first == '_' || unicode_ident::is_xid_start(first))
        && name.chars().all(unicode_ident::is_xid_continue)
}
