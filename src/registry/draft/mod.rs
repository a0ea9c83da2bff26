//! One prompt while it is being changed, and the rules for changing it.

mod labels;
mod versions;

use std::sync::Arc;

pub use labels::LabelMove;
use uuid::Uuid;
pub use versions::NewVersion;

use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::{LabelEvent, Name, Prompt, PromptType, Scope, Version};
use crate::time::Time;

const MAX_NOTE_CHARS: usize = 4000;
const MAX_TAGS: usize = 100;
const MAX_TAG_CHARS: usize = 100;

pub struct NewPrompt {
    pub name: Name,
    pub scope: Scope,
    pub description: String,
    pub tags: Vec<String>,
}

pub struct Draft {
    pub prompt: Prompt,
    /// Those that are new or changed.
    pub(super) versions: Vec<Arc<Version>>,
    pub(super) events: Vec<LabelEvent>,
    pub(super) is_changed: bool,
    actor: String,
    max_version_bytes: usize,
}

impl Draft {
    pub(super) fn of(prompt: &Prompt, caller: &Caller, max_version_bytes: usize) -> Self {
        let prompt = Prompt { updated_at: Time::now(), ..prompt.clone() };
        Self {
            prompt,
            versions: Vec::new(),
            events: Vec::new(),
            is_changed: false,
            actor: caller.actor().to_owned(),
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
            id: Uuid::new_v4(),
            project: caller.project.clone(),
            name: new.name,
            scope: new.scope,
            prompt_type,
            description: note("description", new.description)?,
            tags: tags(new.tags)?,
            created_by: caller.actor().to_owned(),
            created_at: Time::now(),
            updated_at: Time::now(),
            versions: Vec::new(),
            labels: Default::default(),
        };
        Ok(Self::of(&prompt, caller, max_version_bytes))
    }

    pub fn describe(
        &mut self,
        name: Option<Name>,
        description: Option<String>,
        new_tags: Option<Vec<String>>,
    ) -> Result<()> {
        let prompt = &mut self.prompt;
        prompt.name = name.unwrap_or_else(|| prompt.name.clone());
        prompt.description = note("description", description.unwrap_or_else(|| prompt.description.clone()))?;
        prompt.tags = tags(new_tags.unwrap_or_else(|| prompt.tags.clone()))?;
        self.is_changed = true;
        Ok(())
    }
}

/// Checks free text, such as a description or a reason.
pub fn note(field: &str, text: String) -> Result<String> {
    if text.contains('\0') || text.chars().count() > MAX_NOTE_CHARS {
        return Err(Error::invalid(format!(
            "`{field}` may have up to {MAX_NOTE_CHARS} characters, and no NUL."
        )));
    }
    Ok(text)
}

/// Checks a list of tags, and drops repeats.
pub fn tags(tags: Vec<String>) -> Result<Vec<String>> {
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
