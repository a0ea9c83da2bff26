//! Accepts connections, and owns their tasks.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::dispatch::Gateway;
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

pub struct Connections {
    gateway: Arc<Gateway>,
    http: http1::Builder,
    patience: Duration,
    draining: CancellationToken,
    closing: CancellationToken,
    /// Those from before the drain began, which it waits for.
    working: TaskTracker,
    /// Those from after, which are only told about it.
    late: TaskTracker,
}

impl Connections {
    pub fn new(gateway: Gateway, patience: Duration) -> Self {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(patience);
        Self {
            gateway: Arc::new(gateway),
            http,
            patience,
            draining: CancellationToken::new(),
            closing: CancellationToken::new(),
            working: TaskTracker::new(),
            late: TaskTracker::new(),
        }
    }

    /// Runs until it is dropped. It goes on through a drain, so that health checks get an answer.
    pub async fn accept(&self, listener: TcpListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => self.serve(stream),
                Err(cause) => {
                    // Out of file descriptors, most likely; trying again at once would spin.
                    tracing::warn!(%cause, "cannot accept a connection");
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

    fn serve(&self, stream: TcpStream) {
        let stream = Socket::new(stream, self.patience);
        let (gateway, is_late) = (self.gateway.clone(), self.draining.is_cancelled());
        // Children, so that connections do not contend for one token's lock each time they wake.
        let (draining, closing) = (self.draining.child_token(), self.closing.child_token());
        let mut http = self.http.clone();
        http.keep_alive(!is_late);
        let task = async move {
            let service =
                service_fn(|request| async { Ok::<_, Infallible>(gateway.handle(request, is_late).await) });
            let mut connection = pin!(http.serve_connection(TokioIo::new(stream), service));
            tokio::select! {
                biased;
                _ = &mut connection => return,
                () = draining.cancelled(), if !is_late => connection.as_mut().graceful_shutdown(),
            }
            let _ = connection.await;
        };
        if is_late { &self.late } else { &self.working }.spawn(closing.run_until_cancelled_owned(task));
    }
}
