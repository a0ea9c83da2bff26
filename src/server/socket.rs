//! A client's socket, which gives up on a client that has stopped reading. Otherwise its call
//! would stay open, unrecorded, for as long as the client liked.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::net::idle_timeout::IdleTimeout;

const JOINED_BYTES: usize = 2048;

pub struct Socket {
    stream: TcpStream,
    idle_timeout: IdleTimeout,
}

impl Socket {
    pub fn new(stream: TcpStream, timeout: Duration) -> Self {
        // Without this, an event could be delayed until the next one.
        let _ = stream.set_nodelay(true);
        Self { stream, idle_timeout: IdleTimeout::new(timeout) }
    }

    fn watch(
        &mut self,
        written: Poll<io::Result<usize>>,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        if written.is_ready() {
            self.idle_timeout.reset();
            return written;
        }
        self.idle_timeout.poll_expired(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch(written, context)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // For a small reply, a copy costs less than the kernel's path for a vectored write.
        if let ([first, second], true) =
            (slices, slices.iter().map(|slice| slice.len()).sum::<usize>() <= JOINED_BYTES)
        {
            let mut joined = [0; JOINED_BYTES];
            let (start, rest) = joined.split_at_mut(first.len());
            start.copy_from_slice(first);
            rest[..second.len()].copy_from_slice(second);
            return self.poll_write(context, &joined[..first.len() + second.len()]);
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch(written, context)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
