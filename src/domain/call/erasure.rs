//! The trace that erasing an end user leaves. It has no name.

use uuid::Uuid;

use super::{Call, Source};
use crate::util::digest::short_hash;
use crate::util::time::Time;

/// A replay, an experiment or a judge may send a user's text this long after reading it.
const INTERNAL_CALL_DELAY_MS: i64 = 10_000;

#[derive(Debug, Clone, Copy)]
pub struct Erasure {
    pub id: Uuid,
    pub user_hash: i64,
    pub created_at: Time,
}

impl Erasure {
    /// The `body_block_id` of an erased call.
    pub const NO_BODIES: Uuid = Uuid::nil();

    pub fn new(project: &str, user: &str) -> Self {
        Self { id: Uuid::now_v7(), user_hash: Self::hash(project, user), created_at: Time::now() }
    }

    pub fn hash(project: &str, user: &str) -> i64 {
        short_hash(&[project.as_bytes(), user.as_bytes()]).cast_signed()
    }

    /// An earlier erasure leaves the call alone: its user has come back.
    pub fn earliest_covering(call: &Call) -> Time {
        Time(call.started_at().0 - if call.source == Source::Proxy { 0 } else { INTERNAL_CALL_DELAY_MS })
    }

    pub fn any_covers(erasures: &[Self], call: &Call) -> bool {
        Self::times_for(erasures, call).any(|time| time >= Self::earliest_covering(call))
    }

    /// When the call's user was last erased before they came back.
    pub fn last_before(erasures: &[Self], call: &Call) -> Option<Time> {
        Self::times_for(erasures, call).filter(|time| *time < Self::earliest_covering(call)).max()
    }

    fn times_for(erasures: &[Self], call: &Call) -> impl Iterator<Item = Time> {
        let hash = call.user.as_ref().map(|user| Self::hash(&call.project, user));
        erasures
            .iter()
            .filter(move |erasure| Some(erasure.user_hash) == hash)
            .map(|erasure| erasure.created_at)
    }
}
