//! Adds up an experiment's results, one item at a time. Repeats of an item are not independent, so each item counts once.

use super::experiment::{
    Comparison, Conclusion, ExperimentSetup, ExperimentSummary, Generation, ScoreSummary, VersionSummary,
};
use crate::domain::call::ReplayTotals;
use crate::domain::statistics::{ItemScores, PairedScores, Sample};

/// In the order of the setup's versions.
pub struct Tally(Vec<VersionTally>);

#[derive(Clone, Default)]
struct VersionTally {
    totals: ReplayTotals,
    judge_cost: i64,
    highest_cost: Option<i64>,
    /// In the order of the setup's evaluators.
    scores: Vec<ScoreTally>,
}

#[derive(Clone, Default)]
struct ScoreTally {
    counts: ScoreSummary,
    items: ItemScores,
    against_baseline: PairedScores,
}

impl Tally {
    pub fn new(setup: &ExperimentSetup) -> Self {
        let scores = vec![ScoreTally::default(); setup.evaluators.len()];
        Self(vec![VersionTally { scores, ..VersionTally::default() }; setup.versions.len()])
    }

    /// `generations` are those of one item.
    pub fn add(&mut self, setup: &ExperimentSetup, generations: &[Generation]) {
        for (tally, version) in self.0.iter_mut().zip(&setup.versions) {
            for generation in generations.iter().filter(|generation| generation.version == *version) {
                tally.totals.merge(&generation.totals);
                let costs = generation.grades.iter().map(|grade| grade.cost).chain([generation.totals.cost]);
                tally.highest_cost = costs.fold(tally.highest_cost, Option::max);
                tally.judge_cost += generation.judge_cost();
                for (ScoreTally { counts, .. }, grade) in tally.scores.iter_mut().zip(&generation.grades) {
                    *if grade.value.is_some() { &mut counts.count } else { &mut counts.missing } += 1;
                    counts.first_error = counts.first_error.take().or_else(|| grade.error.clone());
                }
            }
            for (evaluator, scores) in tally.scores.iter_mut().enumerate() {
                let Some(mean) = item_mean(generations, *version, evaluator) else { continue };
                scores.items.add(mean);
                if let Some(baseline) = item_mean(generations, setup.versions[0], evaluator) {
                    scores.against_baseline.add(baseline, mean);
                }
            }
        }
    }

    pub fn summary(&self, setup: &ExperimentSetup) -> ExperimentSummary {
        let mut summary = ExperimentSummary::default();
        for (tally, version) in self.0.iter().zip(setup.versions.iter().copied()) {
            let named = || setup.evaluators.iter().map(|evaluator| &evaluator.name).zip(&tally.scores);
            summary.highest_cost = summary.highest_cost.max(tally.highest_cost);
            summary.versions.push(VersionSummary {
                version,
                totals: tally.totals,
                judge_cost: tally.judge_cost,
                scores: named().map(|(name, scores)| (name.to_string(), scores.summary())).collect(),
            });
            for (name, scores) in named().filter(|_| version != setup.versions[0]) {
                let (paired, interval) = (scores.against_baseline, scores.against_baseline.interval());
                summary.comparisons.push(Comparison {
                    evaluator: name.clone(),
                    baseline: setup.versions[0],
                    candidate: version,
                    count: paired.count(),
                    difference: paired.difference(),
                    low: interval.map(|[low, _]| low),
                    high: interval.map(|[_, high]| high),
                    better_count: paired.better_count,
                    worse_count: paired.worse_count,
                    conclusion: match interval {
                        Some([low, _]) if low > 0.0 => Conclusion::Better,
                        Some([_, high]) if high < 0.0 => Conclusion::Worse,
                        _ => Conclusion::NoClearDifference,
                    },
                });
            }
        }
        summary
    }
}

impl ScoreTally {
    fn summary(&self) -> ScoreSummary {
        let [low, high] = [0, 1].map(|end| self.items.interval().map(|ends| ends[end]));
        ScoreSummary { mean: self.items.mean(), low, high, ..self.counts.clone() }
    }
}

fn item_mean(generations: &[Generation], version: u32, evaluator: usize) -> Option<f64> {
    let of_version = generations.iter().filter(|generation| generation.version == version);
    let scores = of_version.filter_map(|generation| generation.grades.get(evaluator)?.value);
    let (count, sum) = scores.fold((0.0, 0.0), |(count, sum), score| (count + 1.0, sum + score));
    (count > 0.0).then(|| sum / count)
}

/// An item's largest drop from the baseline, over all candidates and evaluators. If nothing drops, its largest rise.
pub fn worst_change(setup: &ExperimentSetup, generations: &[Generation]) -> Option<f64> {
    let change = |candidate: u32, evaluator: usize| {
        let [baseline, candidate] =
            [setup.versions[0], candidate].map(|version| item_mean(generations, version, evaluator));
        Some(Sample::of(candidate? - baseline?).value())
    };
    let changes = setup.versions[1..].iter().flat_map(|candidate| {
        (0..setup.evaluators.len()).filter_map(move |evaluator| change(*candidate, evaluator))
    });
    changes.reduce(|a, b| if a.min(b) < 0.0 { a.min(b) } else { a.max(b) })
}

/// Regressions come first, then items with a missing score, then improvements, and then the rest. With one version,
/// items with a missing score come first, and then the lowest scores.
pub fn sort_key(setup: &ExperimentSetup, generations: &[Generation]) -> i64 {
    let grades = || generations.iter().flat_map(|generation| &generation.grades);
    if setup.versions.len() == 1 {
        return grades()
            .map(|grade| grade.value.map_or(i64::MIN + 1, |value| Sample::of(value).0))
            .min()
            .unwrap_or(0);
    }
    match worst_change(setup, generations).map_or(0, |change| Sample::of(change).0) {
        drop @ ..0 => drop,
        _ if grades().any(|grade| grade.value.is_none()) => 0,
        0 => 2,
        _ => 1,
    }
}
