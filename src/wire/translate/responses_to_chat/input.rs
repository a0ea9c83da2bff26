//! Translates the items of a request's input to messages.

use serde_json::Value;

use super::tools::Tools;
use crate::util::error::Result;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::translate::fields::{
    discard, items, list, obj, object, parts, put, take, take_text, text, text_part,
};
use crate::wire::translate::signature::Signature;
use crate::wire::translate::translator::{refusal, unknown_kind};
use crate::wire::warnings::Warnings;

pub const STATELESS: &str =
    "It stores no responses, so set `store` to false, and send the whole conversation in `input`.";

/// What OpenAI's own tools did in an earlier turn. The text that the model wrote from it remains.
const HOSTED_ITEMS: &[&str] = &[
    "web_search_call",
    "file_search_call",
    "code_interpreter_call",
    "image_generation_call",
    "mcp_list_tools",
    "mcp_call",
    "tool_search_call",
    "configuration_update",
];

pub fn translate(
    request: &mut Object,
    signer: Option<&str>,
    tools: &mut Tools,
    warnings: &mut Warnings,
) -> Result<Vec<Value>> {
    let instructions = Some(take_text(request, "instructions")?).filter(|text| !text.is_empty());
    let mut messages = Vec::from_iter(instructions.map(|text| message("system", vec![text_part(text)])));
    let input = match take(request, "input") {
        text @ Value::String(_) => vec![obj! {"role": "user", "content": text}],
        items => list(items, "`input` is a string, or else it")?,
    };
    for item in input {
        let mut item = object(item, "An item of `input`")?;
        messages.extend(translate_item(&mut item, signer, tools, warnings)?);
        discard(&mut item, &["id", "status", "phase", "caller", "parsed_arguments"]);
        warnings.unsent_members("input[].", item);
    }
    Ok(messages)
}

fn message(role: &str, content: Vec<Value>) -> Value {
    obj! {"role": role, "content": content}
}

fn translate_item(
    item: &mut Object,
    signer: Option<&str>,
    tools: &mut Tools,
    warnings: &mut Warnings,
) -> Result<Option<Value>> {
    let (kind, mut assistant) = (take_text(item, "type")?, message("assistant", Vec::new()));
    match &*kind {
        "message" | "" if item.contains_key("role") => {
            let (role, content) = (take(item, "role"), content(take(item, "content"), warnings)?);
            return match text(&role) {
                "system" | "developer" => Ok(Some(message("system", content))),
                role @ ("user" | "assistant") => Ok(Some(message(role, content))),
                _ => Err(unknown_kind("The role", &role)),
            };
        }
        "function_call" | "custom_tool_call" => {
            let is_custom = kind == "custom_tool_call";
            let name = tools.name(take_text(item, "name")?, Some(take_text(item, "namespace")?), is_custom);
            let arguments = match take_text(item, if is_custom { "input" } else { "arguments" })? {
                input if is_custom => obj! {"input": input}.to_string(),
                blank if blank.trim().is_empty() => "{}".to_owned(),
                arguments => arguments,
            };
            let function = obj! {"name": name, "arguments": arguments};
            assistant["tool_calls"] =
                vec![obj! {"id": take(item, "call_id"), "type": "function", "function": function}].into();
        }
        "function_call_output" | "custom_tool_call_output" => {
            // The call that this answers already has the name.
            discard(item, &["name", "namespace"]);
            let content = content(take(item, "output"), warnings)?;
            return Ok(Some(
                obj! {"role": "tool", "tool_call_id": take(item, "call_id"), "content": content},
            ));
        }
        "reasoning" => {
            let texts = [take(item, "summary"), take(item, "content")];
            let reasoning = texts.iter().flat_map(items).map(|part| text(&part["text"])).collect();
            Signature::restore(
                &take_text(item, "encrypted_content")?,
                reasoning,
                signer,
                &mut assistant,
                warnings,
            );
        }
        "additional_tools" | "tool_search_output" => {
            tools.add(take(item, "tools"), None, warnings)?;
            item.clear();
            return Ok(None);
        }
        "item_reference" | "" => return Err(refusal("A reference to a stored item", STATELESS)),
        kind if HOSTED_ITEMS.contains(&kind) => {
            warnings.unsent(&format!("an item of the type {kind}"));
            item.clear();
            return Ok(None);
        }
        _ => return Err(unknown_kind("An item of the type", &kind.into())),
    }
    Ok(Some(assistant))
}

fn content(content: Value, warnings: &mut Warnings) -> Result<Vec<Value>> {
    let translate = |mut part: Object| {
        let kind = take(&mut part, "type");
        let translated = match text(&kind) {
            "input_text" | "output_text" | "text" => text_part(take_text(&mut part, "text")?),
            "refusal" => text_part(take_text(&mut part, "refusal")?),
            "input_image" if part.get("image_url").is_some_and(Value::is_string) => {
                let (mut image, detail) =
                    (obj! {"url": take(&mut part, "image_url")}, take(&mut part, "detail"));
                put(&mut image, "detail", if detail == "original" { "high".into() } else { detail });
                obj! {"type": "image_url", "image_url": image}
            }
            "input_file" if part.get("file_data").is_some_and(Value::is_string) => {
                let mut file = obj! {"file_data": take(&mut part, "file_data")};
                put(&mut file, "filename", take(&mut part, "filename"));
                obj! {"type": "file", "file": file}
            }
            "input_file"
                if part.get("file_url").is_some_and(Value::is_string)
                    && warnings.target == Dialect::Messages =>
            {
                obj! {"type": "document", "source": obj! {"type": "url", "url": take(&mut part, "file_url")}}
            }
            "input_image" | "input_file" => {
                return Err(refusal("A file's ID or URL", "Send its data as base64."));
            }
            "input_audio" => obj! {"type": kind, "input_audio": take(&mut part, "input_audio")},
            _ => return Err(unknown_kind("A part of the type", &kind)),
        };
        discard(&mut part, &["annotations", "logprobs", "parsed"]);
        warnings.unsent_members("content[].", part);
        Ok(translated)
    };
    parts(content)?.into_iter().map(translate).collect()
}
