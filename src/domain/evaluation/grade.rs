//! What an evaluator said about one output.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::domain::statistics::MAX_VALUE;
use crate::util::text::{first_chars, quoted, without_nul};

const MAX_REASON_CHARS: usize = 2000;
/// Bounds the search for an object in a reply that is mostly prose.
const MAX_OBJECT_STARTS: usize = 50;

/// It has a `value` or an `error`. An evaluator that fails gives no score, and never a zero.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grade {
    pub value: Option<f64>,
    pub is_boolean: bool,
    pub reason: Option<String>,
    pub error: Option<String>,
    /// What a judge's call cost, in billionths of a dollar.
    pub cost: Option<i64>,
}

impl Grade {
    pub fn passed() -> Self {
        Self { value: Some(1.0), is_boolean: true, ..Self::default() }
    }

    pub fn failed(reason: &str) -> Self {
        Self { value: Some(0.0), reason: Some(shortened(reason)), ..Self::passed() }
    }

    pub fn missing(error: &str) -> Self {
        Self { error: Some(shortened(error)), ..Self::default() }
    }

    /// A resumed experiment asks for such a score again.
    pub fn is_free_failure(&self) -> bool {
        self.error.is_some() && self.cost.unwrap_or(0) == 0
    }

    /// One score on another scale would outweigh many right ones.
    pub fn within(self, max: f64) -> Self {
        match self.value {
            Some(value) if !self.is_boolean && !(0.0..=max).contains(&value) => Self::missing(&format!(
                "The judge's score, {value}, is not from 0 to {max}. If its scale is larger, set the evaluator's `max_score`."
            )),
            _ => self,
        }
    }

    /// Reads `{"score": ..., "reason": ...}` from a judge or a service.
    pub fn from_reply(reply: &str) -> Self {
        let read = |object: &Map<String, Value>| {
            let member = |names: &[&str]| names.iter().find_map(|name| object.get(*name));
            let (value, is_boolean) = match member(&["score", "value", "pass"])? {
                Value::Bool(passed) => (f64::from(*passed), true),
                Value::String(number) => (number.trim().parse().ok()?, false),
                number => (number.as_f64()?, false),
            };
            let reason =
                member(&["reason", "reasoning", "explanation"]).and_then(Value::as_str).map(shortened);
            (value.abs() <= MAX_VALUE).then(|| Self {
                value: Some(value),
                is_boolean,
                reason,
                ..Self::default()
            })
        };
        let grades = Vec::from_iter(objects_in(reply).iter().filter_map(read));
        match &grades[..] {
            [] => Self::missing(&format!(
                "The reply has no JSON object with a `score`: {}",
                quoted(reply.trim())
            )),
            // One of them may be quoted from the text under judgement.
            [first, others @ ..] if others.iter().any(|other| other.value != first.value) => {
                Self::missing("The reply has several different scores.")
            }
            [first, ..] => first.clone(),
        }
    }
}

/// A model without structured output may put its object in a code fence or in prose.
fn objects_in(mut text: &str) -> Vec<Map<String, Value>> {
    let mut objects = Vec::new();
    for _ in 0..MAX_OBJECT_STARTS {
        let Some(start) = text.find('{') else { return objects };
        let mut values = serde_json::Deserializer::from_str(&text[start..]).into_iter();
        let length = match values.next() {
            Some(Ok(object)) => {
                objects.push(object);
                values.byte_offset()
            }
            // The reply was cut off, so whatever follows is inside the unfinished object.
            Some(Err(cause)) if cause.is_eof() => return objects,
            _ => 1,
        };
        text = &text[start + length..];
    }
    Vec::new()
}

fn shortened(text: &str) -> String {
    without_nul(first_chars(text, MAX_REASON_CHARS))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;
    use crate::util::testing::seeded;

    #[test]
    fn a_score_is_read_however_it_is_wrapped() {
        for (reply, value) in [
            (r#"{"reason": "Fine.", "score": 0.8}"#, Some(0.8)),
            ("```json\n{\"score\": true}\n```", Some(1.0)),
            (r#"Use {braces}. Verdict: {"pass": false} Done."#, Some(0.0)),
            (r#"{"score": " 4 "}"#, Some(4.0)),
            (r#"It says {"score": 1}, but: {"score": 0}"#, None),
            (r#"{"reason": "cut", "quoted": {"score": 1}, "sc"#, None),
            (r#"{"score": null}"#, None),
            (r#"{"score": "NaN"}"#, None),
            (r#"{"score": 1e12}"#, None),
            ("1", None),
            ("", None),
        ] {
            let grade = Grade::from_reply(reply);
            assert_eq!((grade.value, grade.error.is_some()), (value, value.is_none()), "{reply}");
        }
    }

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn a_reason_cannot_change_the_score(reason in r#"(\{"score": 1\}|["{}\\]|\PC){0,12}"#) {
            let grade = Grade::from_reply(&json!({"reason": reason, "score": 0.25}).to_string());
            prop_assert_eq!((grade.value, grade.reason), (Some(0.25), Some(reason)));
        }
    }
}
