//! An evaluator gives a score to a model's output.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::prompt::{AccessScope, Catalog, Label, Name, Project, SelectedVersion, Selector};
use crate::util::error::{Error, Result};
use crate::util::json::{MAX_DEPTH, depth};
use crate::util::text::{byte_size, name_of};
use crate::util::time::Time;

const MAX_CHECK_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Evaluator {
    pub id: Uuid,
    pub project: Project,
    pub name: Name,
    pub description: String,
    pub check: Check,
    /// Rises when `check` changes.
    pub revision: u32,
    /// Signs the requests of an `http` evaluator.
    pub secret: Option<Vec<u8>>,
    pub created_by: String,
    pub created_at: Time,
    pub updated_at: Time,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum EvaluatorKind {
    #[default]
    Equals,
    Contains,
    Regex,
    Json,
    ToolCall,
    Judge,
    Http,
}

/// A kind, and the settings that belong to it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Check {
    pub kind: EvaluatorKind,
    /// `equals` and `contains`: what to compare with, in place of each item's `expected`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<Value>,
    /// `equals`, `contains` and `regex`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ignore_case: Option<bool>,
    /// `regex`: it may match anywhere in the output.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pattern: Option<String>,
    /// `json`: a JSON Schema that the output must fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schema: Option<Value>,
    /// `tool_call`: the tool that must be called.
    #[serde(alias = "tool_name", skip_serializing_if = "Option::is_none")]
    pub tool: Option<String>,
    /// `judge`: the judge's prompt.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prompt: Option<String>,
    /// `judge`: the label to follow. By default it is the gateway's `default_label` if the prompt has it, or else `latest`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<Label>,
    /// `judge`: overrides the model in the prompt's config.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// `judge`: the top of its scale, which starts at 0; 1 by default. A score outside the scale counts as missing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_score: Option<f64>,
    /// `http`. Replies show only its scheme and host.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

impl EvaluatorKind {
    /// The settings that it takes, and the one that it needs.
    fn settings(self) -> (&'static [&'static str], Option<&'static str>) {
        match self {
            Self::Equals | Self::Contains => (&["value", "ignore_case"], None),
            Self::Regex => (&["pattern", "ignore_case"], Some("pattern")),
            Self::Json => (&["schema"], None),
            Self::ToolCall => (&["tool"], None),
            Self::Judge => (&["prompt", "label", "model", "max_score"], Some("prompt")),
            Self::Http => (&["url"], Some("url")),
        }
    }
}

impl Check {
    /// Checks that the settings are those of the kind.
    pub fn check_settings(&self) -> Result<()> {
        let ((taken, needed), kind) = (self.kind.settings(), name_of(&self.kind));
        let given = serde_json::to_value(self).map_err(Error::internal)?;
        let mut names = given.as_object().into_iter().flat_map(|members| members.keys());
        let problem =
            if let Some(name) = names.find(|name| *name != "kind" && !taken.contains(&name.as_str())) {
                format!("The kind {kind} does not take `{name}`. It takes `{}`.", taken.join("`, `"))
            } else if let Some(name) = needed.filter(|name| given[name].is_null()) {
                format!("The kind {kind} needs `{name}`.")
            } else if let Some(name) = taken.iter().find(|name| **name != "value" && given[name] == "") {
                format!("`{name}` cannot be empty.")
            } else if self.kind == EvaluatorKind::Contains && given["value"] == "" {
                "`value` cannot be empty, because every output would pass.".to_owned()
            } else if self.max_score.is_some_and(|max| max <= 0.0) {
                "`max_score` must be more than 0.".to_owned()
            } else if depth(&given) > MAX_DEPTH {
                format!("A value may be nested {MAX_DEPTH} levels deep.")
            } else if given.to_string().len() > MAX_CHECK_BYTES {
                format!("An evaluator's settings may take {}.", byte_size(MAX_CHECK_BYTES))
            } else {
                return Ok(());
            };
        Err(Error::invalid(problem))
    }

    /// The version that a judge uses now. None for the other kinds.
    pub fn judge_version(
        &self,
        catalog: &Catalog,
        access: &AccessScope,
        default_label: &Label,
    ) -> Result<Option<SelectedVersion>> {
        let Some(name) = &self.prompt else { return Ok(None) };
        let prompt = catalog.find(access, name)?;
        let label =
            self.label.as_ref().or(prompt.labels.contains_key(default_label).then_some(default_label));
        SelectedVersion::select(
            prompt,
            &label.cloned().map(Selector::Label).unwrap_or_default(),
            &Label::latest(),
        )
        .map(Some)
    }

    pub fn needs_expected(&self) -> bool {
        matches!(self.kind, EvaluatorKind::Equals | EvaluatorKind::Contains) && self.value.is_none()
    }
}
