//! A label that points at weighted versions, and who gets which.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::Value;
use sha2::{Digest, Sha256};
use utoipa::ToSchema;
use uuid::Uuid;

use super::guard::Guard;
use crate::error::{Error, Result};

const MAX_ARMS: usize = 10;
const MAX_WEIGHT: f64 = 1e6;

/// Where a label points.
#[derive(Debug, Clone, PartialEq)]
pub struct Place {
    /// Of a split, the baseline.
    pub version: u32,
    pub split: Option<Arc<Split>>,
}

impl Place {
    pub fn at(version: u32) -> Self {
        Self { version, split: None }
    }

    /// Each version that a call may get, the baseline first.
    pub fn versions(&self) -> impl Iterator<Item = u32> {
        let candidates = self.split.iter().flat_map(|split| &split.arms[1..]);
        [self.version].into_iter().chain(candidates.map(|arm| arm.version))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(split) = &self.split else { return write!(f, "v{}", self.version) };
        let share = |arm: &Arm| format!("v{} {}%", arm.version, (100.0 * split.percent(arm)).round() / 100.0);
        f.write_str(&split.arms.iter().map(share).collect::<Vec<_>>().join(" + "))
    }
}

/// A place as the API gives it: a version or null, and null or an object that may have a `split`.
pub fn shown_place(version: &Value, split: &Value) -> String {
    let place = version.as_u64().map(|version| Place {
        version: version as u32,
        split: Split::deserialize(split).ok().map(Arc::new),
    });
    place.map_or("none".to_owned(), |place| place.to_string())
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Split {
    /// The first is the baseline.
    #[serde(rename = "split")]
    pub arms: Vec<Arm>,
    pub guard: Option<Guard>,
}

/// The members that a label has beside its version, where it has a split.
#[derive(Debug, Serialize, ToSchema)]
pub struct SplitMembers {
    #[serde(skip_serializing_if = "Option::is_none")]
    split: Option<Vec<Arm>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    guard: Option<Guard>,
}

impl SplitMembers {
    pub fn of(split: Option<&Split>) -> Self {
        Self { split: split.map(|own| own.arms.clone()), guard: split.and_then(|own| own.guard.clone()) }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Arm {
    pub version: u32,
    /// It counts in proportion to the others.
    #[serde(serialize_with = "as_written")]
    pub weight: f64,
}

impl Split {
    /// Checks what a caller sent.
    pub fn place(arms: Vec<Arm>, guard: Option<Guard>) -> Result<Place> {
        if !(2..=MAX_ARMS).contains(&arms.len()) {
            return Err(Error::invalid(format!(
                "`split` must have 2 to {MAX_ARMS} versions, the baseline first. For one, give `version`."
            )));
        }
        let is_repeat = |index: &usize| arms[..*index].iter().any(|arm| arm.version == arms[*index].version);
        if let Some(index) = (0..arms.len()).find(is_repeat) {
            return Err(Error::invalid(format!("`split` has version {} twice.", arms[index].version)));
        }
        let weights = || arms.iter().map(|arm| arm.weight);
        if !weights().all(|weight| (0.0..=MAX_WEIGHT).contains(&weight))
            || weights().all(|weight| weight == 0.0)
        {
            return Err(Error::invalid(
                "Each `weight` must be from 0 to 1,000,000, and one must be above 0.",
            ));
        }
        if let Some(guard) = &guard {
            guard.check()?;
            if arms.len() > 2 || weights().any(|weight| weight == 0.0) {
                return Err(Error::invalid(
                    "A `guard` compares one candidate with the baseline, so `split` must have two versions, each \
                     with a weight above 0.",
                ));
            }
        }
        Ok(Self { arms, guard }.into())
    }

    pub fn without_steps(&self) -> Self {
        Self {
            arms: self.arms.clone(),
            guard: self.guard.clone().map(|guard| Guard { steps: Vec::new(), ..guard }),
        }
    }

    /// The percentage of calls that an arm gets.
    pub fn percent(&self, arm: &Arm) -> f64 {
        (1e8 * arm.weight / self.arms.iter().map(|arm| arm.weight).sum::<f64>()).round() / 1e6
    }

    /// Each version draws a waiting time for the person, shorter for a greater weight, and the first wins. No draw
    /// depends on another version, so a greater weight can only win people over.
    pub fn choose(&self, prompt_id: Uuid, person: &[u8]) -> u32 {
        let wait = |arm: &Arm| {
            let hasher = Sha256::new().chain_update(prompt_id).chain_update(arm.version.to_le_bytes());
            let digest = hasher.chain_update(person).finalize();
            let bits = digest[..6].iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte));
            -((bits as f64 + 0.5) / (1_u64 << 48) as f64).ln() / arm.weight.abs()
        };
        let waits = self.arms.iter().map(|arm| (wait(arm), arm.version));
        waits.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(0, |(_, version)| version)
    }

    /// Where its guard goes on good evidence: to the next step, or to the candidate alone. None without steps.
    pub fn next_place(&self) -> Option<Place> {
        let (guard, [baseline, candidate]) = (self.guard.as_ref()?, self.arms[..].try_into().ok()?);
        let steps = Some(&guard.steps).filter(|steps| !steps.is_empty())?;
        Some(match steps.iter().find(|step| step.0 > self.percent(&candidate) && step.0 < 100.0) {
            Some(step) => {
                let arms =
                    vec![Arm { weight: 100.0 - step.0, ..baseline }, Arm { weight: step.0, ..candidate }];
                Self { arms, guard: self.guard.clone() }.into()
            }
            None => Place::at(candidate.version),
        })
    }
}

impl From<Split> for Place {
    fn from(split: Split) -> Self {
        Self { version: split.arms.first().map_or(0, |arm| arm.version), split: Some(split.into()) }
    }
}

/// 90 stays 90, and does not become 90.0.
pub(super) fn as_written<S: Serializer>(number: &f64, serializer: S) -> Result<S::Ok, S::Error> {
    if number.fract() == 0.0 {
        serializer.serialize_i64(*number as i64)
    } else {
        serializer.serialize_f64(*number)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn split(weights: &[f64]) -> Split {
        Split {
            arms: weights.iter().zip(1..).map(|(weight, version)| Arm { version, weight: *weight }).collect(),
            guard: None,
        }
    }

    fn choices(split: &Split, id: u128) -> Vec<u32> {
        (0..1000)
            .map(|person| split.choose(Uuid::from_u128(id), format!("user-{person}").as_bytes()))
            .collect()
    }

    proptest! {
        #![proptest_config(seeded(12))]

        #[test]
        fn shares_follow_the_weights(weights in prop::collection::vec(prop_oneof![Just(0.0), 1.0..100.0], 1..4), id: u128) {
            let split = split(&[&[50.0], &weights[..]].concat());
            let choices = choices(&split, id);
            for arm in &split.arms {
                let (got, share) = (choices.iter().filter(|own| **own == arm.version).count() as f64, split.percent(arm) / 100.0);
                prop_assert!((got - 1000.0 * share).abs() <= 4.0 * (1000.0 * share * (1.0 - share)).sqrt());
            }
        }

        #[test]
        fn raising_a_weight_only_moves_people_toward_it(from in 0.0..50.0, more in 1.0..50.0, id: u128) {
            let to = from + more;
            for (before, after) in [(split(&[100.0 - from, from]), split(&[100.0 - to, to])), (split(&[60.0, from, 20.0]), split(&[60.0, to, 20.0]))] {
                prop_assert!(choices(&before, id).into_iter().zip(choices(&after, id)).all(|(old, new)| old == new || new == 2));
            }
        }
    }
}
