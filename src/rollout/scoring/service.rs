//! Asks an `http` evaluator's service for a score.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use http::StatusCode;
use serde_json::Value;
use tokio::time::{sleep, timeout};
use uuid::Uuid;

use crate::domain::evaluation::Grade;
use crate::net::backoff::{backoff, retry_after};
use crate::registry::Registry;

/// For all tries together.
const TIMEOUT: Duration = Duration::from_secs(30);
const MAX_TRIES: u32 = 4;
const MAX_REPLY_BYTES: usize = 64 << 10;

pub async fn ask(registry: &Registry, url: &str, secret: &[u8], request: &Value) -> Grade {
    let reply = timeout(TIMEOUT, post(registry, url, secret, request)).await;
    match reply.unwrap_or_else(|_| Err(anyhow!("no reply within {TIMEOUT:?}"))) {
        Ok(reply) => Grade::from_reply(&reply),
        Err(cause) => {
            Grade::missing(&format!("The service failed: {}.", format!("{cause:#}").trim_end_matches('.')))
        }
    }
}

/// Only a 429 is retried.
async fn post(registry: &Registry, url: &str, secret: &[u8], request: &Value) -> anyhow::Result<String> {
    let (id, mut tries) = (Uuid::now_v7(), 1);
    loop {
        let reply = registry.post_signed(url, secret, id, request.to_string()).await?;
        if reply.status() == StatusCode::TOO_MANY_REQUESTS && tries < MAX_TRIES {
            sleep(retry_after(reply.headers()).unwrap_or_else(|| backoff(Duration::from_secs(1), tries)))
                .await;
            tries += 1;
            continue;
        }
        ensure!(reply.status().is_success(), "it answered {}", reply.status());
        let body = axum::body::to_bytes(axum::body::Body::new(reply.into_body()), MAX_REPLY_BYTES).await;
        let body = body.map_err(|_| anyhow!("its reply broke off, or is larger than 64 KiB"))?;
        return Ok(String::from_utf8_lossy(&body).into_owned());
    }
}
