//! A provider that costs as little as it can.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use http_body_util::{BodyExt, Either, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper_util::rt::TokioIo;

pub const EVENTS: usize = 100;
const REPLY: &str = r#"{"id":"chatcmpl-1","object":"chat.completion","created":1700000000,"model":"gpt-4o-mini","choices":[{"index":0,"message":{"role":"assistant","content":"Hello."},"finish_reason":"stop"}],"usage":{"prompt_tokens":200,"completion_tokens":2,"total_tokens":202}}"#;
const EVENT: &str = "data: {\"id\":\"chatcmpl-1\",\"object\":\"chat.completion.chunk\",\"created\":1700000000,\"model\":\"gpt-4o-mini\",\"choices\":[{\"index\":0,\"delta\":{\"content\":\" word\"},\"finish_reason\":null}]}\n\n";
const END: &str = "data: {\"id\":\"chatcmpl-1\",\"object\":\"chat.completion.chunk\",\"created\":1700000000,\"model\":\"gpt-4o-mini\",\"choices\":[{\"index\":0,\"delta\":{},\"finish_reason\":\"stop\"}],\"usage\":{\"prompt_tokens\":200,\"completion_tokens\":100,\"total_tokens\":300}}\n\ndata: [DONE]\n\n";

/// Gives its address. With a pause, it streams, and waits that long before each event but the first.
pub fn start(pause: Option<Duration>) -> String {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let (address, listener) = (socket.local_addr().unwrap().to_string(), socket.listen(4096).unwrap());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            stream.set_nodelay(true).unwrap();
            let service = hyper::service::service_fn(move |request| answer(request, pause));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service),
            );
        }
    });
    address
}

async fn answer(
    request: http::Request<Incoming>,
    pause: Option<Duration>,
) -> http::Result<
    http::Response<impl hyper::body::Body<Data = Bytes, Error = Box<dyn std::error::Error + Send + Sync>>>,
> {
    let mut body = request.into_body();
    while let Some(Ok(_)) = body.frame().await {}
    let reply = |kind| http::Response::builder().header("content-type", kind);
    let Some(pause) = pause else {
        return reply("application/json").body(Either::Left(Full::new(Bytes::from(REPLY))));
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
