//! The interface that every translation implements.

use serde_json::Value;

use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::wire::capabilities::Capabilities;
use crate::wire::dialect::Dialect;
use crate::wire::json::{Object, parse_tree};
use crate::wire::parameters::ParameterAdjuster;
use crate::wire::warnings::Warnings;

/// The error code for a request that would lose its meaning in another dialect.
pub const UNTRANSLATABLE: &str = "untranslatable";

pub trait Translator: Sync {
    /// The client's dialect.
    fn source(&self) -> Dialect;

    /// The provider's dialect.
    fn target(&self) -> Dialect;

    /// Every field must be translated, reported in a warning, or refused. `request` has no null members.
    fn translate(
        &self,
        request: Object,
        settings: &Settings<'_>,
        warnings: &mut Warnings,
    ) -> Result<(Object, Box<dyn ReplyTranslator>)>;
}

/// Translates one reply, which is either a stream of events or a single document.
pub trait ReplyTranslator: Send {
    /// Writes the events to relay in place of `event`. `data` is the event's data, unless that is blank.
    fn event(&mut self, event: &[u8], data: Option<&[u8]>, out: &mut Vec<u8>) -> serde_json::Result<()>;

    /// The provider has closed its stream.
    fn end(&mut self, _out: &mut Vec<u8>) {}

    /// Returns None to relay the document unchanged.
    fn document(&mut self, body: &[u8], status: u16) -> Option<Value>;

    /// Counts against the limit on memory.
    fn buffered_bytes(&self) -> usize {
        0
    }
}

/// What a translation needs to know about the call and its provider.
pub struct Settings<'a> {
    pub provider: &'a str,
    pub model: &'a Capabilities,
    /// For a request that sets no limit, since Anthropic needs one.
    pub default_max_tokens: u32,
    pub api_version: &'a str,
    /// Whether a Chat Completions stream may be asked for its usage.
    pub include_usage: bool,
    /// Makes the IDs in the reply unique.
    pub call_id: &'a str,
    /// When the call started, in seconds since 1970.
    pub created: i64,
}

pub struct Translation {
    pub request: Object,
    pub warnings: Warnings,
    pub reply: Box<dyn ReplyTranslator>,
}

impl Translation {
    pub fn new(translator: &dyn Translator, body: &[u8], settings: &Settings<'_>) -> Result<Self> {
        let invalid =
            |cause| Error::bad_request("invalid_json", format!("The request cannot be translated: {cause}."));
        let (request, had_lone_surrogate) = parse_tree(body).map_err(invalid)?;
        let mut request = super::fields::object(request, "The request")?;
        request.retain(|_, value| !value.is_null());
        let mut warnings = Warnings::new(translator.target());
        if had_lone_surrogate {
            warnings.add("half a surrogate pair was sent as U+FFFD");
        }
        let (request, reply) = translator.translate(request, settings, &mut warnings)?;
        Ok(Self { request, warnings, reply })
    }
}

impl<'a> Settings<'a> {
    /// For a translation that no provider gets.
    pub fn for_model(model: &'a Capabilities) -> Self {
        Self {
            provider: "p",
            model,
            default_max_tokens: 1,
            api_version: "",
            include_usage: true,
            call_id: "1",
            created: 0,
        }
    }

    /// Changes the parameters of a translated request to those that the model accepts.
    pub(super) fn fit(&self, dialect: Dialect, request: &mut Object, warnings: &mut Warnings) {
        ParameterAdjuster { dialect, model: self.model, api_version: self.api_version, warnings }
            .fit(request);
    }
}

/// The error for a field whose loss would change the reply.
pub(super) fn refusal(what: &str, advice: &str) -> Error {
    let message = format!("{what} cannot be translated for this provider. {advice}");
    Error::bad_request(UNTRANSLATABLE, message.trim_end())
}

pub(super) fn unknown_kind(what: &str, kind: &Value) -> Error {
    refusal(&format!("{what} {}", quoted(kind.as_str().unwrap_or_default())), "")
}

/// Each entry is a field's name, and the advice to give if the request has it.
pub(super) fn refuse_fields(request: &Object, fields: &[(&str, &str)]) -> Result<()> {
    match fields.iter().find(|(name, _)| request.contains_key(*name)) {
        Some((name, advice)) => Err(refusal(&format!("This value of `{name}`"), advice)),
        None => Ok(()),
    }
}
