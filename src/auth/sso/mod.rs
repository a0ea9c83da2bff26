//! Single sign-on: OpenID Connect's code flow, with PKCE, state and nonce.

mod claims;
mod http;

use std::time::Instant;

use ::http::header::AUTHORIZATION;
use ::http::{Request, StatusCode};
use claims::Claims;
use http::{IssuerClient, TIMEOUT};
use openidconnect::core::{
    CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreJsonWebKeySet, CoreProviderMetadata,
};
use openidconnect::{
    AsyncHttpClient, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet,
    EndpointNotSet, EndpointSet, IssuerUrl, Nonce, OAuth2TokenResponse, PkceCodeChallenge, PkceCodeVerifier,
    RedirectUrl, RequestTokenError, Scope, TokenResponse,
};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::config::{Config, SsoSettings};
use crate::domain::key::Person;
use crate::domain::prompt::Hash;
use crate::net::client::{Client, tls_config};
use crate::util::error::{Error, Result};
use crate::util::text::quoted;
use crate::util::time::Time;

/// Anyone can start to sign in, so the issuer's document is not fetched each time.
const METADATA_SECONDS: u64 = 300;

type OidcClient = CoreClient<
    EndpointSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointNotSet,
    EndpointMaybeSet,
    EndpointMaybeSet,
>;

/// It first reaches the issuer when someone signs in, so the gateway starts and keys work without it.
pub struct Sso {
    pub settings: SsoSettings,
    secret: Option<String>,
    http: IssuerClient,
    metadata: Mutex<Option<(CoreProviderMetadata, Instant)>>,
}

/// One attempt to sign in.
pub struct Flow<'a> {
    /// Only the browser's cookie has it. The state, the nonce and the PKCE verifier are made from it, so any replica can
    /// finish what another began.
    pub secret: &'a str,
    pub redirect_url: String,
}

pub struct Identity {
    pub name: String,
    pub person: Person,
    /// When the ID token expires.
    pub expires_at: Time,
    /// Why the person may have matched no rule.
    pub advice: Option<String>,
}

impl Flow<'_> {
    pub fn derived(&self, purpose: &str) -> String {
        Hash::of(format!("{purpose} {}", self.secret)).to_string()
    }
}

impl Sso {
    pub fn new(config: &Config) -> anyhow::Result<Option<Self>> {
        let Some(settings) = config.sso.clone() else { return Ok(None) };
        let tls = tls_config(settings.issuer.starts_with("https:"), config.extra_ca_file.as_deref())?;
        let http = IssuerClient(Client::new(tls, TIMEOUT, TIMEOUT));
        Ok(Some(Self { secret: settings.client_secret()?, settings, http, metadata: Mutex::default() }))
    }

    pub async fn authorization_url(&self, flow: &Flow<'_>) -> Result<String> {
        let metadata = self.metadata().await?;
        let offered =
            Vec::from_iter(metadata.scopes_supported().into_iter().flatten().map(|scope| scope.as_str()));
        let scopes =
            self.settings.scopes(&offered).into_iter().filter(|scope| scope != "openid").map(Scope::new);
        let (state, nonce) = (CsrfToken::new(flow.derived("state")), Nonce::new(flow.derived("nonce")));
        let challenge =
            PkceCodeChallenge::from_code_verifier_sha256(&PkceCodeVerifier::new(flow.derived("verifier")));
        let client = self.client(metadata, flow)?;
        let request = client.authorize_url(CoreAuthenticationFlow::AuthorizationCode, || state, || nonce);
        Ok(request.add_scopes(scopes).set_pkce_challenge(challenge).url().0.into())
    }

    /// Exchanges the code for an ID token, and verifies that.
    pub async fn identify(&self, flow: &Flow<'_>, code: &str) -> Result<Identity> {
        let metadata = self.metadata().await?;
        let client = self.client(metadata.clone(), flow)?;
        let exchange = client
            .exchange_code(AuthorizationCode::new(code.to_owned()))
            .map_err(|cause| unreachable(&cause))?;
        let exchange = exchange.set_pkce_verifier(PkceCodeVerifier::new(flow.derived("verifier")));
        let tokens = exchange.request_async(&self.http).await.map_err(|cause| match cause {
            // Only the code is shown. The rest of the reply may repeat the secret or a token.
            RequestTokenError::ServerResponse(reply) => {
                refused(&format!("The identity provider answered {}.", quoted(reply.error().as_ref())))
            }
            RequestTokenError::Parse(..) => refused("The identity provider's reply has no valid tokens."),
            other => unreachable(&other),
        })?;
        let token = tokens.id_token().ok_or_else(|| refused("The identity provider sent no ID token."))?;
        // The keys are fetched each time, so a new key works at once, and a withdrawn key does not.
        let keys = CoreJsonWebKeySet::fetch_async(metadata.jwks_uri(), &self.http)
            .await
            .map_err(|cause| unreachable(&cause))?;
        let client = self.client(metadata.set_jwks(keys), flow)?;
        let verifier = client.id_token_verifier().set_other_audience_verifier_fn(|_| true);
        let verified = token
            .claims(&verifier, &Nonce::new(flow.derived("nonce")))
            .map_err(|cause| refused(&format!("The ID token is not valid. {}.", with_causes(&cause))))?;
        let is_ours = |party: &ClientId| **party == self.settings.client_id;
        if !verified.authorized_party().map_or(verified.audiences().len() == 1, is_ours) {
            return Err(refused("The ID token was issued to another client."));
        }

        let (mut claims, groups_claim) = (Claims::in_token(&token.to_string()), self.settings.groups_claim());
        let lacks_groups =
            |claims: &Claims| self.settings.uses_groups() && claims.groups(groups_claim).is_none();
        if let Some(url) =
            client.user_info_url().filter(|_| claims.is_email_verified().is_none() || lacks_groups(&claims))
        {
            claims.add_user_info(self.user_info(url, tokens.access_token().secret()).await?);
        }
        let email = claims.email().filter(|_| claims.is_email_verified() == Some(true));
        let advice = match lacks_groups(&claims) {
            true => Some(format!("The identity provider sent no claim `{groups_claim}`.")),
            false => email.is_none().then(|| "The identity provider sent no verified address.".to_owned()),
        };
        let person = Person {
            issuer: self.settings.issuer.clone(),
            subject: verified.subject().to_string(),
            email: email.map(str::to_owned),
            grants: self.settings.grants(&claims.groups(groups_claim).unwrap_or_default(), email),
            signed_in_at: Time::now(),
        };
        Ok(Identity {
            name: claims.name(),
            person,
            expires_at: Time(verified.expiration().timestamp_millis()),
            advice,
        })
    }

    /// Null if the issuer refuses. An outage is an error, so that it does not take away someone's roles.
    async fn user_info(&self, url: &str, access_token: &str) -> Result<Value> {
        let request =
            Request::get(url).header(AUTHORIZATION, format!("Bearer {access_token}")).body(Vec::new());
        let reply = self
            .http
            .call(request.map_err(|cause| unreachable(&cause))?)
            .await
            .map_err(|cause| unreachable(&cause))?;
        if reply.status().is_server_error() || reply.status() == StatusCode::TOO_MANY_REQUESTS {
            return Err(unreachable(&std::io::Error::other(format!(
                "its user info answered {}",
                reply.status()
            ))));
        }
        Ok(serde_json::from_slice(reply.body()).unwrap_or_default())
    }

    async fn metadata(&self) -> Result<CoreProviderMetadata> {
        let cached = self.metadata.lock().await.clone();
        if let Some((metadata, _)) = cached.filter(|(_, read)| read.elapsed().as_secs() < METADATA_SECONDS) {
            return Ok(metadata);
        }
        let issuer = IssuerUrl::new(self.settings.issuer.clone()).map_err(|cause| unreachable(&cause))?;
        let metadata = CoreProviderMetadata::discover_async(issuer, &self.http)
            .await
            .map_err(|cause| unreachable(&cause))?;
        *self.metadata.lock().await = Some((metadata.clone(), Instant::now()));
        Ok(metadata)
    }

    fn client(&self, metadata: CoreProviderMetadata, flow: &Flow<'_>) -> Result<OidcClient> {
        let methods = metadata.token_endpoint_auth_methods_supported();
        let takes_basic =
            methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
        let redirect_url = RedirectUrl::new(flow.redirect_url.clone())
            .map_err(|_| Error::invalid("The Host header is not valid."))?;
        let (id, secret) =
            (ClientId::new(self.settings.client_id.clone()), self.secret.clone().map(ClientSecret::new));
        Ok(CoreClient::from_provider_metadata(metadata, id, secret)
            .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
            .set_redirect_uri(redirect_url))
    }
}

pub fn refused(cause: &str) -> Error {
    Error::new(StatusCode::UNAUTHORIZED, "sign_in_failed", format!("You were not signed in. {cause}"))
}

fn unreachable(cause: &dyn std::error::Error) -> Error {
    let cause = with_causes(cause);
    tracing::error!(cause, "cannot use the identity provider");
    let message = "The identity provider cannot be reached, or is not configured correctly. Promptgate's log has the cause. Keys still work.";
    Error::new(StatusCode::BAD_GATEWAY, "issuer_unavailable", message)
}

fn with_causes(error: &dyn std::error::Error) -> String {
    Vec::from_iter(std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string))
        .join(": ")
}
