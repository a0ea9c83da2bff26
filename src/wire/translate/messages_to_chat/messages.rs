//! Translates a conversation's messages and their blocks.

use serde_json::Value;

use crate::util::error::Result;
use crate::wire::json::Object;
use crate::wire::translate::fields::{
    discard, list, obj, object, parts, put, take, take_text, text, text_part,
};
use crate::wire::translate::signature::Signature;
use crate::wire::translate::tool_names::ToolNames;
use crate::wire::translate::translator::{Settings, refusal, unknown_kind};
use crate::wire::warnings::Warnings;

/// Claude Code's first system block. It is for Anthropic's billing, and would spoil another provider's cache.
const BILLING_BLOCK: &str = "x-anthropic-billing-header:";

/// Each block becomes a message, and `chat_history` merges them.
pub fn translate(
    request: &mut Object,
    settings: &Settings<'_>,
    names: &mut ToolNames,
    warnings: &mut Warnings,
) -> Result<Vec<Value>> {
    let system = obj! {"role": "system", "content": take(request, "system")};
    let mut translated = Vec::new();
    for message in [system].into_iter().chain(list(take(request, "messages"), "`messages`")?) {
        let mut message = object(message, "A message")?;
        let role = take(&mut message, "role");
        if !["system", "user", "assistant"].contains(&text(&role)) {
            return Err(unknown_kind("The role", &role));
        }
        for mut block in parts(take(&mut message, "content"))? {
            let mut chat = obj! {"role": role.clone(), "content": Value::Array(Vec::new())};
            match &*take_text(&mut block, "type")? {
                "tool_use" => {
                    let name = names.function(&take_text(&mut block, "name")?);
                    let input = Some(take(&mut block, "input")).filter(|input| !input.is_null());
                    let function = obj! {"name": name, "arguments": input.unwrap_or(obj! {}).to_string()};
                    chat["tool_calls"] =
                        vec![obj! {"id": take(&mut block, "id"), "type": "function", "function": function}]
                            .into();
                    discard(&mut block, &["caller"]);
                }
                "tool_result" => {
                    let mut content = nested(take(&mut block, "content"), warnings)?;
                    if take(&mut block, "is_error") == true {
                        content.insert(0, text_part("Error:"));
                    }
                    chat = obj! {"role": "tool", "tool_call_id": take(&mut block, "tool_use_id"), "content": content};
                }
                "thinking" | "redacted_thinking" => {
                    let (signature, thinking) =
                        (take_text(&mut block, "signature")?, take_text(&mut block, "thinking")?);
                    Signature::restore(&signature, thinking, Some(settings.provider), &mut chat, warnings);
                    discard(&mut block, &["data"]);
                }
                kind => {
                    let mut content = content(kind, &mut block, warnings)?;
                    content.retain(|part| role != "system" || !is_billing_line(text(&part["text"])));
                    if content.is_empty() {
                        continue;
                    }
                    chat["content"] = content.into();
                }
            }
            warnings.unsent_members("content[].", block);
            translated.push(chat);
        }
        warnings.unsent_members("messages[].", message);
    }
    Ok(translated)
}

fn is_billing_line(text: &str) -> bool {
    text.starts_with(BILLING_BLOCK) && !text.trim_end().contains('\n')
}

fn nested(blocks: Value, warnings: &mut Warnings) -> Result<Vec<Value>> {
    let mut all = Vec::new();
    for mut block in parts(blocks)? {
        all.extend(content(&take_text(&mut block, "type")?, &mut block, warnings)?);
        warnings.unsent_members("content[].", block);
    }
    Ok(all)
}

/// The parts that stand for a block.
fn content(kind: &str, block: &mut Object, warnings: &mut Warnings) -> Result<Vec<Value>> {
    let mut source = take(block, "source");
    let data_url =
        |source: &Value| format!("data:{};base64,{}", text(&source["media_type"]), text(&source["data"]));
    let image = |url: Value| vec![obj! {"type": "image_url", "image_url": obj! {"url": url}}];
    let mut labels = |names: &[&str]| {
        Vec::from_iter(names.iter().map(|name| take(block, name)).filter(Value::is_string).map(text_part))
    };
    Ok(match (kind, &*text(&source["type"]).to_owned()) {
        ("text", _) => vec![text_part(take_text(block, "text")?)],
        ("image", "base64") => image(data_url(&source).into()),
        ("image", "url") => image(source["url"].take()),
        ("document", "text") => {
            [labels(&["title", "context"]), vec![text_part(text(&source["data"]))]].concat()
        }
        ("document", "content") => {
            [labels(&["title", "context"]), nested(source["content"].take(), warnings)?].concat()
        }
        ("document", "base64") => {
            let (mut all, mut file) =
                (labels(&["context"]), obj! {"filename": "document.pdf", "file_data": data_url(&source)});
            put(&mut file, "filename", take(block, "title"));
            all.push(obj! {"type": "file", "file": file});
            all
        }
        ("image" | "document", _) => return Err(refusal("A file's ID or URL", "Send its data as base64.")),
        ("search_result", _) => {
            [labels(&["title"]), vec![text_part(text(&source))], nested(take(block, "content"), warnings)?]
                .concat()
        }
        ("tool_reference", _) => {
            vec![text_part(format!("The tool {} is available.", take_text(block, "tool_name")?))]
        }
        // A summary that stands for the turns before it.
        ("compaction", _) if block.get("content").is_some_and(Value::is_string) => {
            vec![text_part(take(block, "content"))]
        }
        // What Anthropic's own tools did in an earlier turn. The text that the model wrote from it remains.
        _ if kind.ends_with("_tool_use") || kind.ends_with("_tool_result") || kind == "fallback" => {
            warnings.unsent(&format!("a block of the type {kind}"));
            block.clear();
            Vec::new()
        }
        _ => return Err(unknown_kind("A block of the type", &kind.into())),
    })
}
