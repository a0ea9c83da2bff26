//! Datasets, their items, and the form that adds calls to one.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Method;
use maud::{Markup, html};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::admin::api::views::{AddedItemsView, ItemChanges, ItemView, NewDataset, NewItems, Page};
use crate::admin::console::fields::Fields;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, counted, time};
use crate::admin::console::parts::{card, empty, heading, hidden, input, pager, table, textarea};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::dataset::{Dataset, FileOptions, read_items};
use crate::domain::key::Permission;
use crate::net::body::parsed_size;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::util::json::as_text;
use crate::util::text::first_chars;
use crate::wire::conversation::turn;

const PREVIEW_CHARS: usize = 160;

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let datasets: Page<Dataset> =
        request.get(UrlPath::to(&["datasets"]).with("cursor", request.query.non_blank("cursor"))).await?;
    let fields = html! {
        div.row { (input("Name", "name", "", "refunds")) (input("Description", "description", "", "")) button.primary { "Create dataset" } }
    };
    let rows = html! {
        @for dataset in &datasets.data {
            tr {
                td { a.name href=(request.link(&["datasets", &dataset.id.to_string()])) { (dataset.name) } div.muted { (dataset.description) } }
                (cell(dataset.item_count, count)) td.muted { (time(dataset.updated_at)) }
            }
        }
    };
    let page = html! {
        (heading("Datasets", "Saved inputs for your prompts, with the outputs that you expect.", html! {}))
        div.stack {
            @if request.may(Permission::ManageTraffic) { (card("New dataset", request.post_form(request.link(&["datasets"]), fields))) }
            @if datasets.data.is_empty() {
                (empty("There are no datasets yet.", html! { "Create a dataset and import a file, or add " a href=(request.link(&["calls"])) { "recorded calls" } "." }))
            } @else {
                (table("Datasets", &["Name", ">Items", "Updated"], rows)) (pager(request, &datasets.next_cursor))
            }
        }
    };
    Ok(Reply::page("Datasets", page))
}

pub async fn create(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let dataset = create_named(request).await?;
    Ok(Reply::redirect(request.link(&["datasets", &dataset.id.to_string()]), "Created the dataset."))
}

async fn create_named(request: &ConsoleRequest<'_>) -> Result<Dataset> {
    let new = NewDataset {
        name: request.form.get("name").trim().to_owned(),
        description: request.form.string("description"),
    };
    request.send(Method::POST, UrlPath::to(&["datasets"]), &new).await
}

pub async fn show(request: &ConsoleRequest<'_>, key: &str) -> Result<Reply> {
    let dataset: Dataset = request.get(UrlPath::to(&["datasets", key])).await?;
    let route = UrlPath::to(&["datasets", key, "items"]).with("cursor", request.query.non_blank("cursor"));
    let items: Page<ItemView> = request.get(route.with("limit", Some(50))).await?;
    let (link, may_change) =
        (|rest: &str| request.link(&["datasets", key, rest]), request.may(Permission::ManageTraffic));
    let actions = html! {
        a.button href=(link("csv")) download={ (dataset.name) ".csv" } { "Export CSV" }
        a.button href=(link("jsonl")) download={ (dataset.name) ".jsonl" } { "Export JSON Lines" }
        @if may_change {
            (request.post_form(link("delete"), html! { button.danger data-confirm={ (dataset.name) " and all its items will be deleted." } { "Delete" } }))
        }
    };
    let upload = html! {
        p.muted { "CSV, TSV, JSON or JSON Lines. The column " code { "expected" } " has the right output, and the other columns are variables." }
        div.row { label { "File" input type="file" name="file" required; } button.primary { "Import" } }
    };
    let rows = html! { @for item in &items.data { (row(request, key, item)) } };
    let page = html! {
        (heading(&dataset.name, &dataset.description, actions))
        div.stack {
            @if may_change { (card("Import a file", request.post_form(link("import"), upload))) }
            @if items.data.is_empty() {
                (empty("There are no items yet.", html! { "Import a file, or add " a href=(request.link(&["calls"])) { "recorded calls" } "." }))
            } @else {
                p.muted { (counted(dataset.item_count, "item")) }
                (table("Items", &["Added", "Variables", "Last message", "Expected"], rows)) (pager(request, &items.next_cursor))
            }
        }
    };
    Ok(Reply::page(&dataset.name, page))
}

fn row(request: &ConsoleRequest<'_>, dataset: &str, item: &ItemView) -> Markup {
    let preview = |text: &str| html! { (first_chars(text, PREVIEW_CHARS)) @if first_chars(text, PREVIEW_CHARS) != text { "…" } };
    html! {
        tr {
            td { a href=(request.link(&["datasets", dataset, "items", &item.id.to_string()])) { (time(item.created_at)) } }
            td.wrap { @for (name, value) in item.variables.iter().take(8) { div { span.muted { (preview(name)) ": " } (preview(&as_text(value))) } } }
            td.wrap { @if let Some(last) = item.messages.iter().flatten().next_back() { (preview(&turn(&json!(last)).1)) } }
            td.wrap { @if let Some(expected) = &item.expected { (preview(&as_text(expected))) } }
        }
    }
}

pub async fn export(request: &ConsoleRequest<'_>, key: &str, format: &str) -> Result<Reply> {
    let route = UrlPath::to(&["datasets", key, "export", format]);
    request.site.api.respond(&request.caller, Method::GET, &route, &Value::Null).await.map(Reply::download)
}

pub async fn delete(request: &ConsoleRequest<'_>, key: &str) -> Result<Reply> {
    request.execute(Method::DELETE, UrlPath::to(&["datasets", key]), &()).await?;
    Ok(Reply::redirect(request.link(&["datasets"]), "Deleted the dataset."))
}

/// The script sends the file in Base64.
pub async fn import(request: &ConsoleRequest<'_>, key: &str) -> Result<Reply> {
    request.caller.require(Permission::ManageTraffic)?;
    let bytes = STANDARD
        .decode(request.form.get("file"))
        .map_err(|_| Error::invalid("Importing a file needs JavaScript."))?;
    let mut reservation = request.services().memory.reserve();
    reservation.grow(4 * parsed_size(&bytes) + 1024 * memchr::memchr2_iter(b'\n', b'\r', &bytes).count())?;
    let (items, notes) = tokio::task::block_in_place(|| read_items(&bytes, &FileOptions::default()))
        .map_err(|cause| {
            let advice = if cause.contains(" --") { " to `promptgate dataset import`" } else { "" };
            Error::invalid(format!("The file cannot be read: {cause}{advice}."))
        })?;
    let total = add(request, key, &NewItems { items, ..NewItems::default() }).await?;
    let notice = [total.summary()].into_iter().chain(notes.into_iter().take(5)).collect::<Vec<_>>().join(" ");
    Ok(Reply::redirect(request.link(&["datasets", key]), notice))
}

async fn add(request: &ConsoleRequest<'_>, key: &str, items: &NewItems) -> Result<AddedItemsView> {
    request.send(Method::POST, UrlPath::to(&["datasets", key, "items"]), items).await
}

/// A card that adds these calls to a dataset, if the caller may. It offers the dataset that changed last.
pub async fn add_calls_card(request: &ConsoleRequest<'_>, ids: &[Uuid], button: &str) -> Markup {
    if ids.is_empty() || !request.may(Permission::ManageTraffic) {
        return html! {};
    }
    let datasets = request
        .get::<Page<Dataset>>(UrlPath::to(&["datasets"]))
        .await
        .map(|page| page.data)
        .unwrap_or_default();
    let latest = datasets.iter().max_by_key(|dataset| dataset.updated_at).map(|dataset| &*dataset.name);
    let fields = html! {
        @for id in ids { (hidden("call", id)) }
        div.row {
            label { "Dataset" input name="name" list="datasets" value=[latest] placeholder="A new or existing name" autocomplete="off" required; }
            button { (button) }
        }
        datalist #datasets { @for dataset in &datasets { option value=(dataset.name) {} } }
    };
    card("Add to a dataset", request.post_form(request.link(&["add-to-dataset"]), fields))
}

pub async fn add_calls(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let dataset: Dataset =
        match request.get(UrlPath::to(&["datasets", request.form.get("name").trim()])).await {
            Err(error) if error.status == http::StatusCode::NOT_FOUND => create_named(request).await?,
            found => found?,
        };
    let call_ids = request.form.prefixed("call").filter_map(|(_, id)| id.parse().ok()).collect();
    let added = add(request, &dataset.name, &NewItems { call_ids, ..NewItems::default() }).await?;
    let link = request.link(&["datasets", &dataset.id.to_string()]);
    Ok(Reply::page("Dataset", html! { p { (added.summary()) " " a href=(link) { "Open " (dataset.name) } } }))
}

pub async fn show_item(request: &ConsoleRequest<'_>, key: &str, id: &str) -> Result<Reply> {
    let item: ItemView = request.get(UrlPath::to(&["datasets", key, "items", id])).await?;
    let actions = html! {
        @if let Some(call_id) = item.call_id { a.button href=(request.link(&["calls", &call_id.to_string()])) { "View its call" } }
        a.button href=(request.link(&["datasets", key])) { "View all items" }
    };
    let fields = html! {
        div.stack {
            (textarea("Expected output", "expected", &expected_text(&item)))
            (textarea("Variables, as JSON", "variables", &json_text(&item.variables)))
            (textarea("Messages after the prompt, as JSON", "messages", &json_text(&item.messages)))
            (textarea("Metadata, as JSON", "metadata", &json_text(&item.metadata)))
            @if request.may(Permission::ManageTraffic) {
                div.row {
                    button.primary { "Save" }
                    button.danger name="action" value="delete" data-confirm="The item will be deleted." { "Delete" }
                }
            }
        }
    };
    let form = request.post_form(request.link(&["datasets", key, "items", id]), fields);
    Ok(Reply::page("Item", html! { (heading("Item", id, actions)) (card("Content", form)) }))
}

pub async fn change_item(request: &ConsoleRequest<'_>, key: &str, id: &str) -> Result<Reply> {
    let (form, route) = (&request.form, UrlPath::to(&["datasets", key, "items", id]));
    if form.get("action") == "delete" {
        request.execute(Method::DELETE, route, &()).await?;
        return Ok(Reply::redirect(request.link(&["datasets", key]), "Deleted the item."));
    }
    let (old, text): (ItemView, _) = (request.get(route.clone()).await?, form.get("expected"));
    // An expected value that was not text stays JSON, if it still parses.
    let as_json =
        serde_json::from_str(text).ok().filter(|_| old.expected.iter().any(|value| !value.is_string()));
    let expected = (!text.is_empty()).then(|| as_json.unwrap_or_else(|| json!(text)));
    let changes = ItemChanges {
        variables: Some(json_field(form, "variables")?),
        messages: Some(json_field(form, "messages")?),
        expected: (text != expected_text(&old).replace("\r\n", "\n")).then_some(expected),
        metadata: Some(json_field(form, "metadata")?),
    };
    request.execute(Method::PUT, route, &changes).await?;
    Ok(Reply::redirect(request.link(&["datasets", key]), "Saved the item."))
}

fn expected_text(item: &ItemView) -> String {
    item.expected.as_ref().map(as_text).unwrap_or_default()
}

fn json_text(value: &impl Serialize) -> String {
    serde_json::to_string_pretty(value).ok().filter(|json| json != "null").unwrap_or_default()
}

fn json_field<T: DeserializeOwned>(form: &Fields, name: &str) -> Result<Option<T>> {
    let parsed = form.non_blank(name).map(serde_json::from_str).transpose();
    parsed.map_err(|cause| Error::invalid(format!("The {name} cannot be read: {cause}.")))
}
