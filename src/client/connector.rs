//! Opens connections under one timeout, and notes when each was opened.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use http::Uri;
use hyper::rt::{Read, ReadBufCursor, Write};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::client::legacy::connect::{Connected, Connection, HttpConnector};
use hyper_util::client::proxy::matcher::Matcher;
use tower_service::Service;

use crate::config::env_value;

/// Keeps a connection alive through NAT while a model thinks, and notices a peer that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

type Https = HttpsConnector<Tcp>;
type BoxError = Box<dyn std::error::Error + Send + Sync>;

/// Straight to the host, or for https through the proxy that the environment names.
#[derive(Clone)]
pub struct Tcp {
    direct: HttpConnector,
    /// None where the variable is set and cannot be read, and going round it might break a rule.
    proxies: Option<Arc<Matcher>>,
}

impl Service<Uri> for Tcp {
    type Response = <HttpConnector as Service<Uri>>::Response;
    type Error = BoxError;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, BoxError>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        self.direct.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let (mut direct, proxies) = (self.direct.clone(), self.proxies.clone());
        Box::pin(async move {
            let proxy = match uri.scheme_str() {
                Some("https") => {
                    proxies.ok_or("HTTPS_PROXY is not a URL; percent-encode its password")?.intercept(&uri)
                }
                _ => None,
            };
            let Some(proxy) = proxy else {
                return Ok(direct.call(uri).await?);
            };
            if proxy.uri().scheme_str() != Some("http") {
                return Err("HTTPS_PROXY must be an http:// URL".into());
            }
            let tunnel = Tunnel::new(proxy.uri().clone(), direct);
            let mut tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
            tunnel.call(uri).await.map_err(|cause| format!("{cause}, at the proxy in HTTPS_PROXY").into())
        })
    }
}

fn proxies() -> Option<Matcher> {
    let variable = |name: &str| env_value(name).or_else(|| env_value(&name.to_ascii_lowercase()));
    let exceptions = variable("NO_PROXY").unwrap_or_default();
    let url = variable("HTTPS_PROXY").or_else(|| variable("ALL_PROXY")).filter(|_| exceptions.trim() != "*");
    let Some(url) = url else { return Some(Matcher::builder().build()) };
    Matcher::builder().https(&*url).build().intercept(&Uri::from_static("https://any.invalid"))?;
    Some(Matcher::builder().https(url).no(exceptions).build())
}

#[derive(Clone)]
pub struct Connector {
    https: Https,
    /// For the name lookup, TCP and the TLS handshake together.
    timeout: Duration,
}

impl Connector {
    pub fn new(tls: rustls::ClientConfig, timeout: Duration) -> Self {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_keepalive(Some(KEEP_ALIVE));
        tcp.set_connect_timeout(Some(timeout));
        Self {
            https: HttpsConnectorBuilder::new()
                .with_tls_config(tls)
                .https_or_http()
                .enable_all_versions()
                .wrap_connector(Tcp { direct: tcp, proxies: proxies().map(Arc::new) }),
            timeout,
        }
    }
}

impl Service<Uri> for Connector {
    type Response = Stream;
    type Error = <Https as Service<Uri>>::Error;
    type Future = Pin<Box<dyn Future<Output = Result<Stream, Self::Error>> + Send>>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Self::Error>> {
        self.https.poll_ready(context)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let (opened, connecting, timeout) = (Opened(Instant::now()), self.https.call(uri), self.timeout);
        Box::pin(async move {
            let too_slow = |_| format!("no connection within {timeout:?} (timeouts.connect_seconds)");
            Ok(Stream { inner: tokio::time::timeout(timeout, connecting).await.map_err(too_slow)??, opened })
        })
    }
}

/// Travels with a connection's errors, and so tells a pooled connection from a new one.
#[derive(Clone, Copy)]
pub struct Opened(pub Instant);

pub struct Stream {
    inner: <Https as Service<Uri>>::Response,
    opened: Opened,
}

impl Connection for Stream {
    fn connected(&self) -> Connected {
        self.inner.connected().extra(self.opened)
    }
}

impl Read for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: ReadBufCursor<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl Write for Stream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.inner.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}
