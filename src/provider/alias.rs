//! The targets of a model alias.

use std::time::Duration;

use anyhow::ensure;

use super::health::Health;
use crate::config::Alias;

pub struct AliasTarget {
    /// As `PROVIDER/MODEL`.
    pub name: String,
    pub health: Health,
    /// Its share of the calls, relative to the others'. 0 if the alias has no weights.
    pub weight: f64,
    pub first_byte_timeout: Option<Duration>,
}

impl AliasTarget {
    pub fn all(alias: &str, config: &Alias) -> anyhow::Result<Vec<Self>> {
        let count = config.targets.len();
        ensure!(count > 0, "models.{alias} needs at least one target");
        if let Some(weights) = &config.weights {
            ensure!(
                weights.len() == count,
                "models.{alias}.weights needs one number for each of its {count} targets"
            );
            ensure!(
                weights.iter().all(|weight| *weight >= 0.0) && weights.iter().sum::<f64>().is_normal(),
                "models.{alias}.weights must be 0 or more, and at least one must be above 0"
            );
        }
        let target = |(index, name): (usize, &String)| Self {
            name: name.clone(),
            health: Health::default(),
            weight: config.weights.as_ref().map_or(0.0, |weights| weights[index]),
            first_byte_timeout: config.first_byte_seconds.map(|seconds| seconds.0),
        };
        Ok(config.targets.iter().enumerate().map(target).collect())
    }
}
