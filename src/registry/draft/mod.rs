//! One prompt while it is being changed, and the rules for changing it.

mod importing;
mod labels;
mod versions;

use std::sync::Arc;

pub use labels::{GuardDecision, LabelMove, LabelOutcome};
use serde_json::{Value, json};
pub use versions::NewVersion;

use crate::domain::audit::Action;
use crate::domain::key::Caller;
use crate::domain::prompt::{LabelEvent, Name, Prompt, PromptType, Scope, Version};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const MAX_NOTE_CHARS: usize = 4000;
const MAX_TAGS: usize = 100;
const MAX_TAG_CHARS: usize = 100;

pub struct NewPrompt {
    pub name: Name,
    pub scope: Scope,
    pub description: String,
    pub tags: Vec<String>,
}

/// Why a draft may change a protected label.
pub enum Authorization {
    /// The change is only being checked. It will be discarded, and an approval requested.
    CheckOnly,
    Approved {
        requested_by: String,
    },
    /// The change is a step of a split that was approved.
    ApprovedStep {
        approved_by: String,
    },
}

pub struct Draft {
    pub prompt: Prompt,
    /// The versions that are new or changed.
    pub(super) versions: Vec<Arc<Version>>,
    pub(super) events: Vec<LabelEvent>,
    /// For the audit log. Empty if nothing changed.
    pub(super) changes: Vec<(Action, Value)>,
    /// A protected label cannot change without this.
    pub(super) authorization: Option<Authorization>,
    caller: Caller,
    max_version_bytes: usize,
}

impl Draft {
    pub(super) fn of(prompt: &Prompt, caller: &Caller, max_version_bytes: usize) -> Self {
        let prompt = Prompt { updated_at: Time::now(), ..prompt.clone() };
        Self {
            prompt,
            versions: Vec::new(),
            events: Vec::new(),
            changes: Vec::new(),
            authorization: None,
            caller: caller.clone(),
            max_version_bytes,
        }
    }

    pub(super) fn create(
        caller: &Caller,
        new: NewPrompt,
        prompt_type: PromptType,
        max_version_bytes: usize,
    ) -> Result<Self> {
        let prompt = Prompt {
            scope: new.scope,
            description: check_free_text("description", new.description)?,
            tags: check_tags(new.tags)?,
            created_by: caller.actor().to_owned(),
            ..Prompt::new(caller.project().clone(), new.name, prompt_type)
        };
        let details = json!({"prompt_type": prompt_type, "scope": prompt.scope});
        Ok(Self {
            changes: vec![(Action::PromptCreated, details)],
            ..Self::of(&prompt, caller, max_version_bytes)
        })
    }

    pub fn update_metadata(
        &mut self,
        name: Option<Name>,
        description: Option<String>,
        new_tags: Option<Vec<String>>,
    ) -> Result<()> {
        let described = |prompt: &Prompt| json!({"name": prompt.name, "description": prompt.description, "tags": prompt.tags});
        let before = described(&self.prompt);
        let prompt = &mut self.prompt;
        if let Some(name) = name.filter(|name| *name != prompt.name) {
            prompt.require_no_protection("renamed")?;
            if !self.caller.is_admin() {
                prompt.require_no_gate("rename it")?;
            }
            prompt.name = name;
        }
        prompt.description =
            check_free_text("description", description.unwrap_or_else(|| prompt.description.clone()))?;
        prompt.tags = check_tags(new_tags.unwrap_or_else(|| prompt.tags.clone()))?;
        let after = described(prompt);
        if after != before {
            self.changes.push((Action::PromptUpdated, json!({"from": before, "to": after})));
        }
        Ok(())
    }
}

/// Checks free text, such as a description or a reason.
pub fn check_free_text(field: &str, text: String) -> Result<String> {
    if text.contains('\0') || text.chars().count() > MAX_NOTE_CHARS {
        return Err(Error::invalid(format!(
            "`{field}` may have up to {MAX_NOTE_CHARS} characters, and no NUL."
        )));
    }
    Ok(text)
}

/// Checks a list of tags, and drops repeats.
pub fn check_tags(tags: Vec<String>) -> Result<Vec<String>> {
    let tags: indexmap::IndexSet<String> = tags.iter().map(|tag| tag.trim().to_owned()).collect();
    let is_valid =
        |tag: &String| (1..=MAX_TAG_CHARS).contains(&tag.chars().count()) && !tag.contains(char::is_control);
    if tags.len() > MAX_TAGS || !tags.iter().all(is_valid) {
        return Err(Error::invalid(format!(
            "There may be {MAX_TAGS} tags, each of 1 to {MAX_TAG_CHARS} characters and with no control \
             character."
        )));
    }
    Ok(tags.into_iter().collect())
}
