//! Several gateways on one database.

use std::process::{Child, Command, Stdio};

use crate::relay::address_in;
use crate::support::*;
use crate::{on, serves};

async fn replicas() -> (Gateway, Gateway, Provider) {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let (first, second) = tokio::join!(on(&url, &provider).start(), on(&url, &provider).start());
    (first, second, provider)
}

#[tokio::test]
async fn replicas_that_start_together_migrate_once() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let gateways = futures_util::future::join_all((0..5).map(|_| on(&url, &provider).start())).await;
    let calls: Vec<_> =
        gateways.iter().map(|gateway| tokio::spawn(gateway.say("Hi").into_future())).collect();
    gateways[0].await_calls(calls.len() as u64).await;
    for log in gateways.iter().map(Gateway::log) {
        assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
    }

    let claim = "UPDATE jobs SET started_at = started_at + 600000";
    gateways[0].database().await.run(claim).await;
    let late = on(&url, &provider).start().await;
    late.say("Hi").await.expect(200);
    late.await_calls(6).await;
    assert!(!late.log().contains("deleted what had expired"), "another replica has the job");
    assert!(gateways.iter().any(|gateway| gateway.log().contains("deleted what had expired")));
}

#[tokio::test]
async fn a_budget_is_shared_and_a_rate_is_each_replicas_own() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let priced =
        || Gateway::new("prices.m = { input = 10000, output = 10000 }").upstream(&provider).on_database(&url);
    let first = priced().start().await;
    let slow = first.key(json!({"name": "slow", "role": "app", "limits": {"requests_per_minute": 1}})).await;
    let poor = first.key(json!({"name": "poor", "role": "app", "limits": {"daily_budget": 0.1}})).await;
    let second = priced().start().await;
    for gateway in [&first, &second] {
        gateway.say("Hi").bearer(&slow).await.expect(200);
        gateway.say("Hi").bearer(&slow).await.expect_error(429, "rate_limit_exceeded");
    }
    first.say("Hi").bearer(&poor).await.expect(200);
    let free_call = || second.post(CHAT, json!({"model": "echo"})).bearer(&poor);
    let refusal =
        eventually("the budget", async || Some(free_call().await).filter(|reply| reply.status != 200));
    refusal.await.expect_error(429, "insufficient_quota");
}

#[tokio::test]
async fn replicas_that_see_different_calls_find_the_same_templates() {
    let ((first, second, _provider), mut prose) = (replicas().await, Prose(1));
    let (preamble, bodies) = (prose.sentences(8), [(); 10].map(|()| prose.sentences(4)));
    let mut texts = |rounds: usize| {
        Vec::from_iter(
            (0..10 * rounds)
                .map(|number| format!("{preamble}\n{} Sign as {}.", bodies[number % 10], prose.word())),
        )
    };
    tokio::join!(first.say_all(texts(1)), second.say_all(texts(2)));
    let found = first.discovered().await;
    assert_eq!((column(&found, "call_count"), &found), (json!(vec![3; 10]), &second.discovered().await));

    first.run("prompt register-all").await.ok();
    let has_all =
        async || (second.get("/prompts").await["data"].as_array().unwrap().len() == 10).then_some(());
    eventually("the prompts", has_all).await;
    assert_eq!(second.say_all(texts(1)).await["prompt"]["link"], "template");
    assert_eq!(second.discovered().await, json!([]));
}

#[tokio::test]
async fn every_kind_of_change_reaches_the_other_replica() {
    let (first, second, _provider) = replicas().await;
    first.create("a", "One").await;
    serves(&second, "One").await;
    let many: Vec<_> = (0..300).map(|number| json!({"name": format!("p{number}"), "content": "P"})).collect();
    for (method, path, body) in [
        ("POST", "/prompts/a/versions", json!({"content": "Two"})),
        ("POST", "/prompts/a/versions", json!({"content": "Three", "labels": ["production", "old"]})),
        ("PUT", "/prompts/a/versions/1/tags/t", Value::Null),
        ("DELETE", "/prompts/a/versions/2", Value::Null),
        ("DELETE", "/prompts/a/labels/old", Value::Null),
        ("PUT", "/prompts/a/labels/production/protection", Value::Null),
        ("POST", "/prompt-batch", json!({"prompts": many})),
        ("PUT", "/prompts/p1", json!({"name": "renamed"})),
        ("DELETE", "/prompts/p2", Value::Null),
    ] {
        assert!(first.api(method, path, body).await.status < 300);
        let state = async |replica: &Gateway| {
            [replica.get("/prompts/a").await, replica.get("/prompts?limit=1000").await]
        };
        let expected = state(&first).await;
        eventually(path, async || (state(&second).await == expected).then_some(())).await;
    }
    let key = second.api("POST", "/keys", json!({"name": "k", "role": "app"})).await.json();
    let status = async |wanted| {
        eventually("the key", async || {
            (first.say("Hi").bearer(key["key"].as_str().unwrap()).await.status == wanted).then_some(())
        })
        .await;
    };
    status(200).await;
    second.api("DELETE", &format!("/keys/{}", key["id"].as_str().unwrap()), Value::Null).await.expect(204);
    status(401).await;
}

#[tokio::test]
async fn a_write_is_announced_and_replicas_listen() {
    let (url, provider) = (new_postgres().await, Provider::start().await);
    let gateway = on(&url, &provider).start().await;
    let mut listener = sqlx::postgres::PgListener::connect(&url).await.unwrap();
    listener.listen("promptgate").await.unwrap();
    gateway.create("a", "One").await;
    assert!(tokio::time::timeout(TIMEOUT, listener.recv()).await.is_ok());

    let mut database = gateway.database().await;
    let listening = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'promptgate' AND query LIKE 'LISTEN%'";
    let first = eventually("a listener", async || database.texts("pid", listening).await.pop()).await;
    database.run(&format!("SELECT pg_terminate_backend({first})")).await;
    eventually("another", async || database.texts("pid", listening).await.pop().filter(|pid| *pid != first))
        .await;
}

#[tokio::test]
async fn writes_on_two_replicas_are_checked_against_each_other() {
    let (first, second, _provider) = replicas().await;
    first.create("a", "One").await;
    let add = |gateway: &Gateway, number: usize| {
        tokio::spawn(
            gateway
                .api("POST", "/prompts/a/versions", json!({"content": format!("Text {number}")}))
                .into_future(),
        )
    };
    let mut numbers = Vec::new();
    for adding in (0..20).map(|number| add([&first, &second][number % 2], number)).collect::<Vec<_>>() {
        numbers.push(adding.await.unwrap().expect(201).json()["version"].as_u64().unwrap());
    }
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(2..=21));

    first.create("b", "B").await;
    let refer = |gateway: &Gateway, name: &str, to: &str| {
        gateway.api(
            "POST",
            &format!("/prompts/{name}/versions"),
            json!({"content": format!("@@@prompt:{to}@@@")}),
        )
    };
    let replies = tokio::join!(refer(&first, "a", "b"), refer(&second, "b", "a"));
    assert_eq!(replies.0.status + replies.1.status, 201 + 400, "the second would close a cycle");
}

#[tokio::test]
async fn an_intercept_is_set_on_one_replica_and_works_on_the_other() {
    let (first, second, _provider) = replicas().await;
    let text = |verb: &str, user: &str| format!("You {verb} {user}. {}", Prose(1).sentences(3));
    first.create("a", text("help", "{{user}}")).await;
    second.api("PUT", "/prompts/a/intercept", json!({"label": "production"})).await.expect(200);
    second.add_version("a", text("assist", "{{user}}")).await;
    second.set_label("a", "production", 2).await.expect(200);
    let request = json!({"model": "echo", "messages": [message("system", text("help", "Ada"))]});
    let sends = async |verb: &str| {
        first.post(CHAT, request.clone()).await.text().contains(&text(verb, "Ada")).then_some(())
    };
    eventually("the new text", async || sends("assist").await).await;
    second.api("DELETE", "/prompts/a/intercept", Value::Null).await.expect(204);
    eventually("the old text", async || sends("help").await).await;
}

#[tokio::test]
async fn a_webhook_gets_each_event_once_and_in_order() {
    let (first, second, receiver) = replicas().await;
    first
        .api("POST", "/webhooks", json!({"url": receiver.url, "events": ["version.created"]}))
        .await
        .expect(201);
    first.create("a", "1").await;
    for number in 2..=20 {
        [&first, &second][number % 2].add_version("a", number.to_string()).await;
    }
    let mut database = first.database().await;
    eventually("the deliveries", async || {
        (database.number("count(*)", "FROM deliveries WHERE status = 'delivered'").await == 20).then_some(())
    })
    .await;
    let versions: Vec<_> =
        receiver.seen().iter().map(|seen| seen.json()["data"]["details"]["version"].clone()).collect();
    assert_eq!(versions, Vec::from_iter((1..=20).map(Value::from)));
}

#[tokio::test]
async fn replicas_that_are_killed_in_turn_lose_no_call() {
    let (first, second, _provider) = replicas().await;
    first.create("a", "One").await;
    eventually("the prompt", async || {
        (second.api("GET", "/prompts/a", Value::Null).await.status == 200).then_some(())
    })
    .await;
    let (mut gateways, mut clients) = (vec![first, second], Vec::new());
    let mut load = |gateway: &Gateway| {
        clients.extend((0..4).map(|number| tokio::spawn(call_until_refused(gateway.address.clone(), number))))
    };
    gateways.iter().for_each(&mut load);
    for round in 0..6 {
        tokio::time::sleep(std::time::Duration::from_millis(70 + 31 * round)).await;
        let mut gateway = gateways.remove(0);
        gateway.stop("KILL").await;
        gateways.push(gateway.start().await);
        load(&gateways[1]);
    }
    for gateway in &mut gateways {
        assert!(gateway.stop("TERM").await.success());
    }
    let mut database = gateways[0].database().await;
    // ClickHouse keeps an ID as a number.
    let as_uuid = |id: String| id.parse().map_or(id, |number| uuid::Uuid::from_u128(number).to_string());
    let ids = database.texts("id", "FROM calls WHERE outcome = 'ok'").await;
    let stored = std::collections::HashSet::<String>::from_iter(ids.into_iter().map(as_uuid));
    for client in clients {
        assert!(client.await.unwrap().iter().all(|id| stored.contains(id)));
    }
    assert!(!stored.is_empty());
    database.assert_rollups_equal_rows().await;
}

struct Pooler(Child);

impl Drop for Pooler {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

#[tokio::test]
async fn a_transaction_pooler_passes_no_notices_and_everything_still_works() {
    let (url, provider, dir) =
        (new_postgres().await, Provider::start().await, tempfile::TempDir::new().unwrap());
    let pooler_address = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let (server, password) = (address_in(&url), url.split(['@', ':']).nth(2).unwrap());
    let settings = format!(
        "[databases]\n* = host={} user=promptgate password={password}\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {}\n\
         unix_socket_dir =\nauth_type = any\npool_mode = transaction\nserver_round_robin = 1\n",
        server.replace(':', " port="),
        pooler_address.port()
    );
    std::fs::write(dir.path().join("pooler.ini"), settings).unwrap();
    let mut command = Command::new("pgbouncer");
    command
        .env("PATH", "/usr/sbin:/usr/bin:/usr/local/bin")
        .arg(dir.path().join("pooler.ini"))
        .stderr(Stdio::null());
    command.args(rustix::process::geteuid().is_root().then_some(["-u", "nobody"]).into_iter().flatten());
    let _pooler = Pooler(command.spawn().expect("tests/setup installs pgbouncer"));
    eventually("the pooler", async || tokio::net::TcpStream::connect(pooler_address).await.ok()).await;

    let pooled = url.replace(server, &pooler_address.to_string());
    let (first, second) = tokio::join!(on(&pooled, &provider).start(), on(&pooled, &provider).start());
    first.create("a", "One").await;
    serves(&second, "One").await;
    second.add_version("a", "Two").await;
    first.set_label("a", "production", 2).await.expect(200);
    serves(&second, "Two").await;
    let reply = second.say("Hi").await;
    assert_eq!(first.record(&reply).await["outcome"], "ok");
    assert!(!first.log().contains("ERROR") && !second.log().contains("ERROR"));
}

#[tokio::test]
async fn replicas_split_alike_share_scores_and_withdraw_once() {
    let (first, second, provider) = replicas().await;
    first.create("a", "One").await;
    first.add_version("a", "Two").await;
    first.split("a", 50, json!({"metric": "score:good"})).await.expect(200);
    eventually("the split", async || second.get("/rollouts").await["data"].get(0).map(drop)).await;
    let mut replies = Vec::new();
    for user in 0..80 {
        let ask = |gateway: &Gateway| gateway.say(PRODUCTION).header("x-promptgate-user", &user.to_string());
        let (one, other) = tokio::join!(ask(&first), ask(&second));
        assert_eq!(one.header("x-promptgate-prompt-version"), other.header("x-promptgate-prompt-version"));
        replies.push(one);
    }
    for reply in &replies {
        second
            .score(reply, "good", reply.header("x-promptgate-prompt-version") == Some("1"))
            .await
            .expect(201);
    }
    for gateway in [&first, &second] {
        eventually("the guard", async || (gateway.get("/rollouts").await["data"] == json!([])).then_some(()))
            .await;
    }
    assert_eq!(column(&first.history("a").await, "action"), json!(["rolled_back", "moved", "created"]));

    let _stalled = provider.stall();
    let replay = first.api("POST", "/replays", json!({"prompt": "a", "last": 1})).await.expect(202).json();
    let cancel = format!("/replays/{}/cancel", replay["id"].as_str().unwrap());
    assert_eq!(second.api("POST", &cancel, Value::Null).await.expect(200).json()["status"], "cancelled");
}
