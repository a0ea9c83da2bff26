//! The editor's live preview.

use indexmap::IndexSet;
use maud::{Markup, html};
use serde_json::{Map, Value, json};

use crate::admin::console::fields::Fields;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::{config, editor, notice, prompt_text};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::{
    Content, PromptConfig, Resolver, SelectedVersion, TemplateFormat, Variables, Version,
};
use crate::util::error::{Error, Result};
use crate::wire::json::Reader;

const MAX_VARIANTS: usize = 10;
const MAX_NAMES: usize = 100;

/// Renders each variant with the values given so far, and lists all the variables' names.
pub fn show(request: &ConsoleRequest<'_>) -> Result<Reply> {
    request.caller.require(Permission::UsePlayground)?;
    let (values, mut variables) =
        (Value::Object(editor::read_variables(&request.form)).to_string(), Variables::default());
    variables.extend(Reader::document(&values).map_err(Error::internal)?, "variables")?;
    let (mut names, mut previews) = (IndexSet::new(), Vec::new());
    for (index, variant) in request.form.sections("variant").iter().take(MAX_VARIANTS).enumerate() {
        match render(request, variant, &variables, &mut names) {
            Ok(preview) => previews.push(preview),
            Err(error) if error.code == "invalid_template" => return Ok(in_place(index, &error, &names)),
            Err(error) => return Err(error),
        }
    }
    Ok(Reply::page(
        "Preview",
        html! { div data-variables=(listed(&names)) { @if let [preview] = &previews[..] { (preview) } } },
    ))
}

fn render(
    request: &ConsoleRequest<'_>,
    variant: &Fields,
    variables: &Variables<'_>,
    names: &mut IndexSet<String>,
) -> Result<Markup> {
    let (registry, access) = (&request.services().registry, &request.caller.access);
    // A config that is being typed is often not valid yet.
    let config = config::read(variant)
        .and_then(|config| PromptConfig::new(&config))
        .or_else(|_| PromptConfig::new(&Map::new()));
    let version = Version::new(
        Content::new(editor::read_content(variant)?)?,
        editor::read_format(variant)?.unwrap_or_default(),
        config?,
    );
    let (catalog, selected) =
        (registry.catalog(), SelectedVersion::unsaved(request.caller.project(), version));
    selected.check_unsaved(access, &catalog, registry.max_version_bytes)?;
    let mut unfilled = Resolver::new(&catalog, &registry.rules, access, None, false);
    unfilled.render(&selected)?;
    unfilled.config(&selected)?;
    names.extend(unfilled.finish().missing);
    let mut resolver = Resolver::new(&catalog, &registry.rules, access, Some(variables), false);
    let content = serde_json::from_str(&resolver.render(&selected)?.to_json()).map_err(Error::internal)?;
    // A plain prompt shows a missing variable in its place, and Jinja prints nothing for it.
    let missing = Vec::from_iter(
        resolver.finish().missing.into_iter().filter(|_| !selected.version.template_format.is_plain()),
    );
    Ok(html! {
        @for warning in selected.version.syntax_warnings() { (notice("warn", html! { (warning.replace("set template_format to jinja", "choose the format Jinja")) })) }
        (prompt_text::content(request, &content, TemplateFormat::Plain))
        @if !missing.is_empty() { p.muted { "No value yet: " (missing.join(", ")) } }
    })
}

/// The script marks the line, and shows the message under its editor.
fn in_place(variant: usize, error: &Error, names: &IndexSet<String>) -> Reply {
    let detail = |name: &str| error.details.as_ref().and_then(|details| details.get(name)?.as_u64());
    let message = error
        .message
        .split_once("]: ")
        .filter(|_| detail("message_index").is_some())
        .map_or(&*error.message, |(_, rest)| rest);
    let content = html! {
        @if !names.is_empty() { div data-variables=(listed(names)) {} }
        div data-error-variant=(variant) data-error-message=(detail("message_index").unwrap_or(0)) data-error-line=[detail("line")] {
            (notice("bad", html! { (message) }))
        }
    };
    Reply::page("Preview", content).with_status(error.status)
}

fn listed(names: &IndexSet<String>) -> Value {
    json!(Vec::from_iter(names.iter().take(MAX_NAMES)))
}
