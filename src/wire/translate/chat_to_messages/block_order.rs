//! A chat message keeps its reasoning, text and tool calls in separate members. If Claude interleaved them, the message also
//! gets `block_order`, by which they are put back in their places.

use serde_json::Value;

use crate::wire::translate::fields::{items, obj, put, text, text_part};

/// The blocks of one message, by the member that they came in.
pub struct Groups {
    pub thinking: Vec<Value>,
    pub others: Vec<Value>,
    pub texts: Vec<Value>,
    pub citations: Vec<Value>,
    pub calls: Vec<Value>,
}

/// The position of a block's kind in the usual order.
fn rank(block: &Value) -> usize {
    match text(&block["type"]) {
        "thinking" | "redacted_thinking" => 0,
        "text" => 2,
        "tool_use" => 3,
        _ => 1,
    }
}

/// `text_bytes` gives the size of a text block. Returns None if the order is the usual one, or nothing depends on it.
pub fn describe(blocks: &[Value], text_bytes: impl Fn(usize) -> usize) -> Option<Value> {
    let ranks = Vec::from_iter(blocks.iter().map(rank));
    let is_usual = ranks.is_sorted() && ranks.iter().filter(|rank| **rank == 2).count() <= 1;
    let entry = |(index, block): (usize, &Value)| {
        let mut entry = obj! {"type": block["type"].clone()};
        put(&mut entry, "bytes", (block["type"] == "text").then(|| text_bytes(index)));
        put(&mut entry, "citations", block["citations"].as_array().map(Vec::len));
        entry
    };
    (!is_usual && ranks.iter().any(|rank| *rank < 2)).then(|| blocks.iter().enumerate().map(entry).collect())
}

/// Whatever `order` does not place follows in the usual order, so an edited message loses nothing.
pub fn restore(
    order: &Value,
    Groups { thinking, others, mut texts, citations, calls }: Groups,
) -> Vec<Value> {
    match (divide(order, &texts, &citations), texts.last_mut()) {
        (Some(divided), _) => texts = divided,
        (None, Some(last)) => put(last, "citations", citations),
        (None, None) => {}
    }
    let mut groups = [thinking, others, texts, calls].map(Vec::into_iter);
    let mut blocks = Vec::from_iter(items(order).iter().filter_map(|entry| groups[rank(entry)].next()));
    blocks.extend(groups.into_iter().flatten());
    blocks.retain(|block| block["type"] != "text" || !text(&block["text"]).trim().is_empty());
    blocks
}

/// Divides the message's text into its original blocks. None if the client has changed it.
fn divide(order: &Value, texts: &[Value], citations: &[Value]) -> Option<Vec<Value>> {
    let [whole] = texts else { return None };
    let (mut rest, mut citations, mut blocks) =
        (whole["text"].as_str()?, citations.iter().cloned(), Vec::new());
    for entry in order.as_array()?.iter().filter(|entry| entry["type"] == "text") {
        let text;
        (text, rest) = rest.split_at_checked(entry["bytes"].as_u64()? as usize)?;
        let (mut block, count) = (text_part(text), entry["citations"].as_u64().unwrap_or(0) as usize);
        put(&mut block, "citations", Vec::from_iter(citations.by_ref().take(count)));
        blocks.push(block);
    }
    put(blocks.last_mut()?, "cache_control", whole["cache_control"].clone());
    rest.is_empty().then_some(blocks)
}
