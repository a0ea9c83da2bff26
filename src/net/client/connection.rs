//! One connection to a server.

use std::task::Context;

use http::Uri;
use hyper::client::conn::http2;
use hyper_util::client::legacy::connect::Connection as _;
use hyper_util::rt::{TokioExecutor, TokioTimer};

use super::Payload;
use super::connector::{BoxError, Connector};
use super::http1::Http1;

pub enum ServerConnection {
    Http1(Box<Http1>),
    /// Requests share it, so it has a task of its own.
    Http2(http2::SendRequest<Payload>),
}

impl ServerConnection {
    pub async fn open(connector: &Connector, uri: &Uri) -> Result<Self, BoxError> {
        let stream = connector.connect(uri.clone()).await?;
        if stream.connected().is_negotiated_h2() {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            // A few clients that stop reading must not use up the window that all streams share.
            builder
                .timer(TokioTimer::new())
                .initial_stream_window_size(256 << 10)
                .initial_connection_window_size(1 << 30);
            let (sender, connection) = builder.handshake(stream).await?;
            hyper::rt::Executor::execute(&TokioExecutor::new(), connection);
            return Ok(Self::Http2(sender));
        }
        let usual_port = if uri.scheme_str() == Some("https") { ":443" } else { ":80" };
        let host = uri.authority().map_or("", |authority| {
            authority.as_str().strip_suffix(usual_port).unwrap_or(authority.as_str())
        });
        Ok(Self::Http1(Http1::new(stream, host.try_into()?).into()))
    }

    /// Checks an idle connection, which the server may have closed.
    pub fn is_ready(&mut self, context: &mut Context<'_>) -> bool {
        match self {
            Self::Http1(http1) => http1.is_open(context),
            Self::Http2(sender) => !sender.is_closed(),
        }
    }
}
