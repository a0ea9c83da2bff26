//! A guard's settings, and the evidence that it acts on.

use std::fmt;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::util::error::{Error, Result};
use crate::util::serde::as_written;
use crate::util::text::{counted, quoted};

const MAX_STEPS: usize = 20;
const MAX_SCORE_NAME_CHARS: usize = 64;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Guard {
    /// `error_rate`, `latency`, `cost` or `score:NAME`.
    #[schema(value_type = String, examples("error_rate"))]
    pub metric: Metric,
    /// How much worse the candidate may be. For `error_rate` (default 0.01) and a score (0.05) it is a difference. For
    /// `latency` and `cost` (0.1) it is a share of the baseline's value.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tolerance: Option<f64>,
    /// Which is better. For a score it is `higher` by default, and otherwise always `lower`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<Direction>,
    /// How many calls each version needs before the guard acts; 30 by default. Up to 5 count for each user or conversation.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_calls: Option<u32>,
    /// The percentages of traffic that the candidate is raised to before it is promoted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<Percent>,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Percent(#[serde(serialize_with = "as_written")] pub f64);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    #[serde(alias = "higher_is_better")]
    Higher,
    #[serde(alias = "lower_is_better")]
    Lower,
}

impl Guard {
    pub fn on(metric: Metric) -> Self {
        Self { metric, tolerance: None, direction: None, min_calls: None, steps: Vec::new() }
    }

    pub(super) fn check(&self) -> Result<()> {
        let (is_score, steps) = (matches!(self.metric, Metric::Score(_)), &self.steps);
        let problem = if self.tolerance() < 0.0 {
            "`guard.tolerance` cannot be negative."
        } else if self.metric == Metric::ErrorRate && self.tolerance() >= 1.0 {
            "`guard.tolerance` must be below 1 for `error_rate`: 0.01 is one percentage point."
        } else if self.direction == Some(Direction::Higher) && !is_score {
            "`guard.direction` can be `higher` only for a score."
        } else if self.min_calls == Some(0) {
            "`guard.min_calls` must be at least 1."
        } else if steps.len() > MAX_STEPS
            || !steps.is_sorted_by(|a, b| a.0 < b.0)
            || !steps.iter().all(|step| step.0 > 0.0 && step.0 <= 100.0)
        {
            "`guard.steps` must be up to 20 rising percentages, such as [25, 50, 100]."
        } else {
            return Ok(());
        };
        Err(Error::invalid(problem))
    }

    pub fn tolerance(&self) -> f64 {
        self.tolerance.unwrap_or(match self.metric {
            Metric::ErrorRate => 0.01,
            Metric::Latency | Metric::Cost => 0.1,
            Metric::Score(_) => 0.05,
        })
    }

    pub fn prefers_higher(&self) -> bool {
        matches!(self.metric, Metric::Score(_)) && self.direction != Some(Direction::Lower)
    }

    pub fn min_calls(&self) -> u32 {
        self.min_calls.unwrap_or(30)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Metric {
    ErrorRate,
    Latency,
    Cost,
    Score(String),
}

impl TryFrom<String> for Metric {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        match (text.as_str(), text.strip_prefix("score:")) {
            ("error_rate", _) => Ok(Self::ErrorRate),
            ("latency", _) => Ok(Self::Latency),
            ("cost", _) => Ok(Self::Cost),
            (_, Some(name)) => score_name(name).map(Self::Score),
            _ => Err(Error::invalid(format!(
                "{} is not error_rate, latency, cost or score:NAME.",
                quoted(&text)
            ))),
        }
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ErrorRate => f.write_str("error_rate"),
            Self::Latency => f.write_str("latency"),
            Self::Cost => f.write_str("cost"),
            Self::Score(name) => write!(f, "score:{name}"),
        }
    }
}

impl From<Metric> for String {
    fn from(metric: Metric) -> Self {
        metric.to_string()
    }
}

pub fn score_name(text: &str) -> Result<String> {
    let name = text.trim();
    if !(1..=MAX_SCORE_NAME_CHARS).contains(&name.chars().count()) || name.contains(char::is_control) {
        return Err(Error::invalid(format!(
            "A score's name must have 1 to {MAX_SCORE_NAME_CHARS} characters, and no control character."
        )));
    }
    Ok(name.to_owned())
}

/// A comparison of the two versions on one metric, since the label last changed.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Evidence {
    #[schema(value_type = String)]
    pub metric: Metric,
    pub tolerance: f64,
    pub baseline: VersionStats,
    pub candidate: VersionStats,
    /// The least by which the candidate is worse, in the same unit as `tolerance`. Null if there is no bound yet.
    pub worse_by_at_least: Option<f64>,
    pub worse_by_at_most: Option<f64>,
    pub verdict: Verdict,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[schema(as = Figure)]
pub struct VersionStats {
    pub version: u32,
    /// The number of sessions, users and conversations that have a value.
    pub count: i64,
    /// The number of their calls that have a value. Null in older events, where `count` is that number.
    pub call_count: Option<i64>,
    /// The mean: a share, US dollars, or for latency the geometric mean in milliseconds.
    pub value: Option<f64>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Undecided,
    Worse,
    NoWorse,
}

impl VersionStats {
    /// As in "40 calls", or "12 users or conversations (40 calls)".
    pub fn describe_size(&self) -> String {
        match self.call_count.filter(|calls| *calls != self.count) {
            Some(calls) => format!("{} users or conversations ({})", self.count, counted(calls, "call")),
            None => counted(self.count, "call"),
        }
    }
}

impl Metric {
    /// Formats a value of this metric for people.
    pub fn format_value(&self, value: f64) -> String {
        match self {
            Self::ErrorRate => format!("{:.1}%", 100.0 * value),
            Self::Latency => format!("{value:.1} ms"),
            Self::Cost => format!("${value:.6}"),
            Self::Score(_) => format!("{value:.3}"),
        }
    }
}

impl fmt::Display for Evidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |stats: &VersionStats| {
            let value = stats.value.map_or("unknown".to_owned(), |value| self.metric.format_value(value));
            format!("{value} in {} of v{}", stats.describe_size(), stats.version)
        };
        write!(f, "{} is {}, against {}", self.metric, describe(&self.candidate), describe(&self.baseline))
    }
}
