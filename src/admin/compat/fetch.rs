//! A version with its references resolved, for an SDK that fills in the variables itself.

use serde_json::{Map, Value, json};

use super::request::{CompatRequest, decoded};
use crate::domain::prompt::{Resolver, SelectedVersion, Selector};
use crate::proxy::EndUser;
use crate::util::error::{Error, Result};
use crate::wire::defaults::snake_case;

pub struct Fetched {
    pub selected: SelectedVersion,
    pub content: Value,
    pub variables: Vec<String>,
}

impl CompatRequest {
    /// `key` is still percent-encoded.
    pub(super) fn fetch(&self, key: &str, selector: &Selector) -> Result<Fetched> {
        let (registry, end_user) = (&self.api.services.registry, EndUser::of(&self.head.headers));
        let catalog = registry.catalog();
        let mut resolver = Resolver::new(&catalog, &registry.rules, &self.caller.access, None, false)
            .with_choice(end_user.choice());
        let selected = resolver.locate(&decoded(key), selector)?;
        // An SDK may request for the unresolved text in order to fix a broken reference in it.
        if self.parameter("resolve").is_some_and(|value| value.eq_ignore_ascii_case("false")) {
            return Ok(Fetched {
                content: selected.version.content.to_value(),
                selected,
                variables: Vec::new(),
            });
        }
        let content =
            serde_json::from_str(&resolver.render(&selected)?.to_json()).map_err(Error::internal)?;
        resolver.config(&selected)?;
        let expansion = resolver.finish();
        // The SDK would send the tags to the model.
        if expansion.has_logic {
            let (name, number) = (&selected.prompt.name, selected.version.number);
            let message = format!(
                "'{name}' v{number} has Jinja loops, conditions or filters, which this SDK cannot fill in. Name the prompt in \
                 the request with `prompt_id`, or POST the values to /api/v1/prompts/{name}/compile."
            );
            return Err(Error::bad_request("unsupported_template", message));
        }
        Ok(Fetched { selected, content, variables: Vec::from_iter(expansion.missing) })
    }
}

impl Fetched {
    /// For an SDK that has only messages with a role and a text. A text prompt is a system message, and a placeholder
    /// a variable in a user's.
    pub fn messages(&self) -> Vec<Value> {
        let plain = |message: &Value| match message["role"].as_str() {
            None => {
                json!({"role": "user", "content": format!("{{{{{}}}}}", message["name"].as_str().unwrap_or_default())})
            }
            Some(role) => {
                let role = match role {
                    "system" | "developer" => "system",
                    "assistant" | "model" => "assistant",
                    _ => "user",
                };
                json!({"role": role, "content": as_text(&message["content"])})
            }
        };
        match &self.content {
            Value::Array(messages) => messages.iter().map(plain).collect(),
            text => vec![json!({"role": "system", "content": text})],
        }
    }

    /// With its keys in snake case, and no nulls.
    pub fn config(&self) -> Map<String, Value> {
        let members = self.selected.version.config.to_map().into_iter();
        members.filter(|(_, value)| !value.is_null()).map(|(key, value)| (snake_case(&key), value)).collect()
    }
}

/// A part that is not text, such as an image, becomes its JSON.
pub fn as_text(content: &Value) -> String {
    match content {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(parts) => parts.iter().map(as_text).collect::<Vec<_>>().join("\n"),
        part => part["text"].as_str().map_or_else(|| part.to_string(), str::to_owned),
    }
}
