//! The price list. It matches models by pattern and works in floats, which takes longer than all the rest of a
//! call. So a model's rates are read off once a minute, and used wherever they are known to give the same cost.

use std::hash::BuildHasher;
use std::time::{Duration, UNIX_EPOCH};

use dashmap::DashMap;
use foldhash::fast::RandomState;
use genai_prices::{Calculator, PriceRequest, UsageKey};

use super::by_price;
use crate::config::{Price, Rate};
use crate::time::Time;
use crate::wire::usage::Usage;

/// Clients choose model names, so only so many are remembered.
const MAX_MODELS: usize = 2000;
/// The list's prices change at whole minutes, if at all.
const MINUTE_MS: i64 = 60_000;
/// Below any tier.
const PROBE_TOKENS: u32 = 1000;

pub struct List {
    /// None for the one that is built in.
    from_file: Option<Calculator>,
    /// By a hash of the listing.
    known: DashMap<u64, Known, RandomState>,
}

#[derive(Clone, Copy, Hash)]
pub struct Listing<'a> {
    pub provider: Option<&'static str>,
    pub model: &'a str,
    pub service_tier: Option<&'a str>,
}

/// What a call is charged for.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub usage: Usage,
    pub written_for_an_hour: u32,
    pub web_searches: u32,
}

#[derive(Clone)]
struct Known {
    minute: i64,
    is_listed: bool,
    /// None where the cost is more than a rate for each class of token.
    rates: Option<Price>,
    /// The largest input that they have been right for. A higher tier may start above it.
    checked_up_to: u32,
}

impl List {
    pub fn new(from_file: Option<Calculator>) -> Self {
        Self { from_file, known: DashMap::default() }
    }

    /// The built-in list is decoded when a call first needs it. That takes tens of milliseconds and 18 MiB, which a
    /// gateway with prices of its own never spends.
    fn calculator(&self) -> &Calculator {
        self.from_file.as_ref().unwrap_or_else(|| Calculator::bundled())
    }

    /// In billionths of a dollar.
    pub fn cost(&self, listing: Listing<'_>, counts: Counts, at: Time) -> Option<i64> {
        let (key, minute) = (self.known.hasher().hash_one(listing), at.0 / MINUTE_MS);
        let known = self.known.get(&key).map(|known| known.clone());
        // A long call's minute is past, and does not push out the present one.
        let mut known = match known {
            Some(known) if known.minute == minute => known,
            Some(known) if known.minute > minute => return self.calculate(listing, counts, at),
            _ => self.remember(key, self.read_rates(listing, at)),
        };
        let by_rates =
            known.rates.as_ref().and_then(|rates| by_price(rates, counts.usage, counts.written_for_an_hour));
        if !known.is_listed
            || by_rates.is_some() && counts.web_searches == 0 && counts.usage.input <= known.checked_up_to
        {
            return by_rates;
        }
        let cost = self.calculate(listing, counts, at);
        if cost == by_rates && counts.usage.input > known.checked_up_to {
            known.checked_up_to = counts.usage.input;
            self.remember(key, known);
        }
        cost
    }

    fn remember(&self, key: u64, known: Known) -> Known {
        if self.known.len() >= MAX_MODELS {
            self.known.clear();
        }
        self.known.insert(key, known.clone());
        known
    }

    fn read_rates(&self, listing: Listing<'_>, at: Time) -> Known {
        let counts = |[input, cached_input, cache_write, written_for_an_hour, output, reasoning]: [u32;
                          6]| Counts {
            usage: Usage { input, output, cached_input, cache_write, reasoning },
            written_for_an_hour,
            web_searches: 0,
        };
        // At this many tokens, billionths of a dollar are a rate's own unit.
        let rate = |classes: [u32; 6]| {
            self.calculate(listing, counts(classes.map(|class| class * PROBE_TOKENS)), at)
                .and_then(|cost| cost.try_into().ok())
                .map(Rate)
        };
        let input = rate([1, 0, 0, 0, 0, 0]);
        let rates = input.map(|input| Price {
            input,
            cached_input: rate([1, 1, 0, 0, 0, 0]),
            cache_write: rate([1, 0, 1, 0, 0, 0]),
            cache_write_1h: rate([1, 0, 1, 1, 0, 0]),
            output: rate([0, 0, 0, 0, 1, 0]),
        });
        let mixed = counts([PROBE_TOKENS, 110, 330, 70, 1300, 170]);
        let is_right = |rates: &Price| {
            by_price(rates, mixed.usage, mixed.written_for_an_hour) == self.calculate(listing, mixed, at)
        };
        Known {
            minute: at.0 / MINUTE_MS,
            is_listed: input.is_some(),
            rates: rates.filter(is_right),
            checked_up_to: PROBE_TOKENS,
        }
    }

    fn calculate(
        &self,
        listing: Listing<'_>,
        Counts { usage, written_for_an_hour, web_searches }: Counts,
        at: Time,
    ) -> Option<i64> {
        let cached = usage.cached_input.min(usage.input);
        let written = usage.cache_write.min(usage.input - cached);
        let counts = [
            (UsageKey::INPUT_TOKENS, usage.input),
            (UsageKey::CACHE_READ_TOKENS, cached),
            (UsageKey::CACHE_WRITE_TOKENS, written),
            (UsageKey::CACHE_WRITE_1H_TOKENS, written_for_an_hour.min(written)),
            (UsageKey::OUTPUT_TOKENS, usage.output),
            (UsageKey::OUTPUT_REASONING_TOKENS, usage.reasoning.min(usage.output)),
            (UsageKey::WEB_SEARCHES, web_searches),
        ];
        let counts = counts
            .into_iter()
            .filter(|(_, count)| *count > 0)
            .map(|(key, count)| (key, f64::from(count)))
            .collect();
        let mut request = PriceRequest::new(listing.model, &counts)
            .with_timestamp(UNIX_EPOCH + Duration::from_millis(at.0.unsigned_abs()));
        request.provider_id = listing.provider;
        request.price_context.extend(listing.service_tier.map(|tier| ("service_tier", tier)));
        super::billionths(self.calculator().calculate(&request).ok()?.total_price)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    const MODELS: &[&str] = &[
        "gpt-4o",
        "o3",
        "claude-sonnet-4-5",
        "gemini-2.5-pro",
        "deepseek-chat",
        "sonar",
        "text-embedding-3-small",
        "unknown",
    ];

    proptest! {
        #![proptest_config(seeded(60))]

        #[test]
        fn remembered_rates_give_what_the_list_does(
            model in prop::sample::select(MODELS),
            calls in prop::collection::vec((0..400_000u32, 0..9000u32, 1..5u32, 0..2u32, 0..3i64), 1..12),
        ) {
            let (list, listing) = (List::new(None), Listing { provider: None, model, service_tier: None });
            for (input, output, share, web_searches, hours) in calls {
                let usage = Usage { input, output, cached_input: input / share / 2, cache_write: input / 4, reasoning: output / share };
                let (counts, at) = (Counts { usage, written_for_an_hour: input / 8, web_searches }, Time(1_797_000_000_000 + hours * 8 * 3_600_000));
                let (quick, slow) = (list.cost(listing, counts, at), list.calculate(listing, counts, at));
                prop_assert!(quick.is_some() == slow.is_some() && quick.unwrap_or(0).abs_diff(slow.unwrap_or(0)) <= 1, "{quick:?} {slow:?}");
            }
        }
    }
}
