//! Reads a request's body, expands it, and notes in the record what it says.

use std::ops::Range;

use bytes::Bytes;
use http::HeaderMap;
use indexmap::IndexSet;

use super::expand::{Expanded, Expander};
use super::recording::Recording;
use super::route::Kind;
use super::{Proxy, headers};
use crate::call::{CUT_MARK, Link, MAX_BODY_BYTES, PromptUse, Sighting, Source};
use crate::error::{Error, Result};
use crate::prompt::{Audience, Catalog, Hash, Pin, Steering, Used, fingerprint, reference};
use crate::text::column;
use crate::wire::defaults::config_in;
use crate::wire::dialect::Dialect;
use crate::wire::json::{Edits, ObjectEdit, Raw, quote};
use crate::wire::multipart;
use crate::wire::request::Request;

/// A request that lacks only what depends on the provider.
pub struct Prepared<'a> {
    pub body: &'a Bytes,
    /// As the request, or its prompt's config, names it.
    pub model: Option<String>,
    pub missing_variables: IndexSet<String>,
    shape: Shape<'a>,
}

/// What the playground or a replay decides for a request.
#[derive(Default)]
pub struct Staging {
    /// A version to put first, as if the request had named it.
    pub named: Option<Used>,
    pub pins: Vec<Pin>,
}

enum Shape<'a> {
    Json {
        fields: ObjectEdit<'a>,
        edits: Edits,
    },
    /// A multipart form, where its model is, and whether it has another.
    Form(Range<usize>, bool),
    Opaque,
}

impl Proxy {
    pub(super) fn prepare<'a>(
        &self,
        recording: &mut Recording,
        headers: &'a HeaderMap,
        body: &'a Bytes,
        staging: Staging,
    ) -> Result<Prepared<'a>> {
        let content_type = headers::text(headers, "content-type").unwrap_or_default();
        let dialect = recording.route.dialect();
        let mut request = match (Request::read(body, dialect, reference::may_be_in), dialect) {
            // A relayed body is the provider's to judge.
            (Err(_), None) => return Ok(Prepared::form(body, &content_type)),
            (request, _) => {
                recording.keep_request(body, headers);
                request?
            }
        };
        let own_model = request.fields.get("model").and_then(Raw::as_str).filter(|model| !model.is_empty());
        recording.note_request(&request, own_model.as_deref());

        let mut expanded = Expanded { named: staging.named, ..Expanded::default() };
        if let Some(dialect) = dialect {
            self.expand(recording, dialect, &mut request, headers, &staging.pins, &mut expanded)?;
        }
        recording.share.grow(expanded.expansion.bytes)?;
        let own_model = own_model.filter(|_| request.fields.has("model")).map(String::from);
        let model = match (own_model, &expanded.named) {
            (None, Some(named)) => Some(configured_model(named)?),
            (model, _) => model,
        };
        Ok(Prepared {
            body,
            model,
            missing_variables: expanded.expansion.missing,
            shape: Shape::Json { fields: request.fields, edits: expanded.edits },
        })
    }

    fn expand<'a>(
        &self,
        recording: &mut Recording,
        dialect: Dialect,
        request: &mut Request<'a>,
        headers: &'a HeaderMap,
        pins: &[Pin],
        out: &mut Expanded,
    ) -> Result<()> {
        let (catalog, project) = (self.registry.snapshot(), &recording.call.project);
        let is_counting = matches!(recording.route.kind, Kind::Count(_));
        let call = &recording.call;
        let audience = match Steering::for_person(call.session.as_deref(), call.user.as_deref()).audience {
            // Its ID is random, and gives the same answer for every reference in the call.
            Audience::Baseline if call.source == Source::Proxy => Audience::Person(call.id.as_bytes()),
            audience => audience,
        };
        let expander = Expander {
            catalog: &catalog,
            rules: &self.registry.rules,
            sight: &recording.caller.sight,
            policy: self.policy.of(&recording.caller).narrowed_by(headers)?,
            steering: Steering { audience, pins },
            dialect,
            is_counting,
        };
        let result = expander.expand(request, headers, out);

        let expansion = &out.expansion;
        headers::describe_expansion(&mut recording.reply_headers, expansion, &out.unsent_parameters);
        if recording.call.source == Source::Proxy {
            expansion.fallbacks.iter().for_each(|(used, _)| self.metrics.observe_fallback(project, used));
            if let Some(first) = expansion.used.first().filter(|_| !expansion.missing.is_empty()) {
                self.metrics.observe_missing_variables(project, first);
            }
        }
        let link = |index| if index == 0 && out.named.is_some() { Link::Id } else { Link::Reference };
        recording.call.prompts = expansion
            .used
            .iter()
            .enumerate()
            .filter(|(_, used)| used.is_saved())
            .map(|(index, used)| PromptUse::new(used, link(index)))
            .collect();
        recording.call.prompt_hash = expansion.used.first().map(|used| used.version.content_hash.to_string());
        recording.input_bytes += expansion.bytes;
        if result.is_ok() && expansion.used.is_empty() && !is_counting {
            self.identify_unnamed(recording, request, &catalog);
        }
        result
    }

    /// Links a call that names no prompt to the version that has its text, or else fingerprints it.
    fn identify_unnamed(&self, recording: &mut Recording, request: &Request<'_>, catalog: &Catalog) {
        let Some((mut text, author)) = request.instruction_text() else { return };
        let (call, hash) = (&mut recording.call, Hash::of(&text));
        if let Some(used) = catalog.by_instruction(&call.project, hash) {
            call.prompts = vec![PromptUse::new(&used, Link::Content)];
            call.prompt_hash = Some(used.version.content_hash.to_string());
            return;
        }
        call.prompt_hash = Some(hash.to_string());
        call.fingerprint = Some(fingerprint(&text));
        let parameters = self.record.discovery_text.then(|| config_in(&request.fields));
        call.sighting = Some(Sighting { author, turns: request.turns, parameters });
        // A template's own text may come before the long values or after them.
        if text.len() > MAX_BODY_BYTES {
            let middle = text.floor_char_boundary(MAX_BODY_BYTES / 2)
                ..text.ceil_char_boundary(text.len() - MAX_BODY_BYTES / 2);
            text.replace_range(middle, CUT_MARK);
            text.shrink_to_fit();
        }
        recording.sample = text.into_bytes();
    }
}

impl Recording {
    fn note_request(&mut self, request: &Request<'_>, model: Option<&str>) {
        let fields = &request.fields;
        self.call.model = model.map(column);
        self.call.stream = fields.get("stream").is_some_and(Raw::is_true);
        let relayed = fields.get("input").filter(|_| self.route.dialect().is_none());
        self.input_bytes = relayed.map_or(request.text_bytes, |input| input.text.len());
        if self.call.user.is_none() {
            let user = fields
                .get("user")
                .or_else(|| fields.get("safety_identifier"))
                .or_else(|| fields.get("metadata")?.get("user_id"));
            self.call.user = user.and_then(Raw::as_str).as_deref().map(column);
        }
    }
}

impl<'a> Prepared<'a> {
    fn form(body: &'a Bytes, content_type: &str) -> Self {
        let mut spans = multipart::field_spans(body, content_type, "model").into_iter();
        let span = spans.next();
        let model = span.clone().and_then(|span| std::str::from_utf8(&body[span]).ok()).map(str::to_owned);
        Self {
            body,
            shape: span
                .filter(|_| model.is_some())
                .map_or(Shape::Opaque, |span| Shape::Form(span, spans.next().is_some())),
            model,

            missing_variables: IndexSet::new(),
        }
    }

    pub fn asks_for_usage(&self) -> bool {
        let Shape::Json { fields, .. } = &self.shape else { return false };
        fields
            .get("stream_options")
            .and_then(|options| options.get("include_usage"))
            .is_some_and(Raw::is_true)
    }

    /// Whether a provider might use a model other than `model`. Some take a field's name in any case, and
    /// OpenRouter takes a list of fallbacks.
    pub fn has_other_models(&self) -> bool {
        match &self.shape {
            Shape::Json { fields, .. } => {
                let named = fields.names().filter(|name| name.eq_ignore_ascii_case("model")).count();
                named > usize::from(fields.original("model").is_some()) || fields.has("models")
            }
            Shape::Form(_, has_another) => *has_another,
            Shape::Opaque => false,
        }
    }

    pub fn is_background(&self) -> bool {
        let Shape::Json { fields, .. } = &self.shape else { return false };
        fields
            .get("background")
            .map_or_else(|| fields.has("background") && fields.original("background").is_none(), Raw::is_true)
    }

    pub fn is_json(&self) -> bool {
        matches!(self.shape, Shape::Json { .. })
    }

    /// All the edits for one provider, and whether they ask for usage that the client did not.
    pub fn edits_for(&self, model: Option<&str>, wants_usage: bool) -> (Edits, bool) {
        match &self.shape {
            Shape::Json { fields, edits } => {
                let (mut fields, mut edits) = (fields.clone(), edits.clone());
                if let Some(model) =
                    model.filter(|model| fields.get("model").and_then(Raw::as_str).as_deref() != Some(model))
                {
                    fields.set("model", quote(model));
                }
                let has_added_usage = wants_usage && ask_for_usage(&mut fields, &mut edits);
                fields.write_to(&mut edits);
                (edits, has_added_usage)
            }
            Shape::Form(span, _) if model != self.model.as_deref() => {
                let mut edits = Edits::default();
                edits.replace(span.clone(), model.unwrap_or_default().to_owned());
                (edits, false)
            }
            Shape::Form(..) | Shape::Opaque => (Edits::default(), false),
        }
    }
}

fn configured_model(named: &Used) -> Result<String> {
    named.version.defaults().model.clone().ok_or_else(|| {
        let (name, number) = (&named.prompt.name, named.version.number);
        let message =
            format!("Set `model` in the request, or in the config of '{name}': v{number} has none.");
        Error::bad_request("missing_model", message)
    })
}

/// Says whether that took a change. The client's other stream options stay.
fn ask_for_usage(fields: &mut ObjectEdit<'_>, edits: &mut Edits) -> bool {
    match fields.get("stream_options") {
        None => fields.set("stream_options", r#"{"include_usage":true}"#),
        Some(options) if options.is_object() && !options.get("include_usage").is_some_and(Raw::is_true) => {
            edits.set_member(options, "include_usage", "true")
        }
        Some(_) => return false,
    }
    true
}
