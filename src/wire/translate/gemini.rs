//! Gemini's compatible endpoint streams tool calls without the `index` that the SDKs need, and then gives `stop` as the
//! finish reason. This fixes both.

use std::collections::HashMap;

use serde_json::Value;

use super::translator::ReplyTranslator;

#[derive(Default)]
pub struct GeminiFixes {
    /// How many tool calls each choice has started.
    tool_calls: HashMap<u64, u64>,
}

impl ReplyTranslator for GeminiFixes {
    fn event(&mut self, event: &[u8], data: Option<&[u8]>, out: &mut Vec<u8>) -> serde_json::Result<()> {
        out.extend(data.and_then(|data| self.fix(data)).as_ref().map_or(event, String::as_bytes));
        Ok(())
    }

    fn document(&mut self, _: &[u8], _: u16) -> Option<Value> {
        None
    }
}

impl GeminiFixes {
    /// Returns the fixed chunk, or None if it needs no fix.
    fn fix(&mut self, data: &[u8]) -> Option<String> {
        if self.tool_calls.is_empty() && memchr::memmem::find(data, b"\"tool_calls\"").is_none() {
            return None;
        }
        let (mut chunk, mut is_changed): (Value, _) = (serde_json::from_slice(data).ok()?, false);
        for choice in chunk.get_mut("choices")?.as_array_mut()? {
            // The modulo stops a malformed stream from growing the map.
            let number = choice["index"].as_u64().unwrap_or_default() % 128;
            let calls = choice.pointer_mut("/delta/tool_calls").and_then(Value::as_array_mut);
            for call in calls.into_iter().flatten().filter(|call| call.is_object()) {
                let started = self.tool_calls.entry(number).or_default();
                *started += u64::from(
                    *started == 0 || call["function"]["name"].as_str().is_some_and(|name| !name.is_empty()),
                );
                if call["index"].is_null() {
                    (call["index"], is_changed) = ((*started - 1).into(), true);
                }
            }
            if choice["finish_reason"] == "stop" && self.tool_calls.contains_key(&number) {
                (choice["finish_reason"], is_changed) = ("tool_calls".into(), true);
            }
        }
        is_changed.then(|| format!("data: {chunk}\n\n"))
    }
}
