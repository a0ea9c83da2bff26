//! Finding prompts: by search and filters, and by the tags and labels that are in use.

use std::collections::BTreeMap;

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::extract::Query;
use super::page::{Cursor, Limit, Page, Paging};
use super::services::State;
use super::views::{LabelUse, PromptView, TagUse};
use crate::domain::key::Caller;
use crate::domain::prompt::{Label, Name, Prompt, PromptType, Scope};
use crate::util::error::Result;
use crate::util::glob::Glob;

#[derive(Default, Deserialize, IntoParams)]
#[serde(default, deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Filter {
    /// Text in the name or description, in either case.
    search: Option<String>,
    /// Text in a labelled version, `latest` included, in either case.
    contains: Option<String>,
    /// Such as `support/*`.
    name: Option<Glob>,
    /// A tag of the prompt itself.
    tag: Option<String>,
    /// A tag of any of its versions.
    version_tag: Option<String>,
    label: Option<Label>,
    prompt_type: Option<PromptType>,
    scope: Option<Scope>,
    limit: Limit,
    cursor: Cursor,
}

impl Filter {
    /// `search` and `contains` must already be in lower case.
    fn matches_prompt(&self, prompt: &Prompt) -> bool {
        let has = |text: &str, wanted: &str| text.to_lowercase().contains(wanted);
        let has_in_content = |wanted: &String| {
            let mut versions =
                prompt.labelled_versions().into_iter().filter_map(|number| prompt.version(number));
            versions.any(|version| has(&version.content.readable(), wanted))
        };
        self.prompt_type.is_none_or(|wanted| prompt.prompt_type == wanted)
            && self.scope.is_none_or(|wanted| prompt.scope == wanted)
            && self.name.as_ref().is_none_or(|glob| glob.matches(&prompt.name))
            && self.tag.as_ref().is_none_or(|tag| prompt.tags.contains(tag))
            && self
                .version_tag
                .as_ref()
                .is_none_or(|tag| prompt.versions.iter().any(|version| version.tags.contains(tag)))
            && self.label.as_ref().is_none_or(|label| label.is_latest() || prompt.labels.contains_key(label))
            && self
                .search
                .as_ref()
                .is_none_or(|text| has(&prompt.name, text) || has(&prompt.description, text))
            && self.contains.as_ref().is_none_or(has_in_content)
    }
}

/// Lists prompts by name.
#[utoipa::path(get, path = "/prompts", params(Filter), responses((status = 200, body = Page<PromptView>)))]
pub async fn list_prompts(
    services: State,
    caller: Caller,
    Query(mut filter): Query<Filter>,
) -> Result<Json<Page<PromptView>>> {
    for text in [&mut filter.search, &mut filter.contains].into_iter().flatten() {
        *text = text.to_lowercase();
    }
    let (catalog, after) = (services.registry.catalog(), filter.cursor.key::<Name>()?);
    let page = tokio::task::block_in_place(|| {
        let prompts = catalog.sorted_by_name(&caller.access, after.as_ref());
        Page::of(prompts.into_iter().filter(|prompt| filter.matches_prompt(prompt)), filter.limit, |prompt| {
            prompt.name.clone()
        })
    });
    Ok(Json(page.map(|prompt| PromptView::summary(prompt))))
}

/// Lists the tags of prompts and of versions.
#[utoipa::path(get, path = "/tags", params(Paging), responses((status = 200, body = Page<TagUse>)))]
pub async fn list_tags(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TagUse>>> {
    let (catalog, after) = (services.registry.catalog(), paging.cursor.key::<String>()?.unwrap_or_default());
    let mut counts = BTreeMap::<&String, (usize, usize)>::new();
    for prompt in catalog.visible(&caller.access) {
        prompt.tags.iter().for_each(|tag| counts.entry(tag).or_default().0 += 1);
        prompt
            .versions
            .iter()
            .flat_map(|version| &version.tags)
            .for_each(|tag| counts.entry(tag).or_default().1 += 1);
    }
    let uses = counts.into_iter().filter(|(tag, _)| **tag > after);
    let uses = uses.map(|(tag, (prompt_count, version_count))| TagUse {
        tag: tag.clone(),
        prompt_count,
        version_count,
    });
    Ok(Json(Page::of(uses, paging.limit, |entry| entry.tag.clone())))
}

/// Lists the labels in use.
#[utoipa::path(get, path = "/labels", params(Paging), responses((status = 200, body = Page<LabelUse>)))]
pub async fn list_labels(
    services: State,
    caller: Caller,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<LabelUse>>> {
    let (catalog, after) = (services.registry.catalog(), paging.cursor.key::<Label>()?);
    let mut counts = BTreeMap::<Label, (usize, usize)>::new();
    for prompt in catalog.visible(&caller.access) {
        prompt.all_labels().for_each(|(label, _)| counts.entry(label).or_default().0 += 1);
        prompt.protected.iter().for_each(|label| counts.entry(label.clone()).or_default().1 += 1);
    }
    let uses = counts.into_iter().filter(|(label, _)| after.as_ref().is_none_or(|after| label > after));
    let uses = uses.map(|(label, (prompt_count, protected_count))| LabelUse {
        label,
        prompt_count,
        protected_count,
    });
    Ok(Json(Page::of(uses, paging.limit, |entry| entry.label.clone())))
}
