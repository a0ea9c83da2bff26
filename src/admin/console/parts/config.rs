//! The fields that edit a version's model and parameters, and how to read them from a form.

use maud::{Markup, html};
use serde_json::{Map, Number, Value, json};

use super::{hidden, textarea};
use crate::admin::console::fields::Fields;
use crate::util::error::{Error, Result};
use crate::util::json::as_text;
use crate::util::text::quoted;

struct Parameter {
    title: &'static str,
    /// A config that has none of them gets the first.
    names: &'static [&'static str],
    is_number: bool,
    suggestions: &'static [&'static str],
}

const PARAMETERS: [Parameter; 5] = [
    Parameter { title: "Model", names: &["model"], is_number: false, suggestions: &[] },
    Parameter { title: "Temperature", names: &["temperature"], is_number: true, suggestions: &[] },
    Parameter {
        title: "Max tokens",
        names: &["max_tokens", "max_completion_tokens", "max_output_tokens", "maxTokens"],
        is_number: true,
        suggestions: &[],
    },
    Parameter { title: "Top P", names: &["top_p", "topP"], is_number: true, suggestions: &[] },
    Parameter {
        title: "Reasoning",
        names: &["reasoning_effort"],
        is_number: false,
        suggestions: &["none", "minimal", "low", "medium", "high"],
    },
];

impl Parameter {
    /// Whether a field would give the value back unchanged. Any other value stays in the JSON.
    fn can_hold(&self, value: &Value) -> bool {
        let is_plain =
            |text: &str| !text.is_empty() && text == text.trim() && !text.contains(char::is_control);
        if self.is_number { value.is_number() } else { value.as_str().is_some_and(is_plain) }
    }
}

/// `models` are suggested for the model's field.
pub fn fields(config: &Map<String, Value>, models: &[String], model_hint: &str) -> Markup {
    let mut others = config.clone();
    let inputs = PARAMETERS.iter().map(|parameter| {
        let name = parameter.names.iter().find(|name| config.contains_key(**name)).unwrap_or(&parameter.names[0]);
        let value = config.get(*name).filter(|value| parameter.can_hold(value)).and_then(|_| others.shift_remove(*name));
        let (is_model, list) = (*name == "model", format!("{name}-suggestions"));
        let suggestions = Vec::from_iter(parameter.suggestions.iter().copied().chain(models.iter().filter(|_| is_model).map(String::as_str)));
        html! {
            label.whole[is_model] {
                (parameter.title)
                input name={ "config:" (name) } value=[value.as_ref().map(as_text)] placeholder=(if is_model { model_hint } else { "Default" })
                    inputmode=[parameter.is_number.then_some("decimal")] list=[(!suggestions.is_empty()).then_some(&list)] autocomplete="off";
            }
            @if !suggestions.is_empty() { datalist id=(list) { @for suggestion in &suggestions { option value=(suggestion) {} } } }
        }
    });
    let inputs = Vec::from_iter(inputs);
    html! {
        (hidden("config_order", json!(Vec::from_iter(config.keys()))))
        div.row.tight { @for input in inputs { (input) } }
        details open[!others.is_empty()] {
            summary { "Tools, response format and other parameters" }
            (textarea("As JSON", "config", &format!("{:#}", json!(others))))
        }
    }
}

/// The members keep their order, so that a config that nobody edited is the same as before.
pub fn read(fields: &Fields) -> Result<Map<String, Value>> {
    let mut others: Map<String, Value> = serde_json::from_str(fields.non_blank("config").unwrap_or("{}"))
        .map_err(|cause| Error::invalid(format!("The other parameters are not a JSON object: {cause}.")))?;
    let mut config = Map::new();
    for (name, text) in fields
        .prefixed("config:")
        .map(|(name, text)| (name, text.trim()))
        .filter(|(_, text)| !text.is_empty())
    {
        let value = match PARAMETERS
            .iter()
            .find(|parameter| parameter.is_number && parameter.names.contains(&name))
        {
            Some(Parameter { title, .. }) => {
                let number = text.parse::<Number>().ok().or_else(|| Number::from_f64(text.parse().ok()?));
                number
                    .ok_or_else(|| {
                        Error::invalid(format!(
                            "{title} must be a number such as 0.5, and not {}.",
                            quoted(text)
                        ))
                    })?
                    .into()
            }
            None => text.into(),
        };
        if others.shift_remove(name).is_some_and(|other| other != value) {
            return Err(Error::invalid(format!(
                "{} is in its own field and in the JSON. Remove one of the two.",
                quoted(name)
            )));
        }
        config.insert(name.to_owned(), value);
    }
    let order: Vec<String> = serde_json::from_str(fields.get("config_order")).unwrap_or_default();
    let mut members = Vec::from_iter(config.into_iter().chain(others));
    members
        .sort_by_cached_key(|(name, _)| order.iter().position(|known| known == name).unwrap_or(usize::MAX));
    Ok(members.into_iter().collect())
}
