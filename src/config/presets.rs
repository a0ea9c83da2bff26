//! Presets for well-known providers, so that the config needs only a name.

use serde::Deserialize;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Preset {
    OpenAi,
    Azure,
    Anthropic,
    Bedrock,
    DeepSeek,
    Gemini,
    Groq,
    Mistral,
    Ollama,
    OpenRouter,
    Vllm,
}

pub struct PresetInfo {
    pub preset: Preset,
    pub name: &'static str,
    /// `{region}` is replaced with the provider's region. Empty if each account has its own URL.
    pub base_url: &'static str,
    /// Empty for a local server.
    pub key_env: &'static str,
    /// The provider's name in the price list. Empty if it has no list prices.
    pub price_list: &'static str,
}

const fn info(preset: Preset, [name, base_url, key_env, price_list]: [&'static str; 4]) -> PresetInfo {
    PresetInfo { preset, name, base_url, key_env, price_list }
}

/// In the order of `Preset`.
#[rustfmt::skip]
pub const PRESETS: &[PresetInfo] = &[
    info(Preset::OpenAi, ["openai", "https://api.openai.com/v1", "OPENAI_API_KEY", "openai"]),
    info(Preset::Azure, ["azure", "", "AZURE_OPENAI_API_KEY", "azure"]),
    info(Preset::Anthropic, ["anthropic", "https://api.anthropic.com/v1", "ANTHROPIC_API_KEY", "anthropic"]),
    info(Preset::Bedrock, ["bedrock", "https://bedrock-runtime.{region}.amazonaws.com/openai/v1", "AWS_BEARER_TOKEN_BEDROCK", "aws"]),
    info(Preset::DeepSeek, ["deepseek", "https://api.deepseek.com/v1", "DEEPSEEK_API_KEY", "deepseek"]),
    info(Preset::Gemini, ["gemini", "https://generativelanguage.googleapis.com/v1beta/openai", "GEMINI_API_KEY", "google"]),
    info(Preset::Groq, ["groq", "https://api.groq.com/openai/v1", "GROQ_API_KEY", "groq"]),
    info(Preset::Mistral, ["mistral", "https://api.mistral.ai/v1", "MISTRAL_API_KEY", "mistral"]),
    info(Preset::Ollama, ["ollama", "http://127.0.0.1:11434/v1", "", ""]),
    info(Preset::OpenRouter, ["openrouter", "https://openrouter.ai/api/v1", "OPENROUTER_API_KEY", "openrouter"]),
    info(Preset::Vllm, ["vllm", "http://127.0.0.1:8000/v1", "", ""]),
];

impl Preset {
    pub fn info(self) -> &'static PresetInfo {
        &PRESETS[self as usize]
    }

    /// None if it serves what its kind does.
    pub fn endpoints(self) -> Option<&'static [Endpoint]> {
        match self {
            Self::Gemini | Self::Mistral => Some(&[Endpoint::Chat]),
            _ => None,
        }
    }

    /// Whether `model`, which starts with the preset's name and a slash, is the vendor's own name for a model.
    pub fn is_own_model(self, model: &str) -> bool {
        match (self, model.split_once('/')) {
            // Its routers, and the models that it offers under a cover name.
            (Self::OpenRouter, Some(("openrouter", name))) if !name.contains('/') => {
                let first_word = name.split(['-', ':']).next().unwrap_or_default();
                ["auto", "free", "fusion", "pareto", "bodybuilder"].contains(&first_word)
                    || name.ends_with("-alpha")
            }
            (Self::Groq, Some(("groq", name))) => {
                name.starts_with("compound") && !name.starts_with("compound-beta")
            }
            _ => false,
        }
    }

    pub fn kind(self) -> ProviderKind {
        match self {
            Self::Azure => ProviderKind::Azure,
            Self::Anthropic => ProviderKind::Anthropic,
            _ => ProviderKind::OpenAi,
        }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProviderKind {
    #[default]
    OpenAi,
    Azure,
    Anthropic,
}

/// An API that a provider may serve itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Endpoint {
    Chat,
    Responses,
    Messages,
}
