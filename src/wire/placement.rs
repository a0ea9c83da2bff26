//! Where a rendered prompt goes in a request of each dialect.

use bytes::Bytes;

use super::dialect::Dialect;
use super::gemini;
use super::json::{Edits, ObjectEdit, Raw, quote, unescape};
use super::message::{Message, Part, comma_separated, take_attachments, without_blank_text};
use super::request::{Author, Text, TextLocation};
use crate::util::error::{Error, Result};

/// Collects everything that goes into one request, because several prompts may add to the same list.
pub struct Placement<'a> {
    dialect: Dialect,
    /// A text prompt that goes before the dialect's own string, if it has one.
    leading_text: Option<String>,
    leading_messages: String,
    /// The caller's messages, and what replaces each.
    replaced: Vec<(Raw<'a>, String)>,
    /// What replaces a Responses `input` that is a string.
    whole_input: Option<String>,
    system_blocks: Vec<String>,
    /// The caller's texts inside messages that now have pictures or files, and their parts.
    divided: Vec<(Text<'a>, Vec<Part>)>,
    /// The strings of the system field that had pictures or files, and the text that is left of each.
    system_texts: Vec<(Raw<'a>, String)>,
}

impl<'a> Placement<'a> {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            leading_text: None,
            leading_messages: String::new(),
            replaced: Vec::new(),
            whole_input: None,
            system_blocks: Vec::new(),
            divided: Vec::new(),
            system_texts: Vec::new(),
        }
    }

    pub fn lead_with_text(&mut self, escaped: String) {
        match self.dialect {
            Dialect::Responses | Dialect::Completions => self.leading_text = Some(escaped),
            Dialect::Chat | Dialect::Messages | Dialect::Gemini => {
                self.leading_messages = self.write_items(&[Message::text("system", escaped)])
            }
        }
    }

    pub fn lead_with_messages(&mut self, messages: &[Message]) -> Result<()> {
        if self.dialect == Dialect::Completions {
            return Err(Error::bad_request(
                "invalid_reference",
                "A chat prompt cannot be used with /v1/completions. Use /v1/chat/completions, or a text \
                 prompt.",
            ));
        }
        self.leading_messages = self.write_items(messages);
        Ok(())
    }

    pub fn replace_message(&mut self, message: Raw<'a>, messages: &[Message]) {
        let items = self.write_items(messages);
        self.replaced.push((message, items));
    }

    pub fn replace_input(&mut self, messages: &[Message]) {
        self.whole_input = Some(self.write_items(messages));
    }

    /// For a text that has pictures or files, which go in a user message after it.
    pub fn lead_with_parts(&mut self, parts: Vec<Part>) {
        let (text, attachments) = take_attachments(parts);
        self.lead_with_text(text);
        self.add_leading(attachments);
    }

    /// Replaces one of the caller's texts with parts. A system text keeps its text, and a user message takes the rest.
    pub fn divide(&mut self, text: Text<'a>, parts: Vec<Part>) {
        match text.location {
            TextLocation::SystemField => {
                let (joined, attachments) = take_attachments(parts);
                self.system_texts.push((text.string, joined));
                self.add_leading(attachments);
            }
            TextLocation::WholeInput => self.replace_input(&[Message::user(without_blank_text(parts, ""))]),
            TextLocation::WholeMessage(_) | TextLocation::Fragment => self.divided.push((text, parts)),
        }
    }

    fn add_leading(&mut self, attachments: Vec<Part>) {
        let comma = if self.leading_messages.is_empty() { "" } else { "," };
        self.leading_messages.extend([comma, &Message::user(attachments).to_json(self.dialect)]);
    }

    fn write_divided(&mut self, fields: &ObjectEdit<'a>, edits: &mut Edits) {
        let Some(turns) = fields.get(self.dialect.turns_field()).filter(|_| !self.divided.is_empty()) else {
            return;
        };
        let (mut divided, dialect) = (std::mem::take(&mut self.divided).into_iter().peekable(), self.dialect);
        gemini::each(turns, |message| {
            let content = message.get("content").or_else(|| message.get("parts"));
            let Some(content) = content else { return };
            let mut replace = |old: Raw<'a>| {
                let Some((text, parts)) =
                    divided.next_if(|(text, _)| old.span().contains(&text.string.start))
                else {
                    return;
                };
                if text.author == Author::System {
                    let (joined, attachments) = take_attachments(parts);
                    edits.replace(text.string.span(), format!("\"{joined}\""));
                    return edits
                        .insert(message.end(), format!(",{}", Message::user(attachments).to_json(dialect)));
                }
                let mut extra_members = String::new();
                old.each_member(|member| {
                    if !matches!(&*member.name, "type" | "text") {
                        extra_members += &format!(",{}:{}", quote(&member.name), member.value.text);
                    }
                });
                let parts = without_blank_text(parts, &extra_members);
                let parts = comma_separated(parts.iter().map(|part| part.to_json(dialect, "user")));
                edits.replace(old.span(), if content.is_array() { parts } else { format!("[{parts}]") });
            };
            if content.is_array() { content.each_item(replace) } else { replace(content) }
        });
    }

    /// Writes the messages as list items. For Anthropic and Gemini, system text is saved for the `system` field.
    fn write_items(&mut self, messages: &[Message]) -> String {
        let dialect = self.dialect;
        comma_separated(messages.iter().filter_map(|message| {
            match matches!(dialect, Dialect::Messages | Dialect::Gemini)
                .then(|| message.system_blocks(dialect))
                .flatten()
            {
                Some(blocks) => {
                    self.system_blocks.extend(blocks);
                    None
                }
                None => Some(message.to_json(dialect)),
            }
        }))
    }

    pub fn write_to(mut self, fields: &mut ObjectEdit<'a>, edits: &mut Edits) -> Result<()> {
        for (string, text) in std::mem::take(&mut self.system_texts) {
            let is_whole = |name: &&str| fields.get(name).is_some_and(|field| field.start == string.start);
            // Anthropic refuses a blank system text.
            match self.dialect.system_field().filter(is_whole).filter(|_| unescape(&text).trim().is_empty()) {
                Some(name) => _ = fields.take(name),
                None => edits.replace(string.start + 1..string.end() - 1, text),
            }
        }
        if let Some(text) = self.leading_text.take() {
            self.write_leading_text(&text, fields, edits)?;
        }
        if !self.system_blocks.is_empty() {
            let write =
                if self.dialect == Dialect::Gemini { write_system_parts } else { write_system_blocks };
            write(&self.system_blocks.join(","), fields, edits)?;
        }
        self.write_divided(fields, edits);
        self.write_turns(fields, edits)
    }

    fn write_leading_text(&self, text: &str, fields: &mut ObjectEdit<'a>, edits: &mut Edits) -> Result<()> {
        let name = self.dialect.system_field().unwrap_or(self.dialect.turns_field());
        let Some(existing) = present(fields, name) else {
            fields.set(name, format!("\"{text}\""));
            return Ok(());
        };
        // One shared copy, however many prompts a Completions batch has.
        let (alone, joined) = (Bytes::from(text.to_owned()), Bytes::from(format!("{text}\\n\\n")));
        let mut is_text = true;
        let mut lead = |string: Raw<'_>| match string.escaped() {
            Some(existing) => edits
                .insert(string.start + 1, if existing.is_empty() { alone.clone() } else { joined.clone() }),
            None => is_text = false,
        };
        if existing.is_array() && self.dialect == Dialect::Completions {
            existing.each_item(lead)
        } else {
            lead(existing)
        }
        if is_text { Ok(()) } else { Err(wrong_shape(name, "text")) }
    }

    fn write_turns(self, fields: &mut ObjectEdit<'a>, edits: &mut Edits) -> Result<()> {
        let (name, leading) = (self.dialect.turns_field(), self.leading_messages);
        if leading.is_empty() && self.replaced.is_empty() && self.whole_input.is_none() {
            return Ok(());
        }
        match (present(fields, name), self.whole_input) {
            (Some(existing), _) if existing.is_array() => {
                edits.rewrite_items(existing, &leading, self.replaced)
            }
            (Some(_), Some(input)) => fields.set(
                name,
                format!(
                    "[{}]",
                    comma_separated([leading, input].into_iter().filter(|items| !items.is_empty()))
                ),
            ),
            (Some(existing), None) if self.dialect == Dialect::Responses && existing.escaped().is_some() => {
                edits.insert(existing.start, format!(r#"[{leading},{{"role":"user","content":"#));
                edits.insert(existing.end(), "}]");
            }
            (Some(_), None) => return Err(wrong_shape(name, "a list of messages")),
            (None, _) => fields.set(name, format!("[{leading}]")),
        }
        Ok(())
    }
}

/// The blocks go after the caller's, because the caller's prompt cache depends on its own blocks being first.
fn write_system_blocks(blocks: &str, fields: &mut ObjectEdit<'_>, edits: &mut Edits) -> Result<()> {
    match present(fields, "system") {
        None => fields.set("system", format!("[{blocks}]")),
        Some(existing) if existing.is_array() => edits.append_entries(existing, blocks),
        Some(existing) if existing.escaped().is_some() => {
            edits.insert(existing.start, r#"[{"type":"text","text":"#);
            edits.insert(existing.end(), format!("}},{blocks}]"));
        }
        Some(_) => return Err(wrong_shape("system", "text or a list of blocks")),
    }
    Ok(())
}

/// Gemini's form of the same.
fn write_system_parts(parts: &str, fields: &mut ObjectEdit<'_>, edits: &mut Edits) -> Result<()> {
    let name = Dialect::Gemini.system_field_in(fields).unwrap_or_default();
    match present(fields, name).map(|content| content.get("parts")) {
        None => fields.set(name, format!(r#"{{"parts":[{parts}]}}"#)),
        Some(Some(existing)) if existing.is_array() => edits.append_entries(existing, parts),
        Some(Some(existing)) if existing.is_object() => {
            edits.insert(existing.start, "[");
            edits.insert(existing.end(), format!(",{parts}]"));
        }
        Some(_) => return Err(wrong_shape(name, "an object with `parts`")),
    }
    Ok(())
}

/// A field that is still in the request and is not empty.
fn present<'a>(fields: &ObjectEdit<'a>, name: &str) -> Option<Raw<'a>> {
    fields.get(name).filter(|value| {
        fields.has(name) && value.text != "\"\"" && !(value.is_array() && value.inside().trim().is_empty())
    })
}

fn wrong_shape(field: &str, shape: &str) -> Error {
    Error::invalid(format!("`{field}` must be {shape} for a registered prompt to be added to it."))
}
