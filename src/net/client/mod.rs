//! The HTTP client for providers, webhooks and the command line: pooled HTTP/1.1 and HTTP/2 connections.

mod connection;
mod connector;
mod framing;
mod http1;
mod payload;
mod pool;

use std::future::poll_fn;
use std::path::Path;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use connection::ServerConnection;
use connector::{BoxError, Connector};
use http::{Request, Response};
pub use payload::Payload;
use pool::Pool;
pub use pool::ReplyBody;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};

/// If the server closed a pooled connection just as we reused it, the failure comes within a round trip. After a longer
/// wait, the server was probably working on the request.
const STALE_WITHIN: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reuse {
    Pooled,
    Fresh,
}

/// The pool ignores where a request goes, so all pooled requests must go to one server.
pub struct Client {
    connector: Connector,
    pool: Arc<Pool>,
}

#[derive(Debug)]
pub struct SendError {
    pub stage: FailureStage,
    cause: BoxError,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FailureStage {
    /// Nothing was sent.
    Connecting,
    /// A pooled connection failed at once.
    Stale,
    Waiting,
}

impl Client {
    pub fn new(tls: ClientConfig, connect_timeout: Duration, pool_idle: Duration) -> Self {
        Self { connector: Connector::new(tls, connect_timeout), pool: Pool::new(pool_idle) }
    }

    /// Returns when the reply's headers have arrived.
    pub async fn send(
        &self,
        mut request: Request<Payload>,
        reuse: Reuse,
    ) -> Result<Response<ReplyBody>, SendError> {
        let (started, pool) = (Instant::now(), Some(&self.pool).filter(|_| reuse == Reuse::Pooled));
        loop {
            let idle =
                poll_fn(|context| Poll::Ready(pool.and_then(|pool| pool.take(context, started)))).await;
            let is_reused = idle.is_some();
            let link = match idle {
                Some(link) => link,
                None => Box::pin(ServerConnection::open(&self.connector, &request.uri().clone()))
                    .await
                    .map_err(|cause| SendError { stage: FailureStage::Connecting, cause })?,
            };
            let cause = match link {
                ServerConnection::Http1(mut http1) => match http1.send(request).await {
                    Ok(reply) => return Ok(reply.map(|()| ReplyBody::Http1(Some(http1), pool.cloned()))),
                    Err(cause) => cause,
                },
                ServerConnection::Http2(mut shared) => {
                    if let (Some(pool), false) = (pool, is_reused) {
                        pool.put(ServerConnection::Http2(shared.clone()));
                    }
                    request.body_mut().join_if_small();
                    let mut error = match Box::pin(shared.try_send_request(request)).await {
                        Ok(reply) => return Ok(reply.map(ReplyBody::Http2)),
                        Err(error) => error,
                    };
                    if let Some(unsent) = error.take_message().filter(|_| is_reused) {
                        request = unsent;
                        continue;
                    }
                    error.into_error().into()
                }
            };
            let is_stale = is_reused && started.elapsed() < STALE_WITHIN;
            return Err(SendError {
                stage: if is_stale { FailureStage::Stale } else { FailureStage::Waiting },
                cause,
            });
        }
    }
}

impl SendError {
    pub fn causes(&self) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
        std::iter::successors(Some(&*self.cause as &dyn std::error::Error), |error| error.source())
    }

    /// Such as "Connection refused". The layers above it say only that something failed.
    pub fn root_cause(&self) -> String {
        self.causes().last().map(ToString::to_string).unwrap_or_default()
    }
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
    let (pem, known) = (crate::util::files::read_text(path).context("expected PEM text")?, roots.len());
    for certificate in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        roots.add(certificate?)?;
    }
    ensure!(roots.len() > known, "it has no BEGIN CERTIFICATE block");
    Ok(())
}
