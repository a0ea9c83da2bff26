//! Makes many prompts match their definitions, all or none.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Draft, NewPrompt, NewVersion, Registry, Transaction, WriteContext};
use crate::domain::prompt::{Content, Definition, Hash, Label, Name, PromptConfig, Version};
use crate::util::error::{Error, Result};
use crate::util::text::name_of;

#[derive(Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    pub prompts: Vec<Definition>,
    /// Used for each new version.
    #[serde(default)]
    pub commit_message: String,
    /// Labels to move to every prompt's version.
    #[serde(default)]
    pub labels: Vec<Label>,
    /// Whether to move a definition's `labels`. If false, they are only created where they are missing.
    #[serde(default)]
    pub move_labels: bool,
    /// Whether a definition may match an older version, which undoes the later versions.
    #[serde(default)]
    pub revert: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BatchOutcome {
    pub name: Name,
    /// The version that has the definition's content and config.
    pub version: u32,
    pub content_hash: Hash,
    /// If there is a new version, the author of the version before it.
    pub follows_author: Option<String>,
    /// The audit log's actions, in order. Empty if the prompt already matched.
    pub changes: Vec<String>,
    /// Labels that were made or moved.
    pub labels_set: Vec<Label>,
    /// The definition's labels that stay on other versions because `move_labels` is false.
    pub labels_left: Vec<Label>,
    /// About a new version's syntax.
    #[serde(default)]
    pub warnings: Vec<String>,
}

impl Registry {
    pub async fn apply(&self, change: WriteContext<'_>, mut batch: Batch) -> Result<Vec<BatchOutcome>> {
        let definitions = std::mem::take(&mut batch.prompts);
        let mut transaction = self.begin(change).await?;
        let outcomes = tokio::task::block_in_place(|| {
            let mut seen = HashSet::new();
            let define = |definition: Definition| {
                let name = definition.name.clone();
                let outcome = match seen.insert(name.clone()) {
                    true => transaction.define(definition, &batch),
                    false => Err(Error::invalid("It is in the batch twice.")),
                };
                outcome.map_err(|error| {
                    Error { message: format!("'{name}': {error}"), ..error }.with_detail("prompt", &*name)
                })
            };

            definitions.into_iter().map(define).collect::<Result<Vec<_>>>()
        })?;
        if batch.dry_run { transaction.check().await } else { transaction.commit().await }.map(|()| outcomes)
    }
}

impl Transaction<'_> {
    pub(super) fn define(&mut self, definition: Definition, batch: &Batch) -> Result<BatchOutcome> {
        let Definition {
            name,
            scope,
            description,
            tags,
            labels,
            config,
            content,
            prompt_type,
            template_format,
        } = definition;
        let (content, config) = (Content::typed(content, prompt_type)?, PromptConfig::new(&config)?);
        let access = &self.change.caller.access;
        let mut draft =
            match self.catalog.get(access, &name).filter(|existing| existing.project == access.project) {
                Some(existing) if existing.scope != scope => {
                    return Err(Error::invalid(format!(
                        "Its scope is {}, which is fixed.",
                        name_of(&existing.scope)
                    )));
                }
                Some(existing) => {
                    let mut draft = self.draft_of(existing);
                    draft.update_metadata(None, Some(description), Some(tags))?;
                    draft
                }
                None => self.create(NewPrompt { name, scope, description, tags }, content.prompt_type())?,
            };
        if !batch.revert {
            let defined = Version::new(content.clone(), template_format.unwrap_or_default(), config.clone());
            check_is_not_behind(&draft, &defined, template_format.is_some())?;
        }
        let (labels, elsewhere): (Vec<_>, Vec<_>) = labels
            .into_iter()
            .partition(|label| batch.move_labels || !draft.prompt.labels.contains_key(label));
        let earlier = draft.prompt.latest().map(|latest| latest.author.to_string());
        let (version, is_new) = draft.add_version(NewVersion {
            template_format,
            config: Some(config),
            commit_message: batch.commit_message.clone(),
            labels: [labels, batch.labels.clone()].concat(),
            ..NewVersion::of(content)
        })?;
        let here = draft.prompt.labels_of(version.number);
        let outcome = BatchOutcome {
            name: draft.prompt.name.clone(),
            version: version.number,
            content_hash: version.content_hash,
            follows_author: earlier.filter(|_| is_new),
            changes: draft.changes.iter().map(|(action, _)| action.name().to_owned()).collect(),
            labels_set: draft.events.iter().map(|event| event.label.clone()).collect(),
            labels_left: elsewhere.into_iter().filter(|label| !here.contains(label)).collect(),
            warnings: if is_new { version.syntax_warnings() } else { Vec::new() },
        };
        self.stage(draft).map(|_| outcome)
    }
}

/// Without this check, a file from an old pull would undo other people's work.
fn check_is_not_behind(draft: &Draft, defined: &Version, states_format: bool) -> Result<()> {
    let is_same = |version: &Version| match states_format {
        true => version.is_same_as(defined),
        false => version.content_hash == defined.content_hash && version.config.is_same_as(&defined.config),
    };
    let prompt = &draft.prompt;
    let Some(latest) = prompt.latest().filter(|latest| !is_same(latest)) else {
        return Ok(());
    };
    let Some(older) = prompt.versions.iter().rev().find(|version| is_same(version)) else {
        return Ok(());
    };
    let consequence = match older.is_active {
        true => format!("and would undo version {} by {}", latest.number, latest.author),
        false => "which has been deactivated".to_owned(),
    };
    let message = format!(
        "It is the same as version {}, {consequence}. Pull first, or use `revert` to go back on purpose.",
        older.number
    );
    Err(Error::conflict("version_conflict", message))
}
