//! Shows prompts and conversations.

use maud::{Markup, html};
use serde_json::Value;

use super::items;
use crate::admin::api::views::VariantResult;
use crate::admin::console::request::ConsoleRequest;
use crate::domain::prompt::{TemplateFormat, reference, variables_in};
use crate::wire::conversation::{content_text, turn};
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
