//! A request from someone who is signed in.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::Method;
use http::request::Parts;
use maud::{Markup, html};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use super::address::Address;
use super::fields::Fields;
use super::session::Session;
use crate::admin::api::{Api, Services};
use crate::domain::key::{Caller, Permission};
use crate::domain::prompt::{Project, Prompt};
use crate::net::memory::Reservation;
use crate::net::url_path::UrlPath;
use crate::util::error::{Error, Result};
use crate::wire::dialect::Vendor;

/// What a page needs to know about the console that serves it.
#[derive(Clone, Copy)]
pub struct Site<'a> {
    pub api: &'a Api,
    pub is_demo: bool,
    pub has_sso: bool,
    pub address: &'a Address,
}

pub struct ConsoleRequest<'a> {
    pub site: Site<'a>,
    pub session: Session,
    pub caller: Caller,
    /// Why the URL's project cannot be opened. The request then uses the key's project, so that the page's links work.
    pub refused_project: Option<Error>,
    pub query: Fields,
    pub form: Fields,
    /// The path after `/ui`, still encoded.
    pub path: String,
    _reservation: Reservation,
}

impl<'a> ConsoleRequest<'a> {
    pub fn new(
        site: Site<'a>,
        session: Session,
        head: &Parts,
        mut query: Fields,
        form: Fields,
        reservation: Reservation,
    ) -> Result<Self> {
        let caller = |project| Caller::new(Some(session.key.clone()), project);
        let chosen = query.non_blank("project").map(Project::parse).transpose().and_then(|project| {
            caller(project).map_err(|error| match session.key.person {
                Some(_) => error,
                None => Error::forbidden(format!(
                    "That page is of another project, and this key is for '{}'.",
                    session.key.project
                )),
            })
        });
        query.0.retain(|(name, _)| chosen.is_ok() || name != "project");
        Ok(Self {
            refused_project: chosen.as_ref().err().cloned(),
            caller: chosen.or_else(|_| caller(None))?,
            path: head.uri.path().trim_start_matches("/ui").to_owned(),
            site,
            session,
            query,
            form,
            _reservation: reservation,
        })
    }

    pub fn services(&self) -> &Services {
        &self.site.api.services
    }

    pub fn may(&self, permission: Permission) -> bool {
        self.caller.require(permission).is_ok()
    }

    pub fn prompt(&self, key: &str) -> Result<Arc<Prompt>> {
        self.services().registry.catalog().find(&self.caller.access, key).cloned()
    }

    /// The aliases, and the models that they lead to.
    pub fn model_names(&self) -> Vec<String> {
        let providers = &self.services().upstreams.load().providers;
        BTreeSet::from_iter(providers.aliases_for(Vendor::OpenAi).chain(providers.configured_models()))
            .into_iter()
            .map(str::to_owned)
            .collect()
    }

    pub async fn get<T: DeserializeOwned>(&self, route: UrlPath) -> Result<T> {
        self.send(Method::GET, route, &()).await
    }

    pub async fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: UrlPath,
        body: &(impl Serialize + Sync),
    ) -> Result<T> {
        self.site.api.call(&self.caller, method, &route, body).await
    }

    /// Like `send`, but ignores the reply.
    pub async fn execute(
        &self,
        method: Method,
        route: UrlPath,
        body: &(impl Serialize + Sync),
    ) -> Result<()> {
        self.send::<IgnoredAny>(method, route, body).await.map(drop)
    }

    /// A link to a page. It includes the project, so that it can be shared.
    pub fn link(&self, segments: &[&str]) -> UrlPath {
        self.site.address.page(segments).with("project", self.query.non_blank("project"))
    }

    pub fn prompt_link(&self, prompt: &Prompt, rest: &[&str]) -> UrlPath {
        // The ID is used if the name is only dots, which a browser reads as a folder, or if another prompt shadows it.
        let is_named = prompt.name.contains(|character| character != '.')
            && self.prompt(&prompt.name).is_ok_and(|found| found.id == prompt.id);
        let key = if is_named { prompt.name.to_string() } else { prompt.id.to_string() };
        self.link(&[&["prompts", &key], rest].concat())
    }

    /// This page, with some parameters changed. An empty value removes a parameter. The cursor is dropped.
    pub fn current_url(&self, changes: &[(&str, &str)]) -> UrlPath {
        let is_kept = |name: &str| name != "cursor" && changes.iter().all(|(changed, _)| *changed != name);
        let kept =
            self.query.0.iter().map(|(name, value)| (&**name, &**value)).filter(|(name, _)| is_kept(name));
        let given = kept.chain(changes.iter().copied()).filter(|(_, value)| !value.is_empty());
        given.fold(UrlPath::encoded(self.site.address.path(&self.path)), |route, (name, value)| {
            route.with(name, Some(value))
        })
    }

    /// A form that the script submits. The result or error appears under it, so nothing that was typed is lost.
    pub fn post_form(&self, action: UrlPath, fields: Markup) -> Markup {
        html! {
            form method="post" action=(action) {
                input type="hidden" name="token" value=(self.session.form_token);
                (fields)
                div.result aria-live="polite" {}
            }
        }
    }

    /// A form that only chooses what this page shows.
    pub fn filters(&self, fields: Markup) -> Markup {
        html! {
            form.row.filters method="get" action=(self.site.address.path(&self.path)) {
                @if let Some(project) = self.query.non_blank("project") { input type="hidden" name="project" value=(project); }
                (fields)
            }
        }
    }
}
