//! Turns the markers of pictures and files in rendered text into parts of messages.

use super::{Rendered, Resolver};
use crate::util::error::{Error, Result};
use crate::wire::dialect::Dialect;
use crate::wire::message::{Content, Message, Part, take_attachments, without_blank_text};

impl Resolver<'_> {
    /// None if the text has no picture or file.
    pub fn parts(&mut self, text: &str, dialect: Dialect) -> Result<Option<Vec<Part>>> {
        let Some(variables) = self.variables.filter(|_| self.has_attachments(text)) else { return Ok(None) };
        variables.attachments.split(text, dialect, |bytes| self.count_bytes(bytes)).map(Some)
    }

    pub fn has_attachments(&self, text: &str) -> bool {
        self.variables.is_some_and(|variables| variables.attachments.are_in(text))
    }

    /// A text prompt with pictures or files becomes one user message.
    pub fn attach(&mut self, rendered: Rendered, dialect: Dialect) -> Result<Rendered> {
        match rendered {
            Rendered::Text(text) if !self.has_attachments(&text) => Ok(Rendered::Text(text)),
            Rendered::Text(text) => {
                self.attach_to(vec![Message::text("user", text)], dialect).map(Rendered::Chat)
            }
            Rendered::Chat(messages) => self.attach_to(messages, dialect).map(Rendered::Chat),
        }
    }

    /// Providers take pictures and files only from a user, so a system message's go in a user message after it.
    pub fn attach_to(&mut self, messages: Vec<Message>, dialect: Dialect) -> Result<Vec<Message>> {
        if self.variables.is_none_or(|variables| variables.attachments.len() == 0) {
            return Ok(messages);
        }
        let mut attached = Vec::with_capacity(messages.len());
        for message in messages {
            let Message::Authored { role, content, extra_members } = message else {
                attached.push(message);
                continue;
            };
            let (content, moved) = self.attach_in(&role, content, dialect)?;
            attached.push(Message::Authored { role, content, extra_members });
            attached.extend((!moved.is_empty()).then(|| Message::user(moved)));
        }
        Ok(attached)
    }

    /// Also returns the parts that must go in a user message.
    fn attach_in(&mut self, role: &str, content: Content, dialect: Dialect) -> Result<(Content, Vec<Part>)> {
        let (old, was_text) = match content {
            Content::Text(text) if !self.has_attachments(&text) => {
                return Ok((Content::Text(text), Vec::new()));
            }
            Content::Text(text) => (vec![Part::Text { text, extra_members: String::new() }], true),
            Content::Parts(parts) => (parts, false),
        };
        let (mut parts, mut moved) = (Vec::new(), Vec::new());
        for part in old {
            let (text, extra_members) = match &part {
                Part::Text { text, extra_members } => (&**text, &**extra_members),
                Part::Image { url, .. } => (&**url, ""),
                Part::Verbatim(_) => ("", ""),
            };
            match (self.parts(text, dialect)?, role) {
                (None, _) => parts.push(part),
                (Some(split), "user") => parts.extend(without_blank_text(split, extra_members)),
                (Some(split), "system" | "developer") => {
                    let (text, attachments) = take_attachments(split);
                    moved.extend(attachments);
                    if was_text {
                        return Ok((Content::Text(text), moved));
                    }
                    parts.extend(without_blank_text(
                        vec![Part::Text { text, extra_members: String::new() }],
                        extra_members,
                    ));
                }
                (Some(_), _) => {
                    let message = format!(
                        "A picture or a file cannot go in a message whose role is {role}. Put its variable in a user message."
                    );
                    return Err(Error::invalid(message));
                }
            }
        }
        Ok((Content::Parts(parts), moved))
    }
}
