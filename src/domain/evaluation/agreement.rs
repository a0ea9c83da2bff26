//! How well an evaluator's scores agree with scores that people or apps gave the same calls.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

/// A score from 0 to 1 counts as a pass from here.
const PASS: f64 = 0.5;
const MAX_EXAMPLES: usize = 10;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Agreement {
    /// The name of the other score, such as `thumbs`.
    pub score: String,
    /// How many calls have both scores.
    pub count: usize,
    /// The share of those calls that both pass or both fail. A score passes from 0.5. Null if a score is not from 0 to 1.
    pub agreement: Option<f64>,
    /// Cohen's kappa: 1 is full agreement, and 0 is what chance would give. Null also if all the scores are the same.
    pub kappa: Option<f64>,
    /// Pearson's. Null if one side never varies.
    pub correlation: Option<f64>,
    /// How many calls only the evaluator passes, and how many only the evaluator fails.
    pub too_lenient: Option<usize>,
    pub too_strict: Option<usize>,
    /// The newest calls on which they disagree.
    pub disagreements: Vec<Uuid>,
}

impl Agreement {
    /// Each pair has a call's ID, the evaluator's score and the other score. The newest is first.
    pub fn of(score: String, pairs: &[(Uuid, [f64; 2])]) -> Self {
        let mean = |value: &dyn Fn([f64; 2]) -> f64| {
            pairs.iter().map(|(_, scores)| value(*scores)).sum::<f64>() / pairs.len() as f64
        };
        let means = [0, 1].map(|side| mean(&|scores| scores[side]));
        let covariance = |a: usize, b: usize| mean(&|scores| (scores[a] - means[a]) * (scores[b] - means[b]));
        let spread = (covariance(0, 0) * covariance(1, 1)).sqrt();

        let can_pass = pairs.iter().flat_map(|(_, scores)| scores).all(|score| (0.0..=1.0).contains(score));
        let passes = |scores: [f64; 2]| scores.map(|score| score >= PASS);
        let count =
            |wanted| can_pass.then(|| pairs.iter().filter(|(_, scores)| passes(*scores) == wanted).count());
        let agrees = |scores| passes(scores)[0] == passes(scores)[1];
        let agreement = can_pass.then(|| mean(&|scores| agrees(scores).into()));
        let [evaluator, other] = [0, 1].map(|side| mean(&|scores| passes(scores)[side].into()));
        let by_chance = evaluator * other + (1.0 - evaluator) * (1.0 - other);
        let disagreements = pairs.iter().filter(|(_, scores)| can_pass && !agrees(*scores));
        Self {
            score,
            count: pairs.len(),
            agreement,
            kappa: agreement.filter(|_| by_chance < 1.0).map(|share| (share - by_chance) / (1.0 - by_chance)),
            correlation: (spread > 1e-12).then(|| (covariance(0, 1) / spread).clamp(-1.0, 1.0)),
            too_lenient: count([true, false]),
            too_strict: count([false, true]),
            disagreements: disagreements.map(|(id, _)| *id).take(MAX_EXAMPLES).collect(),
        }
    }
}
