//! The idle connections to one server, and the reply body that returns its connection to the pool.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper_util::rt::TokioExecutor;

use super::connection::ServerConnection;
use super::connector::BoxError;
use super::http1::Http1;

pub struct Pool {
    idle_timeout: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each connection and when it was last used, the most recent last.
    idle: VecDeque<(ServerConnection, Instant)>,
    is_being_swept: bool,
}

impl Pool {
    pub fn new(idle_timeout: Duration) -> Arc<Self> {
        Arc::new(Self { idle_timeout, state: Mutex::default() })
    }

    /// Takes the most recently used connection, which is the least likely to have been closed.
    pub fn take(self: &Arc<Self>, context: &mut Context<'_>, now: Instant) -> Option<ServerConnection> {
        loop {
            let (mut link, last_used) = {
                let idle = &mut self.state().idle;
                match idle.back_mut()? {
                    (ServerConnection::Http2(shared), last_used)
                        if !shared.is_closed() && now - *last_used < self.idle_timeout =>
                    {
                        *last_used = now;
                        return Some(ServerConnection::Http2(shared.clone()));
                    }
                    _ => idle.pop_back()?,
                }
            };
            if now - last_used < self.idle_timeout && link.is_ready(context) {
                return Some(link);
            }
        }
    }

    pub fn put(self: &Arc<Self>, link: ServerConnection) {
        let mut state = self.state();
        state.idle.push_back((link, Instant::now()));
        if !std::mem::replace(&mut state.is_being_swept, true) {
            hyper::rt::Executor::execute(&TokioExecutor::new(), self.clone().sweep());
        }
    }

    /// Closes connections that have been idle too long, and ends when none is left. Shutdown need not wait for it.
    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.idle_timeout.max(Duration::from_millis(100))).await;
            let mut state = self.state();
            state.idle.retain(|(_, last_used)| last_used.elapsed() < self.idle_timeout);
            state.is_being_swept = !state.idle.is_empty();
            if !state.is_being_swept {
                return;
            }
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Dropping it before its end closes the connection, or resets the stream, which cancels the server's work.
pub enum ReplyBody {
    /// The connection is None only while this is dropped.
    Http1(Option<Box<Http1>>, Option<Arc<Pool>>),
    Http2(Incoming),
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Http1(Some(http1), _) => {
                http1.poll_body(context).map(Result::transpose).map_ok(Frame::data)
            }
            Self::Http1(None, _) => Poll::Ready(None),
            Self::Http2(incoming) => Pin::new(incoming).poll_frame(context).map_err(Into::into),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(http1, _) => http1
                .as_ref()
                .and_then(|http1| http1.remaining())
                .map(SizeHint::with_exact)
                .unwrap_or_default(),
            Self::Http2(incoming) => incoming.size_hint(),
        }
    }
}

impl Drop for ReplyBody {
    fn drop(&mut self) {
        if let Self::Http1(http1, Some(pool)) = self
            && let Some(http1) = http1.take_if(|http1| http1.is_reusable())
        {
            pool.put(ServerConnection::Http1(http1));
        }
    }
}
