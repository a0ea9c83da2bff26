//! Messages in JSON or YAML: GitHub Models' `.prompt.yml`, promptfoo's lists, and saved requests.

use serde_json::json;

use super::converted::{Converted, texts};
use super::file::{SourceFile, parse_data, text_of};
use super::jinja;

pub fn convert(file: &SourceFile) -> Option<Converted> {
    let mut root = file.data(&file.text)?;
    if root.is_array() {
        texts(&mut root).into_iter().for_each(|text| *text = jinja::from_nunjucks(file, text));
        return Some(Converted { content: root, ..Converted::default() });
    }
    let mut prompt =
        Converted { content: root["messages"].clone(), is_plain: true, ..Converted::described_by(&root) };
    prompt.set_model(file, &root["model"]);
    prompt.add_parameters(file, &root["modelParameters"], "");
    prompt.add_parameters(file, &root, "name description tags model modelParameters system messages responseFormat jsonSchema stream testData evaluators");
    if let (Some(system), Some(messages)) = (root.get("system"), prompt.content.as_array_mut()) {
        messages.insert(0, json!({"role": "system", "content": system}));
    }
    // Anthropic's tools are rewritten, so that they reach any provider in its own shape.
    if let Some(tools) =
        root["tools"].as_array().filter(|tools| tools.iter().all(|tool| tool["input_schema"].is_object()))
    {
        prompt.config.shift_remove("tools");
        tools.iter().for_each(|tool| prompt.add_tool(tool, tool["input_schema"].clone()));
    }
    for name in ["testData", "evaluators"]
        .into_iter()
        .filter(|name| root[name].as_array().is_some_and(|list| !list.is_empty()))
    {
        file.warn(file.key(name), &format!("`{name}` is left out"));
    }
    let format = match (text_of(&root["responseFormat"]), &root["jsonSchema"]) {
        ("" | "text", _) => return Some(prompt),
        ("json_object", _) => json!({"type": "json_object"}),
        ("json_schema", schema) => match schema.as_str().map_or_else(|| Ok(schema.clone()), parse_data) {
            Ok(schema) if schema["schema"].is_object() => {
                json!({"type": "json_schema", "json_schema": schema})
            }
            Ok(schema) if schema["type"].is_string() => {
                json!({"type": "json_schema", "json_schema": {"name": "output", "schema": schema}})
            }
            _ => {
                return file.refuse(
                    file.key("jsonSchema"),
                    "`jsonSchema` must be JSON with a `name` and a `schema`",
                );
            }
        },
        (other, _) => return file.refuse(other, &format!("The response format {other} cannot be converted")),
    };
    prompt.config.insert("response_format".to_owned(), format);
    Some(prompt)
}
