//! Adding, deactivating and reactivating versions.

use std::sync::Arc;

use serde_json::{Map, json};
use uuid::Uuid;

use super::{Draft, note, tags};
use crate::error::{Error, Result};
use crate::prompt::{Config, Content, Hash, Label, Version};
use crate::text::byte_size;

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

impl Draft {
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
            None => self.append(new.content, content_hash, config, commit_message, version_tags),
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
            "The edit began at version {base}, but the latest is now {0}. Merge the two, and send \
             base_version {0}.",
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
        Ok(self.append(
            old.content,
            old.content_hash,
            old.config,
            format!("A copy of version {number}"),
            old.tags,
        ))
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
        content_hash: Hash,
        config: Config,
        commit_message: String,
        tags: Vec<String>,
    ) -> Arc<Version> {
        self.replace(Version {
            id: Uuid::new_v4(),
            number: self.prompt.versions.last().map_or(1, |last| last.number + 1),
            content_hash,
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
