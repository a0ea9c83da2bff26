//! `prompt pull` and `prompt push`.

use std::collections::BTreeMap;
use std::path::Path;

use crate::support::*;

fn files_in(dir: &Path) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        match std::fs::read_to_string(entry.path()) {
            Ok(text) => files.extend([(name, text)]),
            Err(_) => files.extend(
                files_in(&entry.path()).into_iter().map(|(inner, text)| (format!("{name}/{inner}"), text)),
            ),
        }
    }
    files
}

async fn changes(gateway: &Gateway) -> Value {
    gateway.get("/audit?limit=1").await
}

#[tokio::test]
async fn a_file_is_front_matter_and_text() {
    let (gateway, _provider) = pair().await;
    let content = json!([message("system", "Be kind.\n\nAlways."), {"type": "placeholder", "name": "history"}, message("user", "{{q}}")]);
    let prompt = json!({"name": "support/greet", "content": content, "description": "Says hello", "labels": ["production"], "config": {"model": "m", "temperature": 0.2}});
    gateway.api("POST", "/prompts", prompt).await.expect(201);
    gateway.run("prompt pull git").await.ok();
    let expected = "---\nname: support/greet\ntype: chat\ndescription: Says hello\nlabels:\n- production\nconfig:\n  model: m\n  temperature: 0.2\n---\n\
        === system ===\nBe kind.\n\nAlways.\n\n=== placeholder history ===\n\n=== user ===\n{{q}}\n";
    assert_eq!(gateway.read("git/support/greet.prompt"), expected);

    gateway.write("git/by/hand.prompt", "No front matter.\n");
    gateway.write("git/norway.prompt", "---\nconfig:\n  country: no\n---\n=== user ===\nHei");
    gateway.write("git/README.md", "Not a prompt");
    assert!(gateway.run("prompt push git").await.ok().ends_with("2 changed, 1 unchanged.\n"));
    assert_eq!(gateway.get("/prompts/by/hand").await["content_hash"], sha256("No front matter."));
    assert_has(
        &gateway.get("/prompts/norway/resolve").await,
        json!({"content": [message("user", "Hei")], "config": {"country": "no"}}),
    );
    assert_eq!(gateway.run("prompt pull git").await.ok(), "0 written, 3 unchanged.\n");
}

#[tokio::test]
async fn awkward_names_and_content_make_the_round_trip_exactly() {
    let ((first, _one), (second, _two)) = (pair().await, pair().await);
    let config =
        json!({"z": {"b": 1.0, "a": null, "on": "off"}, "big": u64::MAX, "text": "007", "lines": "a\n b\n"});
    let long = "好".repeat(255);
    let names = [
        "../../escape",
        "/rooted",
        "a//b/",
        ".",
        ".git/config",
        "Case",
        "case",
        "con",
        "x",
        "x.prompt/y",
        &long,
        "z",
    ];
    let contents = [
        json!(""),
        json!("Ends in two\n\n"),
        json!("CRLF\r\nand\rCR"),
        json!("\u{feff}BOM, NUL\0"),
        json!("---\nname: no\n---\n"),
        json!("=== user ===\nNot a chat"),
        json!("  spaces \t"),
        json!([message("user", "=== user ===")]),
        json!([message("user", "a\n"), message("assistant", ""), {"content": "b", "role": "user"}]),
        json!([{"role": "user", "name": "ada", "content": [{"type": "image_url", "image_url": {"url": "{{u}}"}}]}]),
        json!("Long name"),
        json!("Leaf"),
    ];
    for (name, content) in names.iter().zip(contents) {
        first.create_with(name, content, config.clone()).await;
    }
    first.create("a-parent", "@@@prompt:z|production@@@").await;
    first.run("prompt pull deep/er/git").await.ok();
    let files = files_in(&first.path("deep"));
    assert!(
        files.len() == 13 && files.keys().all(|path| path.starts_with("er/git/") && !path.contains("/.")),
        "{:?}",
        files.keys()
    );
    assert_eq!(
        files.keys().map(|path| path.to_lowercase()).collect::<std::collections::HashSet<_>>().len(),
        13
    );

    let before = changes(&first).await;
    assert_eq!(first.run("prompt push deep/er/git").await.ok(), "0 changed, 13 unchanged.\n");
    assert_eq!(changes(&first).await, before);
    second.run(&format!("prompt push {}", first.path("deep/er/git").display())).await.ok();
    second.run("prompt pull deep/er/git").await.ok();
    assert_eq!(files_in(&second.path("deep")), files);
    let [mine, theirs] = [first.get("/prompts").await, second.get("/prompts").await]
        .map(|page| column(&page["data"], "content_hash"));
    assert_eq!(mine, theirs);
    assert_eq!(second.get("/prompts/z/resolve").await["config"].to_string(), config.to_string());
}

#[tokio::test]
async fn a_file_saved_on_windows_has_the_same_hash() {
    let (gateway, _provider) = pair().await;
    let clean = "---\ndescription: Café\n---\nLine 好🙂\n\nTwo\n";
    let crlf = clean.replace('\n', "\r\n");
    let utf16 = |unit: fn(u16) -> [u8; 2], text: &str| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
    let marked = format!("\u{feff}{crlf}");
    for (name, bytes) in [
        ("clean", clean.into()),
        ("crlf", crlf.clone().into_bytes()),
        ("bom", marked.clone().into_bytes()),
        ("le", utf16(u16::to_le_bytes, &marked)),
        ("be", utf16(u16::to_be_bytes, &marked)),
    ] {
        gateway.write(&format!("git/{name}.prompt"), bytes);
    }
    gateway.run("prompt push git").await.ok();
    let expected = json!({"content_hash": sha256("Line 好🙂\n\nTwo"), "description": "Café"});
    assert_has(&gateway.get("/prompts").await["data"], vec![expected; 5].into());

    gateway.write("git/legacy.prompt", b"Fine\nCaf\xe9");
    gateway.write("git/unmarked.prompt", utf16(u16::to_le_bytes, "Hello"));
    let refusal = gateway.run("prompt push git").await.fails(1, "git/legacy.prompt: line 2 is not UTF-8");
    assert!(refusal.err.contains("git/unmarked.prompt: it has NUL bytes, so it may be UTF-16"));
}

#[tokio::test]
async fn a_push_is_all_or_nothing() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "Old").await;
    gateway.create("chat", json!([message("user", "Hi")])).await;
    gateway.write("git/a.prompt", "New");
    gateway.write("git/b.prompt", "Fresh");
    let before = changes(&gateway).await;
    for (file, cause) in [
        ("@@@prompt:nowhere@@@", "has the reference"),
        ("@@@prompt:z@@@", "cycle"),
        ("=== user ===\nHi\n=== sytem ===\nHi", "the role 'sytem'"),
        ("# Title\n=== system ===\nHi", "line 2 looks like"),
        ("", "it is empty"),
        ("A\n<<<<<<< HEAD\nB\n=======\nC\n>>>>>>> main", "line 2 starts a merge conflict"),
        ("---\nlabels: production\n---\n", "a list, such as"),
        ("---\nname: chat\n---\nNow text", "type is fixed"),
        ("---\nname: a\n---\n", "is also the prompt 'a'"),
        ("---\ntags: []\nmodle: m\n---\n", "line 3"),
        ("---\ntype: chat\n---\nStray", "line 4 is in no message"),
        ("---\nname: z\nText", "no closing ---"),
        ("\n---\nname: z\n---\nText", "must start the first line"),
        ("---\nconfig: {model: 1}\n---\n", "must be a string"),
    ] {
        gateway.write("git/z.prompt", file);
        for flag in ["", " --dry-run"] {
            assert!(
                gateway
                    .run(&format!("prompt push git{flag}"))
                    .await
                    .fails(1, cause)
                    .err
                    .contains("git/z.prompt")
            );
        }
    }
    gateway.write("git/z.prompt", "@@@prompt:b@@@");
    assert!(gateway.run("prompt push git --dry-run").await.ok().ends_with("3 would change, 0 unchanged.\n"));
    assert_eq!(changes(&gateway).await, before);
    gateway.run("prompt push git -m From_git").await.ok();
    assert_has(
        &gateway.get("/prompts/a/versions/2").await,
        json!({"content": "New", "commit_message": "From git"}),
    );
}

#[tokio::test]
async fn a_push_releases_and_reverts_only_when_told_to() {
    let (gateway, provider) = pair().await;
    let live = async || gateway.expand(&provider, "@@@prompt:a|production@@@").await;
    gateway.create("a", "One").await;
    gateway.run("prompt pull git").await.ok();
    let original = gateway.read("git/a.prompt");
    gateway.write("git/a.prompt", original.replace("One", "Two"));
    assert!(
        gateway.run("prompt push git -l staging").await.err.contains("keeps production on another version")
    );
    assert_eq!(live().await, "One");
    gateway.run("prompt push git --move-labels").await.ok();
    assert_eq!(live().await, "Two");

    gateway.add_version("a", "Three, from someone else").await;
    gateway.run("prompt push git").await.fails(5, "would undo version 3 by admin");
    assert_eq!(gateway.run("prompt push git --revert --json").await.json()["results"][0]["version"], 4);
}

#[tokio::test]
async fn a_pull_keeps_peoples_layout_and_asks_before_it_loses_an_edit() {
    let (gateway, _provider) = pair().await;
    gateway.create("a", "One").await;
    gateway.write("git/moved/here.prompt", "---\nname: a\n---\nOne\n");
    gateway.write("git/a.prompt", "---\nname: unpushed\n---\nMine\n");
    gateway.add_version("a", "Two").await;
    assert_has(
        &gateway.run("prompt pull git --json").await.json(),
        json!({"written": ["git/moved/here.prompt"], "not_in_gateway": ["git/a.prompt"]}),
    );

    for edit in ["description: Mine", "labels: [staging]"] {
        gateway.write("git/moved/here.prompt", format!("---\nname: a\n{edit}\n---\nTwo\n"));
        gateway.run("prompt pull git").await.fails(2, "will be overwritten");
    }
    gateway.write("git/moved/here.prompt", "---\nname: a\n---\nMy edit\n");
    gateway
        .run("prompt pull git")
        .await
        .fails(2, "have been pushed will be overwritten in git/moved/here.prompt");
    assert!(gateway.read("git/moved/here.prompt").ends_with("My edit\n"));
    gateway.run("prompt pull git --yes").await.ok();
    assert!(
        gateway.read("git/moved/here.prompt").ends_with("Two\n")
            && gateway.read("git/a.prompt").ends_with("Mine\n")
    );
}
