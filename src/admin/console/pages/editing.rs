//! Writing a prompt or a version, with a live preview.

use http::Method;
use maud::{Markup, html};
use serde_json::{Map, Value, json};
use uuid::Uuid;

use super::call_values;
use super::prompt::{api_path, prompt_page, version};
use crate::admin::api::views::{CreatePrompt, CreateVersion, PromptView, VersionView, parse_field};
use crate::admin::console::fields::Fields;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::{card, config, diff, editor, heading, hidden, input, notice, tabs};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{Content, Prompt, PromptConfig, TemplateFormat, Version};
use crate::net::url_path::UrlPath;
use crate::util::error::Result;

/// What the editor opens with.
#[derive(Default)]
struct Draft {
    content: Value,
    format: TemplateFormat,
    config: Map<String, Value>,
    /// A recent call, and its values.
    example: Option<(Uuid, Map<String, Value>)>,
}

pub fn start(request: &ConsoleRequest<'_>) -> Result<Reply> {
    request.caller.require(Permission::WritePrompts)?;
    let is_chat = request.query.get("type") == "chat";
    let content = if is_chat {
        json!([{"role": "system", "content": ""}, {"role": "user", "content": ""}])
    } else {
        json!("")
    };
    let before = html! {
        div.row {
            (input("Name", "name", request.query.get("name"), "support/greeting"))
            (input("Description", "description", "", ""))
            (input("Tags", "tags", "", "Separated by commas"))
        }
    };
    let after = html! { div.row { (input("Labels", "labels", "production", "")) button.primary { "Create prompt" } } };
    let page = html! {
        (heading("New prompt", "", html! {}))
        (tabs("Type", [("Text", request.current_url(&[("type", "")]), !is_chat), ("Chat", request.current_url(&[("type", "chat")]), is_chat)]))
        (form(request, request.link(&["new-prompt"]), before, &Draft { content, ..Draft::default() }, after))
    };
    Ok(Reply::page("New prompt", page))
}

pub async fn edit(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    request.caller.require(Permission::WritePrompts)?;
    let (from, latest) = (version(prompt, request.query.non_blank("version"))?, version(prompt, None)?);
    let before = html! {
        (hidden("from", from.number)) (hidden("base_version", latest.number)) (hidden("then", request.query.get("then")))
        @if from.number != latest.number { (notice("plain", html! { "This starts from v" (from.number) ". The latest is v" (latest.number) "." })) }
    };
    let after = html! { div.row { (input("What changed", "commit_message", "", "")) button.primary { "Save as a new version" } } };
    let draft = Draft {
        content: from.content.to_value(),
        format: from.template_format,
        config: from.config.to_map(),
        example: call_values::recent(request, prompt).await,
    };
    Ok(prompt_page(
        request,
        prompt,
        "edit",
        form(request, request.prompt_link(prompt, &["edit"]), before, &draft, after),
    ))
}

fn form(
    request: &ConsoleRequest<'_>,
    action: UrlPath,
    before: Markup,
    draft: &Draft,
    after: Markup,
) -> Markup {
    let (call_id, values) = draft.example.clone().unzip();
    let preview = html! {
        @if let Some(id) = call_id { p.muted { "These values are from " a href=(request.link(&["calls", &id.to_string()])) { "a recent call" } "." } }
        (editor::variables(&values.unwrap_or_default(), draft.format))
        div data-preview=(request.link(&["preview"])) {}
    };
    let fields = html! {
        div.columns {
            div.stack {
                (before) (hidden("section", "variant")) (editor::content(&draft.content, draft.format))
                p.muted {
                    "Write " mark.variable { "{{name}}" } " for a variable, and " mark.reference { "@@@prompt:name|label@@@" } " to include another prompt. "
                    "Jinja also has " mark.tag { "{% for %}" } " and " mark.tag { "{% if %}" } ", and its values may be JSON."
                }
                (config::fields(&draft.config, &request.model_names(), "The app's choice")) (after)
            }
            div { (card("Preview", preview)) }
        }
    };
    request.post_form(action, fields)
}

pub async fn create(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let form = &request.form;
    let body = CreatePrompt {
        name: form.get("name").trim().to_owned(),
        content: editor::read_content(form)?,
        template_format: editor::read_format(form)?,
        config: Some(config::read(form)?),
        description: Some(form.get("description").to_owned()),
        tags: Some(form.list("tags")),
        labels: Some(form.list("labels")),
        ..CreatePrompt::default()
    };
    let created: PromptView = request.send(Method::POST, UrlPath::to(&["prompts"]), &body).await?;
    let prompt = request.prompt(&created.id.to_string())?;
    Ok(Reply::redirect(
        request.prompt_link(&prompt, &[]),
        [vec!["Created version 1.".to_owned()], created.warnings.unwrap_or_default()].concat().join(" "),
    ))
}

pub async fn save(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let form = &request.form;
    let content = with_line_ends_of(
        &version(prompt, form.non_blank("from"))?.content.to_value(),
        editor::read_content(form)?,
    );
    let base = form.non_blank("over").or(form.non_blank("base_version"));
    let body = CreateVersion {
        content,
        template_format: editor::read_format(form)?,
        config: Some(config::read(form)?),
        commit_message: Some(form.get("commit_message").to_owned()),
        base_version: parse_field("base_version", base)?,
        ..CreateVersion::default()
    };
    match request.send(Method::POST, api_path(prompt, &["versions"]), &body).await {
        Ok(saved) => Ok(saved_as(request, prompt, &saved)),
        Err(error) if error.code == "version_conflict" => {
            Ok(conflict(&*request.prompt(&prompt.id.to_string())?, form, body.content)?
                .with_status(error.status))
        }
        Err(error) => Err(error),
    }
}

/// `prompt` is from before the save.
fn saved_as(request: &ConsoleRequest<'_>, prompt: &Prompt, saved: &VersionView) -> Reply {
    let is_new = prompt.latest().is_none_or(|latest| saved.version != latest.number);
    let message = if is_new {
        format!("Saved version {}. Only the label latest has moved.", saved.version)
    } else {
        "Nothing has changed, so there is no new version.".to_owned()
    };
    let next = match request.form.get("then") {
        "intercept" => request.prompt_link(prompt, &["intercept"]),
        _ => request.prompt_link(prompt, &[]).with("version", Some(saved.version)),
    };
    Reply::redirect(next, [vec![message], saved.warnings.clone().unwrap_or_default()].concat().join(" "))
}

/// A browser makes every line break an LF, which must not count as an edit.
fn with_line_ends_of(old: &Value, new: Value) -> Value {
    match (old, new) {
        (Value::String(old), Value::String(new)) if old.replace("\r\n", "\n").replace('\r', "\n") == new => {
            old.as_str().into()
        }
        (Value::String(old), Value::String(new))
            if old.contains("\r\n") && !old.replace("\r\n", "").contains('\n') =>
        {
            new.replace('\n', "\r\n").into()
        }
        (Value::Array(old), Value::Array(new)) => new
            .into_iter()
            .enumerate()
            .map(|(index, new)| with_line_ends_of(old.get(index).unwrap_or(&Value::Null), new))
            .collect(),
        (Value::Object(_), Value::Object(new)) => {
            new.into_iter().map(|(name, new)| (name.clone(), with_line_ends_of(&old[&name], new))).collect()
        }
        (_, new) => new,
    }
}

fn conflict(prompt: &Prompt, form: &Fields, yours: Value) -> Result<Reply> {
    let (theirs, mut yours) = (
        version(prompt, None)?,
        Version::new(
            Content::new(yours)?,
            editor::read_format(form)?.unwrap_or_default(),
            PromptConfig::new(&config::read(form)?)?,
        ),
    );
    yours.number = theirs.number + 1;
    let content = html! {
        (notice("warn", html! { b { (theirs.author) " saved v" (theirs.number) " while you were editing." } " Your text is still in the editor. Copy in any of their changes that you want, and then save." }))
        (diff::versions(theirs, &yours))
        div { button.primary name="over" value=(theirs.number) { "Save mine as v" (yours.number) } }
    };
    Ok(Reply::page("Edit conflict", content))
}
