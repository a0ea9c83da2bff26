//! Providers behind TLS, with a certificate authority of their own.

use std::sync::Arc;

use http::Version;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::PrivateKeyDer;

use crate::support::*;

/// A provider with a certificate for `name`, and its authority's certificate as PEM.
async fn tls_provider(name: &str, protocol: &str) -> (Provider, String) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "Test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let certificate = CertificateParams::new([name.to_owned()]).unwrap().signed_by(&key, &authority).unwrap();
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    let mut config =
        rustls::ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![certificate.der().clone()], key)
            .unwrap();
    config.alpn_protocols = vec![protocol.into()];
    (Provider::listen(Some(Arc::new(config).into())).await, authority.pem())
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
