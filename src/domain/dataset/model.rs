//! A dataset and its items.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::prompt::{Name, Project};
use crate::util::error::{Error, Result};
use crate::util::json::{MAX_DEPTH, depth};
use crate::util::serde::present;
use crate::util::text::byte_size;
use crate::util::time::Time;

pub const MAX_ITEMS: usize = 200_000;
/// A recorded request and its reply, at the default of `record.body_bytes`.
const MAX_ITEM_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Dataset {
    pub id: Uuid,
    pub project: Project,
    pub name: Name,
    pub description: String,
    pub item_count: u32,
    pub created_by: String,
    pub created_at: Time,
    /// When its items last changed.
    pub updated_at: Time,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ItemContent {
    /// The values of the prompt's variables.
    #[schema(value_type = Object)]
    pub variables: Map<String, Value>,
    /// Chat Completions messages that follow the prompt.
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Map<String, Value>>>,
    /// The right output: text, or any other JSON value.
    pub expected: Option<Value>,
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Map<String, Value>>,
}

/// A field that is left out stays as it is, and null removes it.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ItemChanges {
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub variables: Option<Option<Map<String, Value>>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Option<Vec<Map<String, Value>>>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Value>)]
    pub expected: Option<Option<Value>>,
    #[serde(deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Option<Map<String, Value>>>,
}

#[derive(Debug, Clone)]
pub struct Item {
    pub id: Uuid,
    pub dataset_id: Uuid,
    /// The call that it was copied from.
    pub call_id: Option<Uuid>,
    /// That call's user. It tells whose text this is after the call has expired.
    pub user: Option<String>,
    pub created_at: Time,
    /// The content's size as JSON.
    pub size: u32,
    pub content: ItemContent,
}

impl Dataset {
    pub fn require_room_for(&self, more: usize) -> Result<()> {
        if self.item_count as usize + more > MAX_ITEMS {
            let message = format!(
                "A dataset may have {MAX_ITEMS} items. '{}' has {}, so {more} more do not fit.",
                self.name, self.item_count
            );
            return Err(Error::conflict("too_many_items", message));
        }
        Ok(())
    }
}

impl ItemContent {
    pub fn with(self, changes: ItemChanges) -> Self {
        Self {
            variables: changes.variables.map_or(self.variables, Option::unwrap_or_default),
            messages: changes.messages.unwrap_or(self.messages),
            expected: changes.expected.unwrap_or(self.expected),
            metadata: changes.metadata.unwrap_or(self.metadata),
        }
    }

    /// Returns its size as JSON, or why it cannot be stored.
    pub fn check(&self) -> Result<u32, String> {
        let messages = self.messages.iter().flatten();
        if messages.clone().any(|message| !message.get("role").is_some_and(Value::is_string)) {
            return Err("each of its messages needs a `role`".to_owned());
        }
        let objects = messages.chain([&self.variables]).chain(&self.metadata);
        if objects.flat_map(Map::values).chain(&self.expected).any(|value| depth(value) > MAX_DEPTH) {
            return Err(format!("it has a value that is nested more than {MAX_DEPTH} levels deep"));
        }
        match serde_json::to_vec(self).map_err(|cause| cause.to_string())?.len() {
            size @ ..=MAX_ITEM_BYTES => Ok(size as u32),
            _ => Err(format!("it is larger than {}", byte_size(MAX_ITEM_BYTES))),
        }
    }
}

impl Item {
    pub fn new(dataset_id: Uuid, content: ItemContent) -> Result<Self, String> {
        let size = content.check()?;
        Ok(Self {
            id: Uuid::now_v7(),
            dataset_id,
            call_id: None,
            user: None,
            created_at: Time::now(),
            size,
            content,
        })
    }
}
