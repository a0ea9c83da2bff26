//! The body of an outgoing request.

use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};

use crate::net::body::ClientBody;
use crate::util::error::{Error, Result};

/// Below this, one copy is cheaper than a frame for each piece.
const SMALL_BODY: usize = 16 << 10;

pub enum Payload {
    Pieces(std::vec::IntoIter<Bytes>),
    /// An upload, passed on as it arrives.
    Streamed(Box<ClientBody>),
}

impl Payload {
    pub fn from_pieces(pieces: &[Bytes]) -> Self {
        Self::Pieces(Vec::from(pieces).into_iter())
    }

    /// For HTTP/2, which sends a frame for each piece.
    pub(super) fn join_if_small(&mut self) {
        if let Self::Pieces(pieces) = self
            && pieces.len() > 1
            && pieces.as_slice().iter().map(Bytes::len).sum::<usize>() < SMALL_BODY
        {
            *pieces = vec![pieces.as_slice().concat().into()].into_iter();
        }
    }
}

impl Body for Payload {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Pieces(pieces) => Poll::Ready(pieces.next().map(|piece| Ok(Frame::data(piece)))),
            Self::Streamed(body) => Pin::new(body).poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Pieces(pieces) => pieces.as_slice().is_empty(),
            Self::Streamed(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Pieces(pieces) => {
                SizeHint::with_exact(pieces.as_slice().iter().map(|piece| piece.len() as u64).sum())
            }
            Self::Streamed(body) => body.size_hint(),
        }
    }
}
