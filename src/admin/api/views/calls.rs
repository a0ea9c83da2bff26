//! Recorded calls and their scores.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::admin::api::page::Page;
use crate::domain::call::{
    AttemptRecord, Bodies, Call, Capture, Erasure, Outcome, PromptUse, Score, Source, UsageSource, dollars,
    milliseconds,
};
use crate::domain::prompt::Project;
use crate::util::text::first_chars;
use crate::util::time::Time;
use crate::wire::conversation::new_turns;
use crate::wire::output::Output;

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewScore {
    #[schema(examples("helpful"))]
    pub name: String,
    #[schema(value_type = ScoreValue)]
    pub value: Value,
}

/// A boolean, or a number, which is kept to six decimal places.
#[derive(Serialize, Deserialize, ToSchema)]
#[serde(untagged)]
pub enum ScoreValue {
    Boolean(bool),
    Number(f64),
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct ScoreView {
    pub call_id: Uuid,
    pub name: String,
    pub value: ScoreValue,
    /// Why an evaluator gave this score. It expires with the call's bodies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    pub created_by: String,
    pub created_at: Time,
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
            reason: score.reason,
            created_by: score.created_by,
            created_at: score.created_at,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CallView {
    pub id: Uuid,
    pub source: Source,
    pub started_at: Time,
    pub project: Project,
    pub key: Option<String>,
    pub agent: Option<String>,
    pub user: Option<String>,
    pub session: Option<String>,
    pub endpoint: String,
    pub provider: Option<String>,
    pub model: Option<String>,
    pub stream: bool,
    pub status: u16,
    pub outcome: Outcome,
    pub error_code: Option<String>,
    pub attempts: usize,
    pub attempt_log: Vec<AttemptRecord>,
    pub latency_ms: f64,
    pub ttft_ms: Option<f64>,
    pub input_tokens: Option<u32>,
    pub output_tokens: Option<u32>,
    pub cached_input_tokens: Option<u32>,
    pub cache_write_tokens: Option<u32>,
    pub reasoning_tokens: Option<u32>,
    pub usage_source: UsageSource,
    pub cost: Option<f64>,
    /// Whether the reply came from the gateway's cache.
    #[serde(default)]
    pub cached: bool,
    pub prompt_hash: Option<String>,
    pub fingerprint: Option<String>,
    /// A fingerprint of the cluster that the call belongs to.
    pub cluster: Option<String>,
    pub prompt: Option<PromptUse>,
    pub prompts: Vec<PromptUse>,
    /// Whether its user's data has been erased.
    #[serde(default)]
    pub erased: bool,
    /// Only if it was asked for, and the call has its bodies.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub preview: Option<Preview>,
}

/// What was asked and answered. Each text is cut at 1,000 characters.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = CallPreview)]
pub struct Preview {
    /// The request's messages since the model's last turn, such as a question or tools' results. At most the last 10.
    pub messages: Vec<PreviewMessage>,
    pub reply: Output,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct PreviewMessage {
    pub role: String,
    pub text: String,
}

impl Preview {
    pub fn of(bodies: &Bodies) -> Self {
        const MAX_CHARS: usize = 1000;
        const MAX_ITEMS: usize = 10;
        let shorten = |text: &mut String| {
            let end = first_chars(text, MAX_CHARS).len();
            text.replace_range(end.., if end < text.len() { "…" } else { "" });
        };
        let parse = |body: &Capture| serde_json::from_slice::<Value>(&body.start).ok();
        let request = bodies.forwarded().as_ref().and_then(parse).or_else(|| parse(&bodies.request));
        let (mut turns, mut reply) =
            (new_turns(&request.unwrap_or_default()), Output::of(&bodies.reply.start));
        turns.drain(..turns.len().saturating_sub(MAX_ITEMS));
        let arguments = reply.tool_calls.iter_mut().map(|call| &mut call.arguments);
        turns
            .iter_mut()
            .map(|(_, text)| text)
            .chain(arguments)
            .chain([&mut reply.text])
            .chain(&mut reply.error)
            .for_each(shorten);
        Self {
            messages: turns.into_iter().map(|(role, text)| PreviewMessage { role, text }).collect(),
            reply,
        }
    }

    pub fn asked(&self) -> &str {
        self.messages.last().map_or("", |message| &message.text)
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CallList {
    #[serde(flatten)]
    pub page: Page<CallView>,
    /// Only with `search`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub searched: Option<Searched>,
}

/// How far a search has looked. `next_cursor` goes on from there, even if nothing was found.
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Searched {
    pub call_count: u32,
    /// When the oldest of those calls started.
    pub back_to: Option<Time>,
    /// Whether there are no older calls with bodies.
    pub complete: bool,
}

impl From<Call> for CallView {
    fn from(call: Call) -> Self {
        Self {
            id: call.id,
            source: call.source,
            started_at: call.started_at(),
            project: call.project,
            key: call.key,
            agent: call.agent,
            user: call.user,
            session: call.session,
            endpoint: call.endpoint,
            provider: call.provider,
            model: call.model,
            stream: call.stream,
            status: call.status,
            outcome: call.outcome,
            error_code: call.error_code,
            attempts: call.attempts.len(),
            attempt_log: call.attempts,
            latency_ms: milliseconds(call.latency_us),
            ttft_ms: call.ttft_us.map(milliseconds),
            input_tokens: call.usage.map(|usage| usage.input),
            output_tokens: call.usage.map(|usage| usage.output),
            cached_input_tokens: call.usage.map(|usage| usage.cached_input),
            cache_write_tokens: call.usage.map(|usage| usage.cache_write),
            reasoning_tokens: call.usage.map(|usage| usage.reasoning),
            usage_source: call.usage_source,
            cached: call.cached,
            cost: call.cost.map(dollars),
            prompt_hash: call.prompt_hash,
            fingerprint: call.fingerprint,
            cluster: call.cluster,
            prompt: call.prompts.first().cloned(),
            prompts: call.prompts,
            erased: call.body_block_id == Some(Erasure::NO_BODIES),
            preview: None,
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct CallDetail {
    #[serde(flatten)]
    pub call: CallView,
    /// Null if the bodies were not recorded, or have expired.
    pub bodies: Option<BodiesView>,
    /// What the model said, read from the reply.
    pub reply: Option<Output>,
    pub scores: Vec<ScoreView>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct BodiesView {
    pub request: Option<BodyView>,
    pub header_variables: Option<String>,
    pub forwarded: Option<BodyView>,
    pub reply: Option<BodyView>,
}

#[derive(PartialEq, Serialize, Deserialize, ToSchema)]
pub struct BodyView {
    pub text: String,
    /// The size of the whole body.
    pub bytes: u64,
    pub truncated: bool,
}

impl BodyView {
    /// Indented, if it is JSON.
    pub fn pretty(&self) -> String {
        serde_json::from_str::<Value>(&self.text)
            .map_or_else(|_| self.text.clone(), |json| format!("{json:#}"))
    }
}

impl From<Bodies> for BodiesView {
    fn from(bodies: Bodies) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let view = |body: &Capture| {
            (body.size > 0).then(|| BodyView {
                text: text(&body.start),
                bytes: body.size,
                truncated: body.is_truncated(),
            })
        };
        Self {
            request: view(&bodies.request),
            header_variables: Some(text(&bodies.header_variables)).filter(|text| !text.is_empty()),
            forwarded: bodies.forwarded().as_ref().and_then(view),
            reply: view(&bodies.reply),
        }
    }
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Feed {
    pub data: Vec<CallView>,
    /// Never null, because more calls can always arrive.
    pub next_cursor: String,
    /// Whether some calls were skipped because the cursor was more than a minute old.
    pub skipped: bool,
}
