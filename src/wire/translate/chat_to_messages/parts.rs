//! Translates the parts of a message's content to blocks.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::util::error::Result;
use crate::wire::json::Object;
use crate::wire::message::base64_in;
use crate::wire::translate::fields::{move_members, obj, parts, put, take, take_text, text, text_part};
use crate::wire::translate::translator::{refusal, unknown_kind};
use crate::wire::warnings::Warnings;

const NATIVE_BLOCKS: &[&str] = &[
    "image",
    "document",
    "search_result",
    "thinking",
    "redacted_thinking",
    "tool_reference",
    "container_upload",
    "compaction",
];
/// How the base64 of each kind of file begins.
const MAGIC: &[(&str, &str)] = &[
    ("/9j/", "image/jpeg"),
    ("iVBORw0KGg", "image/png"),
    ("R0lGOD", "image/gif"),
    ("UklGR", "image/webp"),
    ("JVBERi", "application/pdf"),
];

/// Anthropic refuses blank text, so there is no block for that.
pub fn blocks(content: Value, warnings: &mut Warnings) -> Result<Vec<Value>> {
    let mut blocks =
        parts(content)?.into_iter().map(|part| block(part, warnings)).collect::<Result<Vec<_>>>()?;
    blocks.retain(|block| block["type"] != "text" || !text(&block["text"]).trim().is_empty());
    Ok(blocks)
}

fn block(mut part: Object, warnings: &mut Warnings) -> Result<Value> {
    let kind = part.get("type").cloned().unwrap_or_default();
    let mut block = match text(&kind) {
        name @ ("text" | "refusal") => text_part(take_text(&mut part, name)?),
        "image_url" => {
            let image = take(&mut part, "image_url");
            if image["detail"].as_str().is_some_and(|detail| detail != "auto") {
                warnings.unsent("image_url.detail");
            }
            attachment_block("image", image["url"].as_str().unwrap_or(text(&image)), None)?
        }
        "file" => {
            let file = take(&mut part, "file");
            let data = file["file_data"]
                .as_str()
                .ok_or_else(|| refusal("A file's ID", "Send it as `file_data`."))?;
            attachment_block("document", data, file["filename"].as_str())?
        }
        name if NATIVE_BLOCKS.contains(&name)
            || name.ends_with("tool_use")
            || name.ends_with("tool_result") =>
        {
            return Ok(part.into());
        }
        _ => return Err(unknown_kind("A part of the type", &kind)),
    };
    take(&mut part, "type");
    move_members(&mut part, &["cache_control", "citations"], &mut block);
    warnings.unsent_members("content[].", part);
    Ok(block)
}

/// OpenAI looks at a file's bytes, and Anthropic refuses a media type that does not match them.
pub fn attachment_block(kind: &str, url: &str, title: Option<&str>) -> Result<Value> {
    let stated = base64_in(url);
    let data = stated.map_or(url, |(_, data)| data);
    let found = MAGIC.iter().find(|(start, _)| data.starts_with(start)).map(|(_, media_type)| *media_type);
    let stated = stated.and_then(|(media_type, _)| media_type.split(';').next());
    let (kind, source) = match found.or(stated).or((kind == "document").then_some("text/plain")) {
        _ if url.starts_with("http://") || url.starts_with("https://") => {
            (kind, obj! {"type": "url", "url": url})
        }
        None => return Err(refusal("An image that is neither a URL nor a base64 data: URL", "")),
        Some(media_type) if media_type.starts_with("text/") || media_type == "application/json" => {
            let text = BASE64_STANDARD.decode(data).ok().and_then(|bytes| String::from_utf8(bytes).ok());
            let text = text
                .ok_or_else(|| refusal("A file that is not a picture, a PDF or UTF-8 text in base64", ""))?;
            ("document", obj! {"type": "text", "media_type": "text/plain", "data": text})
        }
        Some(media_type) => {
            let media_type = media_type.to_ascii_lowercase().replace("/jpg", "/jpeg");
            let kind = if media_type.starts_with("image/") { "image" } else { "document" };
            (kind, obj! {"type": "base64", "media_type": media_type, "data": data})
        }
    };
    let mut block = obj! {"type": kind, "source": source};
    put(&mut block, "title", title.filter(|title| kind == "document" && !title.is_empty()));
    Ok(block)
}
