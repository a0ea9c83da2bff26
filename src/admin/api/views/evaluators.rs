//! Evaluators, live scoring and gates.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::domain::audit::{encoded_secret, origin};
use crate::domain::call::dollars;
use crate::domain::evaluation::{Check, Evaluator};
use crate::domain::prompt::{Gate, Label, LiveScoring, Name, Project};
use crate::store::ScoringDay;
use crate::util::json::as_text;
use crate::util::time::Time;

#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct NewEvaluator {
    /// It is also the name of its scores.
    #[schema(min_length = 1, max_length = 64, examples("correct"))]
    pub name: String,
    pub description: Option<String>,
    #[serde(flatten)]
    pub check: Check,
}

/// With `kind`, it replaces the evaluator's settings. Without, it changes those that it has, and null removes one.
#[derive(Default, Serialize, Deserialize, ToSchema)]
#[schema(value_type = Object)]
pub struct EvaluatorChanges(pub Map<String, Value>);

#[derive(Serialize, Deserialize, ToSchema)]
pub struct EvaluatorView {
    pub id: Uuid,
    pub project: Project,
    pub name: Name,
    pub description: String,
    #[serde(flatten)]
    pub check: Check,
    /// Rises when the kind or a setting changes.
    pub revision: u32,
    /// Signs an `http` evaluator's requests. It is shown only when it is made.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub created_by: String,
    pub created_at: Time,
    pub updated_at: Time,
}

impl EvaluatorView {
    pub fn of(evaluator: Evaluator, shows_secret: bool) -> Self {
        Self {
            id: evaluator.id,
            project: evaluator.project,
            name: evaluator.name,
            description: evaluator.description,
            check: Check { url: evaluator.check.url.as_deref().map(origin), ..evaluator.check },
            revision: evaluator.revision,
            secret: evaluator.secret.filter(|_| shows_secret).as_deref().map(encoded_secret),
            created_by: evaluator.created_by,
            created_at: evaluator.created_at,
            updated_at: evaluator.updated_at,
        }
    }

    /// Its settings on one line.
    pub fn settings(&self) -> String {
        let members = serde_json::to_value(&self.check).unwrap_or_default();
        let members = members.as_object().into_iter().flatten().filter(|(name, _)| *name != "kind");
        let setting = |(name, value): (&String, &Value)| format!("{name}: {}", as_text(value));
        Vec::from_iter(members.map(setting)).join(", ")
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct SetLiveScoring {
    /// The share of calls to score, such as 0.1 for one in ten.
    #[schema(minimum = 0, maximum = 1)]
    pub sample: f64,
    /// The most that a judge may spend in a day, in US dollars. Days are in UTC.
    pub daily_budget: Option<f64>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LiveScoringView {
    pub evaluator: Name,
    pub sample: f64,
    pub daily_budget: Option<f64>,
    pub today: LiveScoringDay,
    pub updated_by: String,
    pub updated_at: Time,
    /// Only in the reply to setting it.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct LiveScoringDay {
    pub scored_count: i64,
    /// Calls for which the evaluator gave no score.
    pub failed_count: i64,
    /// Sampled calls that were not tried, such as after the budget was spent.
    pub skipped_count: i64,
    pub cost: f64,
    /// Why the last call failed or was skipped.
    pub last_error: Option<String>,
}

impl LiveScoringView {
    pub fn new(setting: &LiveScoring, day: ScoringDay) -> Self {
        let ScoringDay { scored_count, failed_count, skipped_count, cost, last_error, .. } = day;
        Self {
            evaluator: setting.evaluator.clone(),
            sample: setting.sample,
            daily_budget: setting.daily_budget.map(dollars),
            today: LiveScoringDay {
                scored_count,
                failed_count,
                skipped_count,
                cost: dollars(cost),
                last_error,
            },
            updated_by: setting.updated_by.clone(),
            updated_at: setting.updated_at,
            warnings: Vec::new(),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct GateView {
    pub label: Label,
    #[serde(flatten)]
    pub gate: Gate,
    /// What could change the label's text or scores without passing the gate.
    pub warnings: Vec<String>,
}
