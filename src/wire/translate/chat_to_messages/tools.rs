//! Translates a request's tools, and its choice among them.

use serde_json::Value;

use super::schema;
use crate::util::error::Result;
use crate::wire::capabilities::Capabilities;
use crate::wire::json::Object;
use crate::wire::translate::fields::{items, list, move_members, obj, object, parameters, put, take};
use crate::wire::translate::translator::{refusal, unknown_kind};
use crate::wire::warnings::Warnings;

/// Anthropic refuses more.
const MAX_STRICT_TOOLS: usize = 20;

pub fn translate(
    chat: &mut Object,
    out: &mut Value,
    model: &Capabilities,
    warnings: &mut Warnings,
) -> Result<()> {
    let functions = list(take(chat, "functions"), "`functions`")?;
    // The older form has room for one call in a reply.
    let is_serial = take(chat, "parallel_tool_calls") == false || !functions.is_empty();
    let functions = functions.into_iter().map(|function| obj! {"function": function});
    let mut choice = match take(chat, "function_call") {
        Value::Null => take(chat, "tool_choice"),
        function @ Value::Object(_) => obj! {"function": function},
        mode => mode,
    };
    let mut tools = Vec::<Value>::new();
    let mut strict_left = if model.structured_output == Some(false) { 0 } else { MAX_STRICT_TOOLS };
    for tool in list(take(chat, "tools"), "`tools`")?.into_iter().chain(functions) {
        tools.push(translate_tool(object(tool, "A tool")?, &mut strict_left, warnings)?);
    }
    let mut names = foldhash::HashSet::default();
    tools.retain(|tool| {
        let is_new = tool["name"].as_str().is_none_or(|name| names.insert(name.to_owned()));
        if !is_new {
            warnings.add("a tool was not sent, since an earlier one has its name");
        }
        is_new
    });
    if choice["type"] == "allowed_tools" {
        let allowed = items(&choice["allowed_tools"]["tools"]);
        tools.retain(|tool| allowed.iter().any(|allowed| allowed["function"]["name"] == tool["name"]));
        warnings.add("only the allowed tools were sent");
        choice = choice["allowed_tools"]["mode"].clone();
    }
    let mut tool_choice = match choice.as_str() {
        Some("required" | "any") => obj! {"type": "any"},
        Some(mode @ ("auto" | "none")) => obj! {"type": mode},
        _ if choice.is_null() => obj! {"type": "auto"},
        _ if choice["function"].is_object() => {
            obj! {"type": "tool", "name": choice["function"]["name"].clone()}
        }
        _ => return Err(unknown_kind("The `tool_choice`", choice.get("type").unwrap_or(&choice))),
    };
    if is_serial && tool_choice["type"] != "none" {
        tool_choice["disable_parallel_tool_use"] = true.into();
    }
    let has_no_effect = tools.is_empty() && (tool_choice["type"] == "auto" || tool_choice["type"] == "none");
    put(out, "tools", tools);
    if !has_no_effect && (is_serial || !choice.is_null()) {
        out["tool_choice"] = tool_choice;
    }
    Ok(())
}

fn translate_tool(mut tool: Object, strict_left: &mut usize, warnings: &mut Warnings) -> Result<Value> {
    let Some(function) = tool.shift_remove("function") else {
        if tool.contains_key("custom") {
            return Err(refusal("A custom tool", "Use a function."));
        }
        // One of Anthropic's own tools.
        return Ok(tool.into());
    };
    let (mut function, mut translated) = (object(function, "A tool's `function`")?, obj! {});
    move_members(&mut function, &["name", "description", "cache_control"], &mut translated);
    let mut schema =
        schema::without_top_level_choice(parameters(take(&mut function, "parameters")), warnings);
    let strict = take(&mut function, "strict");
    // A strict tool that names no parameters has none.
    if strict == true && schema == obj! {"type": "object"} {
        schema["properties"] = obj! {};
    }
    match strict {
        Value::Bool(true) => match (*strict_left > 0)
            .then(|| schema::for_strict_mode(&schema, warnings))
            .flatten()
        {
            Some(strict) => {
                (schema, translated["strict"], *strict_left) = (strict, true.into(), *strict_left - 1)
            }
            None => warnings.add("a tool was sent as not strict, since this model cannot enforce its schema"),
        },
        strict => put(&mut translated, "strict", strict),
    }
    translated["input_schema"] = schema;
    move_members(&mut tool, &["cache_control"], &mut translated);
    take(&mut tool, "type");
    tool.append(&mut function);
    warnings.unsent_members("tools[].", tool);
    Ok(translated)
}
