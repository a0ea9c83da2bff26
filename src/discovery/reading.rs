//! Divides a linked call's request into the values of its prompt's variables, and the messages that are not the prompt's.

use serde_json::{Map, Value};

use super::matching::{Match, VersionPattern};
use super::rewrite::{Matched, Values, matched_turns};
use crate::domain::pattern::CallText;
use crate::domain::prompt::is_block_name;
use crate::wire::dialect::Dialect;
use crate::wire::json::{Raw, unescape};
use crate::wire::request::Request;
use crate::wire::toolset::Toolset;
use crate::wire::turns::{self, Role, Turn};

pub struct ExtractedInput {
    pub values: Map<String, Value>,
    /// None if the values and the other messages would not give the whole call back.
    pub rest: Option<OtherMessages>,
}

/// Lists of messages in the call's own dialect.
pub struct OtherMessages {
    /// Those before the prompt's last message.
    pub between: Value,
    pub after: Value,
    /// Whether the request's system text is its own, and not the prompt's.
    pub has_system: bool,
}

impl ExtractedInput {
    pub(super) fn of(version: &VersionPattern, body: &str, dialect: Dialect) -> Option<Self> {
        let request = Request::read(body.as_bytes(), Some(dialect), |_| false).ok()?;
        let turns = turns::opening(&request.fields, dialect);
        let text = CallText::of(&turns, Toolset::of(&request.fields));
        let found = version.find_in(&text)?;
        let matched = matched_turns(&found, &turns);
        let values = Values::read(&found, &text, &matched)?;
        let names = found.template.named.names.iter().filter(|name| !is_block_name(name));
        let value = |name: &String| Some((name.clone(), unescape(values.by_name.get(name.as_str())?).into()));
        let rest = other_messages(request.fields.get(dialect.turns_field()), &found, &matched, &turns);
        Some(Self { values: names.map(value).collect::<Option<_>>()?, rest })
    }
}

fn other_messages(
    list: Option<Raw<'_>>,
    found: &Match<'_>,
    matched: &[Matched<'_>],
    turns: &[Turn<'_>],
) -> Option<OtherMessages> {
    let matched = Vec::from_iter(matched.iter().filter(|matched| matched.turn.role != Role::Other));
    let is_partial = |matched: &&Matched<'_>| {
        !matched.turn.attachments.is_empty() || matched.turn.texts.len() < turns[matched.index].texts.len()
    };
    if found.template.named.names.iter().any(|name| is_block_name(name)) || matched.iter().any(is_partial) {
        return None;
    }
    let has_role = |role: Role| matched.iter().any(|matched| matched.turn.role == role);
    let prompt_spans = Vec::from_iter(
        matched.iter().flat_map(|matched| &matched.turn.messages).map(|message| message.span()),
    );
    // An instruction is made of every system turn, wherever it stands.
    let is_in_instruction =
        |turn: &&Turn<'_>| found.turns.is_none() && has_role(Role::System) && turn.role == Role::System;
    let instruction = Vec::from_iter(
        turns.iter().filter(is_in_instruction).flat_map(|turn| &turn.messages).map(|message| message.span()),
    );
    let (end, mut between, mut after) =
        (prompt_spans.iter().map(|span| span.end).max().unwrap_or(0), Vec::new(), Vec::new());
    let has_system = !has_role(Role::System);
    if let Some(text) = list.filter(|list| !list.is_array()) {
        let after = if has_role(Role::User) { Value::Null } else { serde_json::from_str(text.text).ok()? };
        return Some(OtherMessages { between: Value::Null, after, has_system });
    }
    list.into_iter().for_each(|list| {
        list.each_item(|message| {
            if !prompt_spans.contains(&message.span()) && !instruction.contains(&message.span()) {
                if message.end() < end { &mut between } else { &mut after }.push(message.text);
            }
        })
    });
    let parse = |messages: Vec<&str>| serde_json::from_str(&format!("[{}]", messages.join(","))).ok();
    Some(OtherMessages { between: parse(between)?, after: parse(after)?, has_system })
}
