//! The fields that edit a prompt's content and variables, and how to read them from a form.

use maud::{Markup, html};
use serde_json::{Map, Value, json};

use super::{hidden, items, select, text, textarea};
use crate::admin::console::fields::Fields;
use crate::domain::prompt::TemplateFormat;
use crate::util::error::{Error, Result};
use crate::util::text::name_of;

/// The last two are not roles. `json` holds any message that is more than a role and a text.
const KINDS: [&str; 6] = ["system", "developer", "user", "assistant", "placeholder", "json"];

pub fn content(content: &Value, format: TemplateFormat) -> Markup {
    let formats = [("plain", "Plain: variables only"), ("jinja", "Jinja: loops, conditions and filters")];
    html! {
        div.stack data-content {
            div.row { (select("Format", "template_format", name_of(&format), formats)) }
            @match content {
                Value::String(source) => (marked_area("Text", "content", source)),
                messages => (self::messages(items(messages))),
            }
        }
    }
}

pub fn messages(messages: &[Value]) -> Markup {
    let row = |kind: &str, source: &str| {
        html! {
            div.message data-item {
                div.row {
                    select name="role" aria-label="Role" { @for option in KINDS { option selected[option == kind] { (option) } } }
                    button.quiet type="button" data-do="up" { "Move up" }
                    button.quiet type="button" data-do="remove" { "Remove" }
                }
                (marked_area("Message", "text", source))
            }
        }
    };
    let of = |message: &Value| {
        let is_pair = message.as_object().is_some_and(|members| members.len() == 2);
        match (message["role"].as_str(), message["content"].as_str()) {
            (Some(role), Some(source)) if is_pair && KINDS[..4].contains(&role) => row(role, source),
            _ if is_pair && message["type"] == "placeholder" => row("placeholder", text(&message["name"])),
            _ => row("json", &format!("{message:#}")),
        }
    };
    html! {
        div.stack {
            @for message in messages { (of(message)) }
            template { (row("user", "")) }
            div { button type="button" data-do="add" { "Add a message" } }
        }
    }
}

/// The script copies the text to the layer behind it, with its variables and references marked.
fn marked_area(title: &str, name: &str, source: &str) -> Markup {
    html! { div.editor.tall[name == "content"] { div.backdrop aria-hidden="true" { (source) "\n" } textarea name=(name) aria-label=(title) spellcheck="false" { "\n" (source) } } }
}

pub fn read_content(fields: &Fields) -> Result<Value> {
    if fields.0.iter().any(|(name, _)| name == "content") {
        Ok(fields.get("content").into())
    } else {
        read_messages(fields).map(Value::from)
    }
}

pub fn read_format(fields: &Fields) -> Result<Option<TemplateFormat>> {
    fields.parsed("template_format")
}

pub fn read_messages(fields: &Fields) -> Result<Vec<Value>> {
    let rows = fields.0.windows(2).filter(|pair| pair[0].0 == "role" && pair[1].0 == "text");
    let message = |(index, pair): (usize, &[(String, String)])| match (&*pair[0].1, &pair[1].1) {
        ("placeholder", name) => Ok(json!({"type": "placeholder", "name": name.trim()})),
        ("json", source) => serde_json::from_str(source)
            .map_err(|cause| Error::invalid(format!("Message {} is not JSON: {cause}.", index + 1))),
        (role, source) => Ok(json!({"role": role, "content": source})),
    };
    rows.enumerate().map(message).collect()
}

/// The script keeps a field here for each variable that the preview finds.
pub fn variables(values: &Map<String, Value>, format: TemplateFormat) -> Markup {
    let is_bare = |text: &&str| format.is_plain() || serde_json::from_str::<Value>(text).is_err();
    let field = |name: &str, value: &str| textarea(name, &format!("var:{name}"), value);
    html! {
        div.variables {
            @for (name, value) in values { (field(name, &value.as_str().filter(is_bare).map_or_else(|| value.to_string(), str::to_owned))) }
            @for (name, _) in values.iter().filter(|(_, value)| *value == "") { (hidden(&format!("empty:{name}"), "")) }
            template { (field("name", "")) }
        }
    }
}

/// A blank field has no value, unless the page opened with an empty value. A JSON list of messages fills a placeholder.
/// In Jinja, any field that is JSON is read as JSON.
pub fn read_variables(fields: &Fields) -> Map<String, Value> {
    let are_messages =
        |list: &Value| list.as_array().is_some_and(|list| list.iter().all(|item| item["role"].is_string()));
    let is_jinja = fields.0.iter().any(|(name, value)| name == "template_format" && value == "jinja");
    let value = |source: &str| {
        serde_json::from_str(source)
            .ok()
            .filter(|value| is_jinja || are_messages(value))
            .unwrap_or_else(|| source.into())
    };
    let given =
        fields.prefixed("empty:").chain(fields.prefixed("var:").filter(|(_, source)| !source.is_empty()));
    given.map(|(name, source)| (name.to_owned(), value(source))).collect()
}
