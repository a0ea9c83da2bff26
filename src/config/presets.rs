//! What is known of each provider, so that its name is all that the config needs.

use serde::Deserialize;

use super::ProviderKind;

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

pub struct Facts {
    pub preset: Preset,
    pub name: &'static str,
    /// `{region}` stands for the provider's. Empty where each account has its own.
    pub base_url: &'static str,
    /// Empty for a local server.
    pub key_env: &'static str,
    /// Its name in the price list. Empty where calls have no list price.
    pub price_list: &'static str,
}

const fn facts(preset: Preset, [name, base_url, key_env, price_list]: [&'static str; 4]) -> Facts {
    Facts { preset, name, base_url, key_env, price_list }
}

/// In the order of `Preset`.
#[rustfmt::skip]
pub const PRESETS: &[Facts] = &[
    facts(Preset::OpenAi, ["openai", "https://api.openai.com/v1", "OPENAI_API_KEY", "openai"]),
    facts(Preset::Azure, ["azure", "", "AZURE_OPENAI_API_KEY", "azure"]),
    facts(Preset::Anthropic, ["anthropic", "https://api.anthropic.com/v1", "ANTHROPIC_API_KEY", "anthropic"]),
    facts(Preset::Bedrock, ["bedrock", "https://bedrock-runtime.{region}.amazonaws.com/openai/v1", "AWS_BEARER_TOKEN_BEDROCK", "aws"]),
    facts(Preset::DeepSeek, ["deepseek", "https://api.deepseek.com/v1", "DEEPSEEK_API_KEY", "deepseek"]),
    facts(Preset::Gemini, ["gemini", "https://generativelanguage.googleapis.com/v1beta/openai", "GEMINI_API_KEY", "google"]),
    facts(Preset::Groq, ["groq", "https://api.groq.com/openai/v1", "GROQ_API_KEY", "groq"]),
    facts(Preset::Mistral, ["mistral", "https://api.mistral.ai/v1", "MISTRAL_API_KEY", "mistral"]),
    facts(Preset::Ollama, ["ollama", "http://127.0.0.1:11434/v1", "", ""]),
    facts(Preset::OpenRouter, ["openrouter", "https://openrouter.ai/api/v1", "OPENROUTER_API_KEY", "openrouter"]),
    facts(Preset::Vllm, ["vllm", "http://127.0.0.1:8000/v1", "", ""]),
];

impl Preset {
    pub fn facts(self) -> &'static Facts {
        &PRESETS[self as usize]
    }

    pub fn kind(self) -> ProviderKind {
        match self {
            Self::Azure => ProviderKind::Azure,
            Self::Anthropic => ProviderKind::Anthropic,
            _ => ProviderKind::OpenAi,
        }
    }
}
