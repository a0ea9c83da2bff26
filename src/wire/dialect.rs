//! The request shapes, and how each reports an error.

use serde_json::{Value, json};

use super::gemini;
use super::json::ObjectEdit;
use crate::util::error::Error;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    Chat,
    Responses,
    Completions,
    /// Anthropic Messages.
    Messages,
    /// Gemini's `generateContent`.
    Gemini,
}

impl Dialect {
    pub const ALL: [Self; 5] = [Self::Chat, Self::Responses, Self::Completions, Self::Messages, Self::Gemini];

    pub fn vendor(self) -> Vendor {
        match self {
            Self::Messages => Vendor::Anthropic,
            Self::Gemini => Vendor::Google,
            Self::Chat | Self::Responses | Self::Completions => Vendor::OpenAi,
        }
    }

    /// The route that generates a reply.
    pub fn path(self) -> &'static str {
        match self {
            Self::Chat => "/v1/chat/completions",
            Self::Responses => "/v1/responses",
            Self::Completions => "/v1/completions",
            Self::Messages => "/v1/messages",
            Self::Gemini => "/v1beta/models/{model}:generateContent",
        }
    }

    /// The field that holds the conversation.
    pub fn turns_field(self) -> &'static str {
        match self {
            Self::Chat | Self::Messages => "messages",
            Self::Responses => "input",
            Self::Completions => "prompt",
            Self::Gemini => "contents",
        }
    }

    /// The field that holds system text apart from the conversation.
    pub fn system_field(self) -> Option<&'static str> {
        match self {
            Self::Responses => Some("instructions"),
            Self::Messages => Some("system"),
            Self::Gemini => Some(gemini::SYSTEM_FIELDS[0]),
            Self::Chat | Self::Completions => None,
        }
    }

    /// The system field as this request spells it.
    pub fn system_field_in(self, fields: &ObjectEdit<'_>) -> Option<&'static str> {
        let other = Some(gemini::SYSTEM_FIELDS[1]).filter(|name| self == Self::Gemini && fields.has(name));
        other.or(self.system_field())
    }

    /// An event that makes the dialect's SDKs raise `error`, for a stream that is `events_sent` long.
    pub fn error_event(self, error: &Error, events_sent: u64) -> String {
        let mut body = self.vendor().error_body(error);
        match self {
            Self::Chat | Self::Completions | Self::Gemini => return format!("data: {body}\n\n"),
            Self::Messages => {}
            // The documented event is flat, but the SDKs raise only where there is an `error` member.
            Self::Responses => {
                body = json!({
                    "type": "error", "code": error.code, "message": error.message, "param": null,
                    "sequence_number": events_sent, "error": body["error"],
                });
            }
        }
        format!("event: error\ndata: {body}\n\n")
    }
}

/// Whose conventions a route follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Vendor {
    OpenAi,
    Anthropic,
    Google,
}

impl Vendor {
    pub fn error_type(self, status: u16) -> &'static str {
        match (self, status) {
            (Self::Google, _) => gemini::status_name(status),
            (_, 401) => "authentication_error",
            (_, 403) => "permission_error",
            (_, 429) => "rate_limit_error",
            (Self::Anthropic, 402) => "billing_error",
            (Self::Anthropic, 404) => "not_found_error",
            (Self::Anthropic, 413) => "request_too_large",
            (Self::Anthropic, 529) => "overloaded_error",
            (Self::Anthropic, 500..) => "api_error",
            (Self::OpenAi, 500..) => "server_error",
            _ => "invalid_request_error",
        }
    }

    pub fn error_body(self, Error { status, code, message, .. }: &Error) -> Value {
        let kind = self.error_type(status.as_u16());
        match self {
            Self::OpenAi => {
                let kind = if *code == "insufficient_quota" { code } else { kind };
                json!({"error": {"message": message, "type": kind, "param": null, "code": code}})
            }
            Self::Anthropic => {
                json!({"type": "error", "error": {"type": kind, "message": message, "code": code}})
            }
            Self::Google => {
                let details = json!([{"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": code}]);
                json!({"error": {"code": status.as_u16(), "message": message, "status": kind, "details": details}})
            }
        }
    }
}
