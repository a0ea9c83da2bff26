//! Pooled HTTP/1.1 and HTTP/2 connections.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use http::Uri;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tower_service::Service;

use super::Payload;

/// Keeps a connection alive through NAT while a model thinks, and notices a peer that has vanished.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

pub type Client = hyper_util::client::legacy::Client<Connector, Payload>;

pub fn new(tls: ClientConfig, connect_timeout: Duration, pool_idle: Duration) -> Client {
    let mut tcp = HttpConnector::new();
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEP_ALIVE));
    tcp.set_connect_timeout(Some(connect_timeout));
    let https = HttpsConnectorBuilder::new()
        .with_tls_config(tls)
        .https_or_http()
        .enable_all_versions()
        .wrap_connector(tcp);
    hyper_util::client::legacy::Client::builder(TokioExecutor::new())
        .timer(TokioTimer::new())
        .pool_timer(TokioTimer::new())
        .pool_idle_timeout(pool_idle)
        // Streams share a connection, so a few clients that stop reading must not use up its window.
        .http2_initial_stream_window_size(256 << 10)
        .http2_initial_connection_window_size(1 << 30)
        .build(Connector { https, timeout: connect_timeout })
}

/// Reading the system's roots takes a while, so it is skipped where no provider uses TLS.
pub fn tls_config(needs_system_roots: bool, extra_ca_file: Option<&Path>) -> anyhow::Result<ClientConfig> {
    let mut roots = RootCertStore::empty();
    if needs_system_roots {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    if let Some(path) = extra_ca_file {
        add_roots(&mut roots, path).with_context(|| format!("cannot use the CA file {}", path.display()))?;
    }
    if needs_system_roots && roots.is_empty() {
        tracing::warn!(
            "found no root certificates, so no https provider can be reached; install ca-certificates or set extra_ca_file"
        );
    }
    let builder =
        ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    Ok(builder.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth())
}

fn add_roots(roots: &mut RootCertStore, path: &Path) -> anyhow::Result<()> {
    let (pem, known) = (crate::files::read_text(path).context("expected PEM text")?, roots.len());
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        roots.add(certificate?)?;
    }
    ensure!(roots.len() > known, "it has no BEGIN CERTIFICATE block");
    Ok(())
}

/// Puts the name lookup and the TLS handshake under the connect timeout too.
#[derive(Clone)]
pub struct Connector {
    https: HttpsConnector<HttpConnector>,
    timeout: Duration,
}

type Https = HttpsConnector<HttpConnector>;

impl Service<Uri> for Connector {
    type Response = <Https as Service<Uri>>::Response;
    type Error = <Https as Service<Uri>>::Error;
    type Future = <Https as Service<Uri>>::Future;

    fn poll_ready(
        &mut self,
        context: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Self::Error>> {
        self.https.poll_ready(context)
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let (connecting, timeout) = (self.https.call(uri), self.timeout);
        Box::pin(async move {
            tokio::time::timeout(timeout, connecting)
                .await
                .map_err(|_| format!("no connection within {timeout:?} (timeouts.connect_seconds)"))?
        })
    }
}
