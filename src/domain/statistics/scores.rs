//! Confidence intervals for an experiment's scores. Scores often take few values, and Student's interval is then too
//! narrow: if ten items all tie, it has no width at all. So two extreme values are added first, as Bonett and Price do
//! for paired proportions.

use super::moments::{Moments, Sample, student};

/// One score for each item.
#[derive(Debug, Clone, Copy, Default)]
pub struct ItemScores {
    values: Moments,
    is_outside_unit_range: bool,
}

/// For each item, the candidate's score less the baseline's.
#[derive(Debug, Clone, Copy, Default)]
pub struct PairedScores {
    differences: Moments,
    largest_difference: f64,
    largest_score: f64,
    has_negative_score: bool,
    pub better_count: i64,
    pub worse_count: i64,
}

impl ItemScores {
    pub fn add(&mut self, score: f64) {
        self.values.add(Moments::of(Sample::of(score)));
        self.is_outside_unit_range |= !(0.0..=1.0).contains(&score);
    }

    pub fn mean(&self) -> Option<f64> {
        self.values.mean().map(rounded)
    }

    pub fn interval(&self) -> Option<[f64; 2]> {
        if self.values.is_binary() || self.is_outside_unit_range {
            let summary = self.values.summary()?;
            return Some([summary.low?, summary.high?]);
        }
        Some(padded_interval(self.values, [0.0, 1.0])?.map(|end| end.clamp(0.0, 1.0)))
    }
}

impl PairedScores {
    pub fn add(&mut self, baseline: f64, candidate: f64) {
        let difference = Sample::of(candidate - baseline);
        self.differences.add(Moments::of(difference));
        self.largest_difference = self.largest_difference.max(difference.value().abs());
        self.largest_score = self.largest_score.max(baseline.abs()).max(candidate.abs());
        self.has_negative_score |= baseline.min(candidate) < 0.0;
        self.better_count += i64::from(difference.0 > 0);
        self.worse_count += i64::from(difference.0 < 0);
    }

    pub fn count(&self) -> i64 {
        self.differences.count
    }

    pub fn difference(&self) -> Option<f64> {
        self.differences.mean().map(rounded)
    }

    pub fn interval(&self) -> Option<[f64; 2]> {
        let scale = self.largest_score.max(1.0);
        // If every item ties, only the scale tells how large an unseen difference could be.
        let extreme = if self.largest_difference > 0.0 { self.largest_difference } else { scale };
        let limit = if scale > 1.0 || self.has_negative_score { f64::INFINITY } else { 1.0 };
        Some(padded_interval(self.differences, [-extreme, extreme])?.map(|end| end.clamp(-limit, limit)))
    }
}

/// It always includes the values' own mean.
fn padded_interval(values: Moments, extremes: [f64; 2]) -> Option<[f64; 2]> {
    let (mean, mut padded) = (values.mean()?, values);
    extremes.into_iter().for_each(|extreme| padded.add(Moments::of(Sample::of(extreme))));
    let (centre, count) = (padded.mean()?, padded.count as f64);
    let spread = student(padded.count - 1) * (padded.variance() * (count - 1.0)).sqrt() / count;
    Some([(centre - spread).min(mean), (centre + spread).max(mean)].map(rounded))
}

fn rounded(number: f64) -> f64 {
    (number * 1e9).round() / 1e9
}
