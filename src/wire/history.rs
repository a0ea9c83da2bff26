//! Hashes the parts of a reply that a client sends back in its next request: the text, signatures and IDs. The same part
//! has the same hash in a reply, streamed or not, and in a later request's history.

use sha2::{Digest, Sha256};

use super::dialect::Dialect;
use super::json::{Raw, Reader};
use crate::util::digest::{finish, short_hash};

/// For each reply.
const MAX_HASHES: usize = 4;
/// Each level is read again, so the depth limits the work.
const MAX_DEPTH: usize = 4;
const MAX_OPENINGS: usize = 256;

/// What a request shows of the conversation that it belongs to.
#[derive(Default)]
pub struct History {
    /// A conversation that the provider keeps, and the request names.
    pub conversation_id: Option<u64>,
    /// Earlier replies, and the user messages that they answered. Oldest first.
    pub earlier: Vec<u64>,
    /// The first user message, the first two together, and so on.
    pub openings: Vec<u64>,
    /// The last user message, if it has no reply yet.
    pub question: Option<u64>,
    /// For hashing the reply to this request.
    pub reply: ReplyHasher,
}

#[derive(Default)]
pub struct ReplyHasher {
    hashes: Vec<u64>,
    /// None until there is text. White space is left out, because clients trim and join text differently.
    text: Option<Sha256>,
    /// A Completions prompt has no messages, so its lines stand in for them.
    is_by_line: bool,
}

impl History {
    pub fn of(request: Raw<'_>, dialect: Dialect) -> Self {
        let (mut history, mut turns) = (Self::default(), None);
        request.each_member(|member| match &*member.name {
            name if name == dialect.turns_field() => turns = Some(member.value),
            "conversation" => {
                history.conversation_id = id_hash(member.value.get("id").unwrap_or(member.value))
            }
            "previous_response_id" => history.follow(id_hash(member.value)),
            "thread" => history.follow(member.value.get("previous_message_id").and_then(id_hash)),
            _ => {}
        });
        match turns {
            Some(prompt) if dialect == Dialect::Completions => history.read_lines(prompt),
            Some(turns) if turns.is_array() => history.read_messages(turns),
            Some(input) => history.add_question(input),
            None => {}
        }
        history
    }

    fn follow(&mut self, previous_reply: Option<u64>) {
        self.earlier.extend(previous_reply);
        self.openings.extend(previous_reply);
    }

    fn read_messages(&mut self, turns: Raw<'_>) {
        let mut reply = ReplyHasher::default();
        turns.each_item(|turn| {
            let (role, kind) = (string(turn, "role"), string(turn, "type"));
            // A Responses reply is a run of items, most of which have no role.
            let role = if role.is_empty() && turn.get("parts").is_some() { "user" } else { role };
            if role == "assistant" || role == "model" || role.is_empty() && !kind.ends_with("_output") {
                self.earlier.extend(self.question.take());
                return reply.read_content(turn, true, 0);
            }
            self.earlier.extend(std::mem::take(&mut reply).finish());
            if role == "user" {
                self.add_question(turn);
            }
        });
        self.earlier.extend(reply.finish());
    }

    fn add_question(&mut self, message: Raw<'_>) {
        let mut hasher = ReplyHasher::default();
        hasher.read_content(message, true, 0);
        if let Some(text) = hasher.text {
            // A user who quotes a reply must not look like that reply.
            let hash = !finish(text);
            self.question = Some(hash);
            self.add_opening(hash);
        }
    }

    fn add_opening(&mut self, hash: u64) {
        let before = self.openings.last().copied().unwrap_or_default();
        if self.openings.len() < MAX_OPENINGS {
            self.openings.push(short_hash(&[&before.to_le_bytes(), &hash.to_le_bytes()]));
        }
    }

    /// The reply continues the prompt's last line. All the lines before that one are the question.
    fn read_lines(&mut self, prompt: Raw<'_>) {
        let mut text = prompt.as_str();
        prompt.each_item(|item| text = text.take().or(item.as_str()));
        let text = text.unwrap_or_default();
        let (lines, last_line) = text.rsplit_once('\n').unwrap_or(("", &text));
        for line in lines.lines() {
            let mut hasher = ReplyHasher::default();
            hasher.add_text(line);
            for hash in hasher.finish() {
                let so_far =
                    short_hash(&[&self.question.unwrap_or_default().to_le_bytes(), &hash.to_le_bytes()]);
                self.earlier.extend(self.question.replace(so_far).into_iter().chain([hash]));
                self.add_opening(hash);
            }
        }
        self.reply.is_by_line = true;
        self.reply.add_text(last_line);
    }
}

impl ReplyHasher {
    /// Reads a whole reply, or the data of one event.
    pub fn read(&mut self, json: &[u8]) {
        let Some(reply) = std::str::from_utf8(json).ok().and_then(|json| Reader::document(json).ok()) else {
            return;
        };
        let has_text_delta = || {
            ["content_block_delta", "response.output_text.delta", "response.refusal.delta"]
                .contains(&string(reply, "type"))
        };
        reply.each_member(|member| match &*member.name {
            "choices" | "candidates" => member.value.each_item(|choice| self.read_choice(choice)),
            "content" | "output" | "content_block" => self.read_content(member.value, true, 0),
            "delta" if has_text_delta() => self.read_content(member.value, true, 0),
            // These repeat the text of the deltas.
            "item" | "message" | "response" => self.read_content(member.value, self.text.is_none(), 0),
            "id" if reply.get("choices").is_none() => self.add_hash(id_hash(member.value)),
            _ => {}
        });
    }

    pub fn finish(mut self) -> Vec<u64> {
        self.hashes.extend(self.text.map(finish));
        self.hashes
    }

    fn read_choice(&mut self, choice: Raw<'_>) {
        if choice.get("index").is_none_or(|index| index.text == "0") {
            let content =
                ["message", "delta", "text", "content"].into_iter().find_map(|name| choice.get(name));
            content.into_iter().for_each(|content| self.read_content(content, true, 0));
        }
    }

    /// Reads a string, a part, a message, an item, or a list of those.
    fn read_content(&mut self, content: Raw<'_>, reads_text: bool, depth: usize) {
        if let Some(text) = content.escaped().filter(|_| reads_text).and_then(|_| content.as_str()) {
            self.add_text(&text);
        } else if content.is_array() && depth <= MAX_DEPTH {
            content.each_item(|item| self.read_content(item, reads_text, depth + 1));
        } else if content.is_object() && depth <= MAX_DEPTH {
            let kind = string(content, "type");
            let reads_text = reads_text
                && content.get("thought").is_none()
                && (kind.contains("text") && !kind.starts_with("reasoning")
                    || ["", "message", "refusal"].contains(&kind));
            content.each_member(|member| match &*member.name {
                "content" | "output" | "text" | "refusal" | "parts" => {
                    self.read_content(member.value, reads_text, depth + 1)
                }
                "tool_calls" | "thinking_blocks" | "reasoning_details" => {
                    self.read_content(member.value, false, depth + 1)
                }
                "id" | "call_id" | "signature" | "encrypted_content" | "data" => {
                    self.add_hash(id_hash(member.value))
                }
                _ => {}
            });
        }
    }

    fn add_text(&mut self, text: &str) {
        for (index, line) in text.split('\n').enumerate() {
            if self.is_by_line && index > 0 {
                let hash = self.text.take().map(finish);
                self.add_hash(hash);
            }
            line.split_whitespace().for_each(|word| self.text.get_or_insert_default().update(word));
        }
    }

    fn add_hash(&mut self, hash: Option<u64>) {
        if let Some(hash) = hash.filter(|hash| self.hashes.len() < MAX_HASHES && !self.hashes.contains(hash))
        {
            self.hashes.push(hash);
        }
    }
}

fn id_hash(id: Raw<'_>) -> Option<u64> {
    id.as_str().filter(|id| !id.is_empty()).map(|id| short_hash(&[id.as_bytes()]))
}

fn string<'a>(object: Raw<'a>, name: &str) -> &'a str {
    object.get(name).and_then(Raw::escaped).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::util::testing::{any_json, seeded};

    fn history(request: &Value, dialect: Dialect) -> History {
        History::of(Reader::document(&request.to_string()).unwrap(), dialect)
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn a_streamed_text_is_found_in_the_next_request(pieces in prop::collection::vec("[a\"é😀 \n]{0,4}", 0..8)) {
            let pieces = [&["Hello".to_owned()], &pieces[..]].concat();
            let text = pieces.concat();
            let turns = json!([{"role": "user", "content": "Hi"}, {"role": "assistant", "content": [{"type": "text", "text": text.trim()}]}]);
            for dialect in Dialect::ALL {
                let mut reply = history(&json!({"prompt": "User: Hi\nAI:"}), dialect).reply;
                for piece in &pieces {
                    let event = match dialect {
                        Dialect::Chat => json!({"choices": [{"index": 0, "delta": {"content": piece}}]}),
                        Dialect::Completions => json!({"choices": [{"text": piece}]}),
                        Dialect::Responses => json!({"type": "response.output_text.delta", "delta": piece}),
                        Dialect::Gemini => json!({"candidates": [{"content": {"parts": [{"text": piece}]}}]}),
                        Dialect::Messages => json!({"type": "content_block_delta", "delta": {"type": "text_delta", "text": piece}}),
                    };
                    reply.read(event.to_string().as_bytes());
                }
                let next = json!({"messages": turns, "input": turns, "contents": turns, "prompt": format!("User: Hi\nAI:{text}\nUser: More\nAI:")});
                let (earlier, hashes) = (history(&next, dialect).earlier, reply.finish());
                prop_assert!(!hashes.is_empty() && hashes.iter().all(|hash| earlier.contains(hash)), "{:?}", dialect);
            }
        }

        #[test]
        fn any_json_gives_a_bounded_result(value in any_json()) {
            for dialect in Dialect::ALL {
                let mut history = history(&json!({dialect.turns_field(): value, "thread": value}), dialect);
                history.reply.read(json!({"choices": value, "item": value, "content": value}).to_string().as_bytes());
                prop_assert!(history.reply.finish().len() <= MAX_HASHES + 1);
            }
        }
    }
}
