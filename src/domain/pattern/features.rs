//! The hashes by which texts and patterns are looked up.

use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, u8x64};

use super::text::{GAP, literals};

const WINDOW: usize = 12;
/// How many windows are looked at together.
const BLOCK: usize = 64;

/// Hashes of about one in four of a text's windows. They are chosen by content, so every text that matches a pattern
/// has all of that pattern's features.
pub struct Features {
    pub(super) windows: Vec<u32>,
    /// Hashes of the first eight bytes and the last eight, and a feature that every text has, for patterns with no
    /// other.
    pub(super) fallbacks: [Option<u32>; 3],
}

impl Features {
    /// Features made with different seeds never match.
    pub fn of(text: &[u8], seed: u32) -> Self {
        let mix = |word: u64, more: u32| {
            let mixed = word.wrapping_mul(0x9e37_79b9_7f4a_7c15)
                ^ u64::from(more).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            (mixed >> 32) as u32
        };
        let mut windows = Vec::with_capacity(text.len() / 3);
        for literal in literals(text) {
            for start in (0..(literal.len() + 1).saturating_sub(WINDOW)).step_by(BLOCK) {
                let (rest, mut chosen) = (&literal[start..], chosen_windows(&literal[start..]));
                while chosen != 0
                    && let Some(window) =
                        rest.get(chosen.trailing_zeros() as usize..).and_then(<[u8]>::first_chunk::<WINDOW>)
                {
                    let (word, more) = (window.first_chunk().copied(), window.last_chunk().copied());
                    windows.push(
                        mix(word.map_or(0, u64::from_le_bytes), more.map_or(0, u32::from_le_bytes)) ^ seed,
                    );
                    chosen &= chosen - 1;
                }
            }
        }
        let end = |bytes: Option<&[u8; 8]>, which| {
            bytes
                .filter(|bytes| !bytes.contains(&GAP))
                .map(|bytes| mix(u64::from_le_bytes(*bytes), which) ^ seed)
        };
        Self { windows, fallbacks: [end(text.first_chunk(), 1), end(text.last_chunk(), 2), Some(seed)] }
    }

    pub fn of_all<'a>(texts: impl IntoIterator<Item = &'a [u8]>, seed: u32) -> Self {
        let mut texts = texts.into_iter();
        let mut all = Self::of(texts.next().unwrap_or_default(), seed);
        for Self { windows, fallbacks } in texts.map(|text| Self::of(text, seed)) {
            all.windows.extend(windows.into_iter().chain(fallbacks.into_iter().take(2).flatten()));
        }
        all
    }

    /// The features for which `is_known` holds, each once.
    pub(super) fn known(&self, is_known: impl Fn(&u32) -> bool) -> Vec<u32> {
        let all = self.windows.iter().chain(self.fallbacks.iter().flatten());
        let mut known = Vec::from_iter(all.copied().filter(is_known));
        known.sort_unstable();
        known.dedup();
        known
    }

    pub(super) fn contains(&self, feature: &u32) -> bool {
        self.windows.contains(feature) || self.fallbacks.contains(&Some(*feature))
    }

    pub fn is_empty(&self) -> bool {
        self.windows.is_empty() && self.fallbacks[..2] == [None; 2]
    }

    pub fn without(mut self, other: &Self) -> Self {
        let others: foldhash::HashSet<_> = other.windows.iter().collect();
        self.windows.retain(|window| !others.contains(window));
        for (fallback, theirs) in self.fallbacks.iter_mut().zip(other.fallbacks).take(2) {
            fallback.take_if(|fallback| Some(*fallback) == theirs);
        }
        self
    }
}

/// A bit for each of the first `BLOCK` windows, which is set for about one in four. A sum of a few bytes decides, since
/// that takes a few instructions for all of them, and only the chosen ones need a hash.
#[inline(always)]
fn chosen_windows(text: &[u8]) -> u64 {
    let mut padded = [0; BLOCK + WINDOW];
    let bytes = text.first_chunk().unwrap_or_else(|| {
        padded[..text.len()].copy_from_slice(text);
        &padded
    });
    dispatch!(Level::baseline(), simd => {
        let at = |offset: usize| u8x64::from_slice(simd, &bytes[offset..offset + BLOCK]);
        let sum = ((at(0) + at(3)) ^ at(5)) + ((at(8) + at(10)) ^ at(11));
        ((sum ^ (sum >> 3)) & 6).simd_eq(0).to_bitmask()
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    proptest! {
        #![proptest_config(seeded(100))]

        #[test]
        fn a_window_is_chosen_wherever_it_stands(text in prop::collection::vec(..GAP, 0..300)) {
            let one_by_one = text.windows(WINDOW).flat_map(|window| Features::of(window, 7).windows);
            prop_assert_eq!(Features::of(&text, 7).windows, Vec::from_iter(one_by_one));
        }

        #[test]
        fn about_a_quarter_are_chosen_in_any_script(
            text in "[a-z ]{1000}|[0-9]{1000}|[A-Za-z0-9+/]{1000}|[а-я ]{1000}|[一-龥]{1000}|[ก-ฮ]{1000}",
        ) {
            let share = Features::of(text.as_bytes(), 0).windows.len() as f64 / text.len() as f64;
            prop_assert!((0.17..0.33).contains(&share), "{}", share);
        }
    }
}
