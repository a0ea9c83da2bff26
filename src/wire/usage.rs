//! Token counts, from any provider's `usage` object.

use serde::{Deserialize, Serialize};

use super::json::Raw;
use super::units::{Counts, Unit};

/// `input` includes the cached and cache-write tokens, and `output` the reasoning ones.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub input: u32,
    pub output: u32,
    pub cached_input: u32,
    pub cache_write: u32,
    pub reasoning: u32,
}

impl Usage {
    pub fn plus(self, other: Self) -> Self {
        Self {
            input: self.input.saturating_add(other.input),
            output: self.output.saturating_add(other.output),
            cached_input: self.cached_input.saturating_add(other.cached_input),
            cache_write: self.cache_write.saturating_add(other.cache_write),
            reasoning: self.reasoning.saturating_add(other.reasoning),
        }
    }
}

/// A rough count for text that the provider did not count.
pub fn estimate_tokens(text_bytes: usize) -> u32 {
    u32::try_from(text_bytes.div_ceil(4)).unwrap_or(u32::MAX)
}

/// The counts that a provider has reported so far. A stream's counts are running totals, so the latest of each wins.
#[derive(Debug, Clone, Copy, Default)]
pub struct ReportedUsage {
    prompt: Option<u32>,
    input: Option<u32>,
    output: Option<u32>,
    total: Option<u32>,
    pub(super) reasoning: Option<u32>,
    /// OpenAI's cache counts are part of its input count.
    cache_read_included: Option<u32>,
    cache_write_included: Option<u32>,
    /// Anthropic's cache counts are in addition to its input count.
    pub(super) cache_read_extra: Option<u32>,
    pub(super) cache_write_extra: Option<u32>,
    /// The parts of those totals that have their own prices, and the units that are not tokens.
    pub details: Counts,
    has_output_text: bool,
}

impl ReportedUsage {
    pub fn update(&mut self, usage: Raw<'_>) {
        usage.each_member(|member| self.update_member(&member.name, member.value));
    }

    pub(super) fn update_member(&mut self, name: &str, value: Raw<'_>) {
        let slot = match name {
            "prompt_tokens" => &mut self.prompt,
            "input_tokens" => &mut self.input,
            "completion_tokens" | "output_tokens" => &mut self.output,
            "total_tokens" => &mut self.total,
            "reasoning_tokens" | "thinking_tokens" => &mut self.reasoning,
            "cached_tokens" | "prompt_cache_hit_tokens" | "num_cached_tokens" => {
                &mut self.cache_read_included
            }
            "cache_write_tokens" => &mut self.cache_write_included,
            "cache_read_input_tokens" => &mut self.cache_read_extra,
            "cache_creation_input_tokens" => &mut self.cache_write_extra,
            "seconds" | "prompt_audio_seconds" => return self.set_duration(value),
            "cache_creation"
            | "server_tool_use"
            | "cached_tokens_details"
            | "prompt_tokens_details"
            | "input_tokens_details"
            | "input_token_details" => return self.update_input_details(value),
            "completion_tokens_details" | "output_tokens_details" => {
                return self.update_output_details(value);
            }
            _ => return,
        };
        *slot = count(value).or(*slot);
    }

    /// Gemini counts its thinking and its tools' input apart from the output and the prompt.
    pub(super) fn update_from_gemini(&mut self, usage: Raw<'_>) {
        let get = |name| usage.get(name).and_then(count);
        let sum = |main: Option<u32>, more: Option<u32>| {
            main.or(more).map(|_| main.unwrap_or(0).saturating_add(more.unwrap_or(0)))
        };
        self.prompt = sum(get("promptTokenCount"), get("toolUsePromptTokenCount")).or(self.prompt);
        self.output = sum(get("candidatesTokenCount"), get("thoughtsTokenCount")).or(self.output);
        self.reasoning = get("thoughtsTokenCount").or(self.reasoning);
        self.cache_read_included = get("cachedContentTokenCount").or(self.cache_read_included);
        for (list, modality, unit) in [
            ("promptTokensDetails", "AUDIO", Unit::AudioInput),
            ("cacheTokensDetails", "AUDIO", Unit::AudioCacheRead),
            ("candidatesTokensDetails", "AUDIO", Unit::AudioOutput),
            ("candidatesTokensDetails", "IMAGE", Unit::ImageOutput),
        ] {
            let Some(list) = usage.get(list) else { continue };
            list.each_item(|detail| {
                if detail.get("modality").is_some_and(|found| found.is_str(modality)) {
                    self.set_detail(unit, detail.get("tokenCount").and_then(count));
                }
            });
        }
    }

    fn update_input_details(&mut self, details: Raw<'_>) {
        details.each_member(|member| {
            let count = count(member.value);
            let unit = match &*member.name {
                "cached_tokens" => return self.cache_read_included = count.or(self.cache_read_included),
                "cache_write_tokens" => {
                    return self.cache_write_included = count.or(self.cache_write_included);
                }
                "cache_write_tokens_details" => return self.update_input_details(member.value),
                "cached_tokens_details" => {
                    for (name, unit) in
                        [("audio_tokens", Unit::AudioCacheRead), ("image_tokens", Unit::ImageCacheRead)]
                    {
                        self.set_detail(unit, member.value.get(name).and_then(self::count));
                    }
                    return;
                }
                "audio_tokens" => Unit::AudioInput,
                "image_tokens" => Unit::ImageInput,
                "video_tokens" => Unit::VideoInput,
                "cached_image_tokens" => Unit::ImageCacheRead,
                "ephemeral_1h_input_tokens" => Unit::CacheWrite1h,
                "ttl_12h_tokens" => Unit::CacheWrite12h,
                "web_search_requests" => Unit::WebSearches,
                _ => return,
            };
            self.set_detail(unit, count);
        });
    }

    fn update_output_details(&mut self, details: Raw<'_>) {
        details.each_member(|member| match (&*member.name, count(member.value)) {
            ("reasoning_tokens" | "thinking_tokens", count) => self.reasoning = count.or(self.reasoning),
            ("audio_tokens", count) => self.set_detail(Unit::AudioOutput, count),
            ("image_tokens", count) => self.set_detail(Unit::ImageOutput, count),
            ("text_tokens", count) => self.has_output_text = count.is_some(),
            _ => {}
        });
    }

    fn set_detail(&mut self, unit: Unit, count: Option<u32>) {
        self.details[unit] = count.unwrap_or(self.details[unit]);
    }

    pub fn set_duration(&mut self, seconds: Raw<'_>) {
        let milliseconds = seconds.as_number().map(|seconds| (seconds * 1e3).round() as u32);
        self.set_detail(Unit::AudioMilliseconds, milliseconds);
    }

    /// Divides `usage` among the units, so that each token is in exactly one. `medium` is the kind of output that
    /// the model makes, which applies if the provider did not say.
    pub fn counts(&self, usage: Usage, medium: Unit) -> Counts {
        let take = |total: &mut u32, part: u32| {
            let part = part.min(*total);
            *total -= part;
            part
        };
        let (reported, mut counts) = (&self.details, self.details);
        let (mut input, mut output) = (usage.input, usage.output);
        let mut cached = take(&mut input, usage.cached_input);
        let mut written = take(&mut input, usage.cache_write);
        for (unit, cached_unit) in
            [(Unit::AudioInput, Unit::AudioCacheRead), (Unit::ImageInput, Unit::ImageCacheRead)]
        {
            // What does not fit in the uncached input must have been cached.
            counts[cached_unit] =
                take(&mut cached, reported[cached_unit].max(reported[unit].saturating_sub(input)));
            counts[unit] = take(&mut input, reported[unit].saturating_sub(counts[cached_unit]));
        }
        counts[Unit::VideoInput] = take(&mut input, reported[Unit::VideoInput]);
        for unit in [Unit::CacheWrite1h, Unit::CacheWrite12h] {
            counts[unit] = take(&mut written, reported[unit]);
        }
        for unit in [Unit::AudioOutput, Unit::ImageOutput] {
            counts[unit] = take(&mut output, reported[unit]);
        }
        counts[Unit::Reasoning] = take(&mut output, usage.reasoning);
        counts[if self.has_output_text { Unit::TextOutput } else { medium }] += output;
        (counts[Unit::TextInput], counts[Unit::TextCacheRead], counts[Unit::ShortCacheWrite]) =
            (input, cached, written);
        counts
    }

    pub fn usage(&self) -> Option<Usage> {
        self.prompt.or(self.input).or(self.output).or(self.total)?;
        let extra = self.cache_read_extra.unwrap_or(0).saturating_add(self.cache_write_extra.unwrap_or(0));
        let stated_output = self.output.unwrap_or(0);
        let input = self
            .prompt
            .or(self.input.map(|input| input.saturating_add(extra)))
            .unwrap_or_else(|| self.total.unwrap_or(0).saturating_sub(stated_output));
        // Gemini's compatible endpoint counts thinking in the total and nowhere else.
        let unlisted = self.total.unwrap_or(0).saturating_sub(input).saturating_sub(stated_output);
        Some(Usage {
            input,
            output: stated_output + unlisted,
            cached_input: self.cache_read_included.or(self.cache_read_extra).unwrap_or(0),
            cache_write: self.cache_write_included.or(self.cache_write_extra).unwrap_or(0),
            reasoning: self.reasoning.unwrap_or(0).max(if self.output.is_some() { unlisted } else { 0 }),
        })
    }
}

/// Some servers write counts as `12.0`.
pub(super) fn count(value: Raw<'_>) -> Option<u32> {
    value.text.strip_suffix(".0").unwrap_or(value.text).parse().ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;
    use crate::wire::json::Reader;

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn each_token_is_in_one_unit_whatever_the_provider_reports(numbers in prop::array::uniform16(0..50u32)) {
            let [input, output, cached_input, cache_write, reasoning, details @ ..] = numbers;
            let mut reported = ReportedUsage::default();
            let tokens = Vec::from_iter(Unit::COUNTED.into_iter().filter(|unit| unit.is_token()));
            tokens.iter().skip(1).chain(&tokens).zip(details).for_each(|(unit, count)| reported.details[*unit] = count);
            reported.details[Unit::TextOutput] = 0;
            reported.details[Unit::AudioOutput] = details[0];
            let counts = reported.counts(Usage { input, output, cached_input, cache_write, reasoning }, Unit::ImageOutput);
            prop_assert_eq!(tokens.iter().map(|unit| counts[*unit]).sum::<u32>(), input + output);
        }
    }

    fn counted(updates: &[&str]) -> Option<[u32; 5]> {
        let mut reported = ReportedUsage::default();
        updates.iter().for_each(|update| reported.update(Reader::document(update).unwrap()));
        reported
            .usage()
            .map(|usage| [usage.input, usage.output, usage.cached_input, usage.cache_write, usage.reasoning])
    }

    #[test]
    fn every_provider_is_counted_the_same_way() {
        for (updates, expected) in [
            (
                &[
                    r#"{"prompt_tokens":100,"completion_tokens":50,"total_tokens":150,"prompt_tokens_details":{"cached_tokens":60,"cache_write_tokens":10},"completion_tokens_details":{"reasoning_tokens":30}}"#,
                ][..],
                Some([100, 50, 60, 10, 30]),
            ),
            (
                &[
                    r#"{"input_tokens":100,"output_tokens":50,"input_tokens_details":{"cached_tokens":60},"output_tokens_details":{"reasoning_tokens":30}}"#,
                ],
                Some([100, 50, 60, 0, 30]),
            ),
            (
                &[
                    r#"{"input_tokens":6,"cache_read_input_tokens":20,"cache_creation_input_tokens":100,"output_tokens":7}"#,
                ],
                Some([126, 7, 20, 100, 0]),
            ),
            (
                &[
                    r#"{"input_tokens":900,"cache_read_input_tokens":5,"output_tokens":1}"#,
                    r#"{"input_tokens":40,"cache_read_input_tokens":null,"output_tokens":9}"#,
                ],
                Some([45, 9, 5, 0, 0]),
            ),
            (
                &[r#"{"prompt_tokens":35,"completion_tokens":10,"total_tokens":135}"#],
                Some([35, 100, 0, 0, 90]),
            ),
            (
                &[
                    r#"{"prompt_tokens":80,"completion_tokens":2,"prompt_cache_hit_tokens":64,"prompt_tokens_details":{"cached_tokens":64}}"#,
                ],
                Some([80, 2, 64, 0, 0]),
            ),
            (&[r#"{"prompt_tokens":8.0,"total_tokens":8}"#], Some([8, 0, 0, 0, 0])),
            (
                &[
                    r#"{"type":"duration","seconds":4}"#,
                    "null",
                    r#"{"prompt_tokens":-1,"completion_tokens":"many"}"#,
                ],
                None,
            ),
        ] {
            assert_eq!(counted(updates), expected, "{updates:?}");
        }
    }
}
