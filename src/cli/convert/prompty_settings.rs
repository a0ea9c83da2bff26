//! Prompty's front matter.

use serde_json::{Map, Value, json};

use super::converted::Converted;
use super::file::{SourceFile, items, parse_data, text_of};

pub struct Settings {
    pub prompt: Converted,
    /// Each has its `name`.
    pub inputs: Vec<Value>,
    pub is_second_format: bool,
}

impl Settings {
    pub fn read(file: &SourceFile, settings: &Value) -> Self {
        let (mut prompt, model) = (Converted::described_by(settings), &settings["model"]);
        file.warn_of_others(settings, "name displayName description tags authors version metadata model inputs outputs tools template sample base $schema kind");
        if !settings["sample"].is_null() {
            file.warn(file.key("sample"), "`sample` is left out. Prompty uses it where a call gives no value; here that variable is missing");
        }
        if !settings["base"].is_null() {
            file.fail(
                file.key("base"),
                "`base` cannot be converted. Copy that file's settings and text here",
            );
        }
        if let Some(api) = [&model["api"], &model["apiType"]]
            .into_iter()
            .find_map(Value::as_str)
            .filter(|api| !matches!(*api, "chat" | "responses"))
        {
            file.fail(
                file.key(if model["api"].is_null() { "apiType" } else { "api" }),
                &format!("A prompt for the {api} API cannot be converted"),
            );
        }
        let connection = &model["configuration"];
        let names = [
            model,
            &model["id"],
            &connection["name"],
            &connection["model"],
            &connection["azure_deployment"],
            &model["parameters"]["model"],
            &model["parameters"]["deployment_name"],
        ];
        names
            .into_iter()
            .find(|name| name.is_string())
            .into_iter()
            .for_each(|name| prompt.set_model(file, &resolved(file, name)));
        for parameters in [&model["parameters"], &model["options"], &model["options"]["additionalProperties"]]
        {
            prompt.add_parameters(
                file,
                &resolved(file, parameters),
                "additionalProperties stream model deployment_name",
            );
        }
        for tool in named(&resolved(file, &settings["tools"])) {
            match [&tool["kind"], &tool["type"]].into_iter().find_map(Value::as_str) {
                None | Some("function") if tool["bindings"].is_null() => {
                    prompt.add_tool(&tool, object_schema(&tool["parameters"], tool["strict"] == true))
                }
                _ => file.fail(
                    text_of(&tool["name"]),
                    "Only a function with no bindings can be converted to a tool",
                ),
            }
        }
        let is_second_format = model.is_string()
            || model["connection"].is_object()
            || ["id", "options", "provider"].iter().any(|key| !model[key].is_null())
            || named(&settings["inputs"]).iter().any(|input| input["kind"].is_string());
        match resolved(file, &settings["outputs"]) {
            outputs if named(&outputs).is_empty() => {}
            outputs if is_second_format => {
                let format = json!({"name": "structured_output", "strict": true, "schema": object_schema(&outputs, true)});
                prompt.config.insert(
                    "response_format".to_owned(),
                    json!({"type": "json_schema", "json_schema": format}),
                );
            }
            // The first format only documents its outputs.
            outputs => _ = prompt.config.insert("output_schema".to_owned(), object_schema(&outputs, false)),
        }
        let inputs = named(&settings["inputs"]);
        let defaults = inputs.iter().filter(|input| !input["default"].is_null());
        prompt.defaults = defaults
            .map(|input| (text_of(&input["name"]).to_owned(), resolved(file, &input["default"])))
            .collect();
        Self { prompt, inputs, is_second_format }
    }
}

/// Follows `${file:...}`. It never reads the environment, where the keys are.
fn resolved(file: &SourceFile, value: &Value) -> Value {
    let reference =
        text_of(value).strip_prefix("${").and_then(|rest| rest.strip_suffix('}')?.split_once(':'));
    match (value, reference) {
        (Value::String(written), Some(("file", name))) => {
            let read = |other: &SourceFile| match [".json", ".yaml", ".yml"]
                .iter()
                .any(|extension| name.ends_with(extension))
            {
                true => other.data(&other.text),
                false => Some(other.text.as_str().into()),
            };
            file.include(written, name, read).unwrap_or_default()
        }
        (Value::String(written), Some((_, variable))) => {
            let default = variable
                .split_once(':')
                .map(|(_, default)| parse_data(default).unwrap_or_else(|_| default.into()));
            let outcome = if default.is_some() { "Its default is used" } else { "Set it in the config" };
            file.warn(written, &format!("{written} is not read from the environment. {outcome}"));
            default.unwrap_or_default()
        }
        (Value::Array(items), _) => items.iter().map(|item| resolved(file, item)).collect(),
        (Value::Object(members), _) => {
            members.iter().map(|(name, value)| (name.clone(), resolved(file, value))).collect()
        }
        (other, _) => other.clone(),
    }
}

/// Properties and tools are a list of objects with names, or an object of them. A bare value is a property's default.
fn named(collection: &Value) -> Vec<Value> {
    let Some(members) = collection.as_object() else { return items(collection).to_vec() };
    let with_name = |(name, value): (&String, &Value)| {
        let mut item = if value.is_object() { value.clone() } else { json!({"default": value}) };
        item["name"] = name.as_str().into();
        item
    };
    members.iter().map(with_name).collect()
}

/// A strict schema requires every property, so an optional one may be null instead.
fn object_schema(properties: &Value, is_strict: bool) -> Value {
    if properties["type"] == "object" {
        return properties.clone();
    }
    let (mut schemas, mut required) = (Map::new(), Vec::new());
    for mut property in
        named(properties.get("properties").filter(|inner| inner.is_array()).unwrap_or(properties))
    {
        let (name, is_required) = (text_of(&property["name"]).to_owned(), property["required"] == true);
        if is_strict && !is_required && property.is_object() {
            property["nullable"] = true.into();
        }
        required.extend((is_strict || is_required).then(|| name.clone()));
        schemas.insert(name, schema(&property, is_strict));
    }
    json!({"type": "object", "properties": schemas, "required": required, "additionalProperties": false})
}

fn schema(property: &Value, is_strict: bool) -> Value {
    let mut schema = match [&property["kind"], &property["type"]].into_iter().find_map(Value::as_str) {
        Some("object") if is_strict || !property["properties"].is_null() => {
            object_schema(&property["properties"], is_strict)
        }
        Some("array") if property["items"].is_object() => {
            json!({"type": "array", "items": schema(&property["items"], is_strict)})
        }
        Some("array") => json!({"type": "array", "items": {"type": "string"}}),
        Some("float") => json!({"type": "number"}),
        Some(kind @ ("string" | "integer" | "number" | "boolean" | "object")) => json!({"type": kind}),
        _ => json!({}),
    };
    for (from, to) in [("description", "description"), ("enumValues", "enum"), ("enum", "enum")] {
        property.get(from).into_iter().for_each(|value| schema[to] = value.clone());
    }
    if let Some(options) = ["oneOf", "anyOf"].into_iter().find_map(|key| property[key].as_array()) {
        schema["anyOf"] = options.iter().map(|option| self::schema(option, is_strict)).collect();
    }
    for (name, value) in schema.as_object_mut().filter(|_| property["nullable"] == true).into_iter().flatten()
    {
        match (name.as_str(), value) {
            ("type", kind) => *kind = json!([kind, "null"]),
            ("enum", Value::Array(values)) if !values.contains(&Value::Null) => values.push(Value::Null),
            ("anyOf", Value::Array(options)) => options.push(json!({"type": "null"})),
            _ => {}
        }
    }
    schema
}
