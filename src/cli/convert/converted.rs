//! What every format is read into, and how that becomes a prompt.

use serde_json::{Map, Value, json};

use super::file::{SourceFile, items, pattern, text_of};
use crate::domain::prompt::{
    Content, Definition, Name, PromptConfig, TemplateFormat, Version, as_jinja, has_jinja_tags,
    templated_strings,
};
use crate::wire::defaults::{is_parameter, snake_case};

#[derive(Default)]
pub struct Converted {
    pub name: Option<String>,
    pub description: String,
    pub tags: Vec<String>,
    pub config: Map<String, Value>,
    /// A text, or a list of messages. Its texts are in Jinja, unless `is_plain`.
    pub content: Value,
    pub is_plain: bool,
    /// The values of variables that a call leaves out.
    pub defaults: Map<String, Value>,
}

impl Converted {
    /// Takes `name`, `description` and `tags` from a file's settings.
    pub fn described_by(settings: &Value) -> Self {
        Self {
            name: settings["name"].as_str().map(str::to_owned),
            description: text_of(&settings["description"]).trim().to_owned(),
            tags: items(&settings["tags"]).iter().filter_map(Value::as_str).map(str::to_owned).collect(),
            ..Self::default()
        }
    }

    pub fn set_model(&mut self, file: &SourceFile, model: &Value) {
        let Some(model) = model.as_str().filter(|model| !model.is_empty()) else { return };
        if let Some((provider, _)) = model.split_once('/') {
            file.warn(
                model,
                &format!(
                    "The model keeps its prefix. Give the gateway a provider named {provider}, or remove it"
                ),
            );
        }
        self.config.shift_insert(0, "model".to_owned(), model.into());
    }

    /// Adds the members of `parameters` under the names of Chat Completions, except those in `skipped`.
    pub fn add_parameters(&mut self, file: &SourceFile, parameters: &Value, skipped: &str) {
        for (written, value) in parameters.as_object().into_iter().flatten() {
            if value.is_null() || skipped.split_whitespace().any(|skipped| skipped == written) {
                continue;
            }
            let name = snake_case(written);
            let name = match &*name {
                "max_output_tokens" | "max_tokens_to_sample" => "max_tokens",
                "stop_sequences" => "stop",
                "allow_multiple_tool_calls" => "parallel_tool_calls",
                name => name,
            };
            if is_parameter(name) {
                self.config.insert(name.to_owned(), value.clone());
            } else {
                // Its value is not copied, because it may be a key.
                file.warn(
                    file.key(written),
                    &format!(
                        "`{written}` is left out. If the provider takes it, put it in config.extra_body"
                    ),
                );
            }
        }
    }

    pub fn set_output_schema(&mut self, schema: Value) {
        let title = schema["title"].as_str().filter(|title| {
            title.chars().all(|letter| letter.is_ascii_alphanumeric() || "_-".contains(letter))
        });
        let format = json!({"type": "json_schema", "json_schema": {"name": title.unwrap_or("output"), "schema": schema}});
        self.config.insert("response_format".to_owned(), format);
    }

    pub fn add_tool(&mut self, tool: &Value, parameters: Value) {
        let mut function = json!({"name": tool["name"], "description": tool["description"], "parameters": parameters, "strict": tool["strict"]});
        function
            .as_object_mut()
            .into_iter()
            .for_each(|function| function.retain(|_, value| !value.is_null()));
        let tools = self.config.entry("tools").or_insert_with(|| json!([]));
        tools
            .as_array_mut()
            .into_iter()
            .for_each(|tools| tools.push(json!({"type": "function", "function": function})));
    }

    /// None if the file has errors.
    pub fn into_definition(mut self, file: &SourceFile) -> Option<Definition> {
        for name in items(&self.content)
            .iter()
            .filter(|item| item["type"] == "placeholder")
            .map(|item| text_of(&item["name"]))
        {
            if self.defaults.get(name).is_some_and(|messages| !items(messages).is_empty()) {
                file.warn(
                    file.key(name),
                    &format!("The default messages of {name} are left out, because a placeholder has none"),
                );
            }
        }
        let mut has_tags = false;
        for text in texts(&mut self.content).into_iter().filter(|text| !self.is_plain && has_jinja_tags(text))
        {
            has_tags = true;
            let used = self.defaults.iter().filter(|(name, _)| uses(text, name));
            let lines =
                used.map(|(name, value)| format!("{{% set {name} = {name}|default({}) %}}", literal(value)));
            text.insert_str(0, &String::from_iter(lines));
        }
        if has_tags {
            templated_strings(&mut self.config)
                .into_iter()
                .filter(|text| has_jinja_tags(text))
                .for_each(|text| *text = as_jinja(text));
        }
        let template_format = if has_tags { TemplateFormat::Jinja } else { TemplateFormat::Plain };
        let name = self.name(file).filter(|_| !file.has_errors())?;
        if self.content.as_str().map_or(items(&self.content).is_empty(), |text| text.trim().is_empty()) {
            return file.refuse("", "It has no text");
        }
        let version = Content::new(self.content.clone())
            .and_then(|content| Ok(Version::new(content, template_format, PromptConfig::new(&self.config)?)))
            .and_then(|version| version.check(usize::MAX).map(|()| version));
        let version = version.map_or_else(|cause| file.refuse("", &cause.message), Some)?;
        for reference in version.references() {
            file.warn(
                &format!("@@@prompt:{}", reference.name),
                &format!("{reference} now includes that prompt. A backslash before it keeps it as text"),
            );
        }
        Some(Definition {
            name,
            prompt_type: Some(version.content.prompt_type()),
            template_format: Some(template_format),
            scope: Default::default(),
            description: self.description,
            tags: self.tags,
            labels: Vec::new(),
            config: self.config,
            content: self.content,
        })
    }

    fn name(&self, file: &SourceFile) -> Option<Name> {
        let file_name = file.path.file_name().unwrap_or_default().to_string_lossy();
        let stated = self.name.as_deref().and_then(|name| {
            let parsed = Name::parse(name.trim());
            parsed
                .inspect_err(|cause| file.warn(name, &format!("{cause} The file's name is used instead")))
                .ok()
        });
        stated.or_else(|| {
            Name::parse(file_name.split('.').next().unwrap_or_default())
                .map_or_else(|cause| file.refuse("", &cause.message), Some)
        })
    }
}

/// Whether one of a Jinja text's tags has this name.
pub fn uses(text: &str, name: &str) -> bool {
    let in_tag = format!(r"\{{[{{%](?:[^}}]*[^\w.}}])?{}\b", fancy_regex::escape(name));
    pattern(&in_tag).is_match(text).unwrap_or(true)
}

/// A value as Jinja writes it.
pub fn literal(value: &Value) -> String {
    match value {
        Value::Null => "none".to_owned(),
        Value::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(literal)).join(", ")),
        Value::Object(members) => {
            let members = members.iter().map(|(name, value)| format!("{}: {}", json!(name), literal(value)));
            format!("{{{} }}", Vec::from_iter(members).join(", "))
        }
        other => other.to_string(),
    }
}

/// Every string of a content that is a template.
pub fn texts(content: &mut Value) -> Vec<&mut String> {
    match content {
        Value::String(text) => vec![text],
        Value::Array(items) => items.iter_mut().flat_map(texts).collect(),
        Value::Object(members) => {
            let holders = members
                .iter_mut()
                .filter(|(name, _)| matches!(name.as_str(), "content" | "text" | "image_url" | "url"));
            holders.flat_map(|(_, value)| texts(value)).collect()
        }
        _ => Vec::new(),
    }
}
