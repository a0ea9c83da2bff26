//! Reads the head of an HTTP/1.1 reply, and finds the end of its body, as RFC 9112 says.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue, Response, StatusCode, Version};

use super::connector::BoxError;

const MAX_HEAD_BYTES: usize = 400 << 10;
const MAX_HEADERS: usize = 100;
/// For a chunk's size with its extensions, and for all the trailers.
const MAX_LINE_BYTES: usize = 16 << 10;

pub struct ReplyHead {
    pub response: Response<()>,
    pub framing: Framing,
    pub keeps_alive: bool,
}

pub enum Framing {
    /// The bytes that are left. A chunked body becomes `Length(0)` at its end.
    Length(u64),
    Chunked(Chunk),
    UntilClose,
}

/// What comes next in a chunked body.
pub enum Chunk {
    /// Has the start of the line.
    Size(Vec<u8>),
    Data(u64),
    EndOfData(Vec<u8>),
    Trailers(Vec<u8>),
}

impl ReplyHead {
    /// Takes a head off the front of `input`, and skips any interim replies. None if it is not whole yet.
    pub fn take(input: &mut Bytes, is_head: bool) -> Result<Option<Self>, BoxError> {
        while !input.is_empty() {
            let (mut space, mut parsed) =
                ([MaybeUninit::uninit(); MAX_HEADERS], httparse::Response::new(&mut []));
            let status = httparse::ParserConfig::default().parse_response_with_uninit_headers(
                &mut parsed,
                input,
                &mut space,
            );
            let httparse::Status::Complete(length) =
                status.map_err(|cause| format!("it is not HTTP ({cause})"))?
            else {
                break;
            };
            let head = match StatusCode::from_u16(parsed.code.unwrap_or_default())? {
                StatusCode::SWITCHING_PROTOCOLS => return Err("it switched to another protocol".into()),
                status if status.is_informational() => None,
                status => Some(Self::new(&parsed, input, status, is_head)?),
            };
            input.advance(length);
            if head.is_some() {
                return Ok(head);
            }
        }
        if input.len() > MAX_HEAD_BYTES { Err("its headers are too large".into()) } else { Ok(None) }
    }

    fn new(
        parsed: &httparse::Response<'_, '_>,
        input: &Bytes,
        status: StatusCode,
        is_head: bool,
    ) -> Result<Self, BoxError> {
        let (mut response, is_old) = (Response::new(()), parsed.version == Some(0));
        (*response.status_mut(), *response.version_mut()) =
            (status, if is_old { Version::HTTP_10 } else { Version::HTTP_11 });
        // The gateway adds some of its own.
        response.headers_mut().reserve(parsed.headers.len() + 6);
        let (mut length, mut is_chunked, mut keeps_alive, mut closes) = (None, None, !is_old, false);
        for header in parsed.headers.iter() {
            let name = HeaderName::from_bytes(header.name.as_bytes())?;
            let items = || header.value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
            if name == CONTENT_LENGTH {
                for item in items() {
                    let number =
                        number(item, 10).filter(|number| length.is_none_or(|known| known == *number));
                    length = Some(number.ok_or("its content-length is not valid")?);
                }
            } else if name == TRANSFER_ENCODING {
                is_chunked = items().next_back().map(|last| last.eq_ignore_ascii_case(b"chunked"));
            } else if name == CONNECTION {
                keeps_alive |= items().any(|item| item.eq_ignore_ascii_case(b"keep-alive"));
                closes |= items().any(|item| item.eq_ignore_ascii_case(b"close"));
            }
            response
                .headers_mut()
                .append(name, HeaderValue::from_maybe_shared(input.slice_ref(header.value))?);
        }
        let framing = match (is_chunked, length) {
            _ if is_head || matches!(status.as_u16(), 204 | 304) => Framing::Length(0),
            (Some(true), _) => Framing::Chunked(Chunk::Size(Vec::new())),
            (None, Some(length)) => Framing::Length(length),
            _ => Framing::UntilClose,
        };
        // A server that sends both may mean something else by them, so its connection is not trusted again.
        let is_ambiguous = is_chunked.is_some() && length.is_some();
        Ok(Self { response, framing, keeps_alive: keeps_alive && !closes && !is_ambiguous })
    }
}

impl Framing {
    /// Takes all the body that is in `input`. An error comes only after the data before it has been taken.
    pub fn take(&mut self, input: &mut Bytes) -> Result<Bytes, BoxError> {
        match self {
            Self::Length(left) => {
                let data = input.split_to((*left).min(input.len() as u64) as usize);
                *left -= data.len() as u64;
                return Ok(data);
            }
            Self::UntilClose => return Ok(std::mem::take(input)),
            Self::Chunked(_) => {}
        }
        let mut data = Vec::with_capacity(input.len());
        while let (Self::Chunked(next), false) = (&mut *self, input.is_empty()) {
            let line = match next {
                Chunk::Data(left) => {
                    let count = (*left).min(input.len() as u64) as usize;
                    data.extend_from_slice(&input[..count]);
                    input.advance(count);
                    *left -= count as u64;
                    if *left == 0 {
                        *next = Chunk::EndOfData(Vec::new());
                    }
                    continue;
                }
                Chunk::Size(line) | Chunk::EndOfData(line) | Chunk::Trailers(line) => line,
            };
            let end = input.iter().position(|byte| *byte == b'\n');
            let piece = &input[..end.map_or(input.len(), |end| end + 1)];
            if line.len() + piece.len() > MAX_LINE_BYTES {
                return if data.is_empty() {
                    Err("a chunk's line is too long".into())
                } else {
                    Ok(data.into())
                };
            }
            let (used, joined) = (piece.len(), (!line.is_empty()).then(|| [line, piece].concat()));
            if end.is_none() {
                line.extend_from_slice(piece);
            } else {
                *self = match next.after_line(joined.as_deref().unwrap_or(piece)) {
                    Some(framing) => framing,
                    None if data.is_empty() => return Err("a chunk is not valid".into()),
                    None => break,
                };
            }
            input.advance(used);
        }
        Ok(data.into())
    }
}

impl Chunk {
    /// None if the line is not what had to come.
    fn after_line(&self, line: &[u8]) -> Option<Framing> {
        let text = line.strip_suffix(b"\r\n")?;
        Some(Framing::Chunked(match self {
            Self::Size(_) => match number(text.split(|byte| *byte == b';').next()?.trim_ascii_end(), 16)? {
                0 => Self::Trailers(Vec::new()),
                size => Self::Data(size),
            },
            Self::EndOfData(_) if text.is_empty() => Self::Size(Vec::new()),
            Self::Trailers(_) if text.is_empty() || text.ends_with(b"\r\n") => {
                return Some(Framing::Length(0));
            }
            // The trailers are kept until their end, so that their size is limited.
            Self::Trailers(_) => Self::Trailers(line.to_vec()),
            Self::EndOfData(_) | Self::Data(_) => return None,
        }))
    }
}

/// Only digits, with no sign.
fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let add = |sum: u64, digit: &u8| {
        sum.checked_mul(radix.into())?.checked_add(char::from(*digit).to_digit(radix)?.into())
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::seeded;

    /// The body, and whether the connection may be used again. It reads `size` bytes at a time.
    fn read(reply: &[u8], size: usize) -> Result<(Vec<u8>, bool), String> {
        let (mut input, mut head, mut body) = (Bytes::new(), None::<ReplyHead>, Vec::new());
        for piece in reply.chunks(size) {
            input = [&input, piece].concat().into();
            if head.is_none() {
                head = ReplyHead::take(&mut input, false).map_err(|cause| cause.to_string())?;
            }
            for head in head.iter_mut() {
                for _ in 0..2 {
                    body.extend(head.framing.take(&mut input).map_err(|cause| cause.to_string())?);
                }
            }
        }
        let head = head.ok_or("no head")?;
        Ok((body, head.keeps_alive && matches!(head.framing, Framing::Length(0)) && input.is_empty()))
    }

    #[test]
    fn each_kind_of_reply_ends_where_the_rfc_says() {
        const CHUNKED: &str = "1.1 200 OK\r\nTransfer-Encoding: Chunked\r\n";
        for (reply, expected) in [
            ("1.1 200 OK\r\ncontent-length: 2, 2\r\n\r\nab", Some(("ab", true))),
            ("1.1 100 Continue\r\n\r\nHTTP/1.1 204 \r\n\r\n", Some(("", true))),
            ("1.1 200 OK\r\ncontent-length: 1\r\n\r\nab", Some(("a", false))),
            ("1.1 200 OK\r\ncontent-length: 1\r\nconnection: x, Close\r\n\r\na", Some(("a", false))),
            ("1.0 200 OK\r\ncontent-length: 1\r\n\r\na", Some(("a", false))),
            ("1.1 200 OK\r\n\r\nab", Some(("ab", false))),
            (
                &format!("{CHUNKED}\r\n1;a=b\r\na\r\n01 \r\nb\r\n0\r\nx: y\r\nz: y\r\n\r\n"),
                Some(("ab", true)),
            ),
            (&format!("{CHUNKED}content-length: 9\r\n\r\n1\r\na\r\n0\r\n\r\n"), Some(("a", false))),
            (&format!("{CHUNKED}\r\n1\r\nab\r\n"), None),
            (&format!("{CHUNKED}\r\n+1\r\na\r\n"), None),
            (&format!("{CHUNKED}\r\n10000000000000000\r\n"), None),
            (&format!("{CHUNKED}\r\n0\r\n{}", "x: y\r\n".repeat(3000)), None),
            ("1.1 200 OK\r\ncontent-length: 1\r\ncontent-length: 2\r\n\r\nab", None),
            ("1.1 200 OK\r\ncontent-length: -1\r\n\r\n", None),
            ("1.1 101 Switching\r\n\r\n", None),
        ] {
            for size in [1, 3, usize::MAX] {
                let expected = expected.map(|(body, is_reusable)| (body.as_bytes().to_vec(), is_reusable));
                assert_eq!(
                    read(format!("HTTP/{reply}").as_bytes(), size).ok(),
                    expected,
                    "{reply:.80} by {size}"
                );
            }
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn chunks_are_read_the_same_however_they_arrive(chunks in prop::collection::vec("[a0\r\n]{1,20}", 0..6), size in 1..40usize, damage in prop::option::of(any::<(prop::sample::Index, u8)>())) {
            let body: String = chunks.iter().map(|chunk| format!("{:x}\r\n{chunk}\r\n", chunk.len())).collect();
            let mut reply = format!("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n{body}0\r\n\r\n").into_bytes();
            prop_assert_eq!(read(&reply, size), Ok((chunks.concat().into_bytes(), true)));
            if let Some((at, byte)) = damage {
                let at = at.index(reply.len());
                reply[at] = byte;
                prop_assert_eq!(read(&reply, size).ok(), read(&reply, usize::MAX).ok());
            }
        }
    }
}
