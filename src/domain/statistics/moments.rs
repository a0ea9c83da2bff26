//! The count, sum and sum of squares of a set of numbers. They are integers, so two sets can be added exactly, and a
//! replaced score can be subtracted exactly.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

/// The squares of a hundred million such values still fit in an `i128`.
pub const MAX_VALUE: f64 = 1e9;
pub(super) const ONE: i64 = 1_000_000;
/// 95% of a normal distribution is within this many deviations.
const Z: f64 = 1.959_964;

/// A number in millionths.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Sample(pub i64);

impl Sample {
    pub fn of(value: f64) -> Self {
        Self((value.clamp(-MAX_VALUE, MAX_VALUE) * ONE as f64).round() as i64)
    }

    pub fn value(self) -> f64 {
        self.0 as f64 / ONE as f64
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Moments {
    pub count: i64,
    pub(super) sum: i128,
    pub(super) squares: i128,
    /// How many values are neither 0 nor 1. The field's name is stored.
    others: i64,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[schema(as = ScoreSummary)]
pub struct Summary {
    pub count: i64,
    /// True counts as 1, and false as 0.
    pub mean: f64,
    /// `low` and `high` are the 95% confidence interval of the mean. They are null for a single value.
    pub low: Option<f64>,
    pub high: Option<f64>,
}

impl Moments {
    pub fn of(Sample(value): Sample) -> Self {
        let others = (value != 0 && value != ONE).into();
        Self { count: 1, sum: value.into(), squares: i128::from(value).pow(2), others }
    }

    /// Adding the result removes these samples.
    pub fn negated(self) -> Self {
        Self { count: -self.count, sum: -self.sum, squares: -self.squares, others: -self.others }
    }

    pub fn add(&mut self, other: Self) {
        self.count += other.count;
        self.sum = self.sum.saturating_add(other.sum);
        self.squares = self.squares.saturating_add(other.squares);
        self.others += other.others;
    }

    /// In the order of the fields.
    pub fn sums(self) -> [i128; 4] {
        [self.count.into(), self.sum, self.squares, self.others.into()]
    }

    pub fn is_binary(&self) -> bool {
        self.others == 0
    }

    pub fn sum(&self) -> f64 {
        self.sum as f64 / ONE as f64
    }

    pub fn mean(&self) -> Option<f64> {
        (self.count > 0).then(|| self.sum() / self.count as f64)
    }

    /// Zero for fewer than two values.
    pub fn variance(&self) -> f64 {
        if self.count < 2 {
            return 0.0;
        }
        // The integer part of the mean is subtracted exactly, so that a small variance is not lost beside a large mean.
        let (quotient, remainder) = (self.sum / i128::from(self.count), self.sum % i128::from(self.count));
        let spread = self.squares.saturating_sub(quotient.saturating_mul(self.sum + remainder)) as f64
            - (remainder as f64).powi(2) / self.count as f64;
        spread.max(0.0) / (self.count - 1) as f64 / (ONE as f64).powi(2)
    }

    /// Wilson's interval where every value is 0 or 1, and otherwise Student's.
    pub fn summary(&self) -> Option<Summary> {
        let (mean, count) = (self.mean()?, self.count as f64);
        let ends = if self.is_binary() {
            let (pull, spread) =
                (Z * Z / count, Z * (mean * (1.0 - mean) / count + (Z / count).powi(2) / 4.0).sqrt());
            Some(
                [-spread, spread].map(|spread| ((mean + pull / 2.0 + spread) / (1.0 + pull)).clamp(0.0, 1.0)),
            )
        } else {
            let spread = (self.count > 1).then(|| student(self.count - 1) * (self.variance() / count).sqrt());
            spread.map(|spread| [mean - spread, mean + spread])
        };
        let [low, high] = [0, 1].map(|end| ends.map(|ends| (ends[end] * 1e9).round() / 1e9));
        Some(Summary { count: self.count, mean, low, high })
    }
}

/// The 97.5th percentile of Student's t-distribution, from its series in 1 / degrees of freedom.
pub(super) fn student(degrees: i64) -> f64 {
    match degrees {
        1 => 12.706,
        2 => 4.303,
        _ => [1.5895, 2.5558, 2.8225, 2.3723, Z].iter().fold(0.0, |sum, term| sum / degrees as f64 + term),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    fn moments(values: &[f64]) -> Moments {
        let mut all = Moments::default();
        values.iter().for_each(|value| all.add(Moments::of(Sample::of(*value))));
        all
    }

    #[test]
    fn intervals_are_the_textbooks() {
        let eight_of_ten = [[1.0; 8].as_slice(), &[0.0; 2]].concat();
        for (values, low, high) in [
            (&eight_of_ten[..], 0.4902, 0.9433),
            (&[0.0; 10], 0.0, 0.2775),
            (&[1.0, 2.0, 3.0, 4.0, 5.0], 1.0368, 4.9632),
            (&[999_999_001.0, 999_999_003.0], 999_998_989.294, 999_999_014.706),
        ] {
            let summary = moments(values).summary().unwrap();
            assert!(
                (summary.low.unwrap() - low).abs() < 2e-3 && (summary.high.unwrap() - high).abs() < 2e-3,
                "{summary:?}"
            );
        }
        assert_eq!(moments(&[3.0]).summary().unwrap().low, None);
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn what_is_taken_out_leaves_no_trace(kept in prop::collection::vec(-2.0..2.0, 0..9), gone in -MAX_VALUE..MAX_VALUE) {
            let mut all = moments(&[&[gone], &kept[..]].concat());
            all.add(moments(&[gone]).negated());
            prop_assert_eq!(all, moments(&kept));
        }
    }
}
