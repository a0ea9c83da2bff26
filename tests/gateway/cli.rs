//! The command line, against a running gateway.

use std::fs::File;

use crate::support::*;

#[tokio::test]
async fn a_prompt_goes_from_draft_to_rollback() {
    let (gateway, provider) = pair().await;
    let run = async |line: &str| gateway.run(line).await;
    let created = run("prompt create team/greet --text Greet_{{user}}. --set model=m --set temperature=0.2 -l production -t demo").await;
    assert_eq!(created.ok(), "Created 'team/greet' v1 (production, latest).\n");
    gateway.write("new.txt", "Greet {{user}} in French.\r\n");
    assert_eq!(
        run("prompt update team/greet -f new.txt --unset temperature -m French").await.ok(),
        "Created 'team/greet' v2 (latest).\n"
    );
    assert!(
        run("prompt update team/greet -f new.txt").await.ok().contains("already those of 'team/greet' v2")
    );
    let diff = "--- team/greet v1\n+++ team/greet v2\n@@ -1 +1 @@\n-Greet {{user}}.\n+Greet {{user}} in French.\n@@ config @@\n-temperature: 0.2\n";
    assert_eq!(run("prompt diff team/greet production latest").await.ok(), diff);
    assert_eq!(run("prompt render team/greet --var user=Ada").await.ok(), "Greet Ada in French.\n");
    assert_eq!(run("prompt show team/greet -l production --raw").await.ok(), "Greet {{user}}.");
    assert_eq!(run("prompt test team/greet -v 1 --var user=Ada -i Well?").await.ok(), "Hi\n");
    assert_eq!(column(&provider.last().json()["messages"], "content"), json!(["Greet Ada.", "Well?"]));
    let compared = run("prompt compare team/greet production 2 -m echo --var user=Bo").await.ok();
    assert!(
        compared.starts_with(
            "--- production\nsystem: Greet Bo.\n\n--- 2\nsystem: Greet Bo in French.\n\nVERSION"
        )
    );

    run("prompt create parent --text @@@prompt:team/greet|production@@@").await.ok();
    assert!(run("prompt dependents team/greet").await.ok().contains("\nparent  default  1"));
    let preview = run("prompt label team/greet production 2 --dry-run").await.ok();
    assert!(preview.contains(diff) && preview.contains("'parent' v1 (latest) would change:"), "{preview}");
    assert_eq!(
        run("prompt label team/greet production latest --expect 1 -r Go").await.ok(),
        "'team/greet' production: v1 -> v2\n"
    );
    assert_eq!(
        run("prompt rollback team/greet production").await.ok(),
        "'team/greet' production: v2 -> v1\n"
    );
    assert_eq!(
        column(&run("prompt history team/greet --json").await.json(), "action"),
        json!(["rolled_back", "moved", "created"])
    );

    assert!(run("prompt tag team/greet 2 tried").await.ok().ends_with(": tried\n"));
    run("prompt deactivate team/greet 2 --yes").await.ok();
    assert_eq!(run("prompt reactivate team/greet 2").await.ok(), "Created 'team/greet' v3 (latest).\n");
    run("prompt update team/greet -d Says_hello").await.ok();
    let list = run("prompt list hello").await.ok();
    assert!(list.starts_with("NAME        TYPE  LATEST  LABELS         TAGS  UPDATED\nteam/greet  text  3       production=v1  demo  20"), "{list}");
    let shown = run("prompt show team/greet").await.ok();
    assert!(
        shown.contains("(deactivated)")
            && shown.ends_with("Config: {\"model\":\"m\"}\n\nGreet {{user}} in French.\n"),
        "{shown}"
    );
    assert_eq!(run("--json prompt show team/greet").await.json(), gateway.get("/prompts/team/greet").await);
}

#[tokio::test]
async fn the_status_says_why_a_command_failed() {
    let (mut gateway, _provider) = pair().await;
    gateway.create("greet", "Hi {{user}}").await;
    gateway.create("parent", "@@@prompt:greet@@@").await;
    let viewer = gateway.key(json!({"name": "v", "role": "viewer"})).await;
    for (line, status, cause) in [
        ("prompt create bad|name --text A", 1, "cannot name a prompt"),
        ("prompt create new -f absent.txt", 1, "cannot read absent.txt"),
        ("prompt render greet --strict", 1, "no value: user"),
        ("prompt create new", 2, "--text"),
        ("prompt update greet", 2, "--text"),
        ("prompt delete parent", 2, "Add --yes"),
        ("prompt show gret", 3, "Did you mean 'greet'?"),
        ("prompt rollback greet staging", 3, "no such label"),
        ("keys revoke nobody --yes", 3, "No key has that name"),
        (&format!("PROMPTGATE_API_KEY={viewer} prompt label greet staging 1"), 4, "the role viewer"),
        ("PROMPTGATE_API_KEY=pg-wrong prompt list", 4, "does not know that key"),
        ("PROMPTGATE_API_KEY= keys list", 4, "it is empty"),
        ("prompt label greet production 1 --dry-run --expect 7 --json", 5, "is on version 1"),
        ("prompt update greet --text B -l staging --rename parent", 5, "exists already"),
        ("prompt label greet production --delete", 2, "Add --yes"),
        ("prompt create greet --text A", 5, "exists already"),
        ("prompt update greet --text B --base-version 7", 5, "latest is now 1"),
        ("prompt delete greet --yes", 5, "Add --force"),
    ] {
        assert!(gateway.run(line).await.fails(status, cause).out.is_empty() || line.contains("--dry-run"));
    }
    assert_eq!(gateway.get("/prompts/greet").await["version"], 1);
    let error: Value = serde_json::from_str(&gateway.run("prompt show nothing --json").await.err).unwrap();
    assert_eq!(error["error"]["code"], "prompt_not_found");
    assert_eq!(column(&gateway.run("prompt list --json").await.json(), "name"), json!(["greet", "parent"]));
    assert_eq!(gateway.run("prompt delete greet --yes --force").await.ok(), "Deleted 'greet'.\n");
    gateway.stop("KILL").await;
    gateway.run("prompt list").await.fails(6, "cannot reach the gateway");
}

#[tokio::test]
async fn keys_approvals_and_webhooks_are_managed() {
    let (gateway, receiver) = pair().await;
    let run = async |line: &str| gateway.run(line).await;
    let secret = run("keys create ed --role editor --project shop --prompts a*,b* --expires 90d").await.ok();
    let editor = format!("PROMPTGATE_URL=http://{}/v1 PROMPTGATE_API_KEY={}", gateway.address, secret.trim());
    let secret = run(&format!("webhooks create {} --project shop --events approval.approved", receiver.url))
        .await
        .ok();
    assert!(secret.starts_with("whsec_"));
    run(&format!("{editor} prompt create a --text One -l production")).await.ok();
    run(&format!("{editor} prompt update a --text Two -l production")).await.ok();
    run("prompt protect a production --project shop").await.ok();

    let waiting = run(&format!("{editor} prompt rollback a production -r Worse")).await.fails(7, "").out;
    let id = waiting.split_whitespace().last().unwrap();
    assert!(run("approvals list").await.ok().contains(id));
    let shown = run(&format!("approvals show {id}")).await.ok();
    assert!(shown.starts_with("'a' production, v2 -> v1") && shown.contains("-Two\n+One"), "{shown}");
    run(&format!("{editor} approvals approve {id}")).await.fails(4, "needs admin");
    assert_eq!(run(&format!("approvals approve {id}")).await.ok(), "'a' production, v2 -> v1: approved.\n");
    assert!(
        run("audit --action label.moved -n 1")
            .await
            .ok()
            .contains("label production, from 2, to 1, reason Worse")
    );
    let hook = run("webhooks list --json").await.json()[0]["id"].take();
    assert!(
        run(&format!("webhooks deliveries {}", hook.as_str().unwrap()))
            .await
            .ok()
            .contains("approval.approved")
    );

    run("keys update ed --clear prompts --clear expires --strict").await.ok();
    assert_has(
        &run("keys list --json").await.json(),
        json!([{"prompts": null, "expires_at": null, "strict": true}]),
    );
    run("keys rotate ed").await.fails(2, "--yes");
    assert!(run("keys rotate ed --grace 1h --yes").await.ok().starts_with("pg-"));
    run(&format!("{editor} prompt list")).await.ok();
    run("keys revoke ed -y").await.ok();
    run(&format!("{editor} prompt list")).await.fails(4, "revoked");
}

#[tokio::test]
async fn calls_are_listed_shown_and_followed_and_their_text_stays_text() {
    let (gateway, provider) = pair().await;
    gateway.create("greet", "Hi").await;
    provider.answer(Answer::json(500, "\x1b[2Jwiped"));
    let first = gateway.post(CHAT, json!({"model": "\x1b]0;title\x07\nx", "prompt_id": "greet"})).await;
    let first = gateway.record(&first).await["id"].as_str().unwrap().to_owned();
    let (list, shown) = (
        gateway.run("calls list --since 1h --prompt greet").await.ok(),
        gateway.run(&format!("calls show {first}")).await.ok(),
    );
    assert!(
        list.lines().count() == 2 && list.ends_with("greet v1\n") && shown.contains("wiped"),
        "{list}{shown}"
    );
    assert!(!list.contains(['\x1b', '\x07']) && !shown.contains(['\x1b', '\x07']));

    let mut tail = gateway
        .shell("calls tail --json --outcome error")
        .stdout(File::create(gateway.path("tail")).unwrap())
        .spawn()
        .unwrap();
    let printed = async |count| {
        eventually("the lines", async || {
            Some(gateway.read("tail")).filter(|text| text.matches('\n').count() >= count)
        })
        .await
    };
    printed(1).await;
    gateway.post(CHAT, json!({"model": "echo", "messages": []})).await.expect(200);
    let second = gateway.say("Again").await;
    let lines = printed(2).await;
    tail.kill().unwrap();
    tail.wait().unwrap();
    let calls: Value = lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()).collect();
    assert_eq!(column(&calls, "id"), json!([first, second.header("x-promptgate-call-id")]));
}

#[tokio::test]
async fn config_check_and_completions_need_no_gateway() {
    let gateway =
        Gateway::new("[providers.main]\nbase_url = 'http://127.0.0.1:9/v1'\napi_key_env = 'UNSET'\n");
    let checked = gateway.run("config check config.toml --json").await;
    assert!(checked.err.contains("UNSET"));
    assert_has(&checked.json(), json!({"providers": ["main"], "config": "config.toml"}));
    assert!(!gateway.path("data").exists());
    for (config, cause) in [
        ("\n[record]\nbodys = true", "line 3"),
        ("[models.fast]\ntargets = ['nobody/m']", "models.fast"),
        ("log_level = 'loud'", "not a log level"),
        ("upstream = 'http://127.0.0.1:0/v1'", "this gateway"),
    ] {
        gateway.write("bad.toml", config);
        gateway.run("config check --config bad.toml").await.fails(1, cause);
    }
    for shell in ["bash", "zsh", "fish"] {
        assert!(gateway.run(&format!("completions {shell}")).await.ok().contains("move-labels"));
    }
}

#[tokio::test]
async fn content_is_read_by_its_shape_and_shown_by_its_hash() {
    let (gateway, _provider) = pair().await;
    let app = gateway.key(json!({"name": "k", "role": "app"})).await;
    for (name, file, flag, content) in [
        ("a", r#"[{"role": "user", "content": "Hi"}]"#, "", json!([message("user", "Hi")])),
        ("b", "\u{feff}\u{feff}=== System ===\nHi\n", "", json!([message("system", "Hi")])),
        ("c", "=== RULES ===\nHi\n", "", json!("=== RULES ===\nHi")),
        ("d", "---\nHi\n", " --plain", json!("---\nHi")),
    ] {
        gateway.write("in.txt", file);
        let hash =
            gateway.run(&format!("prompt create {name} -f in.txt --json{flag}")).await.json()["content_hash"]
                .take();
        for key in [hash.as_str().unwrap(), &format!("{name} -l latest")] {
            let shown =
                gateway.run(&format!("PROMPTGATE_API_KEY={app} prompt show {key} --json")).await.json();
            assert_has(&shown, json!({"name": name, "content": content}));
        }
    }
    let compared = gateway.run("prompt compare c -m echo -m other --json").await.json();
    assert_eq!(column(&compared["results"], "model"), json!(["echo", "other"]));
    assert!(gateway.run("projects").await.ok().contains("\ndefault "));
}
