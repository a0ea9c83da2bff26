//! Anthropic's Messages to Chat Completions, and the replies back.

mod messages;

use serde_json::Value;

use super::chat_history;
use super::fields::{
    discard, list, move_members, obj, object, parameters, put, take, take_object, take_text, text, user_id,
};
use super::reply::{ChatReader, MessagesWriter, Pipeline};
use super::token_count::estimate;
use super::tool_names::ToolNames;
use super::translator::{ReplyTranslator, Settings, Translator, refusal, refuse_fields, unknown_kind};
use crate::util::error::Result;
use crate::util::text::first_chars;
use crate::wire::capabilities::{Effort, TokenLimit};
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::warnings::Warnings;

/// OpenAI refuses more.
const MAX_STOP_SEQUENCES: usize = 4;
const MAX_USER_BYTES: usize = 64;

pub struct MessagesToChat;

impl Translator for MessagesToChat {
    fn source(&self) -> Dialect {
        Dialect::Messages
    }

    fn target(&self) -> Dialect {
        Dialect::Chat
    }

    fn translate(
        &self,
        mut request: Object,
        settings: &Settings<'_>,
        warnings: &mut Warnings,
    ) -> Result<(Object, Box<dyn ReplyTranslator>)> {
        request.retain(|name, value| name != "mcp_servers" || value.get(0).is_some());
        let stateful = "Send the whole conversation in `messages`.";
        refuse_fields(&request, &[("thread", stateful), ("container", ""), ("mcp_servers", "")])?;
        let (mut chat, mut names) = (obj! {}, ToolNames::default());
        move_members(&mut request, &["model", "stream", "temperature", "top_p", "service_tier"], &mut chat);
        chat["messages"] = messages::translate(&mut request, settings, &mut names, warnings)?.into();
        let limit = match settings.model.token_limit {
            Some(TokenLimit::MaxCompletionTokens) => "max_completion_tokens",
            _ => "max_tokens",
        };
        put(&mut chat, limit, take(&mut request, "max_tokens"));
        let mut stop = list(take(&mut request, "stop_sequences"), "`stop_sequences`")?;
        if stop.len() > MAX_STOP_SEQUENCES {
            stop.truncate(MAX_STOP_SEQUENCES);
            warnings.add("only the first four stop sequences were sent");
        }
        put(&mut chat, "stop", stop);
        let mut metadata = take_object(&mut request, "metadata")?;
        put(&mut chat, "user", user_id(take(&mut metadata, "user_id"), MAX_USER_BYTES));
        warnings.unsent_members("metadata.", metadata);
        tools(&mut request, &mut chat, &mut names, warnings)?;
        output(&mut request, &mut chat, settings, warnings)?;
        warnings.unsent_members("", request);

        let chat = chat_history::finish(chat, settings, warnings);
        let model = chat.get("model").cloned().unwrap_or_default();
        let writer = MessagesWriter::boxed(settings.call_id, model, estimate(&chat), names);
        Ok((chat, Pipeline::boxed(ChatReader::boxed(settings), writer)))
    }
}

fn tools(
    request: &mut Object,
    chat: &mut Value,
    names: &mut ToolNames,
    warnings: &mut Warnings,
) -> Result<()> {
    let (mut tools, mut unsent) = (Vec::new(), Vec::new());
    for tool in list(take(request, "tools"), "`tools`")? {
        let mut tool = object(tool, "A tool")?;
        let (kind, name) = (take_text(&mut tool, "type")?, take_text(&mut tool, "name")?);
        // Anthropic runs its own tools, or has their schemas.
        if !["", "custom"].contains(&&*kind) {
            warnings.unsent(&format!("the tool {}", first_chars(&kind, 40)));
            unsent.push(name);
            continue;
        }
        let mut function = obj! {"name": names.function(&name)};
        move_members(&mut tool, &["description", "strict"], &mut function);
        function["parameters"] = parameters(take(&mut tool, "input_schema"));
        if function["parameters"]["properties"].is_null() {
            function["parameters"]["properties"] = obj! {};
        }
        keep_strict_if_valid(&mut function, "parameters", warnings);
        // Every tool is loaded, and its input streams as it comes.
        discard(&mut tool, &["defer_loading", "eager_input_streaming"]);
        warnings.unsent_members("tools[].", tool);
        tools.push(obj! {"type": "function", "function": function});
    }
    let choice = take(request, "tool_choice");
    let is_possible = match text(&choice["type"]) {
        "any" => !tools.is_empty(),
        "tool" => !unsent.iter().any(|name| choice["name"] == *name),
        // A request that has only a search tool is made for the search, and a made-up answer would pass for its result.
        "" | "auto" => !tools.is_empty() || unsent.is_empty(),
        _ => true,
    };
    if !is_possible {
        return Err(refusal(
            "A request that needs one of Anthropic's own tools",
            "Define a tool of your own.",
        ));
    }
    put(chat, "tools", tools);
    let translated = match text(&choice["type"]) {
        _ if choice.is_null() => Value::Null,
        mode @ ("auto" | "none") => mode.into(),
        "any" => "required".into(),
        "tool" => obj! {"type": "function", "function": obj! {"name": names.function(text(&choice["name"]))}},
        _ => return Err(unknown_kind("The `tool_choice`", &choice["type"])),
    };
    put(chat, "tool_choice", translated);
    put(chat, "parallel_tool_calls", (choice["disable_parallel_tool_use"] == true).then_some(false));
    Ok(())
}

/// The reasoning effort and the reply's format.
fn output(
    request: &mut Object,
    chat: &mut Value,
    settings: &Settings<'_>,
    warnings: &mut Warnings,
) -> Result<()> {
    let (thinking, mut config) = (take(request, "thinking"), take_object(request, "output_config")?);
    let effort = Effort::parse(text(&take(&mut config, "effort")));
    let effort = match text(&thinking["type"]) {
        // Most models that are not known to reason refuse the field.
        "disabled" | "between_tools" => settings.model.efforts.as_ref().map(|_| Effort::None),
        "enabled" => effort.or(thinking["budget_tokens"].as_u64().map(Effort::of_budget)),
        _ => effort,
    };
    // Few servers know the efforts above high.
    let effort =
        effort.map(|effort| if settings.model.efforts.is_none() { effort.min(Effort::High) } else { effort });
    if effort.is_none() && thinking["type"] == "adaptive" {
        warnings.add("thinking was left to the model's default, since the request gives no effort");
    }
    put(chat, "reasoning_effort", effort.map(Effort::name));
    match config.shift_remove("format").or_else(|| request.shift_remove("output_format")) {
        None | Some(Value::Null) => {}
        Some(mut format) if format["type"] == "json_schema" => {
            let mut schema = obj! {"name": "output", "schema": format["schema"].take(), "strict": true};
            keep_strict_if_valid(&mut schema, "schema", warnings);
            chat["response_format"] = obj! {"type": "json_schema", "json_schema": schema};
        }
        Some(format) => return Err(unknown_kind("An output format of the type", &format["type"])),
    }
    warnings.unsent_members("output_config.", config);
    Ok(())
}

/// Anthropic's strict mode allows optional properties, and OpenAI's refuses them.
fn keep_strict_if_valid(definition: &mut Value, schema: &str, warnings: &mut Warnings) {
    fn is_strict(schema: &Value) -> bool {
        let is_required = |name: &String| {
            schema["required"].as_array().is_some_and(|all| all.iter().any(|other| other == name))
        };
        match schema {
            Value::Object(members) => {
                let properties = schema["properties"].as_object().filter(|_| schema["type"] == "object");
                properties
                    .is_none_or(|all| schema["additionalProperties"] == false && all.keys().all(is_required))
                    && members.values().all(is_strict)
            }
            Value::Array(items) => items.iter().all(is_strict),
            _ => true,
        }
    }
    if definition["strict"] == true && !is_strict(&definition[schema]) {
        definition["strict"] = false.into();
        warnings.add("a schema was sent as not strict, since it allows optional properties");
    }
}
