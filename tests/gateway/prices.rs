//! Where a call's price comes from.

use crate::support::*;

const PRICE_FILE: &str = r#"[{"id": "openai", "name": "OpenAI", "api_pattern": "none", "models": [
    {"id": "new-model", "match": {"equals": "new-model"}, "prices": {"input_mtok": 3, "output_mtok": 7}}]}]"#;

async fn cost(gateway: &Gateway, provider: &Provider, path: &str, model: &str, reply: Value) -> Value {
    provider.answer(Answer::json(200, reply.to_string()));
    gateway.record(&gateway.post(path, json!({"model": model})).await.expect(200)).await["cost"].take()
}

#[tokio::test]
async fn each_token_is_charged_once_at_the_price_that_applies() {
    let provider = Provider::start().await;
    let tables = ["openai", "anthropic", "azure", "openrouter", "ollama", "other"]
        .map(|name| format!("providers.{name}.base_url = '{}'\n", provider.url));
    let config = format!(
        "default_provider = 'openai'\n{}prices.'other/gpt-4o' = {{ input = 1, output = 1 }}",
        tables.concat()
    );
    let gateway = Gateway::new(config).start().await;
    let plain = json!({"usage": {"prompt_tokens": 1000, "completion_tokens": 100, "cost": 0.5}});
    let detailed = json!({"usage": {"prompt_tokens": 1000, "completion_tokens": 100, "prompt_tokens_details": {"cached_tokens": 400}, "completion_tokens_details": {"reasoning_tokens": 90}}});
    let written = json!({"content": [], "usage": {"input_tokens": 6, "cache_creation_input_tokens": 159_217, "output_tokens": 2745}});
    let mut for_an_hour = written.clone();
    for_an_hour["usage"]["cache_creation"] = json!({"ephemeral_1h_input_tokens": 159_217});
    let mut deployed = plain.clone();
    deployed["model"] = "gpt-4o-2024-08-06".into();
    let own_key = json!({"usage": {"prompt_tokens": 1, "cost": 0.25, "is_byok": true, "cost_details": {"upstream_inference_cost": 0.5}}});
    let large = json!({"data": "x".repeat(2 << 20), "model": "text-embedding-3-small", "usage": {"prompt_tokens": 1_000_000}});
    for (path, model, reply, expected) in [
        (CHAT, "gpt-4o", &plain, json!(0.0035)),
        (CHAT, "gpt-4o", &detailed, json!(0.003)),
        ("/v1/messages", "anthropic/claude-opus-4-5", &written, json!(1.06376125)),
        (CHAT, "anthropic/claude-opus-4-5", &written, json!(1.06376125)),
        (CHAT, "anthropic/claude-opus-4-5", &for_an_hour, json!(1.660825)),
        (CHAT, "azure/my-deployment", &deployed, json!(0.0035)),
        (CHAT, "openrouter/openai/gpt-4o", &plain, json!(0.5)),
        (CHAT, "openrouter/openai/gpt-4o", &own_key, json!(0.75)),
        ("/v1/embeddings", "azure/search", &large, json!(0.02)),
        (CHAT, "other/gpt-4o", &plain, json!(0.0011)),
        (CHAT, "ollama/gpt-4o", &plain, Value::Null),
        (CHAT, "new-model", &plain, Value::Null),
    ] {
        assert_eq!(cost(&gateway, &provider, path, model, reply.clone()).await, expected, "{model} {reply}");
    }
}

#[tokio::test]
async fn a_price_file_stands_in_for_the_built_in_list() {
    let provider = Provider::start().await;
    let mut gateway =
        Gateway::new(format!("price_file = 'prices.json'\nproviders.openai.base_url = '{}'", provider.url));
    gateway.write("prices.json", "{}");
    assert!(gateway.refusal().await.contains("cannot use the price file"));
    gateway.write("prices.json", format!("\u{feff}{PRICE_FILE}"));
    let (gateway, reply) =
        (gateway.start().await, json!({"usage": {"prompt_tokens": 1000, "completion_tokens": 100}}));
    assert_eq!(cost(&gateway, &provider, CHAT, "new-model", reply).await, 0.0037);
}
