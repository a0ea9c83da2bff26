//! A provider that costs as little as it can.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

pub const EVENTS: usize = 100;
const REPLY: &str = r#"{"id":"chatcmpl-1","object":"chat.completion","created":1700000000,"model":"gpt-4o-mini","choices":[{"index":0,"message":{"role":"assistant","content":"Hello."},"finish_reason":"stop"}],"usage":{"prompt_tokens":200,"completion_tokens":2,"total_tokens":202}}"#;
const MESSAGE: &str = r#"{"id":"msg_1","type":"message","role":"assistant","model":"claude-haiku-4-5","content":[{"type":"text","text":"Hello."}],"stop_reason":"end_turn","stop_sequence":null,"usage":{"input_tokens":200,"output_tokens":2}}"#;
const EVENT: &str = "data: {\"id\":\"chatcmpl-1\",\"object\":\"chat.completion.chunk\",\"created\":1700000000,\"model\":\"gpt-4o-mini\",\"choices\":[{\"index\":0,\"delta\":{\"content\":\" word\"},\"finish_reason\":null}]}\n\n";
const END: &str = "data: {\"id\":\"chatcmpl-1\",\"object\":\"chat.completion.chunk\",\"created\":1700000000,\"model\":\"gpt-4o-mini\",\"choices\":[{\"index\":0,\"delta\":{},\"finish_reason\":\"stop\"}],\"usage\":{\"prompt_tokens\":200,\"completion_tokens\":100,\"total_tokens\":300}}\n\ndata: [DONE]\n\n";

/// Gives its URL. With a pause, it streams, and waits that long before each event but the first.
pub fn start(pause: Option<Duration>, tls: Option<TlsAcceptor>) -> String {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let scheme = if tls.is_some() { "https" } else { "http" };
    let (url, listener) =
        (format!("{scheme}://{}", socket.local_addr().unwrap()), socket.listen(4096).unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            match &tls {
                None => serve(stream, pause),
                Some(tls) => tls.accept(stream).await.into_iter().for_each(|stream| serve(stream, pause)),
            }
        }
    });
    url
}

fn serve(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static, pause: Option<Duration>) {
    let service = hyper::service::service_fn(move |request| answer(request, pause));
    let server = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
    tokio::spawn(server.serve_connection(TokioIo::new(stream), service).into_owned());
}

async fn answer(
    request: http::Request<Incoming>,
    pause: Option<Duration>,
) -> http::Result<
    http::Response<impl hyper::body::Body<Data = Bytes, Error = Box<dyn std::error::Error + Send + Sync>>>,
> {
    let document = if request.uri().path().ends_with("/messages") { MESSAGE } else { REPLY };
    let mut body = request.into_body();
    while let Some(Ok(_)) = body.frame().await {}
    let reply = |kind| http::Response::builder().header("content-type", kind);
    let Some(pause) = pause else {
        return reply("application/json").body(Either::Left(Full::new(Bytes::from(document))));
    };
    let events = futures_util::stream::iter(0..=EVENTS).then(move |number| async move {
        // Either way, each event has a write of its own.
        if pause.is_zero() || number == 0 {
            tokio::task::yield_now().await
        } else {
            tokio::time::sleep(pause).await
        }
        Ok::<_, Infallible>(Frame::data(Bytes::from(if number < EVENTS { EVENT } else { END })))
    });
    reply("text/event-stream").body(Either::Right(StreamBody::new(events)))
}
