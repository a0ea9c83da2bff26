//! What a recorded call gave its prompt: the variables' values, and the other messages.

use http::Method;
use serde_json::{Map, Value, json};

use super::runner::Runner;
use crate::discovery::ExtractedInput;
use crate::domain::call::{LinkMethod, PromptUse};
use crate::domain::dataset::ItemContent;
use crate::domain::key::Caller;
use crate::domain::prompt::{Version, reference};
use crate::proxy::Route;
use crate::wire::dialect::Dialect;
use crate::wire::json::Object;
use crate::wire::translate::chat_messages;

/// With one of these fields, part of the conversation is at the provider.
const STORED_CONVERSATION: [&str; 5] =
    ["previous_response_id", "conversation", "thread", "cachedContent", "cached_content"];

pub struct RecordedRequest<'a> {
    pub endpoint: &'a str,
    /// The call's first prompt.
    pub prompt: Option<&'a PromptUse>,
    pub body: &'a str,
    pub header_variables: &'a str,
}

impl RecordedRequest<'_> {
    /// For a call that was linked by its text, the values are read back from that text.
    pub fn variables(&self, runner: &Runner, caller: &Caller) -> Map<String, Value> {
        if let Some(used) = self.linked_prompt() {
            return self
                .read_back(runner, caller, used)
                .map(|(reading, _)| reading.values)
                .unwrap_or_default();
        }
        let parsed = |json: &str| serde_json::from_str::<Value>(json).unwrap_or_default();
        let (body, header) = (parsed(self.body), parsed(self.header_variables));
        let sources = [&header, &body["prompt"]["variables"], &body["inputs"], &body["prompt_variables"]];
        sources.into_iter().filter_map(Value::as_object).flat_map(Map::clone).collect()
    }

    /// The values and messages that would make the call again, or why there are none.
    pub fn input(&self, runner: &Runner, caller: &Caller) -> Result<ItemContent, String> {
        let dialect = self.dialect().ok_or("it did not ask a model for text")?;
        let body: Object = serde_json::from_str(self.body).map_err(|_| "its request is not valid JSON")?;
        if STORED_CONVERSATION.into_iter().any(|name| field(&body, name).is_some()) {
            return Err("part of its conversation is stored at the provider".into());
        }
        if dialect == Dialect::Completions
            && field(&body, "prompt").is_some_and(|prompt| prompt.get(1).is_some())
        {
            return Err("it is a batch of several prompts".into());
        }
        if field(&body, "prompt_parts").is_some() {
            return Err("it has pictures or files in `prompt_parts`".into());
        }
        let Some(used) = self.linked_prompt() else {
            return Ok(self.item(self.variables(runner, caller), all_messages(&body, dialect)?));
        };
        let untraceable = "its text cannot be traced back to the prompt's variables";
        let (ExtractedInput { mut values, rest }, placeholders) =
            self.read_back(runner, caller, used).ok_or(untraceable)?;
        let rest = rest.ok_or(untraceable)?;
        let between = chat_messages(dialect, None, Some(&rest.between))?;
        match &placeholders[..] {
            [name] => _ = values.insert(name.clone(), json!(between)),
            _ if between.is_empty() => {}
            _ => return Err("it has messages between those of its prompt".into()),
        }
        let system = system(&body, dialect).filter(|_| rest.has_system);
        Ok(self.item(values, chat_messages(dialect, system, Some(&rest.after))?))
    }

    /// A judge can do with less than `input`, since it does not make the call again.
    pub fn judged_input(&self, runner: &Runner, caller: &Caller) -> ItemContent {
        self.input(runner, caller).unwrap_or_else(|_| {
            let messages = self
                .dialect()
                .and_then(|dialect| all_messages(&serde_json::from_str(self.body).ok()?, dialect).ok());
            self.item(self.variables(runner, caller), messages.unwrap_or_default())
        })
    }

    /// Leaves out a first message that is only the reference to the prompt.
    fn item(&self, variables: Object, mut messages: Vec<Object>) -> ItemContent {
        if let (Some(used), Some(first)) = (self.prompt, messages.first())
            && used.link == LinkMethod::Reference
            && only_text(first).is_some_and(|text| reference::is_only(text, &used.name))
        {
            messages.remove(0);
        }
        ItemContent {
            variables,
            messages: Some(messages).filter(|messages| !messages.is_empty()),
            ..ItemContent::default()
        }
    }

    fn dialect(&self) -> Option<Dialect> {
        Route::find(&Method::POST, self.endpoint).ok()?.generation_dialect()
    }

    /// The call's prompt, if the call has its text and not its name.
    fn linked_prompt(&self) -> Option<&PromptUse> {
        self.prompt.filter(|used| !matches!(used.link, LinkMethod::Id | LinkMethod::Reference))
    }

    /// Also returns the names of the version's placeholders.
    fn read_back(
        &self,
        runner: &Runner,
        caller: &Caller,
        used: &PromptUse,
    ) -> Option<(ExtractedInput, Vec<String>)> {
        let catalog = runner.registry.catalog();
        let prompt = catalog.get(&caller.access, &used.id.to_string())?;
        let version = prompt.version(used.matched_version.unwrap_or(used.version))?;
        Some((
            runner.discovery.read_back(
                caller.project(),
                prompt.id,
                version.number,
                self.body,
                self.dialect()?,
            )?,
            placeholders(version),
        ))
    }
}

fn field<'a>(body: &'a Object, name: &str) -> Option<&'a Value> {
    body.get(name).filter(|value| !value.is_null())
}

fn system(body: &Object, dialect: Dialect) -> Option<&Value> {
    dialect.system_field().and_then(|name| field(body, name)).or_else(|| field(body, "system_instruction"))
}

fn all_messages(body: &Object, dialect: Dialect) -> Result<Vec<Object>, String> {
    chat_messages(dialect, system(body, dialect), field(body, dialect.turns_field()))
}

fn only_text(message: &Map<String, Value>) -> Option<&str> {
    match message.get("content")? {
        Value::Array(parts) if parts.len() == 1 => parts[0]["text"].as_str(),
        content => content.as_str(),
    }
}

fn placeholders(version: &Version) -> Vec<String> {
    let content = version.content.to_value();
    let placeholders =
        content.as_array().into_iter().flatten().filter(|message| message["type"] == "placeholder");
    placeholders.filter_map(|message| message["name"].as_str()).map(str::to_owned).collect()
}
