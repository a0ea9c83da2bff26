//! Turns the kinds of tool that Responses has into plain functions.

use indexmap::IndexMap;
use serde_json::Value;

use crate::util::error::Result;
use crate::util::text::first_chars;
use crate::wire::json::Object;
use crate::wire::translate::fields::{
    discard, items, list, move_members, obj, object, parameters, put, take, take_text, text,
};
use crate::wire::translate::tool_names::{ClientTool, ToolNames};
use crate::wire::translate::translator::{refusal, unknown_kind};
use crate::wire::warnings::Warnings;

#[derive(Default)]
pub struct Tools {
    names: ToolNames,
    /// By the provider's name for each. An item of the input may define a tool again.
    functions: IndexMap<String, Value>,
    has_unsent: bool,
}

impl Tools {
    pub fn add(&mut self, tools: Value, namespace: Option<&str>, warnings: &mut Warnings) -> Result<()> {
        for tool in list(tools, "`tools`")? {
            let mut tool = object(tool, "A tool")?;
            let (kind, name) = (take_text(&mut tool, "type")?, take_text(&mut tool, "name")?);
            let mut function = match &*kind {
                "namespace" => {
                    self.add(take(&mut tool, "tools"), Some(&name), warnings)?;
                    warnings.unsent_members("tools[].", tool);
                    continue;
                }
                "function" => obj! {"name": (), "parameters": parameters(take(&mut tool, "parameters"))},
                "custom" => custom_tool(&mut tool, warnings),
                // OpenAI runs these itself, or has their schemas.
                _ => {
                    warnings.unsent(&format!("the tool {}", first_chars(&kind, 40)));
                    self.has_unsent = true;
                    continue;
                }
            };
            let name = self.name(name, namespace.map(str::to_owned), kind == "custom");
            function["name"] = name.clone().into();
            move_members(&mut tool, &["description"], &mut function);
            put(&mut function, "strict", (take(&mut tool, "strict") == true).then_some(true));
            // Every tool is loaded.
            discard(&mut tool, &["defer_loading"]);
            warnings.unsent_members("tools[].", tool);
            self.functions.insert(name, function);
        }
        Ok(())
    }

    pub fn name(&mut self, name: String, namespace: Option<String>, is_custom: bool) -> String {
        self.names.add(ClientTool { name, namespace: namespace.filter(|name| !name.is_empty()), is_custom })
    }

    /// Adds the tools and the choice among them to `chat`.
    pub fn finish(mut self, choice: Value, chat: &mut Value) -> Result<ToolNames> {
        let mut function = |tool: &Value| {
            let namespace = tool["namespace"].as_str().map(str::to_owned);
            let name = self.name(text(&tool["name"]).to_owned(), namespace, tool["type"] == "custom");
            obj! {"type": "function", "function": obj! {"name": name}}
        };
        let choice = match text(&choice["type"]) {
            _ if !choice.is_object() => choice,
            "function" | "custom" => function(&choice),
            "allowed_tools" => {
                let allowed = Vec::from_iter(items(&choice["tools"]).iter().map(function));
                self.functions.retain(|name, _| allowed.iter().any(|tool| tool["function"]["name"] == *name));
                choice["mode"].clone()
            }
            _ => return Err(unknown_kind("The `tool_choice`", &choice["type"])),
        };
        // A request that has only a search tool is made for the search, and a made-up answer would pass for its result.
        if self.functions.is_empty() && self.has_unsent && choice != "none" {
            return Err(refusal(
                "A request whose only tools are OpenAI's own",
                "Define a function of your own.",
            ));
        }
        let tools =
            self.functions.into_values().map(|function| obj! {"type": "function", "function": function});
        put(chat, "tools", Vec::from_iter(tools));
        put(chat, "tool_choice", choice);
        Ok(self.names)
    }
}

/// A custom tool takes free text, which becomes a function's only parameter.
fn custom_tool(tool: &mut Object, warnings: &mut Warnings) -> Value {
    let (format, mut description) =
        (take(tool, "format"), "The tool's whole input, as plain text.".to_owned());
    if format["type"] == "grammar" {
        warnings.add("a custom tool's grammar was described to the model, and is not enforced");
        description += &format!(
            " It must match this {} grammar:\n{}",
            text(&format["syntax"]),
            text(&format["definition"])
        );
    }
    let properties = obj! {"input": obj! {"type": "string", "description": description}};
    obj! {"name": (), "parameters": obj! {"type": "object", "properties": properties, "required": vec!["input"]}}
}
