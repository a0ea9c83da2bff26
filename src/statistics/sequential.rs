//! A test of two samples that may be looked at after every new value. docs/rollouts.md explains it.

use super::Moments;

/// The chance, over a run of any length, that the interval ever misses the truth. Half is on each side.
const ALPHA: f64 = 0.05;
/// The boundary is at its tightest at about eight times this size.
const TUNED_SIZE: f64 = 15.0;
/// A spread that is worked out from fewer values than this is too often far too small.
const LEAST_FOR_A_SPREAD: i64 = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    /// The candidate's mean less the baseline's.
    Difference,
    /// The candidate's mean over the baseline's, less one.
    Ratio,
}

#[derive(Debug, Clone, Copy)]
pub struct Comparison {
    pub baseline: Moments,
    pub candidate: Moments,
    pub scale: Scale,
}

impl Comparison {
    pub fn is_surely_above(&self, gap: f64) -> bool {
        self.deviations(gap) > self.boundary()
    }

    pub fn is_surely_below(&self, gap: f64) -> bool {
        self.deviations(gap) < -self.boundary()
    }

    /// The gaps that cannot be ruled out. An end is None where nothing can be on that side.
    pub fn interval(&self) -> [Option<f64>; 2] {
        let (least, most) = match self.scale {
            Scale::Ratio => (-1.0, 1e6),
            Scale::Difference if self.is_binary() => (-1.0, 1.0),
            Scale::Difference => (-1e10, 1e10),
        };
        [
            self.is_surely_above(least)
                .then(|| turning_point(least, most, 70, |gap| self.is_surely_above(gap))),
            self.is_surely_below(most)
                .then(|| turning_point(least, most, 70, |gap| !self.is_surely_below(gap))),
        ]
    }

    fn is_binary(&self) -> bool {
        self.scale == Scale::Difference && self.baseline.is_binary() && self.candidate.is_binary()
    }

    /// Robbins' normal mixture, in standard deviations.
    fn boundary(&self) -> f64 {
        let size = 1.0 / (1.0 / self.baseline.count as f64 + 1.0 / self.candidate.count as f64);
        ((1.0 + TUNED_SIZE / size) * ((size / TUNED_SIZE).ln_1p() - 2.0 * ALPHA.ln())).sqrt()
    }

    /// How far above `gap` the samples are. Where they say nothing it is NaN, which is neither above nor below.
    fn deviations(&self, gap: f64) -> f64 {
        let (Some(baseline), Some(candidate)) = (self.baseline.mean(), self.candidate.mean()) else {
            return f64::NAN;
        };
        if self.is_binary() {
            return self.likelihood_ratio(gap).sqrt().copysign(candidate - baseline - gap);
        }
        if self.baseline.count.min(self.candidate.count) < LEAST_FOR_A_SPREAD {
            return f64::NAN;
        }
        // A small sample has often missed the long tail that the other has met, so each gets at least their pooled spread.
        let sides = [self.baseline, self.candidate];
        let squares: f64 = sides.iter().map(|own| own.variance() * (own.count - 1) as f64).sum();
        let pooled = squares / (self.baseline.count + self.candidate.count - 2) as f64;
        let [of_baseline, of_candidate] = sides.map(|own| own.variance().max(pooled) / own.count as f64);
        let (factor, shift) = if self.scale == Scale::Ratio { (1.0 + gap, 0.0) } else { (1.0, gap) };
        (candidate - factor * baseline - shift) / (of_candidate + factor * factor * of_baseline).sqrt()
    }

    /// Twice the log of how much better two free rates explain the counts than the best two that are `gap` apart.
    /// Its root is close to normal even with a handful of errors, where the usual difference over its spread is not.
    fn likelihood_ratio(&self, gap: f64) -> f64 {
        let gap = gap.clamp(-1.0 + 1e-9, 1.0 - 1e-9);
        let sides = [(self.baseline, 0.0), (self.candidate, gap)]
            .map(|(own, shift)| (own.sum(), own.count as f64, shift));
        let slope = |rate: f64| {
            sides
                .iter()
                .map(|(ones, count, shift)| ones / (rate + shift) - (count - ones) / (1.0 - rate - shift))
                .sum::<f64>()
        };
        let rate = turning_point((-gap).max(0.0), (1.0 - gap).min(1.0), 22, |rate| slope(rate) > 0.0);
        let term = |seen: f64, expected: f64| if seen > 0.0 { seen * (seen / expected).ln() } else { 0.0 };
        let terms = sides.map(|(ones, count, shift)| {
            term(ones, count * (rate + shift)) + term(count - ones, count * (1.0 - rate - shift))
        });
        (2.0 * (terms[0] + terms[1])).max(0.0)
    }
}

/// Where `holds` stops being true, between `low` and `high`.
fn turning_point(mut low: f64, mut high: f64, halvings: u32, holds: impl Fn(f64) -> bool) -> f64 {
    for _ in 0..halvings {
        let middle = low.midpoint(high);
        *if holds(middle) { &mut low } else { &mut high } = middle;
    }
    low.midpoint(high)
}
