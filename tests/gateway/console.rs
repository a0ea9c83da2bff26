//! The console's sessions and safeguards. tests/node drives its pages in a browser.

use crate::support::*;

async fn sign_in(gateway: &Gateway, key: &str) -> String {
    let reply = gateway
        .request("POST", "/ui/sign-in")
        .body(format!("key={key}&next=https://elsewhere.example/"))
        .await
        .expect(303);
    let cookie = reply.header("set-cookie").unwrap();
    assert!(
        cookie.contains("; HttpOnly; SameSite=Lax")
            && !cookie.contains(key)
            && reply.header("location") == Some("/ui/")
    );
    cookie.split(';').next().unwrap().to_owned()
}

async fn page(gateway: &Gateway, cookie: &str, path: &str) -> Message {
    let get = |path: &str| gateway.request("GET", path).header("cookie", cookie);
    let reply = get(&format!("/ui/{path}")).await;
    match reply.header("location") {
        Some(with_project) => get(with_project).await,
        None => reply,
    }
}

async fn is_signed_in(gateway: &Gateway, cookie: &str) -> bool {
    page(gateway, cookie, "prompts").await.text().contains("Sign out")
}

async fn form(gateway: &Gateway, cookie: &str, path: &str, fields: &str) -> Request {
    let page = page(gateway, cookie, "prompts").await;
    let token = &page.text().split_once(r#"name="token" value=""#).unwrap().1[..64];
    gateway
        .request("POST", &format!("/ui/{path}"))
        .header("cookie", cookie)
        .body(format!("token={token}&{fields}"))
}

#[tokio::test]
async fn the_first_start_prints_a_link_that_works_once() {
    let (gateway, _provider) = pair().await;
    let link = format!("/ui/sign-in?code={}", &gateway.log().split_once("sign-in?code=").unwrap().1[..48]);
    gateway.request("GET", "/ui/sign-in?code=guess").await.expect(401);
    let reply = gateway.request("GET", &link).header("x-forwarded-proto", "https").await.expect(303);
    assert!(gateway.request("GET", &link).await.expect(401).text().contains("has been used"));
    let (cookie, address) = (reply.header("set-cookie").unwrap(), gateway.address.clone());
    let gateway = gateway.restart().await;
    let ports =
        [&address, &gateway.address].map(|address| format!("_{}=", address.rsplit_once(':').unwrap().1));
    let cookie = &cookie.replace(&ports[0], &ports[1]);
    assert!(
        cookie.ends_with("; Secure")
            && is_signed_in(&gateway, cookie).await
            && !gateway.log().contains("code=")
    );
    assert!(!gateway.has_stored(&cookie.split_once('.').unwrap().1[..48]));
    gateway.request("GET", "/api/v1/prompts").header("cookie", cookie).await.expect(401);
}

#[tokio::test]
async fn a_session_ends_with_its_key_or_when_it_signs_out() {
    let (gateway, _provider) = pair().await;
    gateway.request("POST", "/ui/sign-in").body("key=wrong").await.expect(401);
    for end in ["revoke", "rotate", "sign out"] {
        let key = gateway.api("POST", "/keys", json!({"name": "k", "role": "viewer"})).await.json();
        let (cookie, path) = (
            sign_in(&gateway, key["key"].as_str().unwrap()).await,
            format!("/keys/{}", key["id"].as_str().unwrap()),
        );
        let as_admin = format!(
            "{}={}.{}",
            cookie.split_once('=').unwrap().0,
            uuid::Uuid::nil(),
            cookie.split_once('.').unwrap().1
        );
        assert!(is_signed_in(&gateway, &cookie).await && !is_signed_in(&gateway, &as_admin).await);
        match end {
            "revoke" => gateway.api("DELETE", &path, Value::Null).await.expect(204),
            "rotate" => gateway.api("POST", &format!("{path}/rotate"), Value::Null).await.expect(200),
            _ => form(&gateway, &cookie, "sign-out", "").await.await.expect(303),
        };
        assert!(!is_signed_in(&gateway, &cookie).await, "{end}");
    }
}

#[tokio::test]
async fn a_form_needs_its_own_sessions_token_and_its_own_site() {
    let (gateway, _provider) = pair().await;
    let (cookie, other, fields) = (
        sign_in(&gateway, ADMIN_KEY).await,
        sign_in(&gateway, ADMIN_KEY).await,
        "name=a&content=One%0D%0ATwo",
    );
    let honest = async || form(&gateway, &cookie, "new-prompt", fields).await;
    for forged in [
        honest().await.body(fields),
        honest().await.header("cookie", &other),
        honest().await.header("sec-fetch-site", "same-site"),
    ] {
        let reply = forged.await.expect(403);
        assert!(
            reply
                .header("content-security-policy")
                .unwrap()
                .starts_with("default-src 'none'; script-src 'self';")
        );
    }
    honest().await.await.expect(303);
    assert_eq!(gateway.get("/prompts/a/versions/1").await["content"], "One\nTwo");
}

#[tokio::test]
async fn roles_projects_and_globs_hold_as_in_the_api() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    gateway.create("hidden", "A secret").await;
    for (key, statuses, may_write) in [
        (json!({"role": "app"}), [200, 200, 403, 403, 403, 403], false),
        (json!({"role": "viewer"}), [200, 200, 200, 200, 403, 403], false),
        (json!({"role": "editor", "project": "other"}), [404, 404, 404, 200, 404, 403], false),
        (json!({"role": "editor", "prompts": ["a"]}), [200, 404, 200, 403, 200, 403], true),
    ] {
        let mut key = key;
        key["name"] = "k".into();
        let cookie = sign_in(&gateway, &gateway.key(key.clone()).await).await;
        for (path, status) in
            ["prompts/a", "prompts/hidden", "prompts/a/release", "calls", "prompts/a/edit", "keys"]
                .into_iter()
                .zip(statuses)
        {
            assert_eq!(page(&gateway, &cookie, path).await.status, status, "{key} {path}");
        }
        assert!(
            page(&gateway, &cookie, "prompts?project=third").await.expect(403).text().contains("Sign out")
        );
        assert_eq!(
            page(&gateway, &cookie, "prompts").await.text().contains("/ui/prompts?project=other"),
            key["project"] == "other"
        );
        let preview =
            form(&gateway, &cookie, "preview", "section=variant&content=@@@prompt:hidden@@@").await.await;
        assert!(preview.status >= 403 && !preview.text().contains("secret"));
        let moving = form(
            &gateway,
            &cookie,
            "prompts/a/release/review",
            "label=production&version=2&expected_version=1",
        )
        .await;
        assert_eq!(moving.await.status == 303, may_write, "{key}");
    }
}

#[tokio::test]
async fn a_series_adds_up_to_the_totals_in_every_period() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    gateway.score(&gateway.say(PRODUCTION).await, "good", true).await.expect(201);
    gateway.say_all([PRODUCTION, "@@@prompt:a|2@@@", "Unregistered"]).await;
    for period in ["hour", "day", "week", "month"] {
        let series = gateway.get(&format!("/prompts/a/metrics/series?period={period}")).await;
        assert_has(
            &series["versions"],
            json!([{"version": 2, "call_count": 1}, {"version": 1, "call_count": 2, "scores": {"good": {"mean": 1.0}}}]),
        );
        for (series, calls) in
            [(series, 3), (gateway.get(&format!("/usage/series?period={period}")).await, 4)]
        {
            let points = series["points"].as_array().unwrap();
            assert_eq!(
                (
                    points.iter().map(|point| point["call_count"].as_u64().unwrap()).sum::<u64>(),
                    &series["totals"]["call_count"]
                ),
                (calls, &json!(calls))
            );
            assert!(points.iter().all(|point| point["latency_ms"]["p50"].is_number()
                && point["time"].as_str() >= series["from"].as_str()));
        }
    }
}

#[tokio::test]
async fn a_move_and_its_review_name_a_variable_that_callers_do_not_send() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "One").await;
    gateway.add_version("a", "Two {{tier}}").await;
    gateway.say_all([PRODUCTION]).await;
    let cookie = sign_in(&gateway, ADMIN_KEY).await;
    let review = page(&gateway, &cookie, "prompts/a/release/review?version=2").await;
    assert!(review.text().contains("v2 needs the variable 'tier'"));
    let moving =
        form(&gateway, &cookie, "prompts/a/release/review", "label=production&version=2&expected_version=1")
            .await;
    assert!(moving.header("x-promptgate-console", "1").await.header("x-notice").unwrap().contains("tier"));
}

#[tokio::test]
async fn the_overview_lists_unpriced_models_with_a_config_that_prices_them() {
    let (gateway, _provider) = pair().await;
    let (cookie, name) = (sign_in(&gateway, ADMIN_KEY).await, "<b>new\"]\nlisten = 'x'");
    for model in ["gpt-4o", "echo", name] {
        gateway.record(&gateway.post(CHAT, json!({"model": model, "messages": []})).await).await;
    }
    let overview = page(&gateway, &cookie, "").await;
    let config = overview.text().split_once("[prices.").unwrap().1.split_once('<').unwrap().0;
    assert!(!config.contains("[prices.") && !overview.text().contains("<b>new"));
    gateway.write(
        "config.toml",
        format!("[prices.{}", config.replace("&quot;", "\"").replace("&lt;", "<").replace("&gt;", ">")),
    );
    let gateway = gateway.restart().await;
    assert!(!page(&gateway, &sign_in(&gateway, ADMIN_KEY).await, "").await.text().contains("no price"));
    assert_eq!(gateway.record(&gateway.post(CHAT, json!({"model": name})).await).await["cost"], 0.0);
}

#[tokio::test]
async fn the_unregistered_share_is_of_the_calls_that_could_have_a_prompt() {
    let provider = Provider::start().await;
    let config = format!("providers.g = {{ preset = 'gemini', base_url = '{}' }}", provider.url);
    let gateway = Gateway::new(config).start().await;
    gateway.create("a", "One").await;
    gateway.say_all([PRODUCTION, PRODUCTION, "Unregistered"]).await;
    gateway
        .post("/v1beta/models/m:generateContent", json!({"contents": [{"parts": [{"text": "Hi"}]}]}))
        .await
        .expect(200);
    gateway.post("/v1/embeddings", json!({"model": "m", "input": "Hi"})).await.expect(200);
    gateway.say("@@@prompt:missing@@@").await.expect(404);
    let overview = page(&gateway, &sign_in(&gateway, ADMIN_KEY).await, "").await;
    assert!(overview.text().contains("<dt>Unregistered</dt><dd><b>50%</b>"), "{overview:?}");
}

#[tokio::test]
async fn undoing_a_guards_withdrawal_needs_a_second_step_in_the_console_and_warns_in_the_api() {
    let (gateway, provider) = pair_with_two_versions("retry.attempts = 1").await;
    provider.answer_where("Two", Answer::json(500, "{}"));
    gateway.split("a", 50, json!({"metric": "error_rate", "min_calls": 10})).await.expect(200);
    let event = eventually("the guard", async || {
        gateway.say(PRODUCTION).header("x-promptgate-user", &uuid::Uuid::new_v4().to_string()).await;
        Some(gateway.history("a").await[0].take()).filter(|event| event["action"] == "rolled_back")
    })
    .await;
    let (cookie, id) = (sign_in(&gateway, ADMIN_KEY).await, event["id"].as_str().unwrap());
    let undo = async |more: &str| {
        form(
            &gateway,
            &cookie,
            "prompts/a/release/rollback",
            &format!("event={id}&seen={id}&label=production{more}"),
        )
        .await
        .await
    };
    assert!(undo("").await.expect(409).text().contains("Restore it anyway"));
    assert_eq!(gateway.history("a").await[0], event);
    undo("&force=yes").await.expect(303);
    let reply = gateway
        .api("POST", &format!("/prompts/a/label-history/{id}/rollback"), Value::Null)
        .await
        .expect(200);
    assert!(reply.json()["warnings"].to_string().contains("The guard withdrew"));
}

#[tokio::test]
async fn changing_a_share_or_a_budget_keeps_the_other_settings() {
    let (gateway, _provider) = pair_with_two_versions("").await;
    let cookie = sign_in(&gateway, ADMIN_KEY).await;
    gateway.split("a", 60, json!({"metric": "error_rate", "min_calls": 300})).await.expect(200);
    let review = page(&gateway, &cookie, "prompts/a/release/review?label=production&version=2").await;
    assert!(
        [r#"name="weight" value="60""#, r#"name="min_calls" value="300""#]
            .iter()
            .all(|field| review.text().contains(field))
    );
    let fields = "label=production&version=2&expected_version=1&is_split=yes&weight=70&metric=error_rate&min_calls=300";
    form(&gateway, &cookie, "prompts/a/release/review", fields).await.await;
    assert_has(
        &gateway.get("/rollouts").await["data"],
        json!([{"split": [{"weight": 30}, {"weight": 70}], "guard": {"min_calls": 300}}]),
    );
    assert!(page(&gateway, &cookie, "audit").await.text().contains("v1 40% + v2 60% → v1 30% + v2 70%"));

    let key = json!({"name": "k", "role": "app", "limits": {"requests_per_minute": 5, "monthly_budget": 9}});
    let path = format!("/keys/{}", gateway.api("POST", "/keys", key).await.json()["id"].as_str().unwrap());
    assert!(page(&gateway, &cookie, &path[1..]).await.text().contains(r#"name="monthly_budget" value="9""#));
    form(&gateway, &cookie, &path[1..], "action=budgets&daily_budget=2&monthly_budget=").await.await;
    let limits = gateway.get(&path).await["limits"].take();
    assert!(
        limits["requests_per_minute"] == 5
            && limits["daily_budget"] == 2.0
            && limits["monthly_budget"].is_null()
    );
}

#[tokio::test]
async fn a_folder_counts_a_call_once() {
    let (gateway, _provider) = pair_with(PRICED_MODEL).await;
    gateway.create("f/tone", "Kindly").await;
    gateway.create("f/main", "@@@prompt:f/tone@@@").await;
    gateway.say_all(["@@@prompt:f/main@@@"]).await;
    let list = page(&gateway, &sign_in(&gateway, ADMIN_KEY).await, "prompts").await;
    assert!(list.text().contains("$0.029") && !list.text().contains("$0.058"), "{}", list.text());
}
