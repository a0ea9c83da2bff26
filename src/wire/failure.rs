//! What a provider's error means. Vendors use different statuses, codes and words for the same failure.

use serde_json::Value;

use super::json::parse_tree;
use crate::util::text::first_chars;

const NO_CREDIT: &[&str] = &[
    "insufficient_quota",
    "billing_error",
    "billing_hard_limit",
    "billing_not_active",
    "credit balance",
    "credit_balance",
    "insufficient balance",
    "insufficient credits",
    "api usage limits",
    "spend_limit",
    "spend limit",
    "spending limit",
    "spending cap",
    "enable billing",
];
const KEY_REFUSED: &[&str] = &[
    "invalid_api_key",
    "api_key_invalid",
    "authentication_error",
    "permission_error",
    "api key not valid",
    "api key expired",
    "incorrect api key",
    "account_deactivated",
    "organization_restricted",
    "organization has been disabled",
    "organization has been restricted",
];
const TOO_LONG: &[&str] = &[
    "context_length_exceeded",
    "exceed_context_size",
    "maximum context length",
    "maximum prompt length",
    "maximum model length",
    "prompt is too long",
    "input is too long",
    "exceeds the context window",
    "exceed context limit",
    "exceeds the context length",
    "exceeds the available context size",
    "longer than the model's context length",
    "exceeds the maximum number of tokens",
    "exceeded model token limit",
    "input tokens exceed the configured limit",
    "reduce the length of the messages",
];
const REFUSED_CONTENT: &[&str] =
    &["moderation", "flagged", "content_filter", "content_policy", "guardrail", "safety", "invalid_prompt"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Cause {
    KeyRefused,
    NoCredit,
    ContextTooLong,
    /// The provider is busy or broken, so the same request may work later.
    Unavailable,
    /// The request is at fault.
    Request,
}

impl Cause {
    /// For the attempt log. None where the status says as much.
    pub fn code(self) -> Option<&'static str> {
        match self {
            Self::KeyRefused => Some("key_refused"),
            Self::NoCredit => Some("no_credit"),
            Self::ContextTooLong => Some("context_too_long"),
            Self::Unavailable | Self::Request => None,
        }
    }
}

pub struct Failure {
    /// For an error inside a successful reply, the status that it stands for.
    pub status: u16,
    pub cause: Cause,
    pub message: String,
    /// The provider's own `type`, or else its `status` word.
    pub kind: Option<String>,
    pub code: Option<String>,
}

impl Failure {
    pub fn of_body(status: u16, body: &[u8]) -> Self {
        match parse_tree(body) {
            Ok((reply, _)) => Self::of(status, &reply),
            Err(_) => Self::of(status, &String::from_utf8_lossy(body).trim().into()),
        }
    }

    /// `reply` is a whole reply, or the data of an event.
    pub fn of(status: u16, reply: &Value) -> Self {
        // Gemini wraps its error in a list.
        let reply = reply.get(0).unwrap_or(reply);
        let error = [&reply["error"], &reply["response"]["error"], &reply["detail"]];
        let error = error.into_iter().find(|error| !error.is_null()).unwrap_or(reply);
        let text = |value: &Value| value.as_str().map(|text| first_chars(text, 4000).to_owned());
        let message = text(&error["message"]).or(text(error)).or(text(&error.to_string().into()));
        let kind = text(&error["type"]).filter(|kind| kind != "error").or(text(&error["status"]));
        let code = text(&error["details"]["error_code"]).or(text(&error["code"]));
        // OpenRouter quotes its own provider's error, and Google gives a reason in the details.
        let more = [&error["metadata"]["raw"], &error["details"][0]["reason"]].map(text);
        let codes = [&kind, &code, &more[0], &more[1]].into_iter().flatten().map(String::as_str);
        let codes = Vec::from_iter(codes).join("\n").to_lowercase();
        let words = message.as_deref().unwrap_or_default().to_lowercase();
        let has =
            |phrases: &[&str]| phrases.iter().any(|phrase| codes.contains(phrase) || words.contains(phrase));
        // A message may quote the request, which must not pass for a failure of the account.
        let own_words = unquoted(&words);
        let says = |phrases: &[&str]| {
            phrases
                .iter()
                .any(|phrase| codes.contains(phrase) || phrase.contains(' ') && own_words.contains(phrase))
        };
        let stated = error["code"]
            .as_u64()
            .or(error["status_code"].as_u64())
            .or(code.as_ref().and_then(|code| code.parse().ok()));
        let status = match (status, stated) {
            (400.., _) => status,
            (_, Some(stated @ 400..600)) => stated as u16,
            _ if has(&["rate_limit", "too_many_requests"]) => 429,
            _ if has(&["overloaded"]) => 529,
            _ if has(&[
                "invalid",
                "not_found",
                "too_large",
                "bad_request",
                "badrequest",
                "tool_use_failed",
            ]) || has(REFUSED_CONTENT)
                || has(TOO_LONG) =>
            {
                400
            }
            _ => 500,
        };
        let cause = match status {
            402 => Cause::NoCredit,
            403 if has(REFUSED_CONTENT) => Cause::Request,
            _ if says(NO_CREDIT) => Cause::NoCredit,
            401 | 403 => Cause::KeyRefused,
            _ if says(KEY_REFUSED) => Cause::KeyRefused,
            400 | 413 | 422 | 500 if has(TOO_LONG) => Cause::ContextTooLong,
            // 498 is Groq's for no capacity, and 424 is Bedrock's for a model that failed.
            408 | 424 | 429 | 498 | 500.. => Cause::Unavailable,
            _ if has(&["rate_limit_exceeded"]) => Cause::Unavailable,
            _ => Cause::Request,
        };
        Self { status, cause, message: message.unwrap_or_default(), kind, code }
    }
}

/// Leaves out what is between quotation marks. An apostrophe in a word opens nothing.
fn unquoted(text: &str) -> String {
    let (mut open, mut previous) = (None, ' ');
    let is_outside = |&character: &char| {
        match open {
            None if "\"'`".contains(character) && !previous.is_alphanumeric() => open = Some(character),
            Some(mark) if mark == character && previous != '\\' => open = None,
            _ => {}
        }
        previous = character;
        open.is_none()
    };
    text.chars().filter(is_outside).collect()
}

/// Whether a document or an event reports an error.
pub fn is_error(reply: &Value) -> bool {
    let has_error = match &reply["error"] {
        Value::Object(error) => !error.is_empty(),
        error => error.as_str().is_some_and(|message| !message.is_empty()),
    };
    has_error || reply["type"] == "error" || reply["type"] == "response.failed" || reply["object"] == "error"
}
