//! What each model accepts. The rows are in `config/capabilities.toml`, and the config file can add more.

use std::sync::LazyLock;

use serde::Deserialize;

use crate::util::glob::Glob;

static BUILT_IN: LazyLock<Vec<Capabilities>> = LazyLock::new(|| {
    #[derive(Deserialize)]
    struct File {
        capabilities: Vec<Capabilities>,
    }
    let file = toml::from_str::<File>(include_str!("../../config/capabilities.toml"));
    file.map(|file| file.capabilities).unwrap_or_default()
});

/// One row, or all the rows for a model together. None means that nothing is known, so the request is left as it is.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Capabilities {
    /// Globs. Each is tried on the model's name, and on that name without its host's prefix or its date, and with
    /// dashes for dots.
    models: Vec<Glob>,
    /// Whether it takes `temperature`, `top_p` and the like: `any`, `one` of the two, `until_reasoning` is turned on,
    /// only `without_reasoning`, or `none`.
    pub sampling: Option<Sampling>,
    /// Which of `none`, `minimal`, `low`, `medium`, `high`, `xhigh` and `max` it takes.
    pub efforts: Option<Vec<Effort>>,
    /// For Claude: `none`, `budget`, `adaptive` or `either`.
    pub thinking: Option<Thinking>,
    /// For Claude: thinking is off by `default`, or with the type `disabled` or `between_tools`. Without this, it
    /// cannot be turned off.
    pub thinking_off: Option<ThinkingOff>,
    /// Whether a request can force a tool.
    pub forced_tool: Option<bool>,
    /// For Claude: whether it continues its own message.
    pub prefill: Option<bool>,
    /// Whether it takes a system message after the first turn.
    pub late_system: Option<bool>,
    /// For Claude: whether it enforces a schema.
    pub structured_output: Option<bool>,
    /// Whether it takes stop sequences.
    pub stop: Option<bool>,
    /// `max_tokens` or `max_completion_tokens`.
    pub token_limit: Option<TokenLimit>,
    /// A higher limit is lowered to this.
    pub max_output_tokens: Option<u64>,
    /// The tiers that it has.
    pub service_tiers: Option<Vec<String>>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Sampling {
    Any,
    /// `temperature` or `top_p`.
    One,
    /// Unless the request turns reasoning on.
    UntilReasoning,
    /// Only if the request turns reasoning off.
    WithoutReasoning,
    None,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Effort {
    None,
    Minimal,
    Low,
    Medium,
    High,
    XHigh,
    Max,
}

/// The kinds of `thinking` that a Claude model takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Thinking {
    None,
    Budget,
    Adaptive,
    Either,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ThinkingOff {
    /// It is off unless the request turns it on.
    Default,
    Disabled,
    BetweenTools,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TokenLimit {
    MaxTokens,
    MaxCompletionTokens,
}

impl Capabilities {
    /// `configured` are the config file's rows.
    pub fn of(model: &str, configured: &[Self]) -> Self {
        let (name, mut all) = (base_name(model), Self::default());
        let matches = |row: &&Self| row.models.iter().any(|glob| glob.matches(&name));
        let configured_rows =
            configured.iter().filter(|row| matches(row) || Glob::any_matches(&row.models, model));
        for row in configured_rows.rev().chain(BUILT_IN.iter().rev().filter(matches)) {
            macro_rules! fill {
                ($($field:ident),+) => { $(all.$field = all.$field.or_else(|| row.$field.clone());)+ };
            }
            fill!(sampling, efforts, thinking, thinking_off, forced_tool, prefill, late_system);
            fill!(structured_output, stop, token_limit, max_output_tokens, service_tiers);
        }
        all
    }
}

impl Effort {
    const ALL: [Self; 7] =
        [Self::None, Self::Minimal, Self::Low, Self::Medium, Self::High, Self::XHigh, Self::Max];

    pub fn name(self) -> &'static str {
        ["none", "minimal", "low", "medium", "high", "xhigh", "max"][self as usize]
    }

    pub fn parse(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|effort| effort.name() == name)
    }

    /// Between two that are equally near, the cheaper one that still reasons.
    pub fn nearest(self, accepted: &[Self]) -> Option<Self> {
        let distance =
            |other: &Self| ((self as usize).abs_diff(*other as usize), *other == Self::None, *other);
        accepted.iter().copied().min_by_key(distance)
    }

    /// The thinking budget that stands for it, in tokens.
    pub fn budget(self) -> u64 {
        match self {
            Self::None | Self::Minimal | Self::Low => 1024,
            Self::Medium => 4096,
            Self::High | Self::XHigh | Self::Max => 16_384,
        }
    }

    pub fn of_budget(tokens: u64) -> Self {
        [Self::High, Self::Medium].into_iter().find(|effort| tokens >= effort.budget()).unwrap_or(Self::Low)
    }
}

/// The name without its host's prefix or its date, and with dashes for dots: `claude-opus-4-7` for
/// `us.anthropic.claude-opus-4.7-20260101-v1:0`.
fn base_name(model: &str) -> String {
    let name = model.rsplit('/').next().unwrap_or_default().to_ascii_lowercase();
    let name = name.strip_prefix("ft:").unwrap_or(&name);
    let start = ["claude-", "gpt-"].into_iter().find_map(|family| name.find(&format!(".{family}")));
    let name = name[start.map_or(0, |dot| dot + 1)..].split(['@', ':', '[']).next().unwrap_or_default();
    let is_date = |word: &str| word.len() >= 4 && word.starts_with("20");
    let words = name.split(['-', '.']).take_while(|word| !(is_date(word) || ["latest", "v1"].contains(word)));
    Vec::from_iter(words).join("-")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_model_is_found_under_any_hosts_name() {
        for (model, expected) in [
            ("claude-haiku-4-5-20251001", Some(Sampling::One)),
            ("claude-3-5-sonnet-latest", Some(Sampling::One)),
            ("claude-sonnet-4-20250514", Some(Sampling::One)),
            ("claude-opus-4@20250514", Some(Sampling::One)),
            ("anthropic/claude-sonnet-4.6", Some(Sampling::One)),
            ("us.anthropic.claude-opus-5-v1:0", Some(Sampling::None)),
            ("claude-opus-9", Some(Sampling::None)),
            ("gpt-5-2025-08-07", Some(Sampling::None)),
            ("openai/gpt-5.2", Some(Sampling::UntilReasoning)),
            ("other-4-7", None),
        ] {
            assert_eq!(Capabilities::of(model, &[]).sampling, expected, "{model}");
        }
    }
}
