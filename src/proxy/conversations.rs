//! Recognizes the turns of a conversation that has no session ID, so that a split gives them all the same version. Each
//! conversation gets an ID, which takes the place of a session ID. docs/concepts/conversations.md explains the method.

use std::sync::{Mutex, MutexGuard, PoisonError};

use uuid::Uuid;

use crate::domain::call::Call;
use crate::util::digest::short_hash;
use crate::util::recent::RecentMap;
use crate::wire::history::History;

/// The most that fits in a hash table of 2^19 slots. Two generations take 25 MiB.
const GENERATION_SIZE: usize = 458_752;
/// Limits how long a request holds the lock.
const MAX_LOOKUPS: usize = 1024;
/// How many different follow-ups one message may have. A message with more has become an example in someone's prompt.
const FOLLOW_UPS: u16 = 16;

pub struct Conversations(Mutex<RecentMap<Entry>>);

/// A call's conversation, while the call runs.
pub struct Conversation {
    pub id: u64,
    pub history: History,
    /// Whether it also chooses among an alias's targets.
    pub chooses_target: bool,
    /// Keeps projects and prompts apart.
    scope: u64,
}

/// The conversation in which a message was last seen.
#[derive(Clone, Copy, Default)]
struct Entry {
    conversation: u64,
    /// A hash of the versions, and of any weighted target, that the call got.
    versions: u16,
    follow_ups_left: u16,
    /// A hash of the last follow-up. Retrying that request does not use up another.
    last_follow_up: u16,
    seen_in: SeenIn,
}

/// The first is the best evidence.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum SeenIn {
    #[default]
    OneConversation,
    OneVersion,
    SeveralVersions,
}

impl Default for Conversations {
    fn default() -> Self {
        Self(Mutex::new(RecentMap::new(GENERATION_SIZE)))
    }
}

impl Conversations {
    /// `prompt_id` is the first split prompt that the call reached, or stands for an alias with weights.
    pub fn identify(&self, call: &Call, prompt_id: Uuid, history: History) -> Conversation {
        let scope = short_hash(&[call.project.as_bytes(), prompt_id.as_bytes()]);
        let known = history.conversation_id.or_else(|| self.find(scope, &history, !call.is_token_count()));
        Conversation { id: known.unwrap_or(call.id.as_u64_pair().1), history, chooses_target: false, scope }
    }

    /// Remembers the call's question and reply, by which its next turn will be recognized.
    pub fn remember(&self, Conversation { id, history, chooses_target, scope }: Conversation, call: &Call) {
        let split_prompts = call.prompts.iter().filter(|prompt| prompt.split.is_some());
        let target = [&call.provider, &call.model].map(|name| name.as_deref().unwrap_or_default().as_bytes());
        let versions = split_prompts
            .fold(if chooses_target { short_hash(&target) as u16 } else { 0 }, |hash, prompt| {
                hash.wrapping_mul(251).wrapping_add(prompt.version as u16)
            });
        // A message that the request already had may be a fixed example, which every conversation starts with.
        let mut hashes = Vec::from_iter(history.question.into_iter().chain(history.reply.finish()));
        hashes.retain(|hash| !history.earlier.contains(hash));
        let mut entries = self.lock();
        for key in hashes.into_iter().map(|hash| hash ^ scope) {
            let new = Entry { conversation: id, versions, ..Entry::default() };
            let old = entries.get(key).unwrap_or(new);
            let seen_in = old.seen_in.max(match (old.conversation == id, old.versions == versions) {
                (true, _) => SeenIn::OneConversation,
                (false, true) => SeenIn::OneVersion,
                (false, false) => SeenIn::SeveralVersions,
            });
            let follow_ups_left = if seen_in == SeenIn::SeveralVersions {
                1
            } else {
                old.follow_ups_left.saturating_add(FOLLOW_UPS)
            };
            entries.insert(key, Entry { seen_in, follow_ups_left, ..new });
        }
    }

    /// Returns None for a new conversation that opens exactly as an earlier one did.
    fn find(&self, scope: u64, history: &History, may_write: bool) -> Option<u64> {
        let mut entries = self.lock();
        let follow_up = history.question.or(history.earlier.last().copied()).unwrap_or_default() as u16;
        let is_retry =
            |entry: &Entry| entry.last_follow_up == follow_up && entry.seen_in != SeenIn::SeveralVersions;
        let newest_first = history.earlier.iter().rev().take(MAX_LOOKUPS).map(|hash| hash ^ scope);
        let matches = newest_first.filter_map(|key| Some((key, entries.get(key)?)));
        let best = matches
            .filter(|(_, entry)| entry.follow_ups_left > 0 || is_retry(entry))
            .min_by_key(|(_, entry)| entry.seen_in);
        // An opening that is new here names the conversation. Other replicas work out the same name.
        let new_opening = history.openings.iter().position(|opening| entries.get(opening ^ scope).is_none());
        let best =
            best.filter(|(_, entry)| entry.seen_in < SeenIn::SeveralVersions || new_opening != Some(0));
        let (key, entry) = match best {
            Some((key, entry)) => {
                let follow_ups_left = entry.follow_ups_left - u16::from(!is_retry(&entry));
                (key, Entry { follow_ups_left, last_follow_up: follow_up, ..entry })
            }
            None => {
                let opening = history.openings[new_opening?];
                (opening ^ scope, Entry { conversation: opening, ..Entry::default() })
            }
        };
        if may_write {
            entries.insert(key, entry);
        }
        Some(entry.conversation)
    }

    fn lock(&self) -> MutexGuard<'_, RecentMap<Entry>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
