//! Adding, tagging, deactivating and reactivating versions.

use std::sync::Arc;

use serde_json::{Map, json};

use super::{Draft, note, tags};
use crate::audit::Action;
use crate::error::{Error, Result};
use crate::prompt::{Config, Content, Label, Place, Version};
use crate::text::quoted;

pub struct NewVersion {
    pub content: Content,
    /// None keeps the latest version's.
    pub config: Option<Config>,
    pub commit_message: String,
    pub tags: Vec<String>,
    pub labels: Vec<Label>,
    /// Whether it is a new version even where it is the same as the latest.
    pub may_repeat: bool,
}

impl NewVersion {
    pub fn of(content: Content) -> Self {
        Self {
            content,
            config: None,
            commit_message: String::new(),
            tags: Vec::new(),
            labels: Vec::new(),
            may_repeat: false,
        }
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

        let version = Version {
            commit_message: note("commit_message", new.commit_message)?,
            tags: tags(new.tags)?,
            ..Version::new(new.content, config)
        };
        self.check_fits(&version)?;
        let unchanged = latest
            .filter(|latest| !new.may_repeat && latest.is_same_as(version.content_hash, &version.config));
        let is_new = unchanged.is_none();
        let version = match unchanged {
            Some(latest) => self.retag(&latest, [latest.tags.clone(), version.tags].concat())?,
            None => self.append(version)?,
        };
        // `latest` goes to it anyway.
        for label in new.labels.into_iter().filter(|label| !label.is_latest()) {
            self.set_label(label, Place::at(version.number), None)?;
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

    pub fn add_tag(&mut self, number: u32, tag: String) -> Result<Arc<Version>> {
        let version = self.prompt.find_version(number)?.clone();
        self.retag(&version, version.tags.iter().cloned().chain([tag]).collect())
    }

    pub fn remove_tag(&mut self, number: u32, tag: &str) -> Result<Arc<Version>> {
        let version = self.prompt.find_version(number)?.clone();
        if !version.tags.iter().any(|own| own == tag) {
            return Err(Error::not_found(
                "tag_not_found",
                format!("Version {number} has no tag {}.", quoted(tag)),
            ));
        }
        self.retag(&version, version.tags.iter().filter(|own| *own != tag).cloned().collect())
    }

    pub fn deactivate(&mut self, number: u32) -> Result<()> {
        let version = self.prompt.find_version(number)?.clone();
        let pointers =
            self.prompt.labels.iter().filter(|(_, own)| own.place.versions().any(|own| own == number));
        let labels: Vec<_> = pointers.map(|(label, _)| label.to_string()).collect();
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
        if version.is_active {
            self.replace(Version { is_active: false, ..Version::clone(&version) });
            self.changes.push((Action::VersionDeactivated, json!({"version": number})));
        }
        Ok(())
    }

    /// Makes a copy the newest version.
    pub fn reactivate(&mut self, number: u32) -> Result<Arc<Version>> {
        let old = Version::clone(self.prompt.find_version(number)?);
        let commit_message = format!("A copy of version {number}");
        self.append(Version { commit_message, tags: old.tags, ..Version::new(old.content, old.config) })
    }

    pub(super) fn retag(&mut self, version: &Arc<Version>, new_tags: Vec<String>) -> Result<Arc<Version>> {
        let tags = tags(new_tags)?;
        if tags == version.tags {
            return Ok(version.clone());
        }
        let details = json!({"version": version.number, "from": version.tags, "to": tags});
        self.changes.push((Action::VersionRetagged, details));
        Ok(self.replace(Version { tags, ..Version::clone(version) }))
    }

    /// Resolving a version shows the text of its references, so a key must not add one that it may not use.
    fn check_references(&self, version: &Version) -> Result<()> {
        let sight = &self.caller.sight;
        let is_there =
            |reference| self.prompt.versions.iter().any(|old| old.references().contains(reference));
        match version
            .references()
            .iter()
            .find(|reference| !sight.allows(&reference.name) && !is_there(reference))
        {
            Some(reference) => {
                Err(Error::forbidden(format!("{reference} cannot be added. {}", sight.limits())))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_fits(&self, version: &Version) -> Result<()> {
        if version.content.prompt_type() != self.prompt.prompt_type {
            return Err(Error::invalid(format!(
                "A prompt's type is fixed: {}",
                self.prompt.prompt_type.expectation()
            )));
        }
        version.check_size(self.max_version_bytes)
    }

    fn append(&mut self, version: Version) -> Result<Arc<Version>> {
        let version = Version {
            number: self.prompt.versions.last().map_or(1, |last| last.number + 1),
            author: self.caller.actor().to_owned(),
            created_at: self.prompt.updated_at,
            ..version
        };
        self.check_references(&version)?;
        let details = json!({
            "version": version.number, "version_id": version.id, "content_hash": version.content_hash,
            "commit_message": version.commit_message,
        });
        self.changes.push((Action::VersionCreated, details));
        Ok(self.replace(version))
    }

    pub(super) fn replace(&mut self, version: Version) -> Arc<Version> {
        let version = Arc::new(version);
        match self.prompt.versions.binary_search_by_key(&version.number, |other| other.number) {
            Ok(index) => self.prompt.versions[index] = version.clone(),
            Err(_) => self.prompt.versions.push(version.clone()),
        }
        self.versions.push(version.clone());

        version
    }
}
