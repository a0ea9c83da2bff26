//! Keeps a conversation going after the gateway has changed its prompt. If Claude refuses reasoning that was signed for the
//! old text, the request is sent again without that reasoning.

use axum::body::Body;
use bytes::Bytes;
use http::{Response, StatusCode};

use super::attempt::Attempt;
use super::failover::read_error;
use super::headers;
use super::recording::Recording;
use super::stale_reasoning::Remedy;
use crate::net::body::block_if_large;
use crate::net::memory::Reservation;
use crate::util::digest::short_hash;
use crate::util::error::{Error, Result};
use crate::wire::dialect::Dialect;
use crate::wire::json::{Edits, Reader};
use crate::wire::reasoning::{self, BINDING_BETA, Reasoning};

/// The attempt log's code for the refusal.
const BINDING_MISMATCH: &str = "thinking_binding_mismatch";

/// A request as it goes to the provider, in one piece.
struct Resender<'a> {
    attempt: Attempt<'a>,
    body: Bytes,
    dialect: Dialect,
    /// Identifies each turn that has reasoning, for this project and model.
    turns: Vec<u64>,
    _reservation: Reservation,
}

/// Sends the request, and recovers if its reasoning is bound to a prompt that has since changed.
pub async fn send(
    recording: &mut Recording,
    attempt: Attempt<'_>,
    pieces: Vec<Bytes>,
) -> Result<Response<Body>> {
    let dialect = attempt.translator.map(|translator| translator.target()).or(recording.route.dialect());
    let Some(dialect) = dialect.filter(|_| recording.may_have_stale_reasoning) else {
        return attempt.send(recording, &pieces).await;
    };
    let mut resender = None;
    if recording.proxy.stale_reasoning.is_used() {
        resender = Resender::new(recording, attempt, &pieces, dialect)?;
    }
    let known = resender.as_ref().and_then(|resender| recording.proxy.stale_reasoning.find(&resender.turns));
    let response = match resender.as_ref().zip(known) {
        Some((resender, (count, remedy))) => {
            Box::pin(resender.send(recording, count, remedy, false)).await?.0
        }
        None => attempt.send(recording, &pieces).await?,
    };
    if response.status() != StatusCode::BAD_REQUEST {
        return Ok(response);
    }
    Box::pin(recover(recording, attempt, &pieces, dialect, response)).await
}

async fn recover(
    recording: &mut Recording,
    attempt: Attempt<'_>,
    pieces: &[Bytes],
    dialect: Dialect,
    mut refusal: Response<Body>,
) -> Result<Response<Body>> {
    let error = read_error(recording, &mut refusal).await;
    if !reasoning::is_binding_error(&error) {
        return Ok(refusal);
    }
    let Some(resender) = Resender::new(recording, attempt, pieces, dialect)? else { return Ok(refusal) };
    if let Some(refused) = recording.call.attempts.last_mut() {
        refused.error_code = Some(BINDING_MISMATCH.to_owned());
    }
    let known = recording.proxy.stale_reasoning.find(&resender.turns);
    let (count, first_choice) = (resender.turns.len(), known.map_or(Remedy::DropBlock, |_| Remedy::Remove));
    let (mut response, mut remedy) = resender.send(recording, count, first_choice, true).await?;
    if remedy == Remedy::DropBlock && response.status() == StatusCode::BAD_REQUEST {
        let error = read_error(recording, &mut response).await;
        if reasoning::is_drop_block_refused(&error) {
            (response, remedy) = resender.send(recording, count, Remedy::Remove, true).await?;
        }
    }
    if response.status() != StatusCode::BAD_REQUEST {
        recording.proxy.stale_reasoning.insert(resender.turns[count - 1], remedy);
    }
    Ok(response)
}

impl<'a> Resender<'a> {
    /// None if the request has no reasoning.
    fn new(
        recording: &Recording,
        attempt: Attempt<'a>,
        pieces: &[Bytes],
        dialect: Dialect,
    ) -> Result<Option<Self>> {
        if !pieces.iter().any(|piece| reasoning::may_have_reasoning(piece)) {
            return Ok(None);
        }
        let mut reservation = recording.proxy.memory.reserve();
        reservation.grow(pieces.iter().map(Bytes::len).sum())?;
        let body = Bytes::from(pieces.concat());
        let scope = short_hash(
            &[&*recording.call.project, &attempt.provider.name, attempt.model.unwrap_or_default()]
                .map(str::as_bytes),
        );
        let turns: Vec<_> =
            read(&body, dialect, |reasoning| reasoning.turns.iter().map(|(_, hash)| hash ^ scope).collect())?;
        Ok((!turns.is_empty()).then_some(Self { attempt, body, dialect, turns, _reservation: reservation }))
    }

    /// Sends the request without the reasoning of its first `count` turns. Also returns the remedy that it used.
    async fn send(
        &self,
        recording: &mut Recording,
        count: usize,
        wanted: Remedy,
        is_resent: bool,
    ) -> Result<(Response<Body>, Remedy)> {
        let (edits, remedy) = read(&self.body, self.dialect, |reasoning| match reasoning.drop_block() {
            Some(edits) if wanted == Remedy::DropBlock => (edits, Remedy::DropBlock),
            _ => {
                let mut edits = Edits::default();
                reasoning.remove(count, &mut edits);
                (edits, Remedy::Remove)
            }
        })?;
        let pieces = edits.apply(&self.body);
        recording.record_rebuilt_body(&pieces);
        let attempt = Attempt { beta: (remedy == Remedy::DropBlock).then_some(BINDING_BETA), ..self.attempt };
        let response = attempt.send(recording, &pieces).await?;
        if response.status().is_success() {
            let how = if is_resent { ", and the request was sent again" } else { "" };
            headers::warn(
                &mut recording.reply_headers,
                [format!("thinking blocks bound to an earlier prompt were dropped{how}")],
            );
            recording.proxy.metrics.observe_dropped_thinking(&recording.call, is_resent);
        }
        Ok((response, remedy))
    }
}

fn read<T>(body: &Bytes, dialect: Dialect, visit: impl FnOnce(Reasoning<'_>) -> T) -> Result<T> {
    block_if_large(body.len(), || {
        let text = simdutf8::basic::from_utf8(body).map_err(Error::internal)?;
        Ok(visit(Reasoning::of(Reader::document(text).map_err(Error::internal)?, dialect)))
    })
}
