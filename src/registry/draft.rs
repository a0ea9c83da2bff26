//! One prompt while it is being changed, and the rules for changing it.

use std::sync::Arc;

use http::StatusCode;
use serde::Serialize;
use serde_json::{Map, json};
use uuid::Uuid;

use crate::auth::Caller;
use crate::error::{Error, Result};
use crate::prompt::{
    Config, Content, Label, LabelAction, LabelEvent, Name, Pointer, Prompt, PromptType, Scope, Version,
};
use crate::text::byte_size;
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

pub struct NewVersion {
    pub content: Content,
    /// None keeps the latest version's.
    pub config: Option<Config>,
    pub commit_message: String,
    pub tags: Vec<String>,
    pub labels: Vec<Label>,
}

impl NewVersion {
    pub fn of(content: Content) -> Self {
        Self { content, config: None, commit_message: String::new(), tags: Vec::new(), labels: Vec::new() }
    }
}

#[derive(Debug, Serialize)]
pub struct LabelMove {
    pub label: Label,
    pub version: u32,
    pub prior_version: Option<u32>,
    pub event_id: Uuid,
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

    /// Gives the version, and whether it is new: where nothing changed, the latest one serves.
    pub fn add_version(&mut self, new: NewVersion) -> Result<(Arc<Version>, bool)> {
        let latest = self.prompt.latest().cloned();
        let config = match new.config.or_else(|| Some(latest.as_ref()?.config.clone())) {
            Some(config) => config,
            None => Config::new(&Map::new())?,
        };
        self.check_fits(&new.content, &config)?;
        let (commit_message, version_tags) = (note("commit_message", new.commit_message)?, tags(new.tags)?);
        let content_hash = new.content.hash();
        let unchanged =
            latest.filter(|latest| latest.content_hash == content_hash && latest.config.is_same_as(&config));
        let is_new = unchanged.is_none();
        let version = match unchanged {
            Some(latest) if version_tags.iter().all(|tag| latest.tags.contains(tag)) => latest,
            Some(latest) => self.replace(Version {
                tags: tags([latest.tags.clone(), version_tags].concat())?,
                ..Version::clone(&latest)
            }),
            None => self.append(new.content, config, commit_message, version_tags),
        };
        // `latest` goes to it anyway.
        for label in new.labels.into_iter().filter(|label| !label.is_latest()) {
            self.set_label(label, version.number, None)?;
        }
        Ok((version, is_new))
    }

    /// Fails, with both sides, unless `base` is still the latest version.
    pub fn check_base(&self, base: u32, content: &Content) -> Result<()> {
        let Some(latest) = self.prompt.latest().filter(|latest| latest.number != base) else { return Ok(()) };
        let message = format!(
            "The edit began at version {base}, but the latest is now {0}. Merge the two, and send base_version {0}.",
            latest.number
        );
        Err(Error::conflict("version_conflict", message)
            .with_detail(
                "current",
                json!({"version": latest.number, "content": latest.content, "config": latest.config}),
            )
            .with_detail("submitted", json!({"base_version": base, "content": content})))
    }

    pub fn deactivate(&mut self, number: u32) -> Result<()> {
        let version = self.prompt.find_version(number)?.clone();
        let labels: Vec<_> = self
            .prompt
            .labels_of(number)
            .iter()
            .filter(|label| !label.is_latest())
            .map(Label::to_string)
            .collect();
        if !labels.is_empty() {
            return Err(Error::conflict(
                "version_in_use",
                format!("Version {number} has labels ({}). Move or delete them first.", labels.join(", ")),
            ));
        }
        if self.prompt.versions.iter().all(|other| other.number == number || !other.is_active) {
            return Err(Error::conflict(
                "version_in_use",
                format!("Version {number} is the only active one. Add another first, or delete the prompt."),
            ));
        }
        self.replace(Version { is_active: false, ..Version::clone(&version) });
        Ok(())
    }

    /// Makes a copy the newest version.
    pub fn reactivate(&mut self, number: u32) -> Result<Arc<Version>> {
        let old = Version::clone(self.prompt.find_version(number)?);
        Ok(self.append(old.content, old.config, format!("A copy of version {number}"), old.tags))
    }

    pub fn set_label(&mut self, label: Label, version: u32, reason: Option<String>) -> Result<LabelMove> {
        match self.prompt.labels.get(&label) {
            Some(pointer) if pointer.version == version => {
                Ok(LabelMove { label, version, prior_version: Some(version), event_id: pointer.event_id })
            }
            Some(_) => self.point(label, version, LabelAction::Moved, reason, None),
            None => self.point(label, version, LabelAction::Created, reason, None),
        }
    }

    pub fn delete_label(&mut self, label: Label, reason: Option<String>) -> Result<()> {
        if !label.is_latest() {
            self.prompt.find_labelled(&label)?;
        }
        self.note_event(label, None, LabelAction::Deleted, reason, None).map(drop)
    }

    /// Puts a label back where it was before `event`.
    pub fn roll_back(&mut self, event: LabelEvent, reason: Option<String>) -> Result<LabelMove> {
        let Some(version) = event.from_version else {
            let message = format!(
                "That event created the label '{}', so there is nothing to go back to. Delete the label instead.",
                event.label
            );
            return Err(Error::bad_request("nothing_to_roll_back", message));
        };
        self.point(event.label, version, LabelAction::RolledBack, reason, Some(event.id))
    }

    fn point(
        &mut self,
        label: Label,
        version: u32,
        action: LabelAction,
        reason: Option<String>,
        undoes: Option<Uuid>,
    ) -> Result<LabelMove> {
        if !self.prompt.find_version(version)?.is_active {
            let message = format!(
                "Version {version} is deactivated. Reactivate it, and point the label at the copy that this makes."
            );
            return Err(Error::new(StatusCode::GONE, "version_deactivated", message));
        }
        let event = self.note_event(label.clone(), Some(version), action, reason, undoes)?;
        Ok(LabelMove { label, version, prior_version: event.from_version, event_id: event.id })
    }

    /// Every change to a label goes through here.
    fn note_event(
        &mut self,
        label: Label,
        to_version: Option<u32>,
        action: LabelAction,
        reason: Option<String>,
        undoes: Option<Uuid>,
    ) -> Result<LabelEvent> {
        if label.is_latest() {
            return Err(Error::bad_request(
                "invalid_label",
                "'latest' always points at the newest active version, and cannot be moved or deleted.",
            ));
        }
        let (id, reason) = (Uuid::now_v7(), reason.map(|reason| note("reason", reason)).transpose()?);
        let prior = match to_version {
            Some(version) => self.prompt.labels.insert(label.clone(), Pointer { version, event_id: id }),
            None => self.prompt.labels.remove(&label),
        };
        let event = LabelEvent {
            id,
            label,
            action,
            from_version: prior.map(|pointer| pointer.version),
            to_version,
            actor: self.actor.clone(),
            reason,
            rolled_back_from_event_id: undoes,
            created_at: self.prompt.updated_at,
        };
        self.events.push(event.clone());
        self.is_changed = true;
        Ok(event)
    }

    fn check_fits(&self, content: &Content, config: &Config) -> Result<()> {
        if content.prompt_type() != self.prompt.prompt_type {
            return Err(Error::invalid(format!(
                "A prompt's type is fixed: {}",
                self.prompt.prompt_type.expectation()
            )));
        }
        match [("content", content.stored()), ("config", config.stored())]
            .into_iter()
            .find(|(_, text)| text.len() > self.max_version_bytes)
        {
            Some((field, _)) => Err(Error::too_large(
                "request_too_large",
                format!(
                    "`{field}` is larger than {} (limits.version_bytes).",
                    byte_size(self.max_version_bytes)
                ),
            )),
            None => Ok(()),
        }
    }

    fn append(
        &mut self,
        content: Content,
        config: Config,
        commit_message: String,
        tags: Vec<String>,
    ) -> Arc<Version> {
        self.replace(Version {
            id: Uuid::new_v4(),
            number: self.prompt.versions.last().map_or(1, |last| last.number + 1),
            content_hash: content.hash(),
            content,
            config,
            commit_message,
            author: self.actor.clone(),
            tags,
            is_active: true,
            created_at: self.prompt.updated_at,
            parsed: Default::default(),
        })
    }

    fn replace(&mut self, version: Version) -> Arc<Version> {
        let version = Arc::new(version);
        match self.prompt.versions.binary_search_by_key(&version.number, |other| other.number) {
            Ok(index) => self.prompt.versions[index] = version.clone(),
            Err(_) => self.prompt.versions.push(version.clone()),
        }
        self.versions.push(version.clone());
        self.is_changed = true;
        version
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
            "There may be {MAX_TAGS} tags, each of 1 to {MAX_TAG_CHARS} characters and with no control character."
        )));
    }
    Ok(tags.into_iter().collect())
}
