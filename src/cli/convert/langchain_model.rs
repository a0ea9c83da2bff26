//! The model of a LangChain chain that was saved with its prompt.

use serde_json::Value;

use super::converted::Converted;
use super::file::{SourceFile, items, text_of};

/// The fields that say how to reach the provider, and not what to ask.
const CONNECTION: &str = "model model_name model_kwargs stream_usage streaming max_retries request_timeout timeout output_version \
    default_request_timeout openai_api_key anthropic_api_key google_api_key api_key openai_api_base anthropic_api_url \
    ls_structured_output_format";

/// `dumps` wraps an object's fields, and `save` adds a `_type` to them.
pub fn class_and_fields(object: &Value) -> (&str, &Value) {
    match items(&object["id"]).last() {
        Some(class) if object["lc"] == 1 => (text_of(class), &object["kwargs"]),
        _ => (object["_type"].as_str().unwrap_or("prompt"), object),
    }
}

/// `step` is a step of the chain after its prompt.
pub fn read(file: &SourceFile, step: &Value, prompt: &mut Converted) {
    let (class, fields) = class_and_fields(step);
    if class.ends_with("Binding") {
        read(file, &fields["bound"], prompt);
        prompt.add_parameters(file, &fields["kwargs"], CONNECTION);
    } else if let Some(model) = [&fields["model"], &fields["model_name"], &fields["deployment_name"]]
        .into_iter()
        .find(|name| name.is_string())
    {
        prompt.set_model(file, model);
        prompt.add_parameters(file, fields, CONNECTION);
        prompt.add_parameters(file, &fields["model_kwargs"], "");
    } else if class != "StrOutputParser" {
        file.warn(class, &format!("The step {class} is left out"));
    }
}
