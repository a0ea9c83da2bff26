//! TLS to providers and from clients, with a certificate authority of the test's own.

use std::sync::{Arc, Mutex};

use http::Version;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::*;

/// A provider with a certificate for `name`, and its authority's certificate as PEM.
async fn tls_provider(name: &str, protocol: &str) -> (Provider, String) {
    let (acceptor, authority) = tls_acceptor(name, protocol);
    (Provider::listen(Some(acceptor)).await, authority)
}

async fn trusting(provider: &Provider, setting: &str, pem: &str) -> Gateway {
    let gateway = Gateway::new("").upstream(provider).env(setting, "ca.pem");
    std::fs::write(gateway.path("ca.pem"), pem).unwrap();
    gateway.start().await
}

#[tokio::test]
async fn both_http_versions_work_over_one_pooled_connection() {
    for (protocol, version) in [("http/1.1", Version::HTTP_11), ("h2", Version::HTTP_2)] {
        let (provider, pem) = tls_provider("127.0.0.1", protocol).await;
        let gateway = trusting(&provider, "PROMPTGATE_EXTRA_CA_FILE", &pem).await;
        gateway.create("a", "A").await;
        let padding = "x".repeat(2 << 20);
        for _ in 0..5 {
            let reply = gateway.say(&format!("@@@prompt:a@@@{padding}")).await.expect(200);
            assert_eq!(
                (reply.text(), reply.header("content-length")),
                (COMPLETION, Some(&COMPLETION.len().to_string()[..]))
            );
            assert!(provider.last().json() == chat(&format!("A{padding}")));
            assert_has(&gateway.record(&reply).await, json!({"outcome": "ok", "input_tokens": 19}));
        }
        assert_eq!((provider.last().version, provider.connections()), (version, 1));

        let feed = provider.feed();
        let mut stream = gateway.post(CHAT, streamed_chat()).open().await;
        feed.send(delta("Hi")).await;
        assert_eq!(stream.until("\n\n").await, delta("Hi"));
        drop(stream);
        assert!(feed.is_abandoned().await);
    }
}

#[tokio::test]
async fn the_systems_roots_are_trusted() {
    let (provider, pem) = tls_provider("127.0.0.1", "h2").await;
    assert_eq!(trusting(&provider, "SSL_CERT_FILE", &pem).await.say("Hi").await.text(), COMPLETION);
}

#[tokio::test]
async fn an_unknown_authority_or_another_hosts_certificate_is_refused() {
    let (provider, _) = tls_provider("127.0.0.1", "h2").await;
    let reply = Gateway::new("").upstream(&provider).start().await.say("Hi").await;
    assert!(reply.expect_error(502, "provider_unreachable").contains("extra_ca_file"));

    let (impostor, pem) = tls_provider("provider.test", "h2").await;
    let reply = trusting(&impostor, "PROMPTGATE_EXTRA_CA_FILE", &pem).await.say("Hi").await;
    assert!(reply.expect_error(502, "provider_unreachable").contains("not valid for name"));
    assert!(provider.seen().is_empty() && impostor.seen().is_empty());
}

#[tokio::test]
async fn a_handshake_that_hangs_counts_against_the_connect_timeout() {
    let mute = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let gateway = Gateway::new("timeouts.connect_seconds = 0.2")
        .flag("--upstream", &format!("https://{}/v1", mute.local_addr().unwrap()))
        .start()
        .await;
    assert!(
        gateway
            .say("Hi")
            .await
            .expect_error(502, "provider_unreachable")
            .contains("timeouts.connect_seconds")
    );
}

/// A proxy that tunnels to `target` whatever it is asked for. Gives its URL and the requests that it has had.
async fn tunnel(target: String) -> (String, Arc<Mutex<Vec<String>>>) {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, seen) =
        (format!("http://user:secret@{}", listener.local_addr().unwrap()), Arc::new(Mutex::new(Vec::new())));
    let requests = seen.clone();
    tokio::spawn(async move {
        let ((mut client, _), mut head) = (listener.accept().await.unwrap(), String::new());
        while !head.ends_with("\r\n\r\n") {
            head.push(client.read_u8().await.unwrap().into());
        }
        requests.lock().unwrap().push(head);
        client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
        let _ =
            tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(target).await.unwrap()).await;
    });
    (url, seen)
}

#[tokio::test]
async fn https_goes_through_the_proxy_unless_no_proxy_names_the_host() {
    for (exceptions, is_tunnelled) in
        [("*", false), ("example.test", true), ("example.test, 127.0.0.0/8", false)]
    {
        let (provider, pem) = tls_provider("127.0.0.1", "h2").await;
        let address = provider.url.split('/').nth(2).unwrap().to_owned();
        let (url, seen) = tunnel(address.clone()).await;
        let gateway = Gateway::new("extra_ca_file = 'ca.pem'")
            .upstream(&provider)
            .env("HTTPS_PROXY", &url)
            .env("NO_PROXY", exceptions);
        gateway.write("ca.pem", pem);
        assert_eq!(gateway.start().await.say("Hi").await.text(), COMPLETION);
        let seen = seen.lock().unwrap().concat();
        assert_eq!(
            seen.starts_with(&format!("CONNECT {address} ")) && seen.contains("Basic dXNlcjpzZWNyZXQ="),
            is_tunnelled,
            "{seen}"
        );
    }
}

#[tokio::test]
async fn a_proxy_setting_that_cannot_be_read_is_not_gone_round() {
    let (provider, _) = tls_provider("127.0.0.1", "h2").await;
    let gateway =
        Gateway::new("retry.attempts = 1").upstream(&provider).env("HTTPS_PROXY", "http://u:a b@127.0.0.1:1");
    assert!(
        gateway
            .start()
            .await
            .say("Hi")
            .await
            .expect_error(502, "provider_unreachable")
            .contains("HTTPS_PROXY is not a URL")
    );
    assert_eq!(provider.connections(), 0);
}

#[tokio::test]
async fn the_listener_speaks_tls_and_takes_up_a_new_certificate() {
    let mut inner = Gateway::new("tls_cert_file = 'cert.pem'\ntls_key_file = 'key.pem'");
    let [old, new] = [(); 2].map(|()| certified("127.0.0.1"));
    inner.write("cert.pem", old.1.pem());
    inner.write("key.pem", new.2.serialize_pem());
    assert!(inner.refusal().await.contains("is not the key of"));
    inner.write("key.pem", old.2.serialize_pem());
    let inner = inner.start().await;
    // Another gateway serves as a client that checks certificates.
    let status_trusting = async |authority: &str| {
        let config = format!(
            "extra_ca_file = 'ca.pem'\nretry.attempts = 1\nproviders.inner.base_url = 'https://{}/v1'",
            inner.address
        );
        let outer = Gateway::new(config);
        outer.write("ca.pem", authority);
        outer.start().await.post(CHAT, json!({"model": "inner/echo", "messages": []})).await.status
    };
    assert_eq!((status_trusting(&old.0).await, status_trusting(&new.0).await), (200, 502));
    assert!(inner.request("GET", "/healthz").attempt().await.is_none());

    inner.write("cert.pem", new.1.pem());
    inner.write("key.pem", new.2.serialize_pem());
    inner.signal("HUP");
    eventually("the reload", async || inner.log().contains("reloaded").then_some(())).await;
    assert_eq!(status_trusting(&new.0).await, 200);
    inner.write("ca.pem", &new.0);
    inner.run("PROMPTGATE_EXTRA_CA_FILE=ca.pem prompt list").await.ok();
}
