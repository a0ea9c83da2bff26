//! The IDs of objects that a provider keeps, such as stored responses and files: those that a request names, and those that
//! a reply has made.

use super::billing::set_name;
use super::json::{ObjectEdit, Raw, Reader, SyntaxError};

/// Bounds the work that one request can cause.
pub const MAX_IDS: usize = 1000;

/// Members whose value is an ID, a list of IDs, or an object with an `id`.
const NAMING: &[&str] = &[
    "previous_response_id",
    "previous_message_id",
    "comparison_response_id",
    "conversation",
    "container",
    "container_id",
    "vector_store_id",
    "vector_store_ids",
    "file_id",
    "file_ids",
    "input_file_id",
    "training_file",
    "validation_file",
    "assistant_id",
];
/// Members that hold the caller's own data or schemas, where those names may mean anything.
const DATA: &[&str] = &[
    "metadata",
    "parameters",
    "input_schema",
    "output_schema",
    "schema",
    "json_schema",
    "attributes",
    "variables",
    "prompt_variables",
];
/// A request that has none of these words names an object only in a top-level member, if at all.
const HINTS: &[&str] = &[
    "\"file_id",
    "\"vector_store_id",
    "\"container",
    "\"item_reference\"",
    "\"rs_",
    "\"ig_",
    "_message_id\"",
];

/// A quick test, which a request that escapes its members' names can avoid.
pub fn may_name_objects(fields: &ObjectEdit<'_>, json: &[u8]) -> bool {
    fields.names().any(|name| NAMING.contains(&name))
        || HINTS.iter().any(|hint| memchr::memmem::find(json, hint.as_bytes()).is_some())
}

/// The IDs that a request names. Its top-level members' come first. It stops at one more than `MAX_IDS`.
pub fn named_in(json: &[u8]) -> Vec<String> {
    let (text, mut found) = (String::from_utf8_lossy(json), Named::default());
    let _ = found.read(&mut Reader::new(&text), 0);
    found.0.sort_by_key(|_, depth| *depth);
    found.0.into_keys().collect()
}

/// Each ID, and how deep in the request it is.
#[derive(Default)]
struct Named(indexmap::IndexMap<String, usize>);

impl Named {
    fn read(&mut self, reader: &mut Reader<'_>, depth: usize) -> Result<(), SyntaxError> {
        if reader.is_at_array() {
            return reader.array(|reader| self.read(reader, depth + 1)).map(drop);
        }
        let (mut id, mut kind, mut has_content) = (None, None, false);
        reader.object(|reader, key| {
            match &*key.name() {
                "id" => id = Some(reader.value()?),
                "type" => kind = Some(reader.value()?.name()),
                "encrypted_content" | "role" => has_content |= !reader.value()?.is_null(),
                // It is a conversation in a request, and the arguments in a tool call.
                "input" if !reader.is_at_array() => {}
                name if NAMING.contains(&name) => {
                    let value = reader.value()?;
                    self.add(value.get("id").unwrap_or(value), depth);
                    value.each_item(|item| self.add(item, depth));
                    value
                        .get("file_ids")
                        .into_iter()
                        .for_each(|ids| ids.each_item(|item| self.add(item, depth)));
                }
                name if DATA.contains(&name) => {}
                _ => self.read(reader, depth + 1)?,
            }
            Ok(())
        })?;
        let is_reference = match kind.as_deref() {
            Some("item_reference" | "image_generation_call" | "file_id") => true,
            None | Some("reasoning") => !has_content,
            Some(_) => false,
        };
        id.filter(|_| is_reference).into_iter().for_each(|id| self.add(id, depth));
        Ok(())
    }

    fn add(&mut self, id: Raw<'_>, depth: usize) {
        if let Some(id) = id.as_str().filter(|id| !id.is_empty() && self.0.len() <= MAX_IDS) {
            self.0.entry(id.into_owned()).or_insert(depth);
        }
    }
}

/// Collects the IDs that a reply has made.
#[derive(Debug, Default)]
pub struct CreatedIds {
    /// Whether the provider keeps the reply itself, and its items.
    is_stored: bool,
    own_id: Option<String>,
    pub ids: Vec<String>,
}

impl CreatedIds {
    pub fn new(is_stored: bool) -> Self {
        Self { is_stored, ..Self::default() }
    }

    pub fn read_member(&mut self, name: &str, value: Raw<'_>) {
        match name {
            "id" if self.is_stored && self.own_id.is_none() => {
                set_name(&mut self.own_id, value);
                self.add(Some(value));
            }
            "thread_id" if self.is_stored => self.add(Some(value)),
            "output" => value.each_item(|item| {
                self.add(item.get("id").filter(|_| self.is_stored));
                self.add(item.get("container_id"));
            }),
            "container" | "file" => self.add(value.get("id")),
            "output_file_id" | "error_file_id" => self.add(Some(value)),
            // The files that Claude's code has written.
            "content" | "content_block" if value.text.contains("code_execution_output\"") => {
                value.each_item(|block| self.read_member(name, block));
                self.add(value.get("file_id"));
                value.get("content").into_iter().for_each(|inner| self.read_member(name, inner));
            }
            _ => {}
        }
    }

    fn add(&mut self, id: Option<Raw<'_>>) {
        let is_new = |id: &String| self.ids.len() < MAX_IDS && id.len() <= 256 && !self.ids.contains(id);
        let id = id.and_then(Raw::as_str).map(String::from).filter(is_new);
        self.ids.extend(id);
    }
}
