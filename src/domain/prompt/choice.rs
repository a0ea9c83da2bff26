//! Decides which version a caller gets when a label is split or a replay pins a version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::catalog::SelectedVersion;
use super::model::Prompt;
use super::name::Label;

#[derive(Clone, Copy, Default)]
pub struct VersionChoice<'a> {
    pub assignment: Assignment<'a>,
    pub pins: &'a [Pin],
}

/// How a split assigns a version.
#[derive(Clone, Copy, Default)]
pub enum Assignment<'a> {
    #[default]
    Baseline,
    /// By a session ID or a user ID.
    Sticky(&'a [u8]),
    /// By a conversation's ID. Finding that takes work, so it is asked for only when a prompt is split.
    Conversation(&'a (dyn Fn(Uuid) -> u64 + Sync)),
    /// For checks: this arm of every split, or the last arm of a split that has fewer.
    Arm(usize),
}

/// A version that a replay or an experiment uses, wherever its prompt's labels are now.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Pin {
    pub prompt_id: Uuid,
    /// None to replace the version whichever label or number is asked for.
    pub label: Option<Label>,
    pub version: u32,
}

impl<'a> VersionChoice<'a> {
    /// The version is chosen by session ID. If there is none, it is chosen by user ID. With neither, it is the
    /// baseline.
    pub fn for_end_user(session: Option<&'a str>, user: Option<&'a str>) -> Self {
        let sticky_key = [session, user].into_iter().flatten().find(|id| !id.is_empty());
        Self {
            assignment: sticky_key.map_or(Assignment::Baseline, |id| Assignment::Sticky(id.as_bytes())),
            pins: &[],
        }
    }

    pub(super) fn pinned(&self, prompt: &Arc<Prompt>, label: Option<&Label>) -> Option<SelectedVersion> {
        let applies =
            |pin: &&Pin| pin.prompt_id == prompt.id && (pin.label.is_none() || pin.label.as_ref() == label);
        Some(SelectedVersion::of(prompt, prompt.version(self.pins.iter().find(applies)?.version)?))
    }

    /// Replaces the baseline in `selected` with the caller's version. Returns the number of arms.
    pub(super) fn choose(&self, selected: &mut SelectedVersion) -> usize {
        let Some(state) = selected.label.as_ref().and_then(|label| selected.prompt.labels.get(label)) else {
            return 1;
        };
        let Some(split) = &state.target.split else { return 1 };
        let number = match self.assignment {
            Assignment::Baseline => return split.arms.len(),
            Assignment::Sticky(sticky_key) => split.choose(selected.prompt.id, sticky_key),
            Assignment::Conversation(id_for) => {
                split.choose(selected.prompt.id, &id_for(selected.prompt.id).to_le_bytes())
            }
            Assignment::Arm(index) => split.arms[index.min(split.arms.len() - 1)].version,
        };
        if let Some(version) = selected.prompt.version(number) {
            (selected.version, selected.split) = (version.clone(), Some(state.event_id));
        }
        split.arms.len()
    }
}
