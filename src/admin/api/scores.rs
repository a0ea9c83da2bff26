//! Scores on calls.

use axum::Json;
use http::StatusCode;

use super::calls::unknown_call;
use super::extract::{Body, NoParams, Path, Query};
use super::services::State;
use super::views::{NewScore, ScoreView};
use crate::domain::call::Score;
use crate::domain::key::Caller;
use crate::domain::prompt::score_name;
use crate::domain::statistics::{MAX_VALUE, Sample};
use crate::util::error::{Error, Result};
use crate::util::time::{DAY_MS, HOUR_MS, Time};

const MAX_SCORES_PER_CALL: usize = 100;
/// For each key. A score may come before its call is stored, but so may a score for a call that never existed.
const MAX_WAITING_SCORES: i64 = 250;

/// Scores a call, replacing any score with the same name. The call need not have ended.
#[utoipa::path(post, path = "/calls/{id}/scores", request_body = NewScore, responses((status = 201, body = ScoreView)))]
pub async fn score_call(
    services: State,
    caller: Caller,
    _: Query<NoParams>,
    Path(id): Path<String>,
    Body(body): Body<NewScore>,
) -> Result<(StatusCode, Json<ScoreView>)> {
    let number = body
        .value
        .as_bool()
        .map(f64::from)
        .or(body.value.as_f64())
        .filter(|number| number.abs() <= MAX_VALUE);
    let number = number.ok_or_else(|| {
        Error::invalid("`value` must be true, false, or a number within a billion of zero.")
    })?;
    let mut name = score_name(&body.name)?;
    services.upstreams.load().secrets.mask_string(&mut name);
    let score = Score {
        call_id: id.parse().map_err(|_| unknown_call(&caller, &id))?,
        project: caller.project().clone(),
        name,
        value: Sample::of(number),
        is_boolean: body.value.is_boolean(),
        created_by: caller.actor().to_owned(),
        created_at: Time::now(),
        is_counted: false,
        evaluator_id: None,
        reason: None,
    };
    if !try_save(&services, &caller, &id, &score).await? {
        tokio::time::sleep(services.store.batch_policy().replica_lag()).await;
        if !try_save(&services, &caller, &id, &score).await? {
            let message = format!(
                "The call {id} is not stored, and this key already has {MAX_WAITING_SCORES} scores for calls that are not. \
                 Check the ID, or send the score after the call has ended."
            );
            return Err(Error::new(StatusCode::TOO_MANY_REQUESTS, "too_many_waiting_scores", message));
        }
    }
    Ok((StatusCode::CREATED, Json(score.into())))
}

/// Returns false if the score would have to wait for its call, and too many are waiting.
async fn try_save(services: &State, caller: &Caller, id: &str, score: &Score) -> Result<bool> {
    let mut scoring = services.store.begin_scoring(&score.project, score.call_id).await?;
    let age = score.created_at.0 - Time::of_id(score.call_id).0;
    let may_yet_come =
        score.call_id.get_version_num() == 7 && (-HOUR_MS..Score::MAX_WAIT_DAYS * DAY_MS).contains(&age);
    if !scoring.call.as_ref().map_or(may_yet_come, |call| call.project == score.project) {
        return Err(unknown_call(caller, id));
    }
    if scoring.earlier.iter().filter(|other| other.name != score.name).count() >= MAX_SCORES_PER_CALL {
        return Err(Error::invalid(format!("A call may have {MAX_SCORES_PER_CALL} scores.")));
    }
    if scoring.call.is_none() && scoring.waiting_like(score).await? >= MAX_WAITING_SCORES {
        return Ok(false);
    }
    scoring.save(score.clone()).await?;
    Ok(true)
}
