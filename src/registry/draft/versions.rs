//! Adding, tagging, deactivating and reactivating versions.

use std::sync::Arc;

use serde_json::{Map, json};

use super::{Draft, check_free_text, check_tags};
use crate::domain::audit::Action;
use crate::domain::prompt::{Content, Label, LabelTarget, PromptConfig, TemplateFormat, Version};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

pub struct NewVersion {
    pub content: Content,
    /// For these two, None keeps the latest version's.
    pub template_format: Option<TemplateFormat>,
    pub config: Option<PromptConfig>,
    pub commit_message: String,
    pub tags: Vec<String>,
    pub labels: Vec<Label>,
    /// Whether to add a version even if it equals the latest.
    pub may_repeat: bool,
}

impl NewVersion {
    pub fn of(content: Content) -> Self {
        Self {
            content,
            template_format: None,
            config: None,
            commit_message: String::new(),
            tags: Vec::new(),
            labels: Vec::new(),
            may_repeat: false,
        }
    }
}

impl Draft {
    /// Returns the version, and whether it is new. If nothing changed, it is the latest version.
    pub fn add_version(&mut self, new: NewVersion) -> Result<(Arc<Version>, bool)> {
        let latest = self.prompt.latest().cloned();
        let config = match new.config.or_else(|| Some(latest.as_ref()?.config.clone())) {
            Some(config) => config,
            None => PromptConfig::new(&Map::new())?,
        };
        let format =
            new.template_format.or_else(|| Some(latest.as_ref()?.template_format)).unwrap_or_default();
        let version = Version {
            commit_message: check_free_text("commit_message", new.commit_message)?.into(),
            tags: check_tags(new.tags)?,
            ..Version::new(new.content, format, config)
        };
        self.check_version(&version)?;
        let unchanged = latest.filter(|latest| !new.may_repeat && latest.is_same_as(&version));
        let is_new = unchanged.is_none();
        let version = match unchanged {
            Some(latest) => self.retag(&latest, [latest.tags.clone(), version.tags].concat())?,
            None => self.append(version)?,
        };
        // `latest` moves to the new version anyway.
        for label in new.labels.into_iter().filter(|label| !label.is_latest()) {
            self.set_label(label, LabelTarget::at(version.number), None)?;
        }
        Ok((version, is_new))
    }

    /// Fails unless `base` is still the latest version. The error includes both versions.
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
        if !version.tags.iter().any(|existing| existing == tag) {
            return Err(Error::not_found(
                "tag_not_found",
                format!("Version {number} has no tag {}.", quoted(tag)),
            ));
        }
        self.retag(&version, version.tags.iter().filter(|existing| *existing != tag).cloned().collect())
    }

    pub fn deactivate(&mut self, number: u32) -> Result<()> {
        let version = self.prompt.find_version(number)?.clone();
        let labels_in_use = self
            .prompt
            .labels
            .iter()
            .filter(|(_, state)| state.target.versions().any(|version| version == number));
        let labels: Vec<_> = labels_in_use.map(|(label, _)| label.to_string()).collect();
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

    /// Adds a copy of the version as the newest version.
    pub fn reactivate(&mut self, number: u32) -> Result<Arc<Version>> {
        let old = Version::clone(self.prompt.find_version(number)?);
        let commit_message = format!("A copy of version {number}").into();
        self.append(Version {
            commit_message,
            tags: old.tags,
            ..Version::new(old.content, old.template_format, old.config)
        })
    }

    pub(super) fn retag(&mut self, version: &Arc<Version>, new_tags: Vec<String>) -> Result<Arc<Version>> {
        let tags = check_tags(new_tags)?;
        if tags == version.tags {
            return Ok(version.clone());
        }
        let details = json!({"version": version.number, "from": version.tags, "to": tags});
        self.changes.push((Action::VersionRetagged, details));
        Ok(self.replace(Version { tags, ..Version::clone(version) }))
    }

    /// Resolving a version reveals the text of its references, so a key may add only references that it may use.
    fn check_references(&self, version: &Version) -> Result<()> {
        let access = &self.caller.access;
        let is_there =
            |reference| self.prompt.versions.iter().any(|old| old.references().contains(reference));
        match version
            .references()
            .iter()
            .find(|reference| !access.allows(&reference.name) && !is_there(reference))
        {
            Some(reference) => {
                Err(Error::forbidden(format!("{reference} cannot be added. {}", access.describe_limits())))
            }
            None => Ok(()),
        }
    }

    pub(super) fn check_version(&self, version: &Version) -> Result<()> {
        if version.content.prompt_type() != self.prompt.prompt_type {
            return Err(Error::invalid(format!(
                "A prompt's type is fixed: {}",
                self.prompt.prompt_type.expectation()
            )));
        }
        version.check(self.max_version_bytes)
    }

    fn append(&mut self, version: Version) -> Result<Arc<Version>> {
        let version = Version {
            number: self.prompt.versions.last().map_or(1, |last| last.number + 1),
            author: self.caller.actor().into(),
            created_at: self.prompt.updated_at,
            ..version
        };
        self.check_references(&version)?;
        let details = json!({
            "version": version.number, "version_id": version.id, "content_hash": version.content_hash,
            "template_format": version.template_format, "commit_message": version.commit_message,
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
