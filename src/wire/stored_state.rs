//! The request fields that make a provider keep or change something after the call.

use super::dialect::Dialect;
use super::json::{ObjectEdit, Raw};

/// Whether the request adds to a thread, whose system text and tools the provider already has.
pub fn continues_thread(fields: &ObjectEdit<'_>) -> bool {
    fields.get("thread").is_some_and(|thread| thread.get("type").is_none_or(|kind| kind.name() != "create"))
}

/// Whether the request would change a conversation, thread or container that already exists at the provider.
pub fn changes_existing(fields: &ObjectEdit<'_>) -> bool {
    let is_container_id = |container: Raw<'_>| container.escaped().is_some() || container.get("id").is_some();
    let mut names_container = fields.get("container").is_some_and(is_container_id);
    if let Some(tools) = fields.get("tools") {
        tools.each_item(|tool| {
            names_container |= tool.get("container").is_some_and(is_container_id)
                || tool
                    .get("environment")
                    .is_some_and(|environment| environment.get("container_id").is_some());
        });
    }
    names_container || fields.get("conversation").is_some() || continues_thread(fields)
}

/// Edits the request so that the provider keeps no thread or copy of it.
pub fn store_nothing(fields: &mut ObjectEdit<'_>, dialect: Dialect) {
    match dialect {
        Dialect::Messages => ["thread", "diagnostics"].into_iter().for_each(|name| _ = fields.take(name)),
        Dialect::Responses => fields.set("store", "false"),
        Dialect::Chat if fields.get("store").is_some_and(Raw::is_true) => {
            fields.set("store", "false");
            // OpenAI takes `metadata` only for a stored completion.
            fields.take("metadata");
        }
        Dialect::Chat | Dialect::Completions | Dialect::Gemini => {}
    }
}
