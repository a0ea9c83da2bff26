//! Datasets' items.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::dataset::{Item, ItemContent};
use crate::util::text::counted;
use crate::util::time::Time;

/// The most calls that one request may copy.
pub const MAX_CALL_IDS: usize = 1000;

/// Either `items` or `call_ids`.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct NewItems {
    pub items: Vec<ItemContent>,
    /// Recorded calls to copy.
    #[schema(max_items = 1000)]
    pub call_ids: Vec<Uuid>,
}

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct AddedItemsView {
    pub added: usize,
    /// The new items' IDs, in order.
    pub ids: Vec<Uuid>,
    pub skipped: Vec<SkippedCall>,
    /// How many items the dataset has now.
    pub item_count: u32,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SkippedCall {
    pub call_id: Uuid,
    pub reason: String,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ItemView {
    pub id: Uuid,
    #[schema(value_type = Object)]
    pub variables: Map<String, Value>,
    #[schema(value_type = Option<Vec<Object>>)]
    pub messages: Option<Vec<Map<String, Value>>>,
    pub expected: Option<Value>,
    #[schema(value_type = Option<Object>)]
    pub metadata: Option<Map<String, Value>>,
    /// The call that it was copied from. That call may have expired.
    pub call_id: Option<Uuid>,
    /// That call's user.
    pub user: Option<String>,
    pub created_at: Time,
}

impl NewItems {
    /// Divides items among requests that are far below the gateway's limits, and that hold up other writes only briefly.
    pub fn batches(items: Vec<ItemContent>) -> impl Iterator<Item = Self> {
        let mut items = items.into_iter();
        std::iter::from_fn(move || {
            let (mut batch, mut bytes) = (Self::default(), 0);
            while bytes < 2 << 20
                && let Some(item) = items.next()
            {
                bytes += item.check().unwrap_or_default();
                batch.items.push(item);
            }
            (!batch.items.is_empty()).then_some(batch)
        })
    }
}

impl AddedItemsView {
    pub fn extend(&mut self, later: Self) {
        (self.added, self.item_count) = (self.added + later.added, later.item_count);
        self.ids.extend(later.ids);
        self.skipped.extend(later.skipped);
    }

    /// One sentence for the result, and one for each reason why calls were left out.
    pub fn summary(&self) -> String {
        let mut reasons = std::collections::BTreeMap::<&str, usize>::new();
        self.skipped.iter().for_each(|call| *reasons.entry(&call.reason).or_default() += 1);
        let skipped = reasons
            .iter()
            .map(|(reason, count)| format!("\nLeft out {}: {reason}.", counted(*count, "call")));
        format!(
            "Added {}. The dataset has {}.{}",
            counted(self.added, "item"),
            self.item_count,
            String::from_iter(skipped)
        )
    }
}

impl From<Item> for ItemView {
    fn from(Item { id, call_id, user, created_at, content, .. }: Item) -> Self {
        let ItemContent { variables, messages, expected, metadata } = content;
        Self { id, variables, messages, expected, metadata, call_id, user, created_at }
    }
}
