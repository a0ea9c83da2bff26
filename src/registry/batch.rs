//! Makes many prompts match their definitions, all or none.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use utoipa::ToSchema;

use super::{Change, Draft, NewPrompt, NewVersion, Registry, Revision};

use crate::error::{Error, Result};
use crate::prompt::{Config, Content, Definition, Hash, Label, Name};
use crate::text::name_of;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Batch {
    prompts: Vec<Definition>,
    /// For each new version.
    #[serde(default)]
    commit_message: String,
    /// Labels to put on every prompt's version, wherever they were.
    #[serde(default)]
    labels: Vec<Label>,
    /// Whether a definition's own `labels` move. Otherwise they are only made where they are missing.
    #[serde(default)]
    move_labels: bool,
    /// Whether a definition may be that of an older version, and so undo the later ones.
    #[serde(default)]
    revert: bool,
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, ToSchema)]
pub struct BatchOutcome {
    name: Name,
    /// The version that has the definition's content and config.
    version: u32,
    content_hash: Hash,
    /// Who wrote the version that was the latest until now, where there is a new one.
    follows_author: Option<String>,
    /// The audit log's actions, in order. None where the prompt matched already.
    changes: Vec<&'static str>,
    /// Labels that were made or moved.
    labels_set: Vec<Label>,
    /// The definition's labels that stay on other versions, for want of `move_labels`.
    labels_left: Vec<Label>,
}

impl Registry {
    pub async fn apply(&self, change: Change<'_>, mut batch: Batch) -> Result<Vec<BatchOutcome>> {
        let definitions = std::mem::take(&mut batch.prompts);
        let mut revision = self.revise(change).await?;
        let outcomes = tokio::task::block_in_place(|| {
            let mut seen = HashSet::new();
            let define = |definition: Definition| {
                let name = definition.name.clone();
                let outcome = match seen.insert(name.clone()) {
                    true => revision.define(definition, &batch),
                    false => Err(Error::invalid("It is in the batch twice.")),
                };
                outcome.map_err(|error| {
                    Error { message: format!("'{name}': {error}"), ..error }.with_detail("prompt", &*name)
                })
            };

            definitions.into_iter().map(define).collect::<Result<Vec<_>>>()
        })?;
        if batch.dry_run { revision.check() } else { revision.commit().await }.map(|()| outcomes)
    }
}

impl Revision<'_> {
    fn define(&mut self, definition: Definition, batch: &Batch) -> Result<BatchOutcome> {
        let Definition { name, scope, description, tags, labels, config, content, prompt_type } = definition;
        let (content, config) = (Content::typed(content, prompt_type)?, Config::new(&config)?);
        let sight = &self.change.caller.sight;
        let mut draft = match self.catalog.get(sight, &name).filter(|own| own.project == sight.project) {
            Some(own) if own.scope != scope => {
                return Err(Error::invalid(format!("Its scope is {}, which is fixed.", name_of(&own.scope))));
            }
            Some(own) => {
                let mut draft = self.draft_of(own);
                draft.describe(None, Some(description), Some(tags))?;
                draft
            }
            None => self.create(NewPrompt { name, scope, description, tags }, content.prompt_type())?,
        };
        if !batch.revert {
            check_is_not_behind(&draft, &content, &config)?;
        }
        let (labels, elsewhere): (Vec<_>, Vec<_>) = labels
            .into_iter()
            .partition(|label| batch.move_labels || !draft.prompt.labels.contains_key(label));
        let earlier = draft.prompt.latest().map(|latest| latest.author.clone());
        let (version, is_new) = draft.add_version(NewVersion {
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
            changes: draft.changes.iter().map(|(action, _)| action.name()).collect(),
            labels_set: draft.events.iter().map(|event| event.label.clone()).collect(),
            labels_left: elsewhere.into_iter().filter(|label| !here.contains(label)).collect(),
        };
        self.keep(draft).map(|_| outcome)
    }
}

/// A file that nobody has touched since an old pull would otherwise undo other people's work.
fn check_is_not_behind(draft: &Draft, content: &Content, config: &Config) -> Result<()> {
    let (prompt, hash) = (&draft.prompt, content.hash());
    let Some(latest) = prompt.latest().filter(|latest| !latest.is_same_as(hash, config)) else {
        return Ok(());
    };
    let Some(older) = prompt.versions.iter().rev().find(|version| version.is_same_as(hash, config)) else {
        return Ok(());
    };
    let harm = match older.is_active {
        true => format!("and would undo version {} by {}", latest.number, latest.author),
        false => "which has been deactivated".to_owned(),
    };
    let message = format!(
        "It is the same as version {}, {harm}. Pull first, or use `revert` to go back on purpose.",
        older.number
    );
    Err(Error::conflict("version_conflict", message))
}
