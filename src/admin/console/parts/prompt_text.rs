//! Shows prompts and conversations.

use maud::{Markup, html};
use serde_json::Value;

use super::{items, text};
use crate::admin::api::views::VariantResult;
use crate::admin::console::request::ConsoleRequest;
use crate::domain::prompt::{TemplateFormat, reference, variables_in};
use crate::wire::output::Output;

/// Highlights variables and tags, and turns references into links.
pub fn marked(request: &ConsoleRequest<'_>, source: &str, format: TemplateFormat) -> Markup {
    let with_variables = |plain: &str| {
        let spans = if format.is_plain() {
            variables_in(plain).map(|(span, _)| span).collect()
        } else {
            jinja_tags(plain)
        };
        let mut copied = 0;
        let pieces = Vec::from_iter(
            spans
                .into_iter()
                .map(|span| (&plain[std::mem::replace(&mut copied, span.end)..span.start], &plain[span])),
        );
        html! { @for (before, tag) in pieces { (before) mark class=(if tag.starts_with("{{") { "variable" } else { "tag" }) { (tag) } } (plain[copied..]) }
    };
    let mut copied = 0;
    let references = reference::find_all(source).flatten().filter_map(|found| {
        let (reference, span) = (found.reference?, found.span);
        Some((&source[std::mem::replace(&mut copied, span.end)..span.start], &source[span], reference))
    });
    let references: Vec<_> = references.collect();
    html! {
        @for (before, written, reference) in references { (with_variables(before)) a.reference href=(request.link(&["prompts", &reference.name])) { (written) } }
        (with_variables(&source[copied..]))
    }
}

fn jinja_tags(text: &str) -> Vec<std::ops::Range<usize>> {
    let mut spans = Vec::<std::ops::Range<usize>>::new();
    for (start, _) in text.match_indices('{') {
        let closing = [("{{", "}}"), ("{%", "%}"), ("{#", "#}")]
            .into_iter()
            .find(|(opening, _)| text[start..].starts_with(opening));
        if let Some((_, closing)) = closing.filter(|_| spans.last().is_none_or(|last| last.end <= start)) {
            let Some(length) = text[start + 2..].find(closing) else { break };
            spans.push(start..start + length + 4);
        }
    }
    spans
}

/// A text, or a list of messages.
pub fn content(request: &ConsoleRequest<'_>, content: &Value, format: TemplateFormat) -> Markup {
    match content {
        Value::String(source) => html! { div.text { (marked(request, source, format)) } },
        messages => {
            html! { div.conversation { @for (role, content) in items(messages).iter().map(turn) { (bubble(&role, marked(request, &content, format))) } } }
        }
    }
}

pub fn bubble(role: &str, content: Markup) -> Markup {
    html! { div.turn.assistant[role == "assistant"] { div.role { (role) } div.text { (content) } } }
}

/// The messages of a request in any dialect, as they were written.
pub fn messages_of(body: &Value) -> Vec<Value> {
    let message = |role: &str, content: &Value| serde_json::json!({"role": role, "content": content});
    let system =
        ["system", "instructions"].map(|name| &body[name]).into_iter().filter(|content| !content.is_null());
    let turns = ["messages", "input", "prompt"].into_iter().flat_map(|name| match &body[name] {
        Value::Array(turns) => turns
            .iter()
            .map(|turn| if turn.is_object() { turn.clone() } else { message("user", turn) })
            .collect(),
        content @ Value::String(_) => vec![message("user", content)],
        _ => Vec::new(),
    });
    system.map(|content| message("system", content)).chain(turns).collect()
}

/// A message's role and text. A part that is not text is shown by its type.
pub fn turn(message: &Value) -> (String, String) {
    let Some(role) = message["role"].as_str() else {
        return match text(&message["type"]) {
            "placeholder" => ("placeholder".to_owned(), format!("{{{{{}}}}}", text(&message["name"]))),
            "function_call" => ("assistant".to_owned(), content_text(message)),
            "function_call_output" => ("tool".to_owned(), content_text(&message["output"])),
            other => (other.replace('_', " "), format!("{message:#}")),
        };
    };
    let calls = items(&message["tool_calls"]).iter().map(|call| content_text(&call["function"]));
    let parts: Vec<_> = [content_text(&message["content"])]
        .into_iter()
        .chain(calls)
        .filter(|part| !part.is_empty())
        .collect();
    (role.to_owned(), parts.join("\n"))
}

fn content_text(content: &Value) -> String {
    match content {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(parts) => parts.iter().map(content_text).collect::<Vec<_>>().join("\n"),
        part if part["text"].is_string() => content_text(&part["text"]),
        part if part["arguments"].is_string() => {
            format!("{}({})", text(&part["name"]), text(&part["arguments"]))
        }
        part => match text(&part["type"]) {
            "tool_use" => format!("{}({})", text(&part["name"]), part["input"]),
            "tool_result" => content_text(&part["content"]),
            "" => part.to_string(),
            kind => format!("[{}]", kind.replace('_', " ")),
        },
    }
}

/// A recorded reply.
pub fn output(reply: &Output) -> Markup {
    let calls = reply.tool_calls.iter().map(|call| format!("{}({})", call.name, call.arguments));
    model_reply(&reply.text, calls, reply.error.as_deref())
}

pub fn playground_output(result: &VariantResult) -> Markup {
    match result {
        VariantResult::Ran(run) => {
            let calls = run.tool_calls.iter().map(|call| content_text(call.get("function").unwrap_or(call)));
            model_reply(&run.output, calls, None)
        }
        VariantResult::Failed { error } => model_reply("", [], Some(&error.message)),
    }
}

fn model_reply(text: &str, tool_calls: impl IntoIterator<Item = String>, error: Option<&str>) -> Markup {
    html! {
        (text)
        @for call in tool_calls { div.tool-call { (call) } }
        @if let Some(error) = error { div.failure { (error) } }
    }
}
