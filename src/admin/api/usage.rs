//! `/usage`: a project's calls, tokens and cost, in groups.

use axum::Json;
use axum::response::Response;
use serde::Deserialize;
use serde::de::IntoDeserializer;
use serde_json::{Value, json};
use utoipa::IntoParams;

use super::export::Format;
use super::extract::{Path, Query};
use super::services::{Services, State};
use super::views::{Days, Group, Usage};
use crate::domain::call::{Source, Totals};
use crate::domain::key::Caller;
use crate::store::{Dimension, UsageFilter, UsageGroup, UsageOrder};
use crate::util::csv::cell;
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const MAX_GROUPS: u32 = 10_000;
const MAX_EXPORTED_GROUPS: u32 = 200_000;
const MAX_TOP: u32 = 100;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct UsageQuery {
    /// `proxy` by default.
    #[serde(default)]
    source: Source,
    /// Dimensions, with commas between them.
    group_by: Option<String>,
    /// The order of the groups; `calls` by default.
    #[serde(default)]
    #[param(inline)]
    sort: UsageOrder,
    /// List only the groups of this many values of the first dimension, the first in that order.
    #[param(minimum = 1, maximum = 100)]
    top: Option<u32>,
    from: Option<Time>,
    to: Option<Time>,
    days: Option<Days>,
}

/// Gives the calls, tokens and cost of a period, in all and in groups.
#[utoipa::path(get, path = "/usage", params(UsageQuery), responses((status = 200, body = Usage)))]
pub async fn get_usage(
    services: State,
    caller: Caller,
    Query(query): Query<UsageQuery>,
) -> Result<Json<Usage>> {
    usage(&services, &caller, &query, MAX_GROUPS).await.map(Json)
}

/// Gives the groups as `csv` or `jsonl`. With no `group_by`, there is one row of totals.
#[utoipa::path(get, path = "/usage/export/{format}", params(UsageQuery), responses((status = 200, content((String = "application/jsonl"), (String = "text/csv")))))]
pub async fn export_usage(
    services: State,
    caller: Caller,
    Path(format): Path<Format>,
    Query(query): Query<UsageQuery>,
) -> Result<Response> {
    let (Usage { totals, mut groups, truncated }, dimensions) =
        (usage(&services, &caller, &query, MAX_EXPORTED_GROUPS).await?, query.dimensions()?);
    if truncated && query.top.is_none() {
        return Err(Error::too_large(
            "too_many_groups",
            "There are more than 200,000 groups. Choose a shorter period, or fewer dimensions.",
        ));
    }
    let whole =
        Group { values: dimensions.iter().map(|dimension| (*dimension, Value::Null)).collect(), totals };
    let heading = json!(whole)
        .as_object()
        .into_iter()
        .flat_map(|members| members.keys().cloned())
        .collect::<Vec<_>>()
        .join(",")
        + "\n";
    groups.extend(dimensions.is_empty().then_some(whole));
    let line = move |group: Group| match (format, json!(group)) {
        (Format::Csv, Value::Object(members)) => Vec::from_iter(members.values().map(cell)).join(",") + "\n",
        (_, group) => format!("{group}\n"),
    };
    let lines = (format == Format::Csv).then_some(heading).into_iter().chain(groups.into_iter().map(line));
    Ok(format.response(futures_util::stream::iter(lines.map(Ok))))
}

async fn usage(services: &Services, caller: &Caller, query: &UsageQuery, max_groups: u32) -> Result<Usage> {
    let dimensions = query.dimensions()?;
    let from = query.from.or(query.days.map(Days::ago)).unwrap_or_default();
    // Past the end of the week, so that its totals are read whole.
    let to = query.to.unwrap_or_else(|| Time::now().plus_days(7).day());
    if query.to.is_some() && from > to {
        return Err(Error::invalid("`from` is after `to`."));
    }
    if query.top.is_some_and(|top| !(1..=MAX_TOP).contains(&top)) {
        return Err(Error::invalid(format!("`top` must be from 1 to {MAX_TOP}.")));
    }
    services.journal.wait_briefly_for_writer().await;
    let (store, project) = (&services.store, caller.project());
    let all = UsageFilter { source: query.source, from, to, order: query.sort, first_values: None };
    let limit = query.top.filter(|_| dimensions.len() == 1).unwrap_or(max_groups);
    let mut filter = all.clone();
    if let Some((top, first)) = query.top.zip(dimensions.first()) {
        // With one dimension, the extra group shows that there are more.
        let count = top + u32::from(dimensions.len() == 1);
        filter.first_values = Some(store.top_values(project, &all, *first, count).await?);
    }
    let mut groups = store.usage(project, &filter, &dimensions, limit + 1).await?;
    let (truncated, mut totals) = (groups.len() > limit as usize, Totals::default());
    let whole = if truncated || filter.first_values.is_some() {
        Some(store.usage(project, &all, &[], 1).await?)
    } else {
        None
    };
    whole.as_ref().unwrap_or(&groups).iter().for_each(|group| totals.add(group.totals));
    groups.truncate(if dimensions.is_empty() { 0 } else { limit as usize });
    Ok(Usage {
        totals: totals.into(),
        groups: groups.into_iter().map(|group| Group::new(&dimensions, group)).collect(),
        truncated,
    })
}

impl UsageQuery {
    fn dimensions(&self) -> Result<Vec<Dimension>> {
        let mut dimensions = indexmap::IndexSet::new();
        for name in self
            .group_by
            .iter()
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|name| !name.is_empty())
        {
            let dimension = Dimension::deserialize(name.into_deserializer())
                .map_err(|cause: serde::de::value::Error| Error::invalid(format!("`group_by`: {cause}.")))?;
            // A version number means nothing without its prompt.
            dimensions.extend(
                (dimension == Dimension::Version).then_some(Dimension::Prompt).into_iter().chain([dimension]),
            );
        }
        Ok(Vec::from_iter(dimensions))
    }
}

impl Group {
    fn new(dimensions: &[Dimension], group: UsageGroup) -> Self {
        let values = dimensions.iter().zip(group.values).map(|(dimension, value)| {
            let value = dimension.format_value(value);
            match dimension {
                Dimension::Version => {
                    (*dimension, value.and_then(|number| number.parse::<u32>().ok()).into())
                }
                _ => (*dimension, value.into()),
            }
        });
        Self { values: values.collect(), totals: group.totals.into() }
    }
}
