//! A prompt's description and tags, and renaming or deleting it.

use http::Method;
use maud::{Markup, html};

use super::prompt::{api_path, prompt_page};
use crate::admin::api::views::UpdatePrompt;
use crate::admin::console::layout::Reply;
use crate::admin::console::parts::format::counted;
use crate::admin::console::parts::{card, input};
use crate::admin::console::request::ConsoleRequest;
use crate::domain::key::Permission;
use crate::domain::prompt::Prompt;
use crate::util::error::{Error, Result};

pub fn show(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    request.caller.require(Permission::WritePrompts)?;
    let form = |title: &str, action: &str, fields: Markup| {
        card(title, request.post_form(request.prompt_link(prompt, &[action]), fields))
    };
    let versions = counted(prompt.versions.len(), "version");
    let content = html! {
        (form("Description and tags", "describe", html! {
            div.row { (input("Description", "description", &prompt.description, "")) (input("Tags", "tags", &prompt.tags.join(", "), "Separated by commas")) button { "Save" } }
        }))
        (form("Rename", "rename", html! {
            p.muted { "Calls that use the old name will fail. Calls that use the prompt's UUID keep working." }
            div.row { (input("Name", "name", &prompt.name, "")) button data-confirm={ "Calls that ask for " (prompt.name) " will fail." } { "Rename" } }
        }))
        (form("Delete", "delete", html! {
            p.muted { "This deletes " (versions) ", the labels and their history. It cannot be undone. Recorded calls stay." }
            div.row { (input("Type the prompt's name to confirm", "name", "", "")) button.danger { "Delete prompt" } }
        }))
    };
    Ok(prompt_page(request, prompt, "settings", content))
}

pub async fn describe(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    // Unedited fields are not sent, because the form loses a description's line breaks and the commas inside a tag.
    let description = Some(request.form.get("description"))
        .filter(|description| *description != prompt.description.replace(['\r', '\n'], ""));
    let tags = (request.form.get("tags") != prompt.tags.join(", ")).then(|| request.form.list("tags"));
    let body = UpdatePrompt { description: description.map(str::to_owned), tags, ..UpdatePrompt::default() };
    request.execute(Method::PUT, api_path(prompt, &[]), &body).await?;
    Ok(Reply::redirect(request.prompt_link(prompt, &["settings"]), "Saved."))
}

pub async fn rename(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    let body =
        UpdatePrompt { name: Some(request.form.get("name").trim().to_owned()), ..UpdatePrompt::default() };
    if let Err(error) =
        request.execute(Method::PUT, api_path(prompt, &[]).forced(is_forced(request)), &body).await
    {
        return offer_force(error, "Rename anyway");
    }
    Ok(Reply::redirect(
        request.prompt_link(&*request.prompt(&prompt.id.to_string())?, &["settings"]),
        "Renamed.",
    ))
}

pub async fn delete(request: &ConsoleRequest<'_>, prompt: &Prompt) -> Result<Reply> {
    if request.form.get("name").trim() != &*prompt.name {
        return Err(Error::invalid(format!("To delete it, type its name: {}", prompt.name)));
    }
    match request.execute(Method::DELETE, api_path(prompt, &[]).forced(is_forced(request)), &()).await {
        Ok(()) => Ok(Reply::redirect(request.link(&["prompts"]), format!("Deleted {}.", prompt.name))),
        Err(error) => offer_force(error, "Delete anyway"),
    }
}

fn is_forced(request: &ConsoleRequest<'_>) -> bool {
    request.form.non_blank("force").is_some()
}

fn offer_force(error: Error, title: &str) -> Result<Reply> {
    if error.code == "prompt_in_use" { Ok(Reply::confirmation(error, title)) } else { Err(error) }
}
