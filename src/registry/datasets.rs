//! Changes to datasets. Their audit entries have counts and IDs, and never an item's text.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::{Registry, Subject, Transaction, WriteContext, check_free_text};
use crate::domain::audit::Action;
use crate::domain::dataset::{Dataset, Item, ItemChanges};
use crate::domain::key::Caller;
use crate::domain::prompt::Name;
use crate::store::Write;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewDataset {
    #[schema(min_length = 1, examples("refunds"))]
    pub name: String,
    pub description: Option<String>,
}

pub struct AddedItems {
    pub dataset: Dataset,
    pub ids: Vec<Uuid>,
    /// The calls that the dataset already had.
    pub repeated_calls: Vec<Uuid>,
}

impl Registry {
    pub async fn find_dataset(&self, caller: &Caller, key: &str) -> Result<Dataset> {
        self.store.dataset(caller.project(), key).await?.ok_or_else(|| {
            let (project, key) = (caller.project(), quoted(key));
            let message =
                format!("Project '{project}' has no dataset {key}. GET /api/v1/datasets lists them.");
            Error::not_found("dataset_not_found", message)
        })
    }

    pub async fn find_item(&self, dataset: &Dataset, id: Uuid) -> Result<Item> {
        let missing = || Error::not_found("item_not_found", format!("'{}' has no item {id}.", dataset.name));
        self.store.dataset_item(dataset.id, id).await?.ok_or_else(missing)
    }

    pub async fn create_dataset(&self, caller: &Caller, new: NewDataset) -> Result<Dataset> {
        let dataset = Dataset {
            id: Uuid::now_v7(),
            project: caller.project().clone(),
            name: Name::parse_for("dataset", &new.name)?,
            description: check_free_text("description", new.description.unwrap_or_default())?,
            item_count: 0,
            created_by: caller.actor().to_owned(),
            created_at: Time::now(),
            updated_at: Time::now(),
        };
        let transaction = self.begin(WriteContext::by(caller)).await?;
        if self.store.dataset(&dataset.project, &dataset.name).await?.is_some() {
            let message = format!("Project '{}' already has a dataset '{}'.", dataset.project, dataset.name);
            return Err(Error::conflict("dataset_exists", message));
        }
        save(transaction, dataset, Action::DatasetCreated, json!({})).await
    }

    pub async fn delete_dataset(&self, caller: &Caller, key: &str) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let dataset = self.find_dataset(caller, key).await?;
        if let Some(gate) = transaction.gate_that_uses(dataset.id) {
            return Err(Error::conflict(
                "dataset_in_use",
                format!("'{}' is used by {gate}. Remove that first.", dataset.name),
            ));
        }
        transaction.audit(
            Action::DatasetDeleted,
            subject(&dataset),
            json!({"item_count": dataset.item_count}),
        );
        transaction.write(Write::DeleteDataset(dataset.id));
        transaction.commit().await
    }

    /// Adds all of the items or none, except that a call is added to a dataset only once.
    pub async fn add_items(
        &self,
        caller: &Caller,
        dataset_id: Uuid,
        mut items: Vec<Item>,
    ) -> Result<AddedItems> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let mut dataset = self.find_dataset(caller, &dataset_id.to_string()).await?;
        transaction.require_admin_if_gated(dataset.id, "add items")?;
        let call_ids = Vec::from_iter(items.iter().filter_map(|item| item.call_id));
        let mut known = self.store.calls_in_dataset(dataset_id, &call_ids).await?;
        let repeated = items.extract_if(.., |item| item.call_id.is_some_and(|id| !known.insert(id)));
        let repeated_calls = repeated.filter_map(|item| item.call_id).collect();
        let ids = Vec::from_iter(items.iter().map(|item| item.id));
        if !ids.is_empty() {
            dataset.require_room_for(ids.len())?;
            dataset.item_count += ids.len() as u32;
            transaction.write(Write::Items(items));
            dataset =
                save(transaction, dataset, Action::DatasetItemsAdded, json!({"count": ids.len()})).await?;
        }
        Ok(AddedItems { dataset, ids, repeated_calls })
    }

    pub async fn update_item(
        &self,
        caller: &Caller,
        key: &str,
        id: Uuid,
        changes: ItemChanges,
    ) -> Result<Item> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let dataset = self.find_dataset(caller, key).await?;
        let old = self.find_item(&dataset, id).await?;
        let content = old.content.clone().with(changes);
        // As text, because the order of members counts too.
        let [new_text, old_text] = [&content, &old.content].map(|content| json!(content).to_string());
        if new_text == old_text {
            return Ok(old);
        }
        transaction.require_admin_if_gated(dataset.id, "change its items")?;
        let size = content
            .check()
            .map_err(|cause| Error::invalid(format!("The item cannot be stored: {cause}.")))?;
        let item = Item { size, content, ..old };
        transaction.write(Write::Items(vec![item.clone()]));
        save(transaction, dataset, Action::DatasetItemUpdated, json!({"item_id": id})).await.map(|_| item)
    }

    pub async fn delete_item(&self, caller: &Caller, key: &str, id: Uuid) -> Result<()> {
        let mut transaction = self.begin(WriteContext::by(caller)).await?;
        let mut dataset = self.find_dataset(caller, key).await?;
        self.find_item(&dataset, id).await?;
        transaction.require_admin_if_gated(dataset.id, "delete its items")?;
        dataset.item_count = dataset.item_count.saturating_sub(1);
        transaction.write(Write::DeleteItem(id));
        save(transaction, dataset, Action::DatasetItemDeleted, json!({"item_id": id})).await.map(drop)
    }
}

async fn save(
    mut transaction: Transaction<'_>,
    dataset: Dataset,
    action: Action,
    details: Value,
) -> Result<Dataset> {
    // It always rises, because a gate uses it to tell that the items have changed.
    let dataset = Dataset { updated_at: Time::now().max(Time(dataset.updated_at.0 + 1)), ..dataset };
    transaction.audit(action, subject(&dataset), details);
    transaction.write(Write::Dataset(dataset.clone()));
    transaction.commit().await.map(|()| dataset)
}

fn subject(dataset: &Dataset) -> Subject<'_> {
    Subject { project: &dataset.project, name: &dataset.name, id: Some(dataset.id) }
}
