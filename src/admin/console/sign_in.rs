//! Signing in with a key or through the identity provider, and signing out.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::request::Parts;
use http::{HeaderMap, Method, StatusCode};
use maud::html;

use super::address::Address;
use super::fields::Fields;
use super::layout::{Reply, no_such_page};
use super::parts::notice;
use super::request::ConsoleRequest;
use super::session::{Sessions, key_with, random_token};
use crate::admin::api::Services;
use crate::auth::sso::{Flow, Identity, Sso, refused};
use crate::domain::prompt::Hash;
use crate::util::error::{Error, Result};
use crate::util::text::quoted;

const FLOW_COOKIE: &str = "sso";
/// The time for signing in at the identity provider.
const FLOW_MS: i64 = 900_000;
/// A browser drops a cookie of more than 4 KB.
const MAX_NEXT_BYTES: usize = 2000;

/// The routes that need no session.
pub struct SignIn<'a> {
    pub sessions: &'a Sessions,
    pub services: &'a Services,
    pub address: &'a Address,
}

impl SignIn<'_> {
    pub async fn with_key(&self, head: &Parts, fields: &Fields) -> Result<Reply> {
        let Self { sessions, services, address } = self;
        let next = address.page_or_home(fields.get("next").trim());
        let hash = match fields.non_blank("code") {
            _ if head.method == Method::POST => Hash::of(fields.get("key").trim()),
            Some(code) if sessions.take_code(code) => services.authenticator.admin_key().hash,
            Some(_) if sessions.find(services, address, &head.headers).await?.is_some() => {
                return Ok(Reply::redirect(next, ""));
            }
            Some(_) => {
                return Ok(
                    self.page(&next, Some(refused("That link has been used, or is over an hour old.")))
                );
            }
            None => return Ok(self.page(&next, None)),
        };
        match key_with(services, hash) {
            Ok(key) => {
                Ok(Reply::redirect(next, "")
                    .with_cookie(sessions.start(services, address, &key, hash).await?))
            }
            Err(error) => Ok(self.page(&next, Some(error))),
        }
    }

    /// Sends the browser to the identity provider.
    pub async fn begin_sso(&self, query: &Fields) -> Result<Reply> {
        let wanted = Some(query.get("next")).filter(|next| next.len() <= MAX_NEXT_BYTES);
        let (secret, next) = (random_token()?, self.address.page_or_home(wanted.unwrap_or_default()));
        let cookie = self.address.cookie(
            FLOW_COOKIE,
            &format!("{secret}.{}", BASE64_URL_SAFE_NO_PAD.encode(&next)),
            FLOW_MS,
        );
        Ok(match self.sso()?.authorization_url(&self.flow(&secret)).await {
            Ok(url) => Reply::redirect(url, "").with_cookie(cookie),
            Err(error) => self.page(&next, Some(error)),
        })
    }

    pub async fn finish_sso(&self, headers: &HeaderMap, query: &Fields) -> Result<Reply> {
        let (sso, (secret, next)) =
            (self.sso()?, self.address.read_cookie(FLOW_COOKIE, headers).unwrap_or_default());
        let next =
            String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(next).unwrap_or_default()).unwrap_or_default();
        let (flow, next) = (self.flow(secret), self.address.page_or_home(&next));
        if secret.is_empty() || Hash::of(query.get("state")) != Hash::of(flow.derived("state")) {
            let cause = format!(
                "This browser did not start that sign-in, or it took too long. Start again at {}/ui/.",
                self.address.gateway_url()
            );
            return Ok(self.page(&next, Some(refused(&cause))));
        }
        let reply = match self.start_session(sso, &flow, query).await {
            Ok(cookie) => Reply::redirect(next, "").with_cookie(cookie),
            Err(error) => {
                tracing::warn!(cause = error.message, "a sign-in through the identity provider failed");
                self.page(&next, Some(error))
            }
        };
        Ok(reply.with_cookie(self.address.cookie(FLOW_COOKIE, "", 0)))
    }

    /// Returns the session's cookie.
    async fn start_session(&self, sso: &Sso, flow: &Flow<'_>, query: &Fields) -> Result<String> {
        if let Some(error) = query.non_blank("error") {
            return Err(refused(&format!("The identity provider answered {}.", quoted(error))));
        }
        if query.non_blank("iss").is_some_and(|issuer| issuer != sso.settings.issuer) {
            return Err(refused("The answer is from another identity provider."));
        }
        let Identity { name, person, expires_at, advice } = sso.identify(flow, query.get("code")).await?;
        // A nonce is kept for as long as its token is valid, so that the token works once.
        if !self.services.store.add_session(Hash::of(flow.derived("used")), expires_at).await? {
            return Err(refused("That sign-in has been used."));
        }
        let key = self.services.registry.sign_in(name.clone(), person).await?.ok_or_else(|| {
            let message = format!(
                "{name} has no role here. Ask an admin to add a rule for you. {}",
                advice.unwrap_or_default()
            );
            Error::forbidden(message.trim_end())
        })?;
        self.sessions.start(self.services, self.address, &key, key.hash).await
    }

    fn sso(&self) -> Result<&Sso> {
        self.sessions.sso.as_ref().ok_or_else(no_such_page)
    }

    fn flow<'a>(&self, secret: &'a str) -> Flow<'a> {
        Flow { secret, redirect_url: format!("{}/ui/sso/callback", self.address.gateway_url()) }
    }

    pub fn page(&self, next: &str, problem: Option<Error>) -> Reply {
        let has_sso = self.sessions.sso.is_some();
        let content = html! {
            h1 { "Sign in" }
            @if let Some(problem) = &problem { (notice("bad", html! { (problem.message) })) }
            // A link, because the pages' policy lets no form lead to another site.
            @if has_sso { a.button.primary href=(self.address.page(&["sso"]).with("next", Some(next))) { "Sign in with single sign-on" } p.muted.or { "or" } }
            form.stack method="post" action=(self.address.page(&["sign-in"])) data-plain {
                input type="hidden" name="next" value=(next);
                label { "Gateway key" input type="password" name="key" required autofocus[!has_sso] autocomplete="current-password"; }
                button.primary[!has_sso] { "Sign in" @if has_sso { " with a key" } }
            }
            @if !has_sso { p.muted { "On the gateway's machine, " code { "promptgate admin-key" } " prints the admin key." } }
        };
        Reply::page("Sign in", content).with_status(problem.map_or(StatusCode::OK, |problem| problem.status))
    }
}

pub async fn sign_out(request: &ConsoleRequest<'_>) -> Result<Reply> {
    let cookie = request.session.end(request.services(), request.site.address).await?;
    Ok(Reply::redirect(request.site.address.page(&["sign-in"]), "").with_cookie(cookie))
}
