//! The values that a judge's prompt is given, and the judges that ship with the gateway.

use serde_json::{Map, Value, json};

use crate::domain::dataset::ItemContent;
use crate::domain::prompt::Definition;
use crate::util::json::{as_text, items, text};
use crate::wire::output::Output;

const BUILT_IN: [&str; 4] = [
    include_str!("../../../config/judges/correctness.prompt"),
    include_str!("../../../config/judges/groundedness.prompt"),
    include_str!("../../../config/judges/helpfulness.prompt"),
    include_str!("../../../config/judges/tone.prompt"),
];

pub fn built_in() -> impl Iterator<Item = Definition> {
    BUILT_IN.into_iter().filter_map(|file| Definition::from_file(file, None).ok())
}

/// Used if the judge's config has no `response_format`. The reason comes first, so that the model reasons before it scores.
pub fn response_format() -> Value {
    let schema = json!({
        "type": "object",
        "properties": {"reason": {"type": "string"}, "score": {"type": "number"}},
        "required": ["reason", "score"],
        "additionalProperties": false,
    });
    json!({"type": "json_schema", "json_schema": {"name": "judgement", "strict": true, "schema": schema}})
}

/// The item's own variables, and `input`, `output` and `expected`. Values are never rendered or searched for references.
pub fn variables(item: &ItemContent, output: &Output) -> Map<String, Value> {
    let mut variables = item.variables.clone();
    variables.insert("input".to_owned(), input(item).into());
    variables.insert("output".to_owned(), output.readable().into());
    variables.extend(item.expected.iter().map(|expected| ("expected".to_owned(), expected.clone())));
    variables
}

/// Follows a judge's prompt that has no `{{output}}`, and so is only the instructions.
pub fn material(item: &ItemContent, output: &Output) -> Map<String, Value> {
    let expected = item.expected.iter().map(|expected| ("expected", as_text(expected)));
    let parts = [("input", input(item))].into_iter().chain(expected).chain([("output", output.readable())]);
    let text = Vec::from_iter(parts.map(|(tag, text)| format!("<{tag}>\n{text}\n</{tag}>"))).join("\n\n");
    Map::from_iter([("role".to_owned(), "user".into()), ("content".to_owned(), text.into())])
}

/// What the prompt was given. The prompt's own text is left out, so that every version is judged by one standard.
pub fn input(item: &ItemContent) -> String {
    let values = item.variables.iter().map(|(name, value)| (name.as_str(), value_text(value)));
    let messages = item.messages.iter().flatten().map(|message| {
        let member = |name: &str| message.get(name).unwrap_or(&Value::Null);
        let calls = items(member("tool_calls")).iter().map(|call| &call["function"]);
        let calls =
            calls.map(|call| format!("[tool call] {}({})", text(&call["name"]), text(&call["arguments"])));
        let content = Some(member("content")).filter(|content| !content.is_null()).map(value_text);
        (text(member("role")), Vec::from_iter(content.into_iter().chain(calls)).join("\n"))
    });
    match &Vec::from_iter(values.chain(messages))[..] {
        [(_, only)] => only.clone(),
        all => Vec::from_iter(all.iter().map(|(name, text)| format!("{name}: {text}"))).join("\n\n"),
    }
}

/// A picture or a file is named, because its bytes would fill the judge's context.
fn value_text(value: &Value) -> String {
    let part = |part: &Value| match text(&part["type"]) {
        "text" | "input_text" => part["text"].as_str().map(str::to_owned),
        kind @ ("image_url" | "input_image" | "file" | "input_file" | "input_audio") => {
            Some(format!("[{kind}]"))
        }
        _ => None,
    };
    let parts =
        value.as_array().filter(|parts| !parts.is_empty()).map_or(std::slice::from_ref(value), Vec::as_slice);
    parts
        .iter()
        .map(part)
        .collect::<Option<Vec<_>>>()
        .map_or_else(|| as_text(value), |texts| texts.join("\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_built_in_judge_can_be_read() {
        assert_eq!(built_in().filter(|judge| judge.name.starts_with("judges/")).count(), BUILT_IN.len());
    }
}
