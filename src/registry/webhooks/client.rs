//! Sends signed requests, for webhooks and `http` evaluators.

use std::time::Duration;

use anyhow::anyhow;
use http::header::{CONTENT_TYPE, USER_AGENT};
use http::{Request, Response};
use uuid::Uuid;

use crate::domain::audit::signature;
use crate::net::client::{Client, Payload, ReplyBody, Reuse, tls_config};
use crate::registry::Registry;
use crate::util::time::Time;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

impl Registry {
    /// A redirect is not followed. No error repeats the URL.
    pub async fn post_signed(
        &self,
        url: &str,
        secret: &[u8],
        id: Uuid,
        body: String,
    ) -> anyhow::Result<Response<ReplyBody>> {
        // The config may have changed since the URL was saved.
        self.allowed_url(url)?;
        let connect = async || {
            let tls = tokio::task::block_in_place(|| tls_config(true, self.extra_ca_file.as_deref()));
            tls.map(|tls| Client::new(tls, CONNECT_TIMEOUT, CONNECT_TIMEOUT))
        };
        let (client, seconds) = (self.webhook_client.get_or_try_init(connect).await?, Time::now().0 / 1000);
        let request = Request::post(url)
            .header(CONTENT_TYPE, "application/json")
            .header(USER_AGENT, concat!("promptgate/", env!("CARGO_PKG_VERSION")))
            .header("webhook-id", id.to_string())
            .header("webhook-timestamp", seconds)
            .header("webhook-signature", signature(secret, id, seconds, &body).unwrap_or_default())
            .body(Payload::from_pieces(&[body.into()]))?;
        client.send(request, Reuse::Fresh).await.map_err(|error| anyhow!(error.root_cause()))
    }
}
