//! The OpenAPI document against its snapshot. tests/sdk has schemathesis hold the routes to it.

use crate::support::*;

const SNAPSHOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.json");

#[tokio::test]
async fn the_document_is_its_snapshot() {
    let (gateway, _provider) = pair().await;
    let document = gateway.get("/openapi.json").await;
    let text = format!("{document:#}\n");
    for reference in text.split("\"$ref\": \"#").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(document.pointer(reference).is_some(), "{reference} leads nowhere");
    }
    if std::env::var_os("UPDATE_SNAPSHOTS").is_some() {
        std::fs::write(SNAPSHOT, &text).unwrap();
    }
    let is_same = std::fs::read_to_string(SNAPSHOT).unwrap() == text;
    assert!(
        is_same,
        "the API has changed: run this with UPDATE_SNAPSHOTS=1, and read the diff of docs/openapi.json"
    );
}
