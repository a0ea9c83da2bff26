//! Which version a caller gets, where that is not simply the one that a label points at.

use std::sync::Arc;

use uuid::Uuid;

use super::catalog::Used;
use super::model::Prompt;
use super::name::Label;

#[derive(Debug, Clone, Copy, Default)]
pub struct Steering<'a> {
    pub audience: Audience<'a>,
    pub pins: &'a [Pin],
}

/// Whom a split chooses for.
#[derive(Debug, Clone, Copy, Default)]
pub enum Audience<'a> {
    #[default]
    Baseline,
    /// A session, a user, or a single call.
    Person(&'a [u8]),
    /// For a check: that arm of every split, or the last of one that has fewer.
    Arm(usize),
}

/// A version that a replay uses, wherever its prompt's labels are now.
#[derive(Debug, Clone)]
pub struct Pin {
    pub prompt_id: Uuid,
    /// None to stand in for whatever is asked for.
    pub label: Option<Label>,
    pub version: u32,
}

impl<'a> Steering<'a> {
    /// By session, else by user, else the baseline.
    pub fn for_person(session: Option<&'a str>, user: Option<&'a str>) -> Self {
        let person = [session, user].into_iter().flatten().find(|own| !own.is_empty());
        Self {
            audience: person.map_or(Audience::Baseline, |own| Audience::Person(own.as_bytes())),
            pins: &[],
        }
    }

    pub(super) fn pinned(&self, prompt: &Arc<Prompt>, label: Option<&Label>) -> Option<Used> {
        let applies =
            |pin: &&Pin| pin.prompt_id == prompt.id && (pin.label.is_none() || pin.label.as_ref() == label);
        Some(Used::of(prompt, prompt.version(self.pins.iter().find(applies)?.version)?))
    }

    /// Changes `used`, which is the baseline, to the caller's own version. Gives the number of arms.
    pub(super) fn choose(&self, used: &mut Used) -> usize {
        let Some(pointer) = used.label.as_ref().and_then(|label| used.prompt.labels.get(label)) else {
            return 1;
        };
        let Some(split) = &pointer.place.split else { return 1 };
        let number = match self.audience {
            Audience::Baseline => return split.arms.len(),
            Audience::Person(person) => split.choose(used.prompt.id, person),
            Audience::Arm(index) => split.arms[index.min(split.arms.len() - 1)].version,
        };
        if let Some(version) = used.prompt.version(number) {
            (used.version, used.split) = (version.clone(), Some(pointer.event_id));
        }
        split.arms.len()
    }
}
