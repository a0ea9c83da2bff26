//! Accepts connections, and owns their tasks.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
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

/// Raises the limit on open files as far as it may go, and gives the clients that it has room for. Each
/// may need a connection to a provider too, and the journal and the database must never find none left.
fn room_for_clients() -> usize {
    let limit = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(1 << 24) as usize;
    (files - (files * 5 / 8).min(160)).div_ceil(2)
}

/// Then a connection that is idle, or becomes so, makes way for those that wait.
async fn until_crowded(place: &OwnedSemaphorePermit) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if place.semaphore().available_permits() == 0 {
            return;
        }
    }
}

pub struct Connections {
    gateway: Arc<Gateway>,
    http: http1::Builder,
    tls: Tls,
    patience: Duration,
    draining: CancellationToken,
    closing: CancellationToken,
    /// One for each client that there are file descriptors for.
    places: Arc<Semaphore>,
    /// Those from before the drain began, which it waits for.
    working: TaskTracker,
    /// Those from after, which are only told about it.
    late: TaskTracker,
}

impl Connections {
    pub fn new(gateway: Gateway, tls: Tls, patience: Duration) -> Self {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(patience);
        Self {
            gateway: Arc::new(gateway),
            http,
            tls,
            patience,
            draining: CancellationToken::new(),
            closing: CancellationToken::new(),
            places: Arc::new(Semaphore::new(room_for_clients())),
            working: TaskTracker::new(),
            late: TaskTracker::new(),
        }
    }

    /// Runs until it is dropped. It goes on through a drain, so that health checks get an answer.
    pub async fn accept(&self, listener: TcpListener) {
        let (room, mut last_warning) = (self.places.available_permits(), None::<Instant>);
        let mut warn = |cause: &dyn std::fmt::Display| {
            if last_warning.is_none_or(|last| last.elapsed() > Duration::from_secs(60)) {
                tracing::warn!(%cause, "new connections have to wait");
                last_warning = Some(Instant::now());
            }
        };
        loop {
            if self.places.available_permits() == 0 {
                warn(&format_args!("the limit on open files has room for {room} clients; raise it"));
            }
            let Ok(place) = self.places.clone().acquire_owned().await else { return };
            match listener.accept().await {
                Ok((stream, _)) => self.serve(stream, place),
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

    fn serve(&self, stream: TcpStream, place: OwnedSemaphorePermit) {
        let stream = Socket::new(stream, self.patience);
        let (gateway, is_late) = (self.gateway.clone(), self.draining.is_cancelled());
        // Children, so that connections do not contend for one token's lock each time they wake.
        let (draining, closing) = (self.draining.child_token(), self.closing.child_token());
        let mut http = self.http.clone();
        http.keep_alive(!is_late);

        let (tls, patience) = (self.tls.load_full(), self.patience);
        let task = async move {
            let stream = match tls {
                None => Either::Left(stream),
                Some(tls) => {
                    let handshake =
                        Box::pin(tokio::time::timeout(patience, TlsAcceptor::from(tls).accept(stream)));
                    let shaken = tokio::select! {
                        shaken = handshake => shaken,
                        () = draining.cancelled(), if !is_late => return,
                        () = until_crowded(&place) => return,
                    };
                    let Ok(Ok(stream)) = shaken else { return };
                    Either::Right(Box::new(stream))
                }
            };
            let service =
                service_fn(|request| async { Ok::<_, Infallible>(gateway.handle(request, is_late).await) });
            let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
            // Alone in a set, it is polled only when it has been woken itself, and not with each request.
            let mut must_close = FuturesUnordered::from_iter([async {
                tokio::select! {
                    () = draining.cancelled(), if !is_late => {}
                    () = until_crowded(&place) => {}
                }
            }]);
            tokio::select! {
                biased;
                _ = &mut connection => return,
                _ = must_close.next() => connection.as_mut().graceful_shutdown(),
            }
            let _ = connection.await;
        };
        if is_late { &self.late } else { &self.working }.spawn(closing.run_until_cancelled_owned(task));
    }
}
