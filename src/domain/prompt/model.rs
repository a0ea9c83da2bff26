//! Prompts, their versions and their labels.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, OnceLock};

use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use super::content::{Content, PromptType, check_depth, instruction_text};
use super::gate::Gate;
use super::guard::Evidence;
use super::hash::Hash;
use super::intercept::{Intercept, InterceptRule};
use super::jinja::{MAX_TOKENS, Program, too_many_tokens};
use super::live_scoring::LiveScoring;
use super::lookalike;
use super::name::{Label, Name, Project};
use super::reference::{Reference, Selector, has_mark};
use super::split::{LabelTarget, Split};
use super::template::{Template, TemplateFormat, config_templates};
use crate::util::error::{Error, Result};
use crate::util::text::byte_size;
use crate::util::time::Time;
use crate::wire::defaults::{CALLER_ONLY, Defaults, snake_case};

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    #[default]
    Project,
    /// Visible in every project.
    Organization,
}

#[derive(Debug, Clone)]
pub struct Prompt {
    pub id: Uuid,
    pub project: Project,
    pub name: Name,
    pub scope: Scope,
    pub prompt_type: PromptType,
    pub description: String,
    pub tags: Vec<String>,
    pub created_by: String,
    pub created_at: Time,
    pub updated_at: Time,
    /// Oldest first.
    pub versions: Vec<Arc<Version>>,
    /// Every label except `latest`, which follows from `versions`.
    pub labels: BTreeMap<Label, LabelState>,
    /// Labels that change only with approval. A label stays protected when it does not exist, so deleting it is no way
    /// around approval.
    pub protected: BTreeSet<Label>,
    /// Whether it was registered from a cluster. A call is then linked to it only if the call has all its messages.
    pub is_discovered: bool,
    pub intercepts: BTreeMap<Project, Intercept>,
    /// Like protection, a gate stays when its label does not exist.
    pub gates: BTreeMap<Label, Gate>,
    pub live_scoring: Vec<LiveScoring>,
}

/// Where a label points, and the event that put it there.
#[derive(Debug, Clone)]
pub struct LabelState {
    pub target: LabelTarget,
    pub event_id: Uuid,
}

impl Prompt {
    /// A prompt with no versions.
    pub fn new(project: Project, name: Name, prompt_type: PromptType) -> Self {
        let now = Time::now();
        Self {
            id: Uuid::new_v4(),
            project,
            name,
            scope: Scope::default(),
            prompt_type,
            description: String::new(),
            tags: Vec::new(),
            created_by: String::new(),
            created_at: now,
            updated_at: now,
            versions: Vec::new(),
            labels: BTreeMap::new(),
            protected: BTreeSet::new(),
            is_discovered: false,
            intercepts: BTreeMap::new(),
            gates: BTreeMap::new(),
            live_scoring: Vec::new(),
        }
    }

    /// Includes deactivated versions.
    pub fn version(&self, number: u32) -> Option<&Arc<Version>> {
        self.versions
            .binary_search_by_key(&number, |version| version.number)
            .ok()
            .map(|index| &self.versions[index])
    }

    pub fn latest(&self) -> Option<&Arc<Version>> {
        self.versions.iter().rev().find(|version| version.is_active)
    }

    pub fn find_version(&self, number: u32) -> Result<&Arc<Version>> {
        self.version(number).ok_or_else(|| self.version_not_found(&number))
    }

    pub fn find_version_id(&self, id: Uuid) -> Result<&Arc<Version>> {
        self.versions.iter().find(|version| version.id == id).ok_or_else(|| self.version_not_found(&id))
    }

    pub fn find_labelled(&self, label: &Label) -> Result<&Arc<Version>> {
        let version = if label.is_latest() {
            self.latest()
        } else {
            self.labels.get(label).and_then(|state| self.version(state.target.version))
        };
        version.ok_or_else(|| {
            let (name, labels) = (
                &self.name,
                self.all_labels().take(20).map(|(label, _)| label.to_string()).collect::<Vec<_>>().join(", "),
            );
            let message = format!(
                "The prompt '{name}' has no label '{label}'. Use one that it has ({labels}), or set this \
                 one with PUT /api/v1/prompts/{name}/labels/{label}."
            );
            Error::not_found("label_not_found", message)
        })
    }

    /// Includes deactivated versions.
    pub fn find_selected(&self, selector: &Selector, default_label: &Label) -> Result<&Arc<Version>> {
        match selector {
            Selector::Default => self.find_labelled(default_label),
            Selector::Label(label) => self.find_labelled(label),
            Selector::Version(number) => self.find_version(*number),
            Selector::VersionId(id) => self.find_version_id(*id),
        }
    }

    fn version_not_found(&self, wanted: &dyn std::fmt::Display) -> Error {
        let latest =
            self.latest().map(|latest| format!(" Its latest is {}.", latest.number)).unwrap_or_default();
        Error::not_found(
            "version_not_found",
            format!("The prompt '{}' has no version {wanted}.{latest}", self.name),
        )
    }

    /// Every label with its version number, and `latest` last. For a split, the number is the baseline's.
    pub fn all_labels(&self) -> impl Iterator<Item = (Label, u32)> {
        let latest = self.latest().map(|version| (Label::latest(), version.number));
        self.labels.iter().map(|(label, state)| (label.clone(), state.target.version)).chain(latest)
    }

    /// Includes the candidates of splits.
    pub fn labelled_versions(&self) -> BTreeSet<u32> {
        let latest = self.latest().map(|version| version.number);
        self.labels.values().flat_map(|state| state.target.versions()).chain(latest).collect()
    }

    /// Withdrawing a split's candidates never needs approval.
    pub fn needs_approval(&self, event: &LabelEvent) -> bool {
        let is_withdrawal =
            event.from_split.is_some() && event.to_split.is_none() && event.from_version == event.to_version;
        self.protected.contains(&event.label) && !is_withdrawal
    }

    /// Guards a change, such as a rename, that would break every call that names one of the labels.
    pub fn require_no_protection(&self, action: &str) -> Result<()> {
        let Some(label) = self.protected.first() else { return Ok(()) };
        let message = format!(
            "'{}' has the protected label '{label}', so it cannot be {action}. An admin can lift the protection.",
            self.name
        );
        Err(Error::new(StatusCode::FORBIDDEN, "label_protected", message))
    }

    /// Guards a change that would take calls away from a gated label. Admins may make it, as they may remove the gate.
    pub fn require_no_gate(&self, action: &str) -> Result<()> {
        let Some(label) = self.gates.keys().next() else { return Ok(()) };
        let message =
            format!("'{}' has a gate on the label '{label}', so only an admin can {action}.", self.name);
        Err(Error::new(StatusCode::FORBIDDEN, "label_protected", message))
    }

    pub fn intercept_rule(&self, project: &Project) -> Option<&InterceptRule> {
        self.intercepts.get(project).filter(|intercept| intercept.is_on).map(|intercept| &intercept.rule)
    }

    pub fn labels_of(&self, number: u32) -> Vec<Label> {
        self.all_labels().filter(|(_, version)| *version == number).map(|(label, _)| label).collect()
    }
}

#[derive(Debug, Clone)]
pub struct Version {
    pub id: Uuid,
    pub number: u32,
    pub content: Content,
    pub content_hash: Hash,
    pub template_format: TemplateFormat,
    pub config: PromptConfig,
    pub commit_message: Box<str>,
    pub author: Box<str>,
    pub tags: Vec<String>,
    pub is_active: bool,
    pub created_at: Time,
    /// Made on first use, because most versions are old and are never sent again.
    pub parsed: OnceLock<Box<Parsed>>,
}

#[derive(Debug, Clone, Default)]
pub struct Parsed {
    templates: OnceLock<Arc<Result<Templates>>>,
    defaults: OnceLock<Arc<Defaults>>,
}

#[derive(Debug)]
struct Templates {
    content: Template,
    config: Vec<(usize, Program)>,
}

impl Version {
    pub fn new(content: Content, template_format: TemplateFormat, config: PromptConfig) -> Self {
        Self {
            id: Uuid::new_v4(),
            number: 1,
            content_hash: content.hash(),
            content,
            template_format,
            config,
            commit_message: Box::default(),
            author: Box::default(),
            tags: Vec::new(),
            is_active: true,
            created_at: Time::now(),
            parsed: OnceLock::new(),
        }
    }

    fn parsed(&self) -> &Parsed {
        self.parsed.get_or_init(Box::default)
    }

    fn templates(&self) -> Result<&Templates> {
        let parse = || {
            let content = self.content.template(self.template_format)?;
            let config = if self.template_format.is_plain() {
                Vec::new()
            } else {
                config_templates(self.config.to_map())?
            };
            let programs = content.programs().chain(config.iter().map(|(_, program)| program));
            if programs.map(|program| program.token_count).sum::<usize>() > MAX_TOKENS {
                return Err(too_many_tokens(1));
            }
            Ok(Templates { content, config })
        };
        self.parsed().templates.get_or_init(|| Arc::new(parse())).as_ref().as_ref().map_err(Error::clone)
    }

    pub(super) fn template(&self) -> Result<&Template> {
        Ok(&self.templates()?.content)
    }

    pub(super) fn config_templates(&self) -> &[(usize, Program)] {
        self.templates().map_or(&[], |templates| &templates.config)
    }

    /// Whether the config depends on a call's values.
    pub fn has_config_templates(&self) -> bool {
        !self.config_templates().is_empty()
    }

    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.content_hash, self.template_format) == (other.content_hash, other.template_format)
            && self.config.is_same_as(&other.config)
    }

    /// Checks the size, and the syntax of Jinja.
    pub fn check(&self, max_bytes: usize) -> Result<()> {
        let sizes = [("content", self.content.stored().len()), ("config", self.config.stored().len())];
        if let Some((field, _)) = sizes.into_iter().find(|(_, size)| *size > max_bytes) {
            let message =
                format!("`{field}` is larger than {} (limits.version_bytes).", byte_size(max_bytes));
            return Err(Error::too_large("request_too_large", message));
        }
        if self.template_format.is_plain() { Ok(()) } else { self.templates().map(drop) }
    }

    /// Says so if a plain version seems to be written in another syntax.
    pub fn syntax_warnings(&self) -> Vec<String> {
        if self.template_format.is_plain() {
            lookalike::warnings(&self.content.to_value())
        } else {
            Vec::new()
        }
    }

    pub fn defaults(&self) -> &Defaults {
        self.parsed().defaults.get_or_init(|| Arc::new(Defaults::of(&self.config.to_map())))
    }

    pub fn references(&self) -> Vec<&Reference> {
        let template = has_mark(&self.content.stored()).then(|| self.template().ok()).flatten();
        template.map(Template::references).unwrap_or_default()
    }

    /// Unlike `references`, this does not keep the parsed version.
    pub(super) fn referenced_names(&self) -> BTreeSet<Name> {
        let template = has_mark(&self.content.stored())
            .then(|| self.content.template(self.template_format).ok())
            .flatten();
        template.iter().flat_map(Template::references).map(|reference| reference.name.clone()).collect()
    }

    /// The hash of the instruction text of a call that sends this version unchanged.
    pub(super) fn instruction_hash(&self) -> Option<Hash> {
        match self.content.prompt_type() {
            PromptType::Text => Some(self.content_hash),
            PromptType::Chat => instruction_text(&self.content.stored()).map(Hash::of),
        }
    }
}

/// A JSON object, with keys in the author's order.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(value_type = Object)]
#[schema(as = Config)]
pub struct PromptConfig(Arc<RawValue>);

impl PromptConfig {
    /// Checks what an author sent.
    pub fn new(members: &Map<String, Value>) -> Result<Self> {
        check_depth("config", members.values())?;
        for (key, value) in members.iter().filter(|(_, value)| !value.is_null()) {
            match (snake_case(key).as_str(), value) {
                ("model", Value::String(_)) => {}
                ("model", _) => return Err(Error::invalid(format!("`config.{key}` must be a string."))),
                ("extra_body", Value::Object(extra)) => {
                    if let Some(name) = CALLER_ONLY.iter().find(|name| extra.contains_key(**name)) {
                        return Err(Error::invalid(format!(
                            "`config.{key}` cannot set `{name}`, which only the caller may."
                        )));
                    }
                }
                ("extra_body", _) => {
                    return Err(Error::invalid(format!("`config.{key}` must be an object.")));
                }
                _ => {}
            }
        }
        serde_json::value::to_raw_value(members).map(|json| Self(json.into())).map_err(Error::internal)
    }

    /// Overrides keys with those in `overrides`. `maxTokens` and `max_tokens` count as the same key.
    pub fn with_overrides(&self, overrides: Map<String, Value>) -> Result<Self> {
        let (mut members, replaced): (_, BTreeSet<_>) =
            (self.to_map(), overrides.keys().map(|key| snake_case(key)).collect());
        members.retain(|key, _| !replaced.contains(&snake_case(key)));
        members.extend(overrides);
        Self::new(&members)
    }

    pub fn from_stored(json: String) -> serde_json::Result<Self> {
        RawValue::from_string(json).map(|json| Self(json.into()))
    }

    pub fn stored(&self) -> &str {
        self.0.get()
    }

    /// Whether two configs make the same requests. Order inside a value matters, because a schema's order affects the
    /// model.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let entries = |config: &Self| {
            config
                .to_map()
                .into_iter()
                .map(|(key, value)| (key, value.to_string()))
                .collect::<BTreeMap<_, _>>()
        };
        entries(self) == entries(other)
    }

    pub fn to_map(&self) -> Map<String, Value> {
        serde_json::from_str(self.stored()).unwrap_or_default()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum LabelAction {
    Created,
    Moved,
    Deleted,
    RolledBack,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct LabelEvent {
    pub id: Uuid,
    pub label: Label,
    pub action: LabelAction,
    /// If the label was split, this is the baseline.
    pub from_version: Option<u32>,
    pub from_split: Option<Arc<Split>>,
    pub to_version: Option<u32>,
    pub to_split: Option<Arc<Split>>,
    pub actor: String,
    /// The key that approved the change, if the label was protected.
    pub approved_by: Option<String>,
    pub reason: Option<String>,
    /// The evidence that a guard acted on.
    pub evidence: Option<Evidence>,
    pub rolled_back_from_event_id: Option<Uuid>,
    pub created_at: Time,
}

impl LabelEvent {
    /// Set if this is a guard's withdrawal. Undoing one restores the bad version, which someone who answers an alert does not want.
    pub fn withdrawal_warning(&self) -> Option<String> {
        (self.evidence.is_some() && self.action == LabelAction::RolledBack)
            .then(|| "The guard withdrew this split because its candidate was worse. Undoing that sends calls to the candidate again.".to_owned())
    }

    /// The versions that the label now gives, except those that its earlier split already gave.
    pub fn versions_put_in_use(&self) -> Vec<u32> {
        let target = self.to_version.map(|version| LabelTarget { version, split: self.to_split.clone() });
        let was_in_use = |number: &u32| {
            self.from_split.iter().flat_map(|split| &split.arms).any(|arm| arm.version == *number)
        };
        target.iter().flat_map(LabelTarget::versions).filter(|number| !was_in_use(number)).collect()
    }
}
