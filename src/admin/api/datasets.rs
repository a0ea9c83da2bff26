//! `/datasets`: datasets and their items.

use axum::Json;
use axum::response::Response;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::StatusCode;
use serde_json::json;
use uuid::Uuid;

use super::call_input;
use super::calls::call_detail;
use super::export::Format;
use super::extract::{Body, NoParams, Path, Query};
use super::page::{Cursor, Page, Paging};
use super::services::{Services, State};
use super::views::{AddedItemsView, ItemView, MAX_CALL_IDS, NewItems, SkippedCall};
use crate::domain::dataset::{CsvLayout, Dataset, Item, ItemChanges};
use crate::domain::key::Caller;
use crate::registry::{AddedItems, NewDataset};
use crate::store::Store;
use crate::util::error::{Error, Result};

const EXPORT_PAGE_ITEMS: u32 = 1000;
const MAX_CSV_COLUMNS: usize = 1000;

/// Lists the project's datasets by name.
#[utoipa::path(get, path = "/datasets", params(Paging), responses((status = 200, body = Page<Dataset>)))]
pub async fn list_datasets(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Dataset>>> {
    let after: Option<String> = paging.cursor.key()?;
    let datasets =
        services.store.datasets(caller.project(), after.as_deref(), paging.limit.plus_one()).await?;
    Ok(Json(Page::of(datasets, paging.limit, |dataset| dataset.name.clone())))
}

/// Makes an empty dataset.
#[utoipa::path(post, path = "/datasets", request_body = NewDataset, responses((status = 201, body = Dataset)))]
pub async fn create_dataset(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Body(new): Body<NewDataset>,
) -> Result<(StatusCode, Json<Dataset>)> {
    Ok((StatusCode::CREATED, Json(services.registry.create_dataset(&caller, new).await?)))
}

/// Shows a dataset, by its name or UUID.
#[utoipa::path(get, path = "/datasets/{dataset}", responses((status = 200, body = Dataset)))]
pub async fn get_dataset(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(dataset): Path<String>,
) -> Result<Json<Dataset>> {
    services.registry.find_dataset(&caller, &dataset).await.map(Json)
}

/// Deletes a dataset and its items.
#[utoipa::path(delete, path = "/datasets/{dataset}", responses((status = 204)))]
pub async fn delete_dataset(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(dataset): Path<String>,
) -> Result<StatusCode> {
    services.registry.delete_dataset(&caller, &dataset).await.map(|()| StatusCode::NO_CONTENT)
}

/// Lists a dataset's items, oldest first.
///
/// A page of large items may have fewer than `limit`.
#[utoipa::path(get, path = "/datasets/{dataset}/items", params(Paging), responses((status = 200, body = Page<ItemView>)))]
pub async fn list_items(
    services: State,
    caller: Caller,
    Path(dataset): Path<String>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<ItemView>>> {
    let (dataset, after) = (services.registry.find_dataset(&caller, &dataset).await?, paging.cursor.key()?);
    let (items, next) =
        services.store.dataset_items(dataset.id, after.unwrap_or_default(), paging.limit.get()).await?;
    let next_cursor = next.as_ref().map(Cursor::at);
    Ok(Json(Page { data: items, next_cursor }.map(ItemView::from)))
}

/// Adds items, or copies of recorded calls.
///
/// If one of `items` is not valid, none is added. A call that cannot be copied is listed in `skipped`, and an unknown call is a 404.
#[utoipa::path(post, path = "/datasets/{dataset}/items", request_body = NewItems, responses((status = 201, body = AddedItemsView), (status = 200, body = AddedItemsView, description = "Every call was skipped")))]
pub async fn add_items(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(dataset): Path<String>,
    Body(new): Body<NewItems>,
) -> Result<(StatusCode, Json<AddedItemsView>)> {
    let dataset = services.registry.find_dataset(&caller, &dataset).await?;
    if new.items.is_empty() == new.call_ids.is_empty() || new.call_ids.len() > MAX_CALL_IDS {
        return Err(Error::invalid(format!("Give either `items`, or 1 to {MAX_CALL_IDS} `call_ids`.")));
    }
    let check = |(index, content)| {
        Item::new(dataset.id, content).map_err(|cause| Error::invalid(format!("`items[{index}]`: {cause}.")))
    };
    let mut items: Vec<Item> =
        tokio::task::block_in_place(|| new.items.into_iter().enumerate().map(check).collect::<Result<_>>())?;
    let (mut skipped, mut reservation) = (Vec::new(), services.memory.reserve());
    for call_id in new.call_ids {
        match copy_call(&services, &caller, dataset.id, call_id).await? {
            Ok(item) => reservation.grow(2 * item.size as usize).map(|()| items.push(item))?,
            Err(reason) => skipped.push(SkippedCall { call_id, reason }),
        }
    }
    let AddedItems { dataset, ids, repeated_calls } =
        services.registry.add_items(&caller, dataset.id, items).await?;
    let repeated = |call_id| SkippedCall { call_id, reason: "the dataset already has it".to_owned() };
    skipped.extend(repeated_calls.into_iter().map(repeated));
    let status = if ids.is_empty() { StatusCode::OK } else { StatusCode::CREATED };
    Ok((status, Json(AddedItemsView { added: ids.len(), ids, skipped, item_count: dataset.item_count })))
}

/// The inner error is why this call cannot be an item.
async fn copy_call(
    services: &Services,
    caller: &Caller,
    dataset_id: Uuid,
    call_id: Uuid,
) -> Result<Result<Item, String>> {
    let detail = call_detail(services, caller, &call_id.to_string()).await?;
    let item = tokio::task::block_in_place(|| {
        call_input::item(services, caller, &detail).and_then(|content| Item::new(dataset_id, content))
    });
    Ok(item.map(|item| Item { call_id: Some(call_id), user: detail.call.user, ..item }))
}

/// Shows an item.
#[utoipa::path(get, path = "/datasets/{dataset}/items/{id}", responses((status = 200, body = ItemView)))]
pub async fn get_item(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((dataset, id)): Path<(String, Uuid)>,
) -> Result<Json<ItemView>> {
    let dataset = services.registry.find_dataset(&caller, &dataset).await?;
    Ok(Json(services.registry.find_item(&dataset, id).await?.into()))
}

/// Changes the fields of an item that the request has. Null removes a field.
#[utoipa::path(put, path = "/datasets/{dataset}/items/{id}", request_body = ItemChanges, responses((status = 200, body = ItemView)))]
pub async fn update_item(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((dataset, id)): Path<(String, Uuid)>,
    Body(changes): Body<ItemChanges>,
) -> Result<Json<ItemView>> {
    Ok(Json(services.registry.update_item(&caller, &dataset, id, changes).await?.into()))
}

/// Deletes an item.
#[utoipa::path(delete, path = "/datasets/{dataset}/items/{id}", responses((status = 204)))]
pub async fn delete_item(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((dataset, id)): Path<(String, Uuid)>,
) -> Result<StatusCode> {
    services.registry.delete_item(&caller, &dataset, id).await.map(|()| StatusCode::NO_CONTENT)
}

/// Streams every item, oldest first, as `jsonl` or `csv`.
///
/// If the database fails on the way, the reply breaks off.
#[utoipa::path(get, path = "/datasets/{dataset}/export/{format}", responses((status = 200, content((String = "application/jsonl"), (String = "text/csv")))))]
pub async fn export_items(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path((dataset, format)): Path<(String, Format)>,
) -> Result<Response> {
    let id = services.registry.find_dataset(&caller, &dataset).await?.id;
    let pages = || pages(services.store.clone(), id);
    if format == Format::Jsonl {
        let line = |item| format!("{}\n", json!(ItemView::from(item)));
        return Ok(format.response(pages().map_ok(move |items| items.into_iter().map(line).collect())));
    }
    let (mut layout, mut first_pass) = (CsvLayout::default(), pages().boxed());
    while let Some(items) = first_pass.try_next().await? {
        items.iter().for_each(|item| _ = layout.add(&item.content));
        if layout.width() > MAX_CSV_COLUMNS {
            return Err(Error::invalid(format!(
                "The items need more than {MAX_CSV_COLUMNS} columns. Export them as jsonl."
            )));
        }
    }
    let header = stream::iter([Ok(layout.header())]);
    let mut row = move |item: Item| match layout.add(&item.content) {
        true => {
            Err(Error::conflict("dataset_changed", "An item with a new column was added during the export."))
        }
        false => Ok(layout.row(&item.content)),
    };
    Ok(format.response(header.chain(pages().map(move |items| items?.into_iter().map(&mut row).collect()))))
}

fn pages(store: Store, dataset_id: Uuid) -> impl Stream<Item = Result<Vec<Item>>> {
    stream::try_unfold(Some(Uuid::nil()), move |after| {
        let store = store.clone();
        async move {
            let Some(after) = after else { return Ok(None) };
            Ok(Some(store.dataset_items(dataset_id, after, EXPORT_PAGE_ITEMS).await?))
        }
    })
}
