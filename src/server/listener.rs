//! Accepts connections, and owns their tasks.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::future::select;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::dispatch::Gateway;
use super::reload::Tls;
use super::socket::Socket;
use crate::util::tasks::poll_when_woken;

pub fn resolve(address: &str) -> anyhow::Result<SocketAddr> {
    // `localhost` may be both; more clients try IPv4.
    address.to_socket_addrs().ok().and_then(|found| found.min_by_key(SocketAddr::is_ipv6)).with_context(|| {
        format!("cannot listen on '{address}': expected a host and a port, such as 127.0.0.1:4400 or 0.0.0.0:4400")
    })
}

pub fn bind(address: &str) -> anyhow::Result<TcpListener> {
    let resolved = resolve(address)?;
    let listen = || {
        let socket = if resolved.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(resolved)?;
        socket.listen(4096)
    };
    listen().map_err(|error| match error.kind() {
        ErrorKind::AddrInUse => anyhow::anyhow!(
            "{resolved} is in use; stop what listens there, or choose another address with --listen"
        ),
        _ => anyhow::Error::from(error).context(format!("cannot listen on {resolved}")),
    })
}

/// Raises the limit on open files to its maximum, and returns how many clients that allows. Each client may need a
/// provider connection too, and some files are reserved for the journal and the database.
fn max_clients() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 24) as usize;
    (files - (files * 5 / 8).min(160)).div_ceil(2)
}

/// Returns when every connection slot is taken. An idle connection then closes to make way.
async fn until_full(slot: &OwnedSemaphorePermit) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if slot.semaphore().available_permits() == 0 {
            return;
        }
    }
}

pub struct Connections {
    gateway: Arc<Gateway>,
    http: http1::Builder,
    tls: Tls,
    timeout: Duration,
    draining: CancellationToken,
    closing: CancellationToken,
    /// One permit for each client that there are file descriptors for.
    slots: Arc<Semaphore>,
    /// Connections accepted before the drain began. The drain waits for them.
    working: TaskTracker,
    /// Connections accepted during the drain. They only get a 503.
    late: TaskTracker,
}

impl Connections {
    pub fn new(gateway: Gateway, tls: Tls, timeout: Duration) -> Self {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(timeout);
        Self {
            gateway: Arc::new(gateway),
            http,
            tls,
            timeout,
            draining: CancellationToken::new(),
            closing: CancellationToken::new(),
            slots: Arc::new(Semaphore::new(max_clients())),
            working: TaskTracker::new(),
            late: TaskTracker::new(),
        }
    }

    /// Runs until it is dropped. It goes on through a drain, so that health checks get an answer.
    pub async fn accept(&self, listener: TcpListener) {
        let (capacity, mut last_warning) = (self.slots.available_permits(), None::<Instant>);
        let mut warn = |cause: &dyn std::fmt::Display| {
            if last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(60)) {
                tracing::warn!(%cause, "new connections have to wait");
                last_warning = Some(Instant::now());
            }
        };
        loop {
            if self.slots.available_permits() == 0 {
                warn(&format_args!("the limit on open files has room for {capacity} clients; raise it"));
            }
            let Ok(slot) = self.slots.clone().acquire_owned().await else { return };
            match listener.accept().await {
                Ok((stream, peer)) => self.serve(stream, peer.ip(), slot),
                Err(cause) => {
                    // Out of file descriptors, most likely; trying again at once would spin.
                    warn(&cause);
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    /// Closes idle connections, and waits for the others to finish the call that they are on.
    pub async fn drain(&self) {
        self.draining.cancel();
        self.working.close();
        self.working.wait().await;
    }

    pub async fn close(&self) {
        self.closing.cancel();
        for tasks in [&self.working, &self.late] {
            tasks.close();
            tasks.wait().await;
        }
    }

    fn serve(&self, stream: TcpStream, peer: IpAddr, slot: OwnedSemaphorePermit) {
        let stream = Socket::new(stream, self.timeout);
        let (gateway, is_late) = (self.gateway.clone(), self.draining.is_cancelled());
        // Children, so that connections do not contend for one token's lock each time they wake.
        let (draining, closing) = (self.draining.child_token(), self.closing.child_token());
        let mut http = self.http.clone();
        http.keep_alive(!is_late);

        let (tls, timeout) = (self.tls.load_full(), self.timeout);
        let task = Box::pin(async move {
            let stream = match tls {
                None => Either::Left(stream),
                Some(tls) => {
                    let handshake =
                        Box::pin(tokio::time::timeout(timeout, TlsAcceptor::from(tls).accept(stream)));
                    let handshaken = tokio::select! {
                        handshaken = handshake => handshaken,
                        () = draining.cancelled(), if !is_late => return,
                        () = until_full(&slot) => return,
                    };
                    let Ok(Ok(stream)) = handshaken else { return };
                    Either::Right(Box::new(stream))
                }
            };
            let service = service_fn(|request| async {
                Ok::<_, Infallible>(gateway.handle(request, peer, is_late).await)
            });
            let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
            let must_close = poll_when_woken(async {
                tokio::select! {
                    () = draining.cancelled(), if !is_late => {}
                    () = until_full(&slot) => {}
                }
            });
            tokio::select! {
                biased;
                _ = &mut connection => return,
                _ = must_close => connection.as_mut().graceful_shutdown(),
            }
            let _ = connection.await;
        });
        if is_late { &self.late } else { &self.working }.spawn(async {
            select(task, pin!(poll_when_woken(closing.cancelled_owned()))).await;
        });
    }
}
