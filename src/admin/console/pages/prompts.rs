//! The list of prompts, by folder, search or tag.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use maud::{Markup, html};
use uuid::Uuid;

use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{cell, count, counted, error_rate, money, percent, time};
use crate::admin::console::parts::{badge, empty, heading, hidden, input, pager, select, table};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::{Source, Totals, TotalsView};
use crate::domain::key::Permission;
use crate::domain::prompt::{Prompt, Scope};
use crate::store::{Dimension, UsageFilter, UsageOrder};
use crate::util::error::Result;
use crate::util::text::first_chars;
use crate::util::time::Time;

const PAGE_ROWS: usize = 50;
const MAX_TAGS: usize = 200;
/// Adding up a larger folder would make the page slow.
const MAX_COUNTED_IN_FOLDER: usize = 30;
const TRAFFIC_TIMEOUT: Duration = Duration::from_secs(2);

struct Traffic {
    by_id: HashMap<Uuid, Totals>,
    /// By the prompt that a call named first. A folder adds these up, so that a call counts once.
    by_name: HashMap<String, Totals>,
}

enum Row<'a> {
    /// With the names of the prompts in it.
    Folder(Vec<String>),
    Prompt(&'a Arc<Prompt>),
}

pub async fn list(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let (catalog, query) = (request.services().registry.catalog(), &request.query);
    let (folder, search, tag) =
        (query.get("folder"), query.non_blank("search").map(str::to_lowercase), query.non_blank("tag"));
    let (mut rows, mut tags) = (BTreeMap::<&str, Row<'_>>::new(), BTreeMap::<&str, usize>::new());
    for prompt in catalog.visible(&request.caller.access) {
        let Some(rest) = prompt.name.strip_prefix(folder) else { continue };
        prompt.tags.iter().for_each(|tag| *tags.entry(tag).or_default() += 1);
        let is_found = search.as_ref().is_none_or(|wanted| {
            [&prompt.name, &*prompt.description].iter().any(|text| text.to_lowercase().contains(wanted))
        });
        // A search looks through the folders.
        match rest.find('/').filter(|_| search.is_none() && tag.is_none()) {
            _ if !is_found || tag.is_some_and(|tag| !prompt.tags.iter().any(|other| other == tag)) => {}
            Some(slash) => {
                if let Row::Folder(names) = rows.entry(&rest[..=slash]).or_insert(Row::Folder(Vec::new())) {
                    names.push(prompt.name.to_string());
                }
            }
            None => _ = rows.insert(rest, Row::Prompt(prompt)),
        }
    }
    let shown: Vec<_> = rows.range(query.get("cursor")..).take(PAGE_ROWS + 1).collect();
    let traffic = traffic(request, shown.iter().map(|(_, row)| *row).collect()).await;
    let tags = tags.iter().take(MAX_TAGS).map(|(tag, count)| (*tag, format!("{tag} ({count})")));
    let new = request.link(&["new-prompt"]).with("name", query.non_blank("folder"));
    let page = html! {
        (heading("Prompts", "", html! { @if request.may(Permission::WritePrompts) { a.button.primary href=(new) { "New prompt" } } }))
        (request.filters(html! {
            (hidden("folder", folder))
            (input("Search", "search", query.get("search"), "Name or description"))
            (select("Tag", "tag", query.get("tag"), [("", "Any".to_owned())].into_iter().chain(tags)))
            button { "Search" }
        }))
        @if !folder.is_empty() { (breadcrumbs(request, folder)) }
        @if !shown.is_empty() {
            (table("Prompts", &["Name", "Labels", ">Versions", ">Calls, 7 days", ">Error rate", ">Cost", "Changed"], html! { @for (name, entry) in shown.iter().take(PAGE_ROWS) { (row(request, name, entry, traffic.as_ref())) } }))
            (pager(request, &shown.get(PAGE_ROWS).map(|(name, _)| name.to_string())))
        } @else if search.is_some() || tag.is_some() || !folder.is_empty() {
            (empty("No prompt matches.", html! { a href=(request.link(&["prompts"])) { "View all prompts" } }))
        } @else {
            (empty("There are no prompts yet.", html! { "Write one, or send your app's calls through the gateway, and register the prompts that Discovery finds." }))
        }
    };
    Ok(Reply::page("Prompts", page))
}

/// None if the caller may not see it. The list also works without it while the database is down.
async fn traffic(request: &ConsoleRequest<'_>, rows: Vec<&Row<'_>>) -> Option<Traffic> {
    request.caller.require(Permission::ReadHistory).ok()?;
    request.services().journal.wait_briefly_for_writer().await;
    let (store, project, from) =
        (&request.services().store, request.caller.project(), Time::now().plus_days(-7).hour());
    let (mut ids, mut names) = (Vec::new(), Vec::new());
    for row in rows {
        match row {
            Row::Prompt(prompt) => ids.push(prompt.id),
            Row::Folder(inside) if inside.len() <= MAX_COUNTED_IN_FOLDER => names.extend_from_slice(inside),
            Row::Folder(_) => {}
        }
    }
    let reading = async {
        let (count, to) = (names.len() as u32, Time::now().day().plus_days(1));
        let filter = UsageFilter {
            source: Source::Proxy,
            from,
            to,
            order: UsageOrder::Calls,
            first_values: Some(names),
        };
        let groups = if count == 0 {
            Vec::new()
        } else {
            store.usage(project, &filter, &[Dimension::Prompt], count).await?
        };
        let by_name = groups.into_iter().map(|group| (group.values.concat(), group.totals)).collect();
        Result::<_>::Ok(Traffic { by_id: store.prompt_totals(project, &ids, from).await?, by_name })
    };
    tokio::time::timeout(TRAFFIC_TIMEOUT, reading).await.ok()?.ok()
}

fn breadcrumbs(request: &ConsoleRequest<'_>, folder: &str) -> Markup {
    let ends = folder.match_indices('/').map(|(slash, _)| slash + 1);
    html! {
        nav.trail aria-label="Folders" {
            a href=(request.link(&["prompts"])) { "All" }
            @for (name, end) in folder.split('/').zip(ends) { " / " a href=(request.link(&["prompts"]).with("folder", Some(&folder[..end]))) { (name) } }
        }
    }
}

fn row(request: &ConsoleRequest<'_>, name: &str, row: &Row<'_>, traffic: Option<&Traffic>) -> Markup {
    let totals = traffic.and_then(|traffic| {
        let mut sum = Totals::default();
        match row {
            Row::Prompt(prompt) => sum.add(traffic.by_id.get(&prompt.id).copied().unwrap_or_default()),
            Row::Folder(names) if names.len() > MAX_COUNTED_IN_FOLDER => return None,
            Row::Folder(names) => {
                names.iter().filter_map(|name| traffic.by_name.get(name)).for_each(|totals| sum.add(*totals))
            }
        }
        Some(TotalsView::from(sum))
    });
    let traffic = html! {
        (cell(totals.map(|totals| totals.call_count), count)) (cell(totals.as_ref().and_then(error_rate), percent))
        (cell(totals.and_then(|totals| totals.total_cost), money))
    };
    match row {
        Row::Folder(prompts) => html! {
            tr {
                td { a.folder href=(request.link(&["prompts"]).with("folder", Some(format!("{}{name}", request.query.get("folder"))))) { (name) } }
                td.muted colspan="2" { (counted(prompts.len(), "prompt")) } (traffic) td {}
            }
        },
        Row::Prompt(prompt) => html! {
            tr {
                td.wide {
                    a.name href=(request.prompt_link(prompt, &[])) { @if name.is_empty() { (prompt.name) } @else { (name) } }
                    @if prompt.scope == Scope::Organization { " " (badge("plain", "shared")) }
                    @for tag in prompt.tags.iter().take(5) { " " a.badge.plain href=(request.current_url(&[("tag", tag)])) { (tag) } }
                    div.muted { (first_chars(&prompt.description, 120)) }
                }
                td { @for (label, state) in prompt.labels.iter().take(4) { (badge("accent", format!("{label} {}", state.target))) " " } }
                td.number { (prompt.versions.len()) }
                (traffic)
                td.muted { (time(prompt.updated_at)) }
            }
        },
    }
}
