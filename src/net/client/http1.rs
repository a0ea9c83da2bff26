//! An HTTP/1.1 connection to a server. The task that makes a call does its I/O, with no channels in between and no buffer
//! of its own, which is much cheaper than hyper's client.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response};
use hyper::body::Body;
use hyper::rt::{Read, ReadBuf, Write};

use super::Payload;
use super::connector::{BoxError, Stream};
use super::framing::{Framing, ReplyHead};

const READ_BYTES: usize = 32 << 10;
/// A smaller piece is copied, so that it leaves in one write with what comes before it.
const COPIED_BYTES: usize = 16 << 10;

pub struct Http1 {
    stream: Stream,
    host: HeaderValue,
    /// What has been read from the stream and not yet used.
    unread: Bytes,
    framing: Framing,
    is_reusable: bool,
}

/// The part of a request that has not been written yet.
struct Outgoing {
    ready: VecDeque<Bytes>,
    /// None once it has ended.
    body: Option<Payload>,
    is_chunked: bool,
}

impl Http1 {
    pub fn new(stream: Stream, host: HeaderValue) -> Self {
        Self { stream, host, unread: Bytes::new(), framing: Framing::Length(0), is_reusable: true }
    }

    /// Whether the last reply has been read to its end, and the server allows another request.
    pub fn is_reusable(&self) -> bool {
        self.is_reusable && self.remaining() == Some(0) && self.unread.is_empty()
    }

    /// An idle connection has something to read only if the server has closed it, or is about to.
    pub fn is_open(&mut self, context: &mut Context<'_>) -> bool {
        self.poll_read(context).is_pending()
    }

    /// How many bytes of the reply's body are left, if that is known.
    pub fn remaining(&self) -> Option<u64> {
        if let Framing::Length(length) = self.framing { Some(length) } else { None }
    }

    /// Returns when the reply's headers have arrived.
    pub async fn send(&mut self, request: Request<Payload>) -> Result<Response<()>, BoxError> {
        let (head, body) = request.into_parts();
        let (mut outgoing, is_head) =
            (Some(Outgoing::new(&head, &self.host, body)), head.method == Method::HEAD);
        drop(head);
        self.is_reusable = true;
        // A large body leaves at once, while it is still in the CPU's cache.
        if outgoing.as_ref().is_some_and(|outgoing| outgoing.ready.len() == 1) {
            crate::util::batching::yield_to_ready_tasks().await;
        }
        let (mut reply, mut write_error) = (None::<ReplyHead>, None);
        let reply = poll_fn(|context| {
            if let Some(Poll::Ready(result)) =
                outgoing.as_mut().map(|outgoing| self.poll_write(outgoing, context))
            {
                // A server that refuses a request may close the connection first. Its reply can still be read.
                (outgoing, write_error) = (None, result?.err());
            }
            let head = match reply.take() {
                Some(head) => head,
                None => ready!(self.poll_head(is_head, context))
                    .map_err(|cause| write_error.take().map_or(cause, Into::into))?,
            };
            if outgoing.is_some() && head.response.status().is_success() {
                reply = Some(head);
                return Poll::Pending;
            }
            Poll::Ready(Ok::<_, BoxError>(head))
        })
        .await?;
        self.is_reusable = reply.keeps_alive && outgoing.is_none() && write_error.is_none();
        self.framing = reply.framing;
        Ok(reply.response)
    }

    /// Returns all of the reply's body that has arrived, or None at its end.
    pub fn poll_body(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, BoxError>> {
        loop {
            let data = self.framing.take(&mut self.unread)?;
            if !data.is_empty() || self.remaining() == Some(0) {
                return Poll::Ready(Ok(Some(data).filter(|data| !data.is_empty())));
            }
            self.unread = ready!(self.poll_read(context))?;
            if self.unread.is_empty() {
                let is_end = matches!(self.framing, Framing::UntilClose);
                return Poll::Ready(if is_end {
                    Ok(None)
                } else {
                    Err("the connection closed in the reply".into())
                });
            }
        }
    }

    /// The outer error is the body's, and the inner one the connection's.
    fn poll_write(
        &mut self,
        outgoing: &mut Outgoing,
        context: &mut Context<'_>,
    ) -> Poll<Result<io::Result<()>, BoxError>> {
        loop {
            let stream = Pin::new(&mut self.stream);
            let written = match outgoing.ready.len() {
                0 => {
                    let flushed = ready!(stream.poll_flush(context));
                    if flushed.is_err() || outgoing.body.is_none() {
                        return Poll::Ready(Ok(flushed));
                    }
                    ready!(outgoing.poll_more(context))?;
                    continue;
                }
                1 => ready!(stream.poll_write(context, &outgoing.ready[0])),
                _ => {
                    let slices =
                        Vec::from_iter(outgoing.ready.iter().take(64).map(|piece| IoSlice::new(piece)));
                    ready!(stream.poll_write_vectored(context, &slices))
                }
            };
            match written {
                Ok(0) => return Poll::Ready(Ok(Err(io::ErrorKind::WriteZero.into()))),
                Ok(count) => outgoing.advance(count),
                Err(cause) => return Poll::Ready(Ok(Err(cause))),
            }
        }
    }

    fn poll_head(&mut self, is_head: bool, context: &mut Context<'_>) -> Poll<Result<ReplyHead, BoxError>> {
        loop {
            if let Some(head) = ReplyHead::take(&mut self.unread, is_head)? {
                return Poll::Ready(Ok(head));
            }
            self.unread = match ready!(self.poll_read(context))? {
                more if more.is_empty() => {
                    return Poll::Ready(Err("the connection closed before its reply".into()));
                }
                more if self.unread.is_empty() => more,
                more => [&self.unread[..], &more].concat().into(),
            };
        }
    }

    /// Empty at the end of the stream. Reading into the stack keeps an idle connection small, and the buffer in the cache.
    fn poll_read(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Bytes>> {
        let mut space = [MaybeUninit::uninit(); READ_BYTES];
        let mut buffer = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer.unfilled()))?;
        Poll::Ready(Ok(Bytes::copy_from_slice(buffer.filled())))
    }
}

impl Outgoing {
    fn new(head: &Parts, host: &HeaderValue, body: Payload) -> Self {
        let length = body.size_hint().exact();
        let mut first = Vec::with_capacity(512 + length.unwrap_or(0).min(COPIED_BYTES as u64) as usize);
        let mut write = |parts: &[&[u8]]| parts.iter().for_each(|part| first.extend_from_slice(part));
        let target = head.uri.path_and_query().map_or("", |target| target.as_str());
        let root = if target.starts_with('/') { "" } else { "/" };
        write(&[head.method.as_str(), " ", root, target, " HTTP/1.1\r\n"].map(str::as_bytes));
        let (mut has_host, mut states_length) =
            (false, length != Some(0) || [Method::POST, Method::PUT].contains(&head.method));
        for (name, value) in &head.headers {
            has_host |= name == HOST;
            states_length |= name == CONTENT_LENGTH;
            if name != CONTENT_LENGTH && name != TRANSFER_ENCODING {
                write(&[name.as_ref(), b": ", value.as_bytes(), b"\r\n"]);
            }
        }
        if !has_host {
            write(&[b"host: ", host.as_bytes(), b"\r\n"]);
        }
        match length {
            Some(length) if states_length => {
                write(&[b"content-length: ", length.to_string().as_bytes(), b"\r\n\r\n"])
            }
            Some(_) => write(&[b"\r\n"]),
            None => write(&[b"transfer-encoding: chunked\r\n\r\n"]),
        }
        let (mut ready, body) = match body {
            Payload::Pieces(pieces) if length < Some(COPIED_BYTES as u64) => {
                pieces.for_each(|piece| write(&[&piece]));
                (VecDeque::with_capacity(1), None)
            }
            Payload::Pieces(pieces) => (pieces.filter(|piece| !piece.is_empty()).collect(), None),
            streamed => (VecDeque::new(), Some(streamed)),
        };
        ready.push_front(first.into());
        Self { ready, body, is_chunked: length.is_none() }
    }

    fn poll_more(&mut self, context: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        let Some(body) = &mut self.body else { return Poll::Ready(Ok(())) };
        match ready!(Pin::new(body).poll_frame(context))
            .transpose()?
            .map(|frame| frame.into_data().unwrap_or_default())
        {
            Some(data) if data.is_empty() => {}
            Some(data) if self.is_chunked => {
                self.ready.extend([format!("{:x}\r\n", data.len()).into(), data, "\r\n".into()])
            }
            Some(data) => self.ready.push_back(data),
            None => {
                self.ready.extend(self.is_chunked.then(|| "0\r\n\r\n".into()));
                self.body = None;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, mut count: usize) {
        while let Some(first) = self.ready.front_mut() {
            if count < first.len() {
                return first.advance(count);
            }
            count -= first.len();
            self.ready.pop_front();
        }
    }
}
