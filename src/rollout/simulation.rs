//! The guard's verdicts over many seeded rollouts. `cargo test simulation -- --nocapture` prints the results.

use super::verdict::verdict;
use crate::domain::prompt::{Guard, Metric, Verdict};
use crate::domain::statistics::{GroupedSample, Moments, Sample, UnitTotal};
use crate::util::testing::Rng;

const ROLLOUTS: usize = 1000;
const CALLS: usize = 4000;
/// The guard checks twice a second, so this models 20 calls a second. Fewer checks give fewer false verdicts.
const CALLS_PER_CHECK: usize = 10;
const RETRYING_SLOT: usize = 1000;

/// A session, user or conversation.
#[derive(Clone, Copy)]
struct Unit {
    is_candidate: bool,
    /// From 0 to 1, and fixed. It sets the unit's own rate of errors, or its speed.
    luck: f64,
    /// Its client is retrying a bad request.
    is_retrying: bool,
    total: UnitTotal,
}

/// Who makes the calls.
#[derive(Clone, Copy, Debug)]
enum Population {
    SingleCalls,
    /// Twenty are open at once. They have five turns on average, and one in fifty has about a hundred.
    Conversations,
    /// A thousand users, of whom the nth busiest makes 1/n as many calls as the busiest.
    HeavyUsers,
    /// Conversations, and for a while one more client, which sends a bad request 200 times.
    RetryLoop,
}

impl Population {
    /// The slot of the unit that makes this call, and whether that unit ends with it.
    fn next(self, rng: &mut Rng, call: usize) -> (usize, fn(&mut Rng, &Unit) -> bool) {
        match self {
            Self::SingleCalls => (0, |_, _| true),
            Self::HeavyUsers => (1000_f64.powf(rng.next()) as usize, |_, _| false),
            Self::RetryLoop if (100..500).contains(&call) && call.is_multiple_of(2) => {
                (RETRYING_SLOT, |_, _| false)
            }
            Self::Conversations | Self::RetryLoop => ((20.0 * rng.next()) as usize, |rng, unit| {
                rng.next() < if (100.0 * unit.luck).fract() < 0.02 { 0.01 } else { 0.2 }
            }),
        }
    }
}

/// A call's value, from its number and its unit.
type Traffic = fn(&mut Rng, usize, &Unit) -> f64;

/// For each rollout that reaches the verdict `wanted`, how many calls the candidate had by then. Sorted.
fn calls_until(
    wanted: Verdict,
    guard: &Guard,
    share: f64,
    population: Population,
    traffic: Traffic,
) -> Vec<i64> {
    let mut rng = Rng(4400);
    let rollout = |_| {
        let (mut samples, mut units) = ([GroupedSample::default(); 2], vec![None; RETRYING_SLOT + 1]);
        (1..=CALLS).find_map(|call| {
            let (slot, ends) = population.next(&mut rng, call);
            let unit = units[slot].get_or_insert_with(|| Unit {
                is_candidate: rng.next() < share,
                luck: rng.next(),
                is_retrying: slot == RETRYING_SLOT,
                total: UnitTotal::default(),
            });
            let value = if unit.is_retrying { 1.0 } else { traffic(&mut rng, call, unit) };
            samples[usize::from(unit.is_candidate)].add(&mut unit.total, Moments::of(Sample::of(value)));
            units[slot].take_if(|unit| ends(&mut rng, unit));
            (call % CALLS_PER_CHECK == 0 && verdict(guard, samples) == wanted)
                .then_some(samples[1].values.count)
        })
    };
    let mut calls: Vec<_> = (0..ROLLOUTS).filter_map(rollout).collect();
    calls.sort_unstable();
    calls
}

/// With no tolerance, which is where equal versions are at the most risk.
fn assert_few_false_rollbacks(name: &str, metric: Metric, population: Population, traffic: Traffic) {
    for share in [0.1, 0.5] {
        let guard = Guard { tolerance: Some(0.0), ..Guard::on(metric.clone()) };
        let wrong = calls_until(Verdict::Worse, &guard, share, population, traffic).len();
        println!("{name}, {population:?}, at {share}: {wrong} of {ROLLOUTS} rolled back");
        assert!(wrong * 20 <= ROLLOUTS);
    }
}

fn is_outage(call: usize) -> bool {
    (300..700).contains(&call)
}

#[test]
fn equal_error_rates() {
    assert_few_false_rollbacks("2% errors", Metric::ErrorRate, Population::SingleCalls, |rng, _, _| {
        rng.happens(0.02)
    });
}

#[test]
fn an_outage_that_hits_both() {
    let traffic: Traffic = |rng, call, _| rng.happens(if is_outage(call) { 0.8 } else { 0.02 });
    assert_few_false_rollbacks("an outage", Metric::ErrorRate, Population::SingleCalls, traffic);
}

#[test]
fn equal_latencies_and_costs() {
    let slowdown: Traffic = |rng, call, _| 7.0 + 0.7 * rng.normal() + if is_outage(call) { 2.0 } else { 0.0 };
    assert_few_false_rollbacks("a slowdown", Metric::Latency, Population::SingleCalls, slowdown);
    assert_few_false_rollbacks("long-tailed costs", Metric::Cost, Population::SingleCalls, |rng, _, _| {
        rng.normal().exp()
    });
}

#[test]
fn equal_versions_with_long_conversations_and_a_retry_loop() {
    // One unit in twenty has most of the errors.
    let uneven: Traffic = |rng, _, unit| rng.happens(if unit.luck < 0.05 { 0.3 } else { 0.005 });
    assert_few_false_rollbacks("uneven errors", Metric::ErrorRate, Population::Conversations, uneven);
    assert_few_false_rollbacks("2% errors", Metric::ErrorRate, Population::RetryLoop, |rng, _, _| {
        rng.happens(0.02)
    });
}

#[test]
fn equal_versions_with_heavy_users() {
    let some_always_fail: Traffic = |rng, _, unit| rng.happens(if unit.luck < 0.03 { 1.0 } else { 0.01 });
    assert_few_false_rollbacks("3% always fail", Metric::ErrorRate, Population::HeavyUsers, some_always_fail);
    let own_speeds: Traffic = |rng, _, unit| 6.0 + 2.0 * unit.luck + 0.3 * rng.normal();
    assert_few_false_rollbacks(
        "speeds that differ by user",
        Metric::Latency,
        Population::HeavyUsers,
        own_speeds,
    );
}

#[test]
fn errors_that_rise_from_two_to_ten_percent_are_caught_soon() {
    let traffic: Traffic = |rng, _, unit| rng.happens(if unit.is_candidate { 0.1 } else { 0.02 });
    for population in [Population::SingleCalls, Population::Conversations, Population::HeavyUsers] {
        for share in [0.1, 0.5] {
            let median =
                calls_until(Verdict::Worse, &Guard::on(Metric::ErrorRate), share, population, traffic)
                    [ROLLOUTS / 2];
            println!(
                "2% to 10%, {population:?}, at {share}: caught after a median of {median} candidate calls"
            );
            assert!(median <= 200);
        }
    }
}

#[test]
fn a_candidate_is_passed_only_where_it_is_within_the_tolerance() {
    let guard = Guard { tolerance: Some(0.03), ..Guard::on(Metric::ErrorRate) };
    let at_the_limit: Traffic = |rng, _, unit| rng.happens(if unit.is_candidate { 0.05 } else { 0.02 });
    let wrong = calls_until(Verdict::NoWorse, &guard, 0.25, Population::SingleCalls, at_the_limit).len();
    let median =
        calls_until(Verdict::NoWorse, &guard, 0.25, Population::SingleCalls, |rng, _, _| rng.happens(0.02))
            [ROLLOUTS / 2];
    println!(
        "worse by just the tolerance: {wrong} of {ROLLOUTS} passed; equal: passed after a median of {median}"
    );
    assert!(wrong * 20 <= ROLLOUTS && median < 1000);
}
