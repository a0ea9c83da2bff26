//! `promptgate dataset`.

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow};
use http::Method;
use serde_json::json;
use uuid::Uuid;

use super::calls::{Filter, Period};
use super::client::{ApiClient, UrlPath, Yes};
use super::failure::Failure;
use super::output::{Column, plain, time};
use crate::admin::api::views::{AddedItemsView, CallView, ItemChanges, ItemView, NewDataset, NewItems};
use crate::domain::dataset::{Dataset, FileOptions, read_items};
use crate::util::files;

/// Few enough that the largest calls fit in the gateway's memory limit.
const CALLS_A_REQUEST: usize = 100;

const COLUMNS: &[Column<Dataset>] = &[
    ("NAME", |row| plain(&row.name)),
    ("ITEMS", |row| plain(&row.item_count)),
    ("UPDATED", |row| time(row.updated_at)),
    ("DESCRIPTION", |row| plain(&row.description)),
];

const ITEM_COLUMNS: &[Column<ItemView>] = &[
    ("ID", |row| plain(&row.id)),
    ("VARIABLES", |row| plain(&row.variables)),
    ("MESSAGES", |row| plain(&row.messages.as_ref().map(Vec::len))),
    ("EXPECTED", |row| plain(&row.expected)),
];

#[derive(clap::Subcommand)]
pub enum Command {
    /// List datasets
    List,
    /// Make an empty dataset
    Create {
        /// The dataset's name
        name: String,
        /// What the dataset is for
        #[arg(long)]
        description: Option<String>,
    },
    /// List a dataset's items, oldest first, or show one item
    Show {
        /// The dataset's name
        name: String,
        /// An item's ID
        item: Option<String>,
        /// The most to list
        #[arg(long, short = 'n', default_value_t = 20)]
        limit: usize,
    },
    /// Add the items of a CSV, TSV, JSON or JSON Lines file. Makes the dataset if need be
    ///
    /// The column `expected` has the right output, and the other columns are variables.
    Import {
        /// The dataset's name
        name: String,
        /// The file, or - for standard input
        file: PathBuf,
        /// Such as windows-1251 or shift_jis [default: UTF-8, UTF-16 or Windows-1252]
        #[arg(long)]
        encoding: Option<String>,
        /// The line that has the columns' names [default: it is found]
        #[arg(long, value_name = "LINE")]
        header_line: Option<NonZeroUsize>,
        /// Keep the capitals of headings such as Question and QUESTION
        #[arg(long)]
        keep_case: bool,
        /// Leave out the first N items, to go on with an import that broke off
        #[arg(long, value_name = "N", default_value_t = 0)]
        skip: usize,
    },
    /// Add recorded calls, by ID or by filter. Makes the dataset if need be
    AddCalls {
        /// The dataset's name
        name: String,
        /// The calls to add. Without IDs, the filters choose them
        #[arg(value_name = "CALL_ID", conflicts_with_all = ["Filter", "Period", "last"])]
        ids: Vec<Uuid>,
        #[command(flatten)]
        filter: Box<Filter>,
        #[command(flatten)]
        period: Period,
        /// How many of the newest calls that match
        #[arg(long, short = 'n', default_value_t = 20)]
        last: usize,
    },
    /// Write every item to standard output
    Export {
        /// The dataset's name
        name: String,
        /// The file's format
        #[arg(long, default_value = "jsonl", value_parser = ["jsonl", "csv"])]
        format: String,
    },
    /// Set an item's expected output
    Expect {
        /// The dataset's name
        name: String,
        /// The item's ID
        item: String,
        /// The right output
        text: String,
    },
    /// Delete one item
    Remove {
        /// The dataset's name
        name: String,
        /// The item's ID
        item: String,
    },
    /// Delete a dataset and its items
    Delete {
        /// The dataset's name
        name: String,
        #[command(flatten)]
        yes: Yes,
    },
}

pub fn run(command: Command, client: &ApiClient) -> anyhow::Result<()> {
    let (out, datasets) = (client.out, UrlPath::to(&["datasets"]));
    let item_route = |name: &str, id: &str| UrlPath::to(&["datasets", name, "items", id]);
    match command {
        Command::List => {
            let advice = "There are no datasets. `promptgate dataset import NAME FILE` makes one.";
            out.list(&client.list(datasets, None)?, COLUMNS, advice)
        }
        Command::Create { name, description } => {
            let dataset =
                client.send::<Dataset>(Method::POST, datasets, &NewDataset { name, description })?;
            out.show(&dataset, || format!("Created the dataset {}.", dataset.name))
        }
        Command::Show { name, item: None, limit } => {
            let items = client.list(UrlPath::to(&["datasets", &name, "items"]), Some(limit))?;
            out.list(&items, ITEM_COLUMNS, "There are no items to list.")
        }
        Command::Show { name, item: Some(id), .. } => {
            let item = client.get::<ItemView>(item_route(&name, &id))?;
            out.show(&item, || format!("{:#}", item.json))
        }
        Command::Import { name, file, encoding, header_line, keep_case, skip } => {
            import(client, &name, &file, &FileOptions { encoding, header_line, keeps_case: keep_case }, skip)
        }
        Command::AddCalls { name, mut ids, filter, period, last } => {
            if ids.is_empty() {
                let calls = client.list::<CallView>(period.of(filter.on(&["calls"])), Some(last))?;
                ids.extend(calls.iter().rev().map(|call| call.id));
            }
            add_calls(client, &name, &ids)
        }
        Command::Export { name, format } => {
            client.download(UrlPath::to(&["datasets", &name, "export", &format]), std::io::stdout())
        }
        Command::Expect { name, item, text } => {
            let changes = ItemChanges { expected: Some(Some(text.into())), ..ItemChanges::default() };
            let item = client.send::<ItemView>(Method::PUT, item_route(&name, &item), &changes)?;
            out.show(&item, || "Changed the item.".to_owned())
        }
        Command::Remove { name, item } => {
            client.execute(Method::DELETE, item_route(&name, &item), &())?;
            out.show(&json!({"id": item, "deleted": true}), || "Deleted the item.".to_owned())
        }
        Command::Delete { name, yes } => {
            let dataset = client.get::<Dataset>(UrlPath::to(&["datasets", &name]))?;
            out.confirm(yes.yes, &format!("{} and all its items will be deleted.", dataset.name))?;
            client.execute(Method::DELETE, UrlPath::to(&["datasets", &dataset.id.to_string()]), &())?;
            out.show(&json!({"name": dataset.name, "deleted": true}), || "Deleted the dataset.".to_owned())
        }
    }
}

/// The whole file is read and checked before anything changes.
fn import(
    client: &ApiClient,
    name: &str,
    file: &Path,
    options: &FileOptions,
    skip: usize,
) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", file.display());
    let bytes = if file == Path::new("-") { files::read_stdin() } else { std::fs::read(file) };
    let (mut items, notes) = read_items(&bytes.with_context(unreadable)?, options)
        .map_err(|cause| anyhow!(cause).context(unreadable()))?;
    client.out.warn(&Vec::from_iter(notes));
    anyhow::ensure!(skip < items.len(), "--skip {skip} leaves none of the file's items");
    items.drain(..skip);
    let dataset = find_or_create(client, name)?;
    dataset.require_room_for(items.len()).map_err(Failure::from)?;
    let mut total = AddedItemsView::default();
    for batch in NewItems::batches(items) {
        let added = add(client, &dataset, &batch).with_context(|| match skip + total.added {
            0 => "no item is known to have been added".to_owned(),
            done => format!(
                "the first {done} items were added. To add the rest, run this again with --skip {done}"
            ),
        });
        total.extend(added?);
    }
    client.out.show(&total, || total.summary())
}

fn add_calls(client: &ApiClient, name: &str, ids: &[Uuid]) -> anyhow::Result<()> {
    if ids.is_empty() {
        return Err(Failure::not_found("call_not_found", "No call matches.".to_owned()).into());
    }
    let (dataset, mut total) = (find_or_create(client, name)?, AddedItemsView::default());
    let mut pending = Vec::from_iter(ids.chunks(CALLS_A_REQUEST).rev());
    let is_too_large = |error: &anyhow::Error| {
        Failure::refusal_in(error).is_some_and(|refusal| refusal.code == "request_too_large")
    };
    while let Some(part) = pending.pop() {
        match add(client, &dataset, &NewItems { call_ids: part.to_vec(), ..NewItems::default() }) {
            // Long calls may not fit the gateway's memory together.
            Err(error) if part.len() > 1 && is_too_large(&error) => {
                pending.extend(part.chunks(part.len() / 2).rev())
            }
            added => total.extend(added?),
        }
    }
    client.out.show(&total, || total.summary())
}

fn add(client: &ApiClient, dataset: &Dataset, items: &NewItems) -> anyhow::Result<AddedItemsView> {
    Ok(client.send(Method::POST, UrlPath::to(&["datasets", &dataset.id.to_string(), "items"]), items)?.view)
}

fn find_or_create(client: &ApiClient, name: &str) -> anyhow::Result<Dataset> {
    let found = client.get(UrlPath::to(&["datasets", name])).or_else(|error| {
        if Failure::refusal_in(&error).is_none_or(|refusal| refusal.code != "dataset_not_found") {
            return Err(error);
        }
        client.send(
            Method::POST,
            UrlPath::to(&["datasets"]),
            &NewDataset { name: name.to_owned(), description: None },
        )
    });
    Ok(found?.view)
}
