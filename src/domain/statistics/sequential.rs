//! A two-sample test that stays valid when it is checked after every new value. docs/concepts/rollouts.md explains it.

use super::GroupedSample;

/// The probability that the interval ever misses the true value, in a run of any length. Half is on each side.
const ALPHA: f64 = 0.05;
/// The boundary is at its tightest at about eight times this size.
const TUNED_SIZE: f64 = 15.0;
/// A variance estimated from fewer units is too often much too small.
const MIN_UNITS_FOR_VARIANCE: i64 = 10;
/// With fewer units, a rate may only show which few users each version happened to get.
const MIN_UNITS_FOR_RATE: i64 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    /// The candidate's mean minus the baseline's mean.
    Difference,
    /// The candidate's mean divided by the baseline's mean, minus one.
    Ratio,
}

#[derive(Debug, Clone, Copy)]
pub struct SequentialTest {
    pub baseline: GroupedSample,
    pub candidate: GroupedSample,
    pub scale: Scale,
}

impl SequentialTest {
    pub fn is_significantly_above(&self, gap: f64) -> bool {
        self.z_score(gap) > self.boundary()
    }

    pub fn is_significantly_below(&self, gap: f64) -> bool {
        self.z_score(gap) < -self.boundary()
    }

    /// The confidence interval of the difference. An end is None if that side is unbounded.
    pub fn interval(&self) -> [Option<f64>; 2] {
        let (least, most) = match self.scale {
            Scale::Ratio => (-1.0, 1e6),
            Scale::Difference if self.is_binary() => (-1.0, 1.0),
            Scale::Difference => (-1e10, 1e10),
        };
        [
            self.is_significantly_above(least)
                .then(|| bisect(least, most, 70, |gap| self.is_significantly_above(gap))),
            self.is_significantly_below(most)
                .then(|| bisect(least, most, 70, |gap| !self.is_significantly_below(gap))),
        ]
    }

    fn is_binary(&self) -> bool {
        self.scale == Scale::Difference
            && self.baseline.values.is_binary()
            && self.candidate.values.is_binary()
    }

    fn size(&self, sample: &GroupedSample) -> f64 {
        if self.is_binary() { sample.effective_trials() } else { sample.effective_units() }
    }

    /// Robbins' normal mixture, in standard deviations.
    fn boundary(&self) -> f64 {
        let size = 1.0 / (1.0 / self.size(&self.baseline) + 1.0 / self.size(&self.candidate));
        ((1.0 + TUNED_SIZE / size) * ((size / TUNED_SIZE).ln_1p() - 2.0 * ALPHA.ln())).sqrt()
    }

    /// How many standard deviations the observed difference is above `gap`. With too few values it is NaN, which is
    /// neither above nor below.
    fn z_score(&self, gap: f64) -> f64 {
        let (Some(baseline), Some(candidate)) = (self.baseline.mean(), self.candidate.mean()) else {
            return f64::NAN;
        };
        let units = self.baseline.unit_count().min(self.candidate.unit_count());
        if units < if self.is_binary() { MIN_UNITS_FOR_RATE } else { MIN_UNITS_FOR_VARIANCE } {
            return f64::NAN;
        }
        if self.is_binary() {
            return self.likelihood_ratio(gap).sqrt().copysign(candidate - baseline - gap);
        }
        // A small sample often misses a long tail that the other sample has, so each variance is at least the pooled
        // variance.
        let samples = [self.baseline, self.candidate];
        let squares: f64 =
            samples.iter().map(|sample| sample.variance() * (sample.unit_count() - 1) as f64).sum();
        let pooled = squares / (self.baseline.unit_count() + self.candidate.unit_count() - 2) as f64;
        let [of_baseline, of_candidate] =
            samples.map(|sample| sample.variance().max(pooled) / sample.effective_units());
        let (factor, shift) = if self.scale == Scale::Ratio { (1.0 + gap, 0.0) } else { (1.0, gap) };
        (candidate - factor * baseline - shift) / (of_candidate + factor * factor * of_baseline).sqrt()
    }

    /// The likelihood-ratio statistic for two rates that are `gap` apart. Its square root is close to normal even with
    /// very few errors, unlike the usual z statistic.
    fn likelihood_ratio(&self, gap: f64) -> f64 {
        let gap = gap.clamp(-1.0 + 1e-9, 1.0 - 1e-9);
        let samples = [(self.baseline, 0.0), (self.candidate, gap)].map(|(sample, shift)| {
            let trials = sample.effective_trials();
            (trials * sample.mean().unwrap_or_default(), trials, shift)
        });
        let slope = |rate: f64| {
            samples
                .iter()
                .map(|(ones, count, shift)| ones / (rate + shift) - (count - ones) / (1.0 - rate - shift))
                .sum::<f64>()
        };
        let rate = bisect((-gap).max(0.0), (1.0 - gap).min(1.0), 22, |rate| slope(rate) > 0.0);
        let term = |seen: f64, expected: f64| if seen > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
        let terms = samples.map(|(ones, count, shift)| {
            term(ones, count * (rate + shift)) + term(count - ones, count * (1.0 - rate - shift))
        });
        (2.0 * (terms[0] + terms[1])).max(0.0)
    }
}

/// Where `holds` stops being true, between `low` and `high`.
fn bisect(mut low: f64, mut high: f64, halvings: u32, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..halvings {
        let middle = low.midpoint(high);
        *if holds(middle) { &mut low } else { &mut high } = middle;
    }
    low.midpoint(high)
}
