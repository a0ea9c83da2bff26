//! The pictures and files among a call's values. While a prompt is filled in, each is a marker in its text.

use std::cell::Cell;

use uuid::Uuid;

use crate::util::error::{Error, Result};
use crate::wire::attachment::Attachment;
use crate::wire::dialect::Dialect;
use crate::wire::json::Raw;
use crate::wire::message::Part;

/// Unicode reserves these for a program's own use, and JSON does not escape them.
const MARKER_START: char = '\u{fdd0}';
const MARKER_END: char = '\u{fdd1}';

#[derive(Debug, Default)]
pub struct Attachments<'a> {
    /// What each marker starts with. It has a random number, so that no value can imitate it.
    prefix: String,
    /// Each, and whether it has been used.
    all: Vec<(Attachment<'a>, Cell<bool>)>,
}

impl<'a> Attachments<'a> {
    /// Returns the JSON-escaped text that stands for a part of a message. A text part is its own text.
    pub(super) fn text_for(&mut self, part: Raw<'a>) -> Result<String, &'static str> {
        if part.get("type").is_some_and(|kind| matches!(&*kind.name(), "text" | "input_text")) {
            return part
                .get("text")
                .and_then(Raw::escaped)
                .map(str::to_owned)
                .ok_or("a text part needs `text`");
        }
        if self.all.is_empty() {
            self.prefix = format!("{MARKER_START}{}:", Uuid::new_v4().as_u64_pair().1);
        }
        self.all.push((Attachment::read(part)?, Cell::new(false)));
        Ok(format!("{}{}{MARKER_END}", self.prefix, self.all.len() - 1))
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn are_in(&self, text: &str) -> bool {
        !self.all.is_empty() && text.contains(MARKER_START)
    }

    /// Divides a JSON-escaped text at its markers. `count_repeat` gets the size of each attachment that is used again.
    pub(super) fn split(
        &self,
        text: &str,
        dialect: Dialect,
        mut count_repeat: impl FnMut(usize) -> Result<()>,
    ) -> Result<Vec<Part>> {
        let mut parts = Vec::new();
        for (position, piece) in text.split(&self.prefix).enumerate() {
            let marked = piece.split_once(MARKER_END).filter(|_| position > 0);
            let found =
                marked.and_then(|(index, rest)| Some((self.all.get(index.parse::<usize>().ok()?)?, rest)));
            if let Some(((attachment, is_used), _)) = found {
                count_repeat(if is_used.replace(true) { attachment.size() } else { 0 })?;
                parts.push(Part::Verbatim(attachment.to_json(dialect)?));
            }
            let text = found.map_or(piece, |(_, rest)| rest).to_owned();
            if text.contains(MARKER_START) || position > 0 && found.is_none() {
                return Err(Error::invalid(
                    "A filter has changed a picture or a file. Print its variable as it is.",
                ));
            }
            parts.push(Part::Text { text, extra_members: String::new() });
        }
        Ok(parts)
    }
}
