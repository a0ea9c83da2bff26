//! Running variants of a prompt side by side, and saving one.

use http::Method;
use maud::{Markup, html};
use serde_json::{Map, Value, json};

use super::prompt::{api_path, version};
use crate::admin::api::call_input;
use crate::admin::api::views::{
    CallDetail, Compared, Comparison, CreatePrompt, CreateVersion, PromptView, Variant, VariantResult,
    VersionNumber, VersionView, parse_field,
};
use crate::admin::console::fields::Fields;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::{count, duration, money, or_dash};
use crate::admin::console::parts::{
    card, config, diff, editor, heading, hidden, input, joined, notice, or_empty, prompt_text, text,
};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::call::LinkMethod;
use crate::domain::key::Permission;
use crate::domain::prompt::{Content, PromptConfig, TemplateFormat, Version, reference};
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::wire::conversation::{messages_of, turn};

#[derive(Default)]
struct InitialState {
    name: String,
    content: Value,
    format: TemplateFormat,
    config: Map<String, Value>,
    variables: Map<String, Value>,
    messages: Vec<Value>,
}

impl InitialState {
    fn of_version(request: &ConsoleRequest<'_>, key: &str, selector: Option<&str>) -> Result<Self> {
        let prompt = request.prompt(key)?;
        let version = version(&prompt, selector)?;
        Ok(Self {
            name: prompt.name.to_string(),
            content: version.content.to_value(),
            format: version.template_format,
            config: version.config.to_map(),
            ..Self::default()
        })
    }

    async fn of_call(request: &ConsoleRequest<'_>, id: &str) -> Result<Self> {
        let detail = request.get(UrlPath::to(&["calls", id])).await?;
        let mut variables = call_input::variables(request.services(), &request.caller, &detail);
        // A call that was linked by its text opens as that version, if the text can be traced back to its variables.
        let traced = call_input::item(request.services(), &request.caller, &detail).ok();
        let CallDetail { call, bodies, .. } = detail;
        let body: Value =
            bodies.and_then(|bodies| serde_json::from_str(&bodies.request?.text).ok()).unwrap_or_default();
        let is_chat = call.endpoint == "/v1/chat/completions";
        if !body.is_object() {
            return Err(Error::invalid("This call's request was not recorded whole, or has expired."));
        }
        let plain = |message: Value| match turn(&message) {
            _ if is_chat => message,
            (role, content) => {
                json!({"role": if matches!(&*role, "system" | "developer" | "assistant") { &role } else { "user" }, "content": content})
            }
        };
        let mut messages: Vec<_> = messages_of(&body).into_iter().map(plain).collect();
        let named = call.prompt.filter(|prompt| match prompt.link {
            LinkMethod::Id => true,
            LinkMethod::Reference => messages
                .first()
                .is_some_and(|first| reference::is_only(text(&first["content"]), &prompt.name)),
            LinkMethod::Content | LinkMethod::Template | LinkMethod::Intercept => traced.is_some(),
        });
        let mut initial = match named {
            Some(prompt) => {
                messages.drain(..usize::from(prompt.link == LinkMethod::Reference));
                if let Some(item) =
                    traced.filter(|_| !matches!(prompt.link, LinkMethod::Id | LinkMethod::Reference))
                {
                    (variables, messages) =
                        (item.variables, item.messages.into_iter().flatten().map(Value::from).collect());
                }
                let (id, version) = (prompt.id.to_string(), prompt.version.to_string());
                Self { messages, ..Self::of_version(request, &id, Some(&version))? }
            }
            None => Self { content: messages.into(), ..Self::default() },
        };
        initial.variables = variables;
        let is_parameter = |name: &str, value: &Value| match name {
            "model" => !text(value).starts_with("prompt:"),
            "messages" | "inputs" | "user" | "safety_identifier" | "metadata" | "stream"
            | "stream_options" => false,
            _ => is_chat && !name.starts_with("prompt_") && name != "prompt",
        };
        let members = body.as_object().cloned().unwrap_or_default().into_iter();
        initial.config.extend(members.filter(|(name, value)| is_parameter(name, value)));
        Ok(initial)
    }
}

pub async fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    request.caller.require(Permission::UsePlayground)?;
    let question = || vec![json!({"role": "user", "content": ""})];
    let initial = match (request.query.non_blank("call"), request.query.non_blank("prompt")) {
        (Some(id), _) => InitialState::of_call(request, id).await?,
        (_, Some(key)) => InitialState {
            messages: question(),
            ..InitialState::of_version(request, key, request.query.non_blank("version"))?
        },
        _ => InitialState {
            content: "You are a helpful assistant. Answer in {{language}}.".into(),
            messages: question(),
            ..InitialState::default()
        },
    };
    let variant = html! {
        section.card.variant data-item {
            (hidden("section", "variant"))
            div.heading { h2 { "Variant" } div.row { button.quiet type="button" data-do="duplicate" { "Duplicate" } button.quiet type="button" data-do="remove" { "Remove" } } }
            (editor::content(&initial.content, initial.format))
            (config::fields(&initial.config, &request.model_names(), "echo, which shows what would be sent"))
            details { summary { "Save" } div.row { (input("Prompt to save it to", "name", &initial.name, "An existing or a new name")) button name="save" value="0" { "Save this variant" } } }
        }
    };
    let fields = html! {
        // Enter in a field presses a form's first button, which must not be one that saves.
        button.unseen tabindex="-1" aria-hidden="true" { "Run" }
        div.variants { (variant) }
        (hidden("section", "shared"))
        div.columns {
            (card("Variables", html! { (editor::variables(&initial.variables, initial.format)) div.names-only data-preview=(request.link(&["preview"])) {} }))
            (card("Messages after the prompt", editor::messages(&initial.messages)))
        }
        div.row.middle { button.primary data-default { "Run" } span.muted { "or Ctrl+Enter. Duplicate a variant to compare." } }
    };
    let page = html! { (heading("Playground", "These calls stay out of production metrics.", html! {})) (request.post_form(request.link(&["playground"]), fields)) };
    Ok(Reply::page("Playground", page))
}

fn content_and_config(fields: &Fields) -> Result<(Value, Map<String, Value>)> {
    Ok((editor::read_content(fields)?, config::read(fields)?))
}

fn variant(fields: &Fields) -> Result<Variant> {
    let (content, config) = content_and_config(fields)?;
    Ok(Variant {
        content: Some(content),
        template_format: editor::read_format(fields)?,
        config: Some(config),
        ..Variant::default()
    })
}

pub async fn run(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let variants = request.form.sections("variant");
    // The button that confirms a save has the variant's number, and the ID of the version that the diff compared it with.
    let (index, base) = request
        .form
        .get("confirmed")
        .split_once(' ')
        .map_or((request.form.get("save"), None), |(index, base)| (index, Some(base)));
    if let Some(chosen) = index.parse().ok().and_then(|index: usize| variants.get(index)) {
        return save(request, chosen, index, base).await.map(|content| Reply::page("Playground", content));
    }
    let mut messages = editor::read_messages(&request.form.sections("shared").pop().unwrap_or_default())?;
    messages.retain(|message| message["content"] != "");
    let body = Comparison {
        variants: variants.iter().map(variant).collect::<Result<_>>()?,
        model: Some("echo".to_owned()),
        variables: parse_field("variables", editor::read_variables(&request.form))?,
        messages: parse_field("messages", messages)?,
    };
    let compared: Compared =
        request.send(Method::POST, UrlPath::to(&["prompts", "playground", "compare"]), &body).await?;
    let results = html! { div.variants { @for (index, outcome) in compared.results.iter().enumerate() { (card(format!("Result {}", index + 1), result(request, outcome))) } } };
    Ok(Reply::page("Playground", results))
}

fn result(request: &ConsoleRequest<'_>, result: &VariantResult) -> Markup {
    let output = html! { div.text { (prompt_text::playground_output(result)) } };
    let VariantResult::Ran(run) = result else { return output };
    html! {
        @if !run.missing_variables.is_empty() { (notice("warn", html! { "These variables have no value: " (joined(&run.missing_variables)) })) }
        @for warning in &run.warnings { (notice("warn", html! { (warning) })) }
        (output)
        p.muted {
            (or_empty(&run.model)) " · " (or_dash(run.tokens_in, count)) " in, " (or_dash(run.tokens_out, count)) " out · "
            (or_dash(run.cost, money)) " · " (duration(run.latency_ms))
            @if request.may(Permission::ReadCalls) { " · " a href=(request.link(&["calls", &run.call_id.to_string()])) { "View the call" } }
        }
    }
}

/// It does not redirect, because the page has other variants. A version is added only after the user has seen the diff.
async fn save(
    request: &ConsoleRequest<'_>,
    fields: &Fields,
    index: &str,
    base: Option<&str>,
) -> Result<Markup> {
    let ((content, config), name) = (content_and_config(fields)?, fields.get("name").trim());
    let template_format = editor::read_format(fields)?;
    let commit_message = Some("From the playground".to_owned());
    let number = match request.prompt(name) {
        Err(_) => {
            let body = CreatePrompt {
                name: name.to_owned(),
                content,
                template_format,
                config: Some(config),
                commit_message,
                ..CreatePrompt::default()
            };
            let created: PromptView = request.send(Method::POST, UrlPath::to(&["prompts"]), &body).await?;
            created.version.unwrap_or_default()
        }
        Ok(prompt) => {
            let latest = version(&prompt, None)?;
            if base != Some(&latest.id.to_string()) {
                let config = PromptConfig::new(&config)?;
                let yours = Version {
                    number: latest.number + 1,
                    ..Version::new(
                        Content::new(content)?,
                        template_format.unwrap_or(latest.template_format),
                        config,
                    )
                };
                return Ok(html! {
                    (diff::versions(latest, &yours))
                    div { button.primary name="confirmed" value={ (index) " " (latest.id) } { "Save as v" (yours.number) " of " (name) } }
                });
            }
            let base_version = Some(VersionNumber(latest.number));
            let body = CreateVersion {
                content,
                config: Some(config),
                template_format,
                commit_message,
                base_version,
                ..CreateVersion::default()
            };
            request.send::<VersionView>(Method::POST, api_path(&prompt, &["versions"]), &body).await?.version
        }
    };
    let link = request.prompt_link(&*request.prompt(name)?, &[]).with("version", Some(number));
    Ok(notice("good", html! { "Saved as " a href=(link) { "version " (number) " of " (name) } "." }))
}
