//! `promptgate eval`, as CI uses it. tests/sdk reads its files with real parsers.

use crate::support::*;

const RUN: &str = "eval run a --dataset d --evaluator exact";

#[tokio::test]
async fn the_status_says_whether_the_version_is_shown_to_be_worse() {
    let (gateway, provider) = evaluating("retry.attempts = 1", 10).await;
    let run = async |more: &str| gateway.run(format!("{RUN} {more}").trim_end()).await;
    assert!(
        run("--dry-run").await.ok().contains("10 calls, and is likely to cost $")
            && provider.seen().is_empty()
    );
    assert!(
        run("--against production --min 1")
            .await
            .ok()
            .contains("there is no clear difference between v1 and v3")
    );
    assert!(run("--version 1 --against production").await.err.contains("nothing to compare"));
    let checks = run("--version 2 --json").await.json()["checks"].take();
    assert_has(&checks, json!([{"result": "passed", "message": "v2 has enough scores from exact (10)."}]));
    run("--version 1 --against 2 --min 0.5").await.ok();
    run("--version 2 --min 0.5").await.fails(8, "v2 scores 0 on exact, and --min is 0.5.");
    let worse = run("loud --version 2 --against production").await.fails(8, "v2 is worse than v1: -1 (");
    assert!(worse.err.contains("20 of 20 calls") && !worse.err.contains('\r'), "{worse:?}");
    for line in ["exact v2 0 0 to 0.278 10 0", "expected W0", "v2 w0", "loud 0: I read w0"] {
        assert!(
            worse.out.lines().any(|shown| Vec::from_iter(shown.split_whitespace()).join(" ") == line),
            "{line}\n{}",
            worse.out
        );
    }
    let ran = run("--version 2 --min 0.5 --json").await.fails(8, "version_is_worse");
    assert_has(
        &serde_json::from_str(&ran.out).unwrap(),
        json!({"status": "done", "checks": [{"result": "failed"}]}),
    );

    let capped = run("--max-cost 0.1").await.fails(1, "capped at 3 of 10 calls");
    let resume = capped.err.split("run: promptgate ").nth(1).unwrap().trim().replace("USD", "1");
    gateway.run(&format!("{resume} --min 1")).await.ok();
    provider.answer_with(|_| Answer::json(500, r#"{"error": {"message": "Down."}}"#));
    run("--min 0").await.fails(1, "10 of 10 outputs of v3 have no score from exact. The call failed: Down.");
    run("--junit d.xml --against gone").await.fails(3, "no label 'gone'");

    let id = gateway.run("eval list a --json").await.json()[0]["id"].take();
    assert!(gateway.run(&format!("eval show {}", id.as_str().unwrap())).await.ok().contains("error: Down."));
    gateway.run(&format!("eval delete {} --yes", id.as_str().unwrap())).await.ok();
}

#[tokio::test]
async fn a_file_that_cannot_be_written_is_found_before_anything_is_spent() {
    let (gateway, provider) = evaluating("", 1).await;
    gateway.write("taken", "");
    gateway.run(&format!("{RUN} --junit taken/result.xml")).await.fails(1, "cannot write taken/result.xml");
    assert!(provider.seen().is_empty());
}
