//! What a recorded call gave its prompt: the variables' values, and the other messages.

use http::Method;
use serde_json::{Map, Value, json};

use super::services::Services;
use super::views::{CallDetail, CallView};
use crate::discovery::Reading;
use crate::domain::call::{LinkMethod, Outcome, PromptUse};
use crate::domain::dataset::ItemContent;
use crate::domain::key::Caller;
use crate::domain::prompt::{Version, reference};
use crate::proxy::Route;
use crate::wire::dialect::Dialect;
use crate::wire::translate::chat_messages;

/// With one of these fields, part of the conversation is at the provider.
const STORED_CONVERSATION: [&str; 5] =
    ["previous_response_id", "conversation", "thread", "cachedContent", "cached_content"];

/// For a call that was linked by its text, the values are read back from that text.
pub fn variables(services: &Services, caller: &Caller, detail: &CallDetail) -> Map<String, Value> {
    let Some((bodies, request)) =
        detail.bodies.as_ref().and_then(|bodies| Some((bodies, bodies.request.as_ref()?)))
    else {
        return Map::new();
    };
    if let Some(used) = linked_prompt(&detail.call) {
        let read = read_back(services, caller, used, &request.text, dialect(&detail.call));
        return read.map(|(reading, _)| reading.values).unwrap_or_default();
    }
    let parsed = |json: &str| serde_json::from_str::<Value>(json).unwrap_or_default();
    let (body, header) =
        (parsed(&request.text), parsed(bodies.header_variables.as_deref().unwrap_or_default()));
    let sources = [&header, &body["prompt"]["variables"], &body["inputs"], &body["prompt_variables"]];
    sources.into_iter().filter_map(Value::as_object).flat_map(Map::clone).collect()
}

/// The call as a dataset's item, or why it cannot be one.
pub fn item(services: &Services, caller: &Caller, detail: &CallDetail) -> Result<ItemContent, String> {
    let CallDetail { call, bodies, reply, .. } = detail;
    let request = bodies.as_ref().and_then(|bodies| bodies.request.as_ref());
    let request = request.ok_or("its bodies were not recorded, or have expired")?;
    if request.truncated {
        return Err("its request was too large to be recorded whole".into());
    }
    let dialect = dialect(call).ok_or("it did not ask a model for text")?;
    let body: Map<String, Value> =
        serde_json::from_str(&request.text).map_err(|_| "its request is not valid JSON")?;
    let field = |name: &str| body.get(name).filter(|value| !value.is_null());
    if STORED_CONVERSATION.into_iter().any(|name| field(name).is_some()) {
        return Err("part of its conversation is stored at the provider".into());
    }
    if dialect == Dialect::Completions && field("prompt").is_some_and(|prompt| prompt.get(1).is_some()) {
        return Err("it is a batch of several prompts".into());
    }
    if field("prompt_parts").is_some() {
        return Err("it has pictures or files in `prompt_parts`".into());
    }
    let system = dialect.system_field().and_then(field).or_else(|| field("system_instruction"));
    let (variables, mut messages) = match linked_prompt(call) {
        None => (
            variables(services, caller, detail),
            chat_messages(dialect, system, field(dialect.turns_field()))?,
        ),
        Some(used) => {
            let untraceable = "its text cannot be traced back to the prompt's variables";
            let (Reading { mut values, rest }, placeholders) =
                read_back(services, caller, used, &request.text, Some(dialect)).ok_or(untraceable)?;
            let rest = rest.ok_or(untraceable)?;
            let between = chat_messages(dialect, None, Some(&rest.between))?;
            match &placeholders[..] {
                [name] => _ = values.insert(name.clone(), json!(between)),
                _ if between.is_empty() => {}
                _ => return Err("it has messages between those of its prompt".into()),
            }
            (values, chat_messages(dialect, system.filter(|_| rest.has_system), Some(&rest.after))?)
        }
    };
    if let (Some(used), Some(first)) = (&call.prompt, messages.first())
        && used.link == LinkMethod::Reference
        && only_text(first).is_some_and(|text| reference::is_only(text, &used.name))
    {
        messages.remove(0);
    }
    let is_whole = call.outcome == Outcome::Ok
        && bodies.iter().flat_map(|bodies| &bodies.reply).all(|body| !body.truncated);
    let expected =
        reply.as_ref().filter(|reply| is_whole && !reply.text.is_empty()).map(|reply| json!(reply.text));
    let mut metadata = Map::from_iter(call.model.iter().map(|model| ("model".to_owned(), json!(model))));
    if let Some(used) = &call.prompt {
        metadata
            .extend([("prompt".to_owned(), json!(used.name)), ("version".to_owned(), json!(used.version))]);
    }
    let messages = Some(messages).filter(|messages| !messages.is_empty());
    Ok(ItemContent { variables, messages, expected, metadata: Some(metadata) })
}

fn only_text(message: &Map<String, Value>) -> Option<&str> {
    match message.get("content")? {
        Value::Array(parts) if parts.len() == 1 => parts[0]["text"].as_str(),
        content => content.as_str(),
    }
}

fn dialect(call: &CallView) -> Option<Dialect> {
    Route::find(&Method::POST, &call.endpoint).ok()?.generation_dialect()
}

/// The call's prompt, if the call has its text and not its name.
fn linked_prompt(call: &CallView) -> Option<&PromptUse> {
    call.prompt.as_ref().filter(|used| !matches!(used.link, LinkMethod::Id | LinkMethod::Reference))
}

/// Also returns the names of the version's placeholders.
fn read_back(
    services: &Services,
    caller: &Caller,
    used: &PromptUse,
    body: &str,
    dialect: Option<Dialect>,
) -> Option<(Reading, Vec<String>)> {
    let catalog = services.registry.catalog();
    let prompt = catalog.get(&caller.access, &used.id.to_string())?;
    let version = prompt.version(used.matched_version.unwrap_or(used.version))?;
    Some((services.discovery.read_back(caller.project(), version.id, body, dialect?)?, placeholders(version)))
}

fn placeholders(version: &Version) -> Vec<String> {
    let content = version.content.to_value();
    let placeholders =
        content.as_array().into_iter().flatten().filter(|message| message["type"] == "placeholder");
    placeholders.filter_map(|message| message["name"].as_str()).map(str::to_owned).collect()
}
