//! A version's `config` as request parameters, under the names and in the shapes of each dialect.

use std::borrow::Cow;

use bytes::Bytes;
use serde_json::{Map, Value, json};

use super::dialect::Dialect;
use super::gemini;
use super::json::{Edits, ObjectEdit};
use super::toolset::is_portable;

/// A parameter's spellings, and its name in Chat, Responses, Completions, Messages and Gemini. An empty
/// name means that the dialect has no such parameter; a dot, that it is inside an object.
struct Parameter(&'static [&'static str], [&'static str; 5]);

#[rustfmt::skip]
const PARAMETERS: &[Parameter] = &[
    Parameter(&["generation_config"], ["", "", "", "", "generationConfig"]),
    Parameter(&["temperature"], ["temperature", "temperature", "temperature", "temperature", "generationConfig.temperature"]),
    Parameter(&["top_p"], ["top_p", "top_p", "top_p", "top_p", "generationConfig.topP"]),
    Parameter(&["top_k"], ["", "", "", "top_k", "generationConfig.topK"]),
    Parameter(TOKEN_LIMITS, ["max_tokens", "max_output_tokens", "max_tokens", "max_tokens", "generationConfig.maxOutputTokens"]),
    Parameter(&["stop", "stop_sequences"], ["stop", "", "stop", "stop_sequences", "generationConfig.stopSequences"]),
    Parameter(&["n"], ["n", "", "n", "", "generationConfig.candidateCount"]),
    Parameter(&["seed"], ["seed", "", "seed", "", "generationConfig.seed"]),
    Parameter(&["presence_penalty"], ["presence_penalty", "", "presence_penalty", "", "generationConfig.presencePenalty"]),
    Parameter(&["frequency_penalty"], ["frequency_penalty", "", "frequency_penalty", "", "generationConfig.frequencyPenalty"]),
    Parameter(&["logit_bias"], ["logit_bias", "", "logit_bias", "", ""]),
    Parameter(&["logprobs"], ["logprobs", "", "logprobs", "", ""]),
    Parameter(&["top_logprobs"], ["top_logprobs", "top_logprobs", "", "", ""]),
    Parameter(&["tools"], ["tools", "tools", "", "tools", "tools"]),
    Parameter(&["tool_choice"], ["tool_choice", "tool_choice", "", "tool_choice", "toolConfig"]),
    Parameter(&["parallel_tool_calls"], ["parallel_tool_calls", "parallel_tool_calls", "", "", ""]),
    Parameter(&["text"], ["", "text", "", "", ""]),
    Parameter(&["reasoning"], ["", "reasoning", "", "", ""]),
    Parameter(&["output_config"], ["", "", "", "output_config", ""]),
    Parameter(&["response_format"], ["response_format", "text.format", "", "output_config.format", "generationConfig"]),
    Parameter(&["verbosity"], ["verbosity", "text.verbosity", "", "", ""]),
    Parameter(&["reasoning_effort"], ["reasoning_effort", "reasoning.effort", "", "output_config.effort", ""]),
    Parameter(&["thinking"], ["", "", "", "thinking", ""]),
    Parameter(&["service_tier"], ["service_tier", "service_tier", "", "service_tier", ""]),
    Parameter(&["store"], ["store", "store", "", "", ""]),
    Parameter(&["prompt_cache_key"], ["prompt_cache_key", "prompt_cache_key", "", "", ""]),
    Parameter(&["prediction"], ["prediction", "", "", "", ""]),
    Parameter(&["modalities"], ["modalities", "", "", "", ""]),
    Parameter(&["audio"], ["audio", "", "", "", ""]),
    Parameter(&["web_search_options"], ["web_search_options", "", "", "", ""]),
    Parameter(&["include"], ["", "include", "", "", ""]),
    Parameter(&["truncation"], ["", "truncation", "", "", ""]),
    Parameter(&["max_tool_calls"], ["", "max_tool_calls", "", "", ""]),
    Parameter(&["best_of"], ["", "", "best_of", "", ""]),
    Parameter(&["suffix"], ["", "", "suffix", "", ""]),
];

const TOKEN_LIMITS: &[&str] = &["max_completion_tokens", "max_tokens", "max_output_tokens"];

/// The parameters that belong to a prompt, as opposed to those that frame the reply or identify the user.
const STYLE: &[&str] = &[
    "model",
    "temperature",
    "top_p",
    "top_k",
    "max_completion_tokens",
    "max_tokens",
    "max_output_tokens",
    "stop",
    "stop_sequences",
    "presence_penalty",
    "frequency_penalty",
    "response_format",
    "text",
    "verbosity",
    "reasoning",
    "reasoning_effort",
    "thinking",
    "output_config",
    "generationConfig",
];
const TOOL_OPTIONS: &[&str] = &["tool_choice", "parallel_tool_calls"];
const MAX_CONFIG_BYTES: usize = 64 << 10;

/// The token-count routes refuse any other parameter.
const COUNTED: &[&str] = &[
    "tools",
    "tool_choice",
    "parallel_tool_calls",
    "text",
    "reasoning",
    "thinking",
    "output_config",
    "truncation",
];

/// These decide what is asked and how the reply is framed, so only the caller may set them.
pub const CALLER_ONLY: &[&str] =
    &["messages", "input", "prompt", "system", "instructions", "stream", "stream_options"];

/// Which of a config's parameters a route takes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Accepted {
    All,
    Counted,
    None,
}

impl Accepted {
    fn has(self, field: &Field) -> bool {
        self == Self::All || self == Self::Counted && COUNTED.contains(&field.name.as_str())
    }
}

#[derive(Debug, Default)]
pub struct Defaults {
    pub model: Option<String>,
    by_dialect: [Fields; 5],
}

#[derive(Debug, Default)]
struct Fields {
    sent: Vec<Field>,
    /// Parameters in the config that the dialect cannot carry.
    unsent: Vec<&'static str>,
}

#[derive(Debug)]
struct Field {
    name: String,
    json: Bytes,
    /// If the field groups several parameters, each one's name and JSON.
    members: Vec<(String, String)>,
}

impl Defaults {
    pub fn of(config: &Map<String, Value>) -> Self {
        let config: Map<String, Value> = config
            .iter()
            .filter(|(_, value)| !value.is_null())
            .map(|(key, value)| (snake_case(key), value.clone()))
            .collect();
        let mut extra = config.get("extra_body").and_then(Value::as_object).cloned().unwrap_or_default();
        let model = extra.shift_remove("model").or_else(|| config.get("model").cloned());
        Self {
            model: model.as_ref().and_then(Value::as_str).map(str::to_owned),
            by_dialect: Dialect::ALL.map(|dialect| Fields::of(&config, &extra, dialect)),
        }
    }

    /// Adds the parameters that the request does not set. Returns those that could not be sent.
    pub fn apply(
        &self,
        dialect: Dialect,
        accepted: Accepted,
        request: &mut ObjectEdit<'_>,
        edits: &mut Edits,
    ) -> &[&'static str] {
        let fields = &self.by_dialect[dialect as usize];
        for field in fields.sent.iter().filter(|field| accepted.has(field)) {
            let is_limit = TOKEN_LIMITS.contains(&field.name.as_str());
            let name = field.name_in(request);
            if !(request.has(&name)
                || is_limit && TOKEN_LIMITS.iter().any(|name| request.get(name).is_some()))
            {
                request.set(field.name.clone(), field.json.clone());
            } else if let Some(existing) = request.get(&name).filter(|existing| existing.is_object()) {
                let mut missing: Vec<_> = field.members.iter().collect();
                existing.each_member(|member| {
                    missing.retain(|(name, _)| snake_case(name) != snake_case(&member.name))
                });
                if !missing.is_empty() {
                    let entries: Vec<_> =
                        missing.iter().map(|(name, json)| format!("{}:{json}", json!(name))).collect();
                    edits.append_entries(existing, &entries.join(","));
                }
            }
        }
        &fields.unsent
    }

    /// Like `apply`, but the config's parameters replace the request's. An equal value keeps the caller's spelling.
    pub fn apply_over(
        &self,
        dialect: Dialect,
        accepted: Accepted,
        request: &mut ObjectEdit<'_>,
    ) -> &[&'static str] {
        let fields = &self.by_dialect[dialect as usize];
        // The caller's code depends on whether the reply comes now, and a key's limits were checked against that.
        let applies = |field: &&Field| field.name != "background" && accepted.has(field);
        for field in fields.sent.iter().filter(applies) {
            let spellings = TOKEN_LIMITS.iter().filter(|_| TOKEN_LIMITS.contains(&field.name.as_str()));
            let own_name = field.name_in(request);
            let name = spellings.copied().find(|name| request.get(name).is_some()).unwrap_or(&own_name);
            let parse = |json: &[u8]| serde_json::from_slice::<Value>(json).unwrap_or_default();
            let old = request.get(name).map(|old| parse(old.text.as_bytes()));
            let new = match (old.clone(), parse(&field.json)) {
                (Some(Value::Object(old)), Value::Object(new)) if !field.members.is_empty() => {
                    let is_respelled =
                        |old: &String| new.keys().any(|name| name != old && snake_case(name) == *old);
                    old.into_iter().filter(|(name, _)| !is_respelled(name)).chain(new.clone()).collect()
                }
                (_, new) => new,
            };
            if old.as_ref() != Some(&new) {
                request.set(name.to_owned(), new.to_string());
            }
        }
        &fields.unsent
    }
}

impl Field {
    /// Gemini takes a name in snake case too.
    fn name_in(&self, request: &ObjectEdit<'_>) -> Cow<'_, str> {
        let is_camel_case = self.name.contains(|character: char| character.is_ascii_uppercase());
        let snake = is_camel_case.then(|| snake_case(&self.name)).filter(|name| request.has(name));
        snake.map_or(Cow::Borrowed(&self.name), Cow::Owned)
    }
}

impl Fields {
    fn of(config: &Map<String, Value>, extra: &Map<String, Value>, dialect: Dialect) -> Self {
        let (mut body, mut unsent) = (Map::new(), Vec::new());
        for Parameter(spellings, names) in PARAMETERS {
            let Some((spelling, value)) = spellings.iter().find_map(|name| Some((*name, config.get(*name)?)))
            else {
                continue;
            };
            // Reasoning models refuse `max_tokens` and older servers accept nothing else, so the author's spelling is
            // kept.
            let as_written = dialect == Dialect::Chat && spelling == "max_completion_tokens";
            let name = if as_written { spelling } else { names[dialect as usize] };
            match (reshape(spelling, value, dialect), name.split_once('.')) {
                (Some(value), Some((outer, inner))) => {
                    if let Value::Object(outer) = body.entry(outer).or_insert_with(|| json!({})) {
                        outer.entry(inner).or_insert(value);
                    }
                }
                (Some(Value::Object(members)), None) if name == "generationConfig" => {
                    body.entry(name)
                        .or_insert_with(|| json!({}))
                        .as_object_mut()
                        .into_iter()
                        .for_each(|all| all.extend(members.clone()));
                }
                (Some(value), None) if !name.is_empty() => _ = body.insert(name.to_owned(), value),
                _ => unsent.push(spelling),
            }
        }
        body.extend(
            extra
                .iter()
                .filter(|(name, _)| !CALLER_ONLY.contains(&name.as_str()))
                .map(|(name, value)| (name.clone(), value.clone())),
        );
        let sent = body.into_iter().map(|(name, value)| {
            let gathered = value.as_object().filter(|_| {
                ["text", "reasoning", "output_config", "generationConfig"].contains(&name.as_str())
            });
            let members = gathered
                .into_iter()
                .flatten()
                .map(|(name, value)| (name.clone(), value.to_string()))
                .collect();
            Field { name, json: value.to_string().into(), members }
        });
        Self { sent: sent.collect(), unsent }
    }
}

/// Turns a value in the Chat Completions shape into the dialect's. Any other shape is taken to be
/// the dialect's own.
fn reshape(parameter: &str, value: &Value, dialect: Dialect) -> Option<Value> {
    Some(match (parameter, dialect, value) {
        (_, Dialect::Gemini, _) => gemini::reshape(parameter, value),
        ("stop" | "stop_sequences", Dialect::Messages, Value::String(_)) => json!([value]),
        ("tools", Dialect::Responses, Value::Array(tools)) => tools.iter().map(responses_tool).collect(),
        ("tools", Dialect::Messages, Value::Array(tools)) => tools.iter().map(anthropic_tool).collect(),
        ("tool_choice", Dialect::Responses, _) => flattened(value, "function"),
        ("tool_choice", Dialect::Messages, Value::String(mode)) => {
            json!({"type": if mode == "required" { "any" } else { mode }})
        }
        ("tool_choice", Dialect::Messages, _) if value["function"].is_object() => {
            json!({"type": "tool", "name": value["function"]["name"]})
        }
        ("response_format", Dialect::Responses, _) => flattened(value, "json_schema"),
        ("response_format", Dialect::Messages, _) => {
            json!({"type": "json_schema", "schema": flattened(value, "json_schema").get("schema")?})
        }
        _ => value.clone(),
    })
}

/// `value` with the members of its object `inner` moved up a level.
fn flattened(value: &Value, inner: &str) -> Value {
    let mut value = value.clone();
    if let Some(object) = value.as_object_mut()
        && let Some(Value::Object(members)) = object.shift_remove(inner)
    {
        object.extend(members);
    }
    value
}

fn responses_tool(tool: &Value) -> Value {
    let mut flat = flattened(tool, "function");
    // Chat tools are not strict by default, but Responses tools are.
    if let (true, Some(flat)) = (tool["function"].is_object(), flat.as_object_mut()) {
        flat.entry("strict").or_insert(false.into());
    }
    flat
}

fn anthropic_tool(tool: &Value) -> Value {
    let Some(mut function) = tool["function"].as_object().cloned() else { return tool.clone() };
    let schema = function.shift_remove("parameters").unwrap_or_else(|| json!({"type": "object"}));
    function.insert("input_schema".to_owned(), schema);
    function.into()
}

/// A request's model, parameters and tools as a config, in JSON. Any that would make it large are left out.
pub fn config_in(request: &ObjectEdit<'_>) -> String {
    let mut json = String::from("{");
    let mut add = |name: &str, value: &str| {
        let has_space = json.len() + value.len() < MAX_CONFIG_BYTES;
        if has_space {
            json.extend([if json.len() > 1 { ",\"" } else { "\"" }, name, "\":", value]);
        }
        has_space
    };
    for name in request.names().filter(|name| STYLE.contains(name)).take(STYLE.len()) {
        request.get(name).into_iter().for_each(|value| _ = add(name, value.text));
    }
    let mut tools = Vec::new();
    if let Some(all) = request.get("tools").filter(|all| all.text.len() < MAX_CONFIG_BYTES) {
        all.each_item(|tool| tools.extend(is_portable(tool).then_some(tool.text)));
    }
    if !tools.is_empty() && add("tools", &format!("[{}]", tools.join(","))) {
        for name in TOOL_OPTIONS {
            request.get(name).into_iter().for_each(|value| _ = add(name, value.text));
        }
    }
    json + "}"
}

/// Whether a config's key, in snake case, is sent in some dialect.
pub fn is_parameter(name: &str) -> bool {
    name == "extra_body" || PARAMETERS.iter().any(|Parameter(spellings, _)| spellings.contains(&name))
}

pub fn snake_case(key: &str) -> String {
    let mut snake = String::with_capacity(key.len() + 2);
    for character in key.chars() {
        if character.is_ascii_uppercase() && !snake.is_empty() {
            snake.push('_');
        }
        snake.push(character.to_ascii_lowercase());
    }
    snake
}
