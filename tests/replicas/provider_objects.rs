//! What one replica learns about a provider's objects, the others know.

use crate::support::*;

#[tokio::test]
async fn another_replica_follows_and_hides_a_response_that_has_just_been_made() {
    let (url, a, b) = (new_postgres().await, Provider::start().await, Provider::start().await);
    let config = format!(
        "default_provider = 'a'\nproviders.a.base_url = '{}'\nproviders.b = {{ base_url = '{}', isolate_projects = true }}",
        a.url, b.url
    );
    let first = Gateway::new(&config).on_database(&url).start().await;
    let second = Gateway::new(&config).on_database(&url).start().await;
    b.answer(Answer::json(200, r#"{"id": "resp_1"}"#));
    first.post("/v1/responses", json!({"model": "b/m"})).await.expect(200);
    let next = || second.post("/v1/responses", json!({"model": "m", "previous_response_id": "resp_1"}));
    next().bearer(ADMIN_KEY).header("x-promptgate-project", "other").await.expect_error(404, "not_found");
    next().await.expect(200);
    assert_eq!((a.seen().len(), b.seen().len()), (0, 2));
}
