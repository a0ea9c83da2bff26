//! The HTTP client that reaches the issuer.

use std::io;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http_body_util::{BodyExt, Limited};
use openidconnect::{AsyncHttpClient, HttpRequest, HttpResponse};

use crate::net::client::{Client, Payload, Reuse};

pub const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: usize = 1 << 20;

/// It follows no redirect, so the client secret goes only where the issuer's document says.
pub struct IssuerClient(pub Client);

impl<'a> AsyncHttpClient<'a> for IssuerClient {
    type Error = io::Error;
    type Future = BoxFuture<'a, io::Result<HttpResponse>>;

    fn call(&'a self, mut request: HttpRequest) -> Self::Future {
        let agent = http::HeaderValue::from_static(concat!("promptgate/", env!("CARGO_PKG_VERSION")));
        request.headers_mut().insert(http::header::USER_AGENT, agent);
        let request = request
            .map(|body| Payload::from_pieces(&Vec::from_iter((!body.is_empty()).then(|| body.into()))));
        let exchange = async {
            let reply = self.0.send(request, Reuse::Fresh).await;
            let (head, body) = reply.map_err(|error| io::Error::other(error.root_cause()))?.into_parts();
            let body = Limited::new(body, MAX_REPLY_BYTES).collect().await.map_err(io::Error::other)?;
            Ok(HttpResponse::from_parts(head, body.to_bytes().into()))
        };
        Box::pin(async { tokio::time::timeout(TIMEOUT, exchange).await? })
    }
}
