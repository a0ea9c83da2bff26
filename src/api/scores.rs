//! Scores on calls.

use axum::Json;
use http::StatusCode;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use uuid::Uuid;

use super::State;
use super::calls::unknown_call;
use super::extract::{Body, Nothing, Path, Query};
use crate::access::Caller;
use crate::call::Score;
use crate::error::{Error, Result};
use crate::prompt::score_name;
use crate::statistics::{MAX_VALUE, Sample};
use crate::time::{DAY_MS, HOUR_MS, Time};

const MAX_SCORES_A_CALL: usize = 100;
/// A call that is not in the database this long after it began is not on its way.
const WAITING_MS: i64 = 7 * DAY_MS;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewScore {
    #[schema(examples("helpful"))]
    name: String,
    #[schema(value_type = ScoreValue)]
    value: Value,
}

/// A boolean, or a number, which is kept to six decimal places.
#[derive(Serialize, ToSchema)]
#[serde(untagged)]
pub enum ScoreValue {
    Boolean(bool),
    Number(f64),
}

#[derive(Serialize, ToSchema)]
pub struct ScoreView {
    call_id: Uuid,
    name: String,
    value: ScoreValue,
    created_by: String,
    created_at: Time,
}

impl From<Score> for ScoreView {
    fn from(score: Score) -> Self {
        let number = score.value.value();
        Self {
            call_id: score.call_id,
            name: score.name,
            value: if score.is_boolean {
                ScoreValue::Boolean(number != 0.0)
            } else {
                ScoreValue::Number(number)
            },
            created_by: score.created_by,
            created_at: score.created_at,
        }
    }
}

/// Gives a call a score, in place of any of that name. The call need not have ended.
#[utoipa::path(post, path = "/calls/{id}/scores", request_body = NewScore, responses((status = 201, body = ScoreView)))]
pub async fn score_call(
    services: State,
    caller: Caller,
    _: Query<Nothing>,
    Path(id): Path<String>,
    Body(body): Body<NewScore>,
) -> Result<(StatusCode, Json<ScoreView>)> {
    let number =
        body.value.as_bool().map(f64::from).or(body.value.as_f64()).filter(|own| own.abs() <= MAX_VALUE);
    let number = number.ok_or_else(|| {
        Error::invalid("`value` must be true, false, or a number within a billion of zero.")
    })?;
    let mut name = score_name(&body.name)?;
    services.proxy.upstreams.load().secrets.mask_string(&mut name);
    let score = Score {
        call_id: id.parse().map_err(|_| unknown_call(&caller, &id))?,
        project: caller.project().clone(),
        name,
        value: Sample::of(number),
        is_boolean: body.value.is_boolean(),
        created_by: caller.actor().to_owned(),
        created_at: Time::now(),
        is_counted: false,
    };
    let scoring = services.store.begin_scoring(&score.project, score.call_id).await?;
    let age = score.created_at.0 - Time::of_id(score.call_id).0;
    let may_yet_come = score.call_id.get_version_num() == 7 && (-HOUR_MS..WAITING_MS).contains(&age);
    if !scoring.call.as_ref().map_or(may_yet_come, |call| call.project == score.project) {
        return Err(unknown_call(&caller, &id));
    }
    if scoring.earlier.iter().filter(|other| other.name != score.name).count() >= MAX_SCORES_A_CALL {
        return Err(Error::invalid(format!("A call may have {MAX_SCORES_A_CALL} scores.")));
    }
    scoring.save(score.clone()).await?;
    Ok((StatusCode::CREATED, Json(score.into())))
}
