//! A gate lets a version behind a label only after an experiment has scored it well enough.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::name::{Name, Project};
use crate::util::time::Time;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Gate {
    /// The project of the dataset and the evaluator.
    pub project: Project,
    pub dataset: Name,
    pub dataset_id: Uuid,
    pub evaluator: Name,
    pub evaluator_id: Uuid,
    /// The lowest mean score that passes.
    pub min: f64,
    /// If set, an experiment counts only if it ran the version on this model.
    pub model: Option<String>,
    pub updated_by: String,
    pub updated_at: Time,
}

/// What a version needs.
impl fmt::Display for Gate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a mean of {} from '{}' on the dataset '{}'", self.min, self.evaluator, self.dataset)?;
        self.model.iter().try_for_each(|model| write!(f, ", with the model {model}"))
    }
}
