//! What is particular to Gemini's own API. Its members may be written in camel case or in snake case, and a list of one
//! item may be written as that item.

use serde_json::{Value, json};

use super::json::{Edits, ObjectEdit, Raw, quote};

pub const SYSTEM_FIELDS: [&str; 2] = ["systemInstruction", "system_instruction"];
/// A request to count tokens may have a whole request to generate in this member.
pub const COUNTED_REQUEST: [&str; 2] = ["generateContentRequest", "generate_content_request"];

/// Visits a list's items, or the one item that stands for a list.
pub fn each<'a>(list: Raw<'a>, mut visit: impl FnMut(Raw<'a>)) {
    if list.is_object() { visit(list) } else { list.each_item(visit) }
}

/// Gemini counts system text only inside a whole request. `fields` are those of a bare one, at `root`.
pub fn wrap_for_counting(root: Raw<'_>, fields: &mut ObjectEdit<'_>, model: &str, edits: &mut Edits) {
    if SYSTEM_FIELDS.iter().any(|name| fields.has(name) && fields.original(name).is_none())
        && !fields.has("model")
    {
        fields.set("model", quote(&format!("models/{model}")));
        edits.insert(root.start, format!("{{\"{}\":", COUNTED_REQUEST[0]));
        edits.insert(root.end(), "}");
    }
}

/// Turns a parameter in the Chat Completions shape into Gemini's. Any other shape is taken to be Gemini's own.
pub fn reshape(parameter: &str, value: &Value) -> Value {
    let mode = |mode: &str| json!({"functionCallingConfig": {"mode": mode}});
    match (parameter, value) {
        ("stop" | "stop_sequences", Value::String(_)) => json!([value]),
        ("tools", Value::Array(tools)) => {
            let (functions, mut gemini_tools): (Vec<_>, Vec<_>) =
                tools.iter().cloned().partition(|tool| tool["function"].is_object());
            let declare = |mut tool: Value| {
                let mut function = tool["function"].take();
                if let Some(members) = function.as_object_mut() {
                    members.shift_remove("strict");
                    let schema = members.shift_remove("parameters");
                    members.extend(schema.map(|schema| ("parametersJsonSchema".to_owned(), schema)));
                }
                function
            };
            if !functions.is_empty() {
                gemini_tools.insert(
                    0,
                    json!({"functionDeclarations": Value::from_iter(functions.into_iter().map(declare))}),
                );
            }
            gemini_tools.into()
        }
        ("tool_choice", Value::String(choice)) => mode(&choice.replace("required", "any").to_uppercase()),
        ("tool_choice", _) if value["function"].is_object() => {
            let mut config = mode("ANY");
            config["functionCallingConfig"]["allowedFunctionNames"] = json!([value["function"]["name"]]);
            config
        }
        ("response_format", _) => {
            let media_type = if value["type"] == "text" { "text/plain" } else { "application/json" };
            let mut config = json!({"responseMimeType": media_type});
            if let Some(schema) = value["json_schema"].get("schema") {
                config["responseJsonSchema"] = schema.clone();
            }
            config
        }
        _ => value.clone(),
    }
}

/// The word that Google's errors have for an HTTP status.
pub fn status_name(status: u16) -> &'static str {
    match status {
        401 => "UNAUTHENTICATED",
        403 => "PERMISSION_DENIED",
        404 => "NOT_FOUND",
        429 => "RESOURCE_EXHAUSTED",
        502 | 503 => "UNAVAILABLE",
        504 => "DEADLINE_EXCEEDED",
        500.. => "INTERNAL",
        _ => "INVALID_ARGUMENT",
    }
}
