//! How often the intervals hold the truth, over many seeded experiments. `cargo test coverage -- --nocapture` prints it.

use crate::domain::statistics::{ItemScores, PairedScores};
use crate::util::testing::Rng;

const EXPERIMENTS: usize = 2000;
const SIZES: [usize; 5] = [5, 10, 30, 100, 300];

/// Gives one item's scores for the baseline and the candidate.
type Scenario = (&'static str, fn(&mut Rng) -> [f64; 2]);

const SCENARIOS: [Scenario; 10] = [
    ("pass or fail, equal", |rng| [rng.happens(0.7), rng.happens(0.7)]),
    ("pass or fail, 10 points worse", |rng| [rng.happens(0.8), rng.happens(0.7)]),
    ("nearly all pass, rare regression", |rng| [1.0, rng.happens(0.97)]),
    ("hard items fail on both", |rng| {
        let difficulty = rng.next();
        [0.85, 0.8].map(|skill| f64::from(difficulty + 0.05 * rng.normal() < skill))
    }),
    ("five repeats, equal", |rng| {
        let rate = rng.next().sqrt();
        [(); 2].map(|()| (0..5).map(|_| rng.happens(rate)).sum::<f64>() / 5.0)
    }),
    ("judge of 0, 0.5 or 1", |rng| [0.9, 0.8].map(|rate| (rng.happens(rate) + rng.happens(rate)) / 2.0)),
    ("judge of 1 to 5", |rng| {
        let quality = 3.8 + 0.7 * rng.normal();
        [0.0, -0.2].map(|shift| (quality + shift + 0.5 * rng.normal()).round().clamp(1.0, 5.0))
    }),
    ("smooth, from 0 to 1", |rng| {
        let quality = 0.3 + 0.4 * rng.next();
        [0.0, 0.02].map(|shift| quality + shift + 0.1 * rng.next())
    }),
    ("smooth, equal, with rare failures", |rng| {
        [(); 2].map(|()| (0.8 + 0.1 * rng.next()) * rng.happens(0.95))
    }),
    ("smooth, with a rare collapse", |rng| {
        [0.8 + 0.1 * rng.next(), (0.8 + 0.1 * rng.next()) * rng.happens(0.95)]
    }),
];

#[test]
fn coverage_is_near_95_percent_or_above() {
    for (name, scores) in SCENARIOS {
        let (mut rng, mut sums) = (Rng(4400), [0.0; 2]);
        for [baseline, candidate] in (0..1_000_000).map(|_| scores(&mut rng)) {
            sums = [sums[0] + baseline, sums[1] + candidate];
        }
        let (mean, difference) = (sums[1] / 1e6, (sums[1] - sums[0]) / 1e6);
        let coverage = SIZES.map(|size| {
            let mut covered = [0.0; 2];
            for _ in 0..EXPERIMENTS {
                let (mut unpaired, mut paired) = (ItemScores::default(), PairedScores::default());
                for [baseline, candidate] in (0..size).map(|_| scores(&mut rng)) {
                    unpaired.add(candidate);
                    paired.add(baseline, candidate);
                }
                for (count, (interval, truth)) in
                    covered.iter_mut().zip([(unpaired.interval(), mean), (paired.interval(), difference)])
                {
                    *count += f64::from(interval.is_some_and(|[low, high]| (low..=high).contains(&truth)));
                }
            }
            covered.map(|count| 100.0 * count / EXPERIMENTS as f64)
        });
        println!(
            "{name}: means {:.1?}, differences {:.1?}",
            coverage.map(|both| both[0]),
            coverage.map(|both| both[1])
        );
        for ([of_mean, of_difference], size) in coverage.into_iter().zip(SIZES) {
            // Nothing in a small sample warns of a collapse that the sample does not have.
            let is_known_miss = name.contains("collapse") && size < 100;
            assert!(of_mean >= if size < 10 { 85.0 } else { 91.0 }, "{name}, {size} items");
            assert_eq!(of_difference >= 93.5, !is_known_miss, "{name}, {size} items");
        }
    }
}

#[test]
fn coverage_does_not_cost_the_power_to_find_a_regression() {
    let mut rng = Rng(4400);
    let found = [30, 100, 300].map(|size| {
        let is_found = |_: &usize| {
            let mut paired = PairedScores::default();
            for _ in 0..size {
                // 12% of items regress and 2% improve.
                let chance = rng.next();
                paired.add(f64::from(chance < 0.98), f64::from(chance > 0.12));
            }
            paired.interval().is_some_and(|[_, high]| high < 0.0)
        };
        100 * (0..EXPERIMENTS).filter(is_found).count() / EXPERIMENTS
    });
    println!("a drop of 10 points is found in {found:?}%");
    assert!(found[1] >= 70 && found[2] >= 99, "{found:?}");
}
