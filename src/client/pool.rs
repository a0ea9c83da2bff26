//! The idle connections to one server, and the body of a reply, which gives its connection back.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper_util::rt::TokioExecutor;

use super::link::Link;

pub struct Pool {
    patience: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// Each with when it was last used, the latest last.
    idle: VecDeque<(Link, Instant)>,
    is_being_swept: bool,
}

impl Pool {
    pub fn new(patience: Duration) -> Arc<Self> {
        Arc::new(Self { patience, state: Mutex::default() })
    }

    /// The one last used, which is the least likely to have been closed.
    pub fn take(self: &Arc<Self>, context: &mut Context<'_>, now: Instant) -> Option<Link> {
        loop {
            let (mut link, used) = {
                let idle = &mut self.state().idle;
                match idle.back_mut()? {
                    (Link::Http2(shared), used) if !shared.is_closed() && now - *used < self.patience => {
                        *used = now;
                        return Some(Link::Http2(shared.clone()));
                    }
                    _ => idle.pop_back()?,
                }
            };
            if now - used < self.patience && link.is_ready(context) {
                return Some(link);
            }
        }
    }

    pub fn put(self: &Arc<Self>, link: Link) {
        let mut state = self.state();
        state.idle.push_back((link, Instant::now()));
        if !std::mem::replace(&mut state.is_being_swept, true) {
            hyper::rt::Executor::execute(&TokioExecutor::new(), self.clone().sweep());
        }
    }

    /// Closes connections as their time runs out, and ends with the last. It holds nothing that shutdown needs.
    async fn sweep(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.patience.max(Duration::from_millis(100))).await;
            let mut state = self.state();
            state.idle.retain(|(_, used)| used.elapsed() < self.patience);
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
pub struct ReplyBody {
    incoming: Incoming,
    has_ended: bool,
    link: Option<Link>,
    pool: Option<Arc<Pool>>,
}

impl ReplyBody {
    pub fn new(incoming: Incoming, link: Link, pool: Option<Arc<Pool>>) -> Self {
        Self { incoming, has_ended: false, link: Some(link), pool }
    }
}

impl Body for ReplyBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Self { incoming, link, .. } = &mut *self;
        let mut step = |link: &mut Link, for_io: &mut Context<'_>| {
            link.drive(for_io);
            Pin::new(&mut *incoming).poll_frame(&mut Context::from_waker(Waker::noop()))
        };
        let frame = match link {
            // Only driving it feeds the body, so only I/O need wake the task. With the task's own waker, each
            // frame that passed would have it polled once more for nothing.
            Some(link @ Link::Http1(_)) => match step(link, &mut Context::from_waker(Waker::noop())) {
                Poll::Pending => step(link, context),
                ready => ready,
            },
            _ => Pin::new(incoming).poll_frame(context),
        };
        self.has_ended |= matches!(frame, Poll::Ready(None));
        frame
    }

    fn size_hint(&self) -> SizeHint {
        self.incoming.size_hint()
    }
}

impl Drop for ReplyBody {
    fn drop(&mut self) {
        if let (Some(link @ Link::Http1(_)), Some(pool)) = (self.link.take(), &self.pool)
            && (self.has_ended || self.incoming.is_end_stream())
        {
            pool.put(link);
        }
    }
}
