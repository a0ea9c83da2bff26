//! The HTTP client for providers, webhooks and the command line: pooled HTTP/1.1 and HTTP/2 connections.

mod connector;
mod payload;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use connector::{Connector, Opened};
use hyper_util::client::legacy::{self, ResponseFuture};
use hyper_util::rt::{TokioExecutor, TokioTimer};
pub use payload::Payload;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// A server that closed a pooled connection as we reused it shows that within a round trip. After
/// longer, it has probably been working on the request.
const STALE_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Connection {
    Pooled,
    Fresh,
}

pub struct Client {
    pooled: legacy::Client<Connector, Payload>,
    fresh: legacy::Client<Connector, Payload>,
}

impl Client {
    pub fn new(tls: ClientConfig, connect_timeout: Duration, pool_idle: Duration) -> Self {
        let connector = Connector::new(tls, connect_timeout);
        let mut builder = legacy::Client::builder(TokioExecutor::new());
        builder.timer(TokioTimer::new()).pool_timer(TokioTimer::new()).pool_idle_timeout(pool_idle);
        // Streams share a connection, so a few clients that stop reading must not use up its window.
        builder.http2_initial_stream_window_size(256 << 10).http2_initial_connection_window_size(1 << 30);
        Self {
            pooled: builder.build(connector.clone()),
            fresh: builder.pool_max_idle_per_host(0).build(connector),
        }
    }

    pub fn send(&self, request: http::Request<Payload>, connection: Connection) -> ResponseFuture {
        match connection {
            Connection::Pooled => self.pooled.request(request),
            Connection::Fresh => self.fresh.request(request),
        }
    }
}

pub fn causes(error: &legacy::Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source())
}

/// Such as "Connection refused". The layers above it say only that something failed.
pub fn root_cause(error: &legacy::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

/// Whether a request sent at `sent` failed at once, on a connection from before then.
pub fn was_stale(error: &legacy::Error, sent: Instant) -> bool {
    let mut extras = http::Extensions::new();
    error.connect_info().inspect(|connection| connection.get_extras(&mut extras));
    extras.get().is_some_and(|Opened(opened)| *opened < sent) && sent.elapsed() < STALE_WITHIN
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
            "found no root certificates, so no https provider can be reached; install ca-certificates or \
             set extra_ca_file"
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
