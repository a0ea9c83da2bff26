//! LangChain's prompts, as `save` writes them and as `dumps` does.

use serde_json::{Value, json};

use super::converted::{Converted, texts};
use super::file::{SourceFile, items, text_of};
use super::handlebars::{self, Syntax};
use super::langchain_model::class_and_fields;
use super::{format_string, jinja, langchain_model};
use crate::domain::prompt::{as_jinja, has_jinja_tags};

pub fn convert(file: &SourceFile) -> Option<Converted> {
    let (root, mut prompt) = (file.data(&file.text)?, Converted::default());
    let (class, fields) = class_and_fields(&root);
    let steps = Vec::from_iter(
        [&fields["first"]].into_iter().chain(items(&fields["middle"])).chain([&fields["last"]]),
    );
    let (template, others) =
        if class == "RunnableSequence" { (steps[0], &steps[1..]) } else { (&root, &[][..]) };
    others.iter().for_each(|step| langchain_model::read(file, step, &mut prompt));
    let (class, fields) = class_and_fields(template);
    prompt.name = fields["name"].as_str().or(fields["metadata"]["lc_hub_repo"].as_str()).map(str::to_owned);
    prompt.tags = Converted::described_by(fields).tags;
    if fields["output_parser"].is_object() {
        file.warn(file.key("output_parser"), "The output parser is left out");
    }
    if fields["schema_"].is_object() {
        prompt.set_output_schema(fields["schema_"].clone());
    }
    let mut reader = Reader { file, prompt };
    let content = match class {
        "ChatPromptTemplate" | "StructuredPrompt" => reader.messages(fields).into(),
        _ => reader.text(template)?.into(),
    };
    Some(Converted { content, ..reader.prompt })
}

struct Reader<'a> {
    file: &'a SourceFile,
    prompt: Converted,
}

impl Reader<'_> {
    fn text(&mut self, template: &Value) -> Option<String> {
        let (class, fields) = class_and_fields(template);
        self.take_defaults(fields);
        match class {
            "prompt" | "PromptTemplate" => {
                self.field(fields, "template", |file, source| in_jinja(file, source, fields))
            }
            "few_shot" => self.few_shot(fields),
            other => self.file.refuse(other, &format!("{other} cannot be converted")),
        }
    }

    /// A text that is in the field `name`, or in the file that `name_path` names.
    fn field(
        &self,
        fields: &Value,
        name: &str,
        read: impl Fn(&SourceFile, &str) -> Option<String>,
    ) -> Option<String> {
        match (fields[name].as_str(), fields[format!("{name}_path")].as_str()) {
            (None, Some(path)) => self.file.include(path, path, |other| read(other, &other.text)),
            (text, _) => read(self.file, text.unwrap_or_default()),
        }
    }

    /// LangChain fills in the examples, joins them with the prefix and the suffix, and uses the result as a template.
    fn few_shot(&mut self, fields: &Value) -> Option<String> {
        let file = self.file;
        let data = |inline: &Value, path: &Value| match path.as_str() {
            Some(path) => file.include(path, path, |other| other.data(&other.text)),
            None => Some(inline.clone()),
        };
        let (example_prompt, examples) = (
            data(&fields["example_prompt"], &fields["example_prompt_path"])?,
            data(&fields["examples"], &fields["examples"])?,
        );
        if !examples.is_array() {
            return file.refuse(
                file.key("example_selector"),
                "Examples that are chosen for each call cannot be converted. Loop over a variable instead",
            );
        }
        let (example, unchanged) =
            (self.text(&example_prompt)?, |_: &SourceFile, text: &str| Some(text.to_owned()));
        let mut pieces = vec![self.field(fields, "prefix", unchanged)?];
        for values in items(&examples) {
            pieces.push(
                jinja::render(&example, values)
                    .map_or_else(|cause| file.refuse(file.key("examples"), &cause.message), Some)?,
            );
        }
        pieces.push(self.field(fields, "suffix", unchanged)?);
        pieces.retain(|piece| !piece.is_empty());
        in_jinja(file, &pieces.join(fields["example_separator"].as_str().unwrap_or("\n\n")), fields)
    }

    fn messages(&mut self, fields: &Value) -> Vec<Value> {
        self.take_defaults(fields);
        items(&fields["messages"]).iter().filter_map(|message| self.message(message)).collect()
    }

    fn message(&mut self, message: &Value) -> Option<Value> {
        let (file, (class, fields)) = (self.file, class_and_fields(message));
        let role = match class.trim_end_matches("PromptTemplate") {
            "SystemMessage" => fields["additional_kwargs"]["__openai_role__"].as_str().unwrap_or("system"),
            "HumanMessage" => "user",
            "AIMessage" => "assistant",
            "ToolMessage" => "tool",
            "ChatMessage" => text_of(&fields["role"]),
            "MessagesPlaceholder" => {
                if !fields["n_messages"].is_null() {
                    file.warn(
                        file.key("n_messages"),
                        "`n_messages` is left out, so every message that a call gives is sent",
                    );
                }
                return Some(json!({"type": "placeholder", "name": fields["variable_name"]}));
            }
            _ => return file.refuse(class, &format!("{class} cannot be converted")),
        };
        let content = match &fields["prompt"] {
            Value::Null => {
                let mut content = fields["content"].clone();
                texts(&mut content)
                    .into_iter()
                    .filter(|text| has_jinja_tags(text))
                    .for_each(|text| *text = as_jinja(text));
                content
            }
            Value::Array(parts) => parts.iter().filter_map(|part| self.part(part)).collect(),
            template => self.text(template)?.into(),
        };
        let mut message = json!({"role": role, "content": content});
        let call = |call: &Value| json!({"id": call["id"], "type": "function", "function": {"name": call["name"], "arguments": call["args"].to_string()}});
        if let calls @ [_, ..] = items(&fields["tool_calls"]) {
            message["tool_calls"] = calls.iter().map(call).collect();
        }
        for name in ["name", "tool_call_id"].into_iter().filter(|name| fields[name].is_string()) {
            message[name] = fields[name].clone();
        }
        file.warn_of_others(&fields["additional_kwargs"], "__openai_role__ tool_calls");
        Some(message)
    }

    fn part(&mut self, part: &Value) -> Option<Value> {
        let (class, fields) = class_and_fields(part);
        if class != "ImagePromptTemplate" {
            return Some(json!({"type": "text", "text": self.text(part)?}));
        }
        let mut image = fields["template"].as_object().cloned().unwrap_or_default();
        image.insert(
            "url".to_owned(),
            in_jinja(self.file, text_of(&fields["template"]["url"]), fields)?.into(),
        );
        Some(json!({"type": "image_url", "image_url": image}))
    }

    fn take_defaults(&mut self, fields: &Value) {
        for (name, value) in fields["partial_variables"].as_object().into_iter().flatten() {
            if value["lc"] == 1 {
                self.file.warn(
                    self.file.key(name),
                    &format!("Your code computes {name}, so each call must now send it"),
                );
            } else {
                self.prompt.defaults.insert(name.clone(), value.clone());
            }
        }
    }
}

fn in_jinja(file: &SourceFile, source: &str, fields: &Value) -> Option<String> {
    match fields["template_format"].as_str().unwrap_or("f-string") {
        "f-string" => Some(format_string::to_jinja(file, source)),
        "jinja2" => Some(jinja::template(file, source)),
        "mustache" => Some(handlebars::to_jinja(file, source, Syntax::Mustache)),
        other => file
            .refuse(file.key("template_format"), &format!("The template format {other} cannot be converted")),
    }
}
