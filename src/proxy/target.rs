//! Gives a request the form that one target takes, and sends it there.

use axum::body::Body;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderValue, Response};

use super::attempt::{Attempt, Outbound};
use super::prepared::Prepared;
use super::recording::Recording;
use super::recovery;
use super::relay::Reply;
use super::route::RouteKind;
use crate::net::body::{block_if_large, parsed_size};
use crate::provider::Target;
use crate::util::error::{Error, Result};
use crate::wire::dialect::Dialect;
use crate::wire::echo::Echo;
use crate::wire::json::{Edits, Reader};
use crate::wire::parameters::ParameterAdjuster;
use crate::wire::reasoning::Reasoning;
use crate::wire::translate::{SIGNATURE_MARKER, Settings, TokenCount, Translation, Translator};
use crate::wire::warnings::Warnings;

pub async fn try_target(
    recording: &mut Recording,
    outbound: &Outbound<'_>,
    prepared: &Prepared<'_>,
    target: Target<'_>,
) -> Result<Reply> {
    let Some(provider) = target.provider else { return echo(recording, prepared, target) };
    let (dialect, generated) = (recording.route.dialect(), recording.route.generation_dialect());
    let translator = dialect.and_then(|dialect| provider.translator_from(dialect));
    let attempt = Attempt {
        model: target.model,
        translator,
        ..Attempt::new(outbound, provider, target.gets_caller_key)
    };
    recording.expect_objects(&attempt, prepared);
    if let Some(translator) = translator {
        return Box::pin(try_translated(recording, attempt, translator, prepared)).await;
    }
    if generated == Some(Dialect::Responses) && prepared.is_background() {
        recording.start_in_background(attempt, prepared);
    }
    let mut warnings = Vec::new();
    let (pieces, hides_usage) = recording.count_as_overhead(|recording| {
        let fitted =
            dialect.and_then(|dialect| fit_config(recording, &attempt, prepared, dialect, &mut warnings));
        let (pieces, hides_usage) = edit(recording, fitted.as_ref().unwrap_or(prepared), target);
        match dialect.and_then(|dialect| without_own_signatures(recording, prepared, &pieces, dialect)) {
            Some(pieces) => {
                warnings.push("earlier reasoning was not sent, since another provider wrote it".to_owned());
                recording.record_rebuilt_body(&pieces);
                (pieces, hides_usage)
            }
            None => (pieces, hides_usage),
        }
    });
    let response = send(recording, attempt, pieces).await?;
    let streamed = generated.filter(|_| recording.call.stream && response.status().is_success());
    let translator = streamed.and_then(|dialect| provider.stream_fixes(dialect));
    Ok(Reply { response, hides_usage, translator, warnings })
}

async fn send(recording: &mut Recording, attempt: Attempt<'_>, pieces: Vec<Bytes>) -> Result<Response<Body>> {
    match recording.cached_reply(&attempt, &pieces) {
        Some(response) => Ok(response),
        None => recovery::send(recording, attempt, pieces).await,
    }
}

/// The body for a target that needs no translation, and whether it asks for usage that the client did not ask for.
fn edit(recording: &mut Recording, prepared: &Prepared<'_>, target: Target<'_>) -> (Vec<Bytes>, bool) {
    let takes_usage_option =
        matches!(recording.route.generation_dialect(), Some(Dialect::Chat | Dialect::Completions));
    let wants_usage = recording.call.stream
        && takes_usage_option
        && target.provider.is_none_or(|provider| provider.include_usage);
    let (edits, hides_usage) = match recording.route.kind {
        kind if recording.route.has_model_in_path() => (
            prepared.edits_for_gemini(target.model.unwrap_or_default(), matches!(kind, RouteKind::Count(_))),
            false,
        ),
        _ => prepared.edits_for(target.model, wants_usage),
    };
    let pieces = edits.apply(prepared.body);
    if prepared.is_json() {
        recording.record_forwarded_body(edits, &pieces);
    }
    (pieces, hides_usage)
}

/// None unless a prompt's config has set a parameter that the model refuses.
fn fit_config<'a>(
    recording: &Recording,
    attempt: &Attempt<'_>,
    prepared: &Prepared<'a>,
    dialect: Dialect,
    reported: &mut Vec<String>,
) -> Option<Prepared<'a>> {
    let fields = prepared.fields().filter(|fields| ParameterAdjuster::has_work_in(fields))?;
    let (model, mut warnings) =
        (recording.upstreams.providers.capabilities(attempt.model?), Warnings::new(dialect));
    let api_version = attempt.provider.anthropic_version(&attempt.outbound.head.headers);
    let fields = ParameterAdjuster { dialect, model: &model, api_version, warnings: &mut warnings }
        .fit_new_members(fields)?;
    reported.extend(warnings.texts.into_iter().map(|warning| format!("config: {warning}")));
    Some(prepared.with_fields(fields))
}

/// A conversation may come from a translated provider, and this one would refuse the signatures that the gateway made.
fn without_own_signatures(
    recording: &Recording,
    prepared: &Prepared<'_>,
    pieces: &[Bytes],
    dialect: Dialect,
) -> Option<Vec<Bytes>> {
    if !(recording.upstreams.providers.may_sign && matches!(dialect, Dialect::Messages | Dialect::Responses))
    {
        return None;
    }
    memchr::memmem::find(prepared.body, SIGNATURE_MARKER.as_bytes())?;
    let (body, mut edits) = (Bytes::from(pieces.concat()), Edits::default());
    let mut reasoning = Reasoning::of(Reader::document(std::str::from_utf8(&body).ok()?).ok()?, dialect);
    reasoning.turns.retain(|(turn, _)| turn.text.contains(&format!("\"{SIGNATURE_MARKER}")));
    reasoning.remove(reasoning.turns.len(), &mut edits);
    (!reasoning.turns.is_empty()).then(|| edits.apply(&body))
}

fn echo(recording: &mut Recording, prepared: &Prepared<'_>, target: Target<'_>) -> Result<Reply> {
    let Some(dialect) = recording.route.dialect() else {
        let message = "The model echo answers chat completions, responses, completions and messages only.";
        return Err(Error::bad_request("unsupported_endpoint", message));
    };
    recording.cache = None;
    let (pieces, hides_usage) = recording.count_as_overhead(|recording| edit(recording, prepared, target));
    recording.begin_attempt(target.provider_name(), target.model);
    let result = block_if_large(prepared.body.len(), || {
        let (call, body) = (&recording.call, String::from_utf8(pieces.concat()).map_err(Error::internal)?);
        let request = Reader::document(&body).map_err(|error| {
            Error::bad_request("invalid_json", format!("The expanded request has {error}."))
        })?;
        let echo = Echo::new(dialect, request, call.id.simple().to_string(), call.started_at().0 / 1000);
        Ok(match recording.route.kind {
            RouteKind::Count(_) => Reply::json(&echo.token_count()).response,
            _ if call.stream => local_response("text/event-stream", echo.stream()),
            _ => Reply::json(&echo.document()).response,
        })
    });
    recording.end_attempt(&result);
    Ok(Reply { hides_usage, ..Reply::of(result?) })
}

fn local_response(content_type: &'static str, text: String) -> Response<Body> {
    let mut response = Response::new(Body::empty());
    response.headers_mut().extend([
        (CONTENT_TYPE, HeaderValue::from_static(content_type)),
        (CONTENT_LENGTH, text.len().into()),
    ]);
    response.map(|_| Body::from(text))
}

impl Reply {
    /// A reply that the gateway has made itself.
    pub fn json(json: &serde_json::Value) -> Self {
        Self::of(local_response("application/json", json.to_string()))
    }
}

async fn try_translated(
    recording: &mut Recording,
    attempt: Attempt<'_>,
    translator: &dyn Translator,
    prepared: &Prepared<'_>,
) -> Result<Reply> {
    let (Attempt { provider, outbound, .. }, is_count) =
        (attempt, matches!(recording.route.kind, RouteKind::Count(_)));
    let settings = Settings {
        provider: &provider.name,
        model: &recording.upstreams.providers.capabilities(attempt.model.unwrap_or_default()),
        default_max_tokens: provider.default_max_tokens,
        api_version: provider.anthropic_version(&outbound.head.headers),
        include_usage: provider.include_usage,
        call_id: &recording.call.id.simple().to_string(),
        created: recording.call.started_at().0 / 1000,
    };
    let mut reservation = recording.proxy.memory.reserve();
    let translate = || {
        let original = prepared.edits_for(attempt.model, false).0.apply(prepared.body).concat();
        reservation.grow(parsed_size(&original))?;
        let mut translation = Translation::new(translator, &original, &settings)?;
        if is_count && translator.target() == Dialect::Messages {
            TokenCount::keep_counted_members(&mut translation.request);
            translation.reply = Box::new(TokenCount);
        }
        let body = serde_json::to_vec(&translation.request).map_err(Error::internal)?;
        Result::<_>::Ok((translation, Bytes::from(body)))
    };
    let (Translation { request, warnings, reply }, body) =
        recording.count_as_overhead(|_| block_if_large(prepared.body.len(), translate))?;
    if is_count && translator.target() == Dialect::Chat {
        recording.set_target(&provider.name, attempt.model);
        let warnings =
            vec!["the count is an estimate, since Chat Completions cannot count tokens".to_owned()];
        return Ok(Reply {
            warnings,
            ..Reply::json(&TokenCount::estimated_reply(translator.source(), &request))
        });
    }
    drop(request);
    reservation.set(body.len());
    recording.record_rebuilt_body(std::slice::from_ref(&body));
    // An instruction that stands for a parameter changes the text that Claude's reasoning is bound to.
    recording.may_have_stale_reasoning |= translator.target() == Dialect::Messages;
    Ok(Reply {
        response: send(recording, attempt, vec![body]).await?,
        hides_usage: translator.source() == Dialect::Chat && !prepared.asks_for_usage(),
        translator: Some(reply),
        warnings: Vec::from_iter(warnings.texts),
    })
}
