//! Carries a provider's signed reasoning through a client of another dialect. The client gets it as an opaque signature,
//! and sends that back in its next request, so the gateway keeps nothing.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::fields::put;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

/// Every signature starts with this. It is `promptgate:1` in base64, since some clients decode a signature.
pub const MARKER: &str = "cHJvbXB0Z2F0ZTox";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Signature {
    /// The Chat Completions provider that wrote the reasoning. None for Anthropic's blocks.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub provider: Option<String>,
    /// The member of the message that had the reasoning's text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub text_member: Option<String>,
    /// Other members of the message, to send back as they came.
    #[serde(skip_serializing_if = "Object::is_empty")]
    pub members: Object,
}

/// Where Chat Completions providers put the text of their reasoning.
pub const TEXT_MEMBERS: [&str; 2] = ["reasoning_content", "reasoning"];
/// The member of a message that has each tool call's `extra_content`, by the call's ID. `chat_history` moves them.
pub const CALL_EXTRAS: &str = "tool_call_extras";

impl Signature {
    pub fn encode(&self) -> String {
        MARKER.to_owned() + &BASE64_STANDARD.encode(serde_json::to_vec(self).unwrap_or_default())
    }

    fn decode(text: &str) -> Option<Self> {
        serde_json::from_slice(&BASE64_STANDARD.decode(text.strip_prefix(MARKER)?).ok()?).ok()
    }

    /// Adds one block of reasoning to an assistant's message, if `provider` wrote it.
    pub fn restore(
        signature: &str,
        text: String,
        provider: Option<&str>,
        message: &mut Value,
        warnings: &mut Warnings,
    ) {
        let Some(signature) = Self::decode(signature).filter(|found| found.provider.as_deref() == provider)
        else {
            return warnings
                .add("earlier reasoning was not sent, since it has no signature from this provider");
        };
        if let Some(member) = signature.text_member.filter(|name| TEXT_MEMBERS.contains(&name.as_str())) {
            put(message, &member, text);
        }
        // A client could write a signature itself, so it must not be a way to set other members.
        for (name, value) in signature.members {
            if ["thinking_blocks", "reasoning_details", "extra_content", CALL_EXTRAS].contains(&&*name) {
                put(message, &name, value);
            }
        }
    }
}
