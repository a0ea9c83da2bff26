//! `promptgate doctor`. Every provider here is a mock, so that no test contacts a real one.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const KEY: &str = "sk-the-providers-secret-0123456789";
const MODELS: &str = r#"{"object": "list", "data": [{"id": "m"}]}"#;

fn config_for(provider: &Provider, more: &str) -> String {
    format!("{more}\n[providers.main]\nbase_url = '{}'\napi_key_env = 'MAIN_KEY'", provider.url)
}

/// It lists its models only for `KEY`, and repeats any other key in its error, as OpenAI does.
async fn provider() -> Provider {
    let provider = Provider::start().await;
    provider.answer_with(|request| {
        match request.header("authorization").unwrap_or_default().trim_start_matches("Bearer ") {
            KEY if request.line.starts_with("GET") => Answer::json(200, MODELS),
            KEY => Answer::json(200, COMPLETION),
            other => {
                let message = format!("{} Incorrect API key provided: {other}", "No. ".repeat(19));
                Answer::json(401, json!({"error": {"message": message}}).to_string())
            }
        }
    });
    provider
}

async fn installation(config: &str) -> (Gateway, Provider) {
    let provider = provider().await;
    (Gateway::new(config_for(&provider, config)).env("MAIN_KEY", KEY), provider)
}

struct Report(Vec<Value>);

impl Report {
    /// Also checks the exit status, and that every fault has a fix.
    async fn of(gateway: &Gateway, flags: &[&str]) -> Self {
        let mut command = gateway.command("doctor");
        command.arg("--json").args(flags);
        let ran = Ran::of(command).await;
        assert!(!ran.out.contains("secret") && !ran.err.contains("secret"), "{ran:?}");
        let report: Value = serde_json::from_str(&ran.out).unwrap();
        let findings = report["findings"].as_array().unwrap().clone();
        let has_error = findings.iter().any(|finding| finding["status"] == "error");
        assert_eq!((ran.status, &report["ok"]), (i32::from(has_error), &json!(!has_error)), "{ran:?}");
        for finding in &findings {
            let is_fault = finding["status"] == "error" || finding["status"] == "warning";
            assert_eq!(finding["fix"].is_string(), is_fault, "{finding}");
        }
        Self(findings)
    }

    /// `text` is in the finding's message or its fix.
    #[track_caller]
    fn has(&self, check: &str, status: &str, text: &str) -> &Self {
        let fits = |finding: &Value| {
            let says = |member: &str| finding[member].as_str().is_some_and(|words| words.contains(text));
            finding["check"] == check && finding["status"] == status && (says("message") || says("fix"))
        };
        assert!(self.0.iter().any(fits), "no {status} of {check} with {text:?} in {:#}", json!(self.0));
        self
    }

    #[track_caller]
    fn is_clear(&self, check: &str) -> &Self {
        let statuses = Vec::from_iter(
            self.0.iter().filter(|finding| finding["check"] == check).map(|finding| &finding["status"]),
        );
        assert_eq!(statuses, ["ok"], "{check} in {:#}", json!(self.0));
        self
    }
}

#[tokio::test]
async fn before_the_first_start_it_creates_nothing_and_spends_nothing() {
    let (gateway, provider) = installation("").await;
    let report = Report::of(&gateway, &[]).await;
    report.has("database", "ok", "does not exist yet").has("provider main", "ok", "accepts the key");
    report.is_clear("config").is_clear("gateway").is_clear("clock").has("prices", "skipped", "no call");
    assert!(!gateway.path("data").exists());
    assert!(provider.seen().iter().all(|request| request.line == "GET /v1/models"));

    let text = Ran::of(gateway.command("doctor")).await.ok();
    assert!(text.contains("ok       provider main  ") && text.contains("found 0 errors"), "{text}");
}

#[tokio::test]
async fn it_checks_a_running_gateway_and_the_prices_of_its_models() {
    let (gateway, _provider) = installation("models.fast.targets = ['main/unused-so-far']").await;
    let gateway = gateway.start().await;
    for model in ["gpt-4o-mini", "my\"model", "my\"model", "echo"] {
        gateway.post(CHAT, merged(chat("Hi"), json!({"model": model}))).await.expect(200);
    }
    gateway.await_calls(4).await;
    let report = Report::of(&gateway, &[]).await;
    report.is_clear("gateway").is_clear("journal").is_clear("clock").has("database", "ok", "is up to date");
    report.has("prices", "warning", "its 2 calls").has(
        "prices",
        "warning",
        "main/unused-so-far has no price",
    );
    if gateway.clickhouse().is_some() {
        report.is_clear("clickhouse");
    }

    // Doing what it says clears the warnings.
    let fixes = report
        .0
        .iter()
        .filter(|finding| finding["check"] == "prices")
        .map(|finding| finding["fix"].as_str().unwrap());
    let tables = fixes.map(|fix| {
        format!("\n{}\ninput = 0\noutput = 0", &fix[fix.find('[').unwrap()..=fix.find(']').unwrap()])
    });
    gateway.write("config.toml", gateway.read("config.toml") + &String::from_iter(tables));
    Report::of(&gateway, &[]).await.has("prices", "ok", "3 models");

    let other = Provider::start().await;
    Report::of(&gateway, &["--upstream", &other.url]).await.has(
        "gateway",
        "warning",
        "runs without --upstream",
    );
    let flags = ["--data-dir", "elsewhere", "--listen", &gateway.address];
    Report::of(&gateway, &flags).await.has("gateway", "error", "is in use");

    // A killed gateway leaves its address behind, and something else may listen there.
    let (mut gateway, other_address) =
        (gateway, other.url.trim_start_matches("http://").trim_end_matches("/v1"));
    gateway.stop("KILL").await;
    gateway.write(
        "data/gateway.json",
        gateway.read("data/gateway.json").replace(&gateway.address, other_address),
    );
    Report::of(&gateway, &[]).await.has("gateway", "ok", "No gateway is running");
    if gateway.clickhouse().is_some() {
        let mistyped = ClickHouse::of("another").url;
        Report::of(&gateway, &["--clickhouse-url", &mistyped]).await.has(
            "clickhouse",
            "error",
            "has no tables",
        );
    }
}

#[tokio::test]
async fn it_tells_a_providers_faults_apart() {
    let (gateway, provider) = installation("").await;
    let gateway = gateway.env("MAIN_KEY", "sk-a-wrong-secret-that-is-cut-off-in-the-message");
    Report::of(&gateway, &[]).await.has("provider main", "error", "valid key in MAIN_KEY");
    let gateway = gateway.without_env("MAIN_KEY");
    Report::of(&gateway, &[]).await.has("provider main", "warning", "MAIN_KEY is not set");

    let gateway = gateway.env("MAIN_KEY", KEY);
    let error =
        |status, message: &str| Answer::json(status, json!({"error": {"message": message}}).to_string());
    for (answer, status, text) in [
        (Answer::json(200, MODELS), "ok", "the key is not tested"),
        (Answer::chunked("text/html", ["<html>"]), "error", "providers.main.base_url"),
        (Answer::chunked("text/html", ["<html>"]).status(403), "error", "a web page"),
        (error(302, ""), "error", "a redirect"),
        (error(400, "API key not valid. Please pass a valid API key."), "error", "valid key"),
        (error(403, "Missing scopes: api.model.read"), "warning", "--call main/MODEL"),
        (error(404, "Not found"), "warning", "ends in /v1"),
        (error(400, "Your credit balance is too low"), "error", "Add credit"),
        (error(429, "Slow down"), "warning", "Try again later"),
        (error(503, "Loading model"), "error", "Loading model"),
    ] {
        provider.answer_with(move |_| answer.clone());
        Report::of(&gateway, &[]).await.has("provider main", status, text);
    }

    let (acceptor, _) = tls_acceptor("127.0.0.1", "http/1.1");
    gateway.write("config.toml", config_for(&Provider::listen(Some(acceptor)).await, ""));
    Report::of(&gateway, &[]).await.has("provider main", "error", "extra_ca_file");

    let silent = Provider::start().await;
    silent.hang_up_on_next(1);
    gateway.write("config.toml", config_for(&silent, ""));
    Report::of(&gateway, &[])
        .await
        .has("provider main", "error", "gave no reply")
        .has("clock", "skipped", "");
}

#[tokio::test]
async fn it_calls_each_target_in_its_own_dialect_only_when_asked() {
    let (main, claude) = (provider().await, Provider::start().await);
    let config = format!(
        "default_provider = 'main'\nmodels.fast.targets = ['main/gpt-5-mini', 'claude/claude-haiku-4-5']
        providers.claude = {{ kind = 'anthropic', base_url = '{}', api_key_env = 'MAIN_KEY' }}",
        claude.url
    );
    let gateway = Gateway::new(config_for(&main, &config)).env("MAIN_KEY", KEY);
    let report = Report::of(&gateway, &["--call", "fast"]).await;
    report.has("call", "ok", "main/gpt-5-mini answered").has(
        "call",
        "ok",
        "claude/claude-haiku-4-5 answered",
    );
    assert_has(&main.last().json(), json!({"model": "gpt-5-mini", "max_completion_tokens": 16}));
    assert_eq!((&*claude.last().line, claude.last().header("x-api-key")), ("POST /v1/messages", Some(KEY)));

    main.answer_with(|_| Answer::json(404, r#"{"error": {"message": "No such model"}}"#));
    Report::of(&gateway, &["--call", "typo"]).await.has(
        "call",
        "error",
        "main/typo answered 404: 'No such model'",
    );
}

#[tokio::test]
async fn it_compares_the_clock_with_each_servers() {
    let (gateway, _provider) = installation("").await;
    let gateway = gateway.with_faults().start().await;
    gateway.start_fault("clock-offset", "120");
    let report = Report::of(&gateway, &[]).await;
    report.has("clock", "warning", "seconds ahead of the provider main");
    if is_postgres_run() {
        report.has("clock", "warning", "seconds ahead of PostgreSQL");
    }
    if gateway.clickhouse().is_some() {
        report.has("clock", "warning", "seconds ahead of ClickHouse");
    }
    gateway.start_fault("clock-offset", "-3600");
    Report::of(&gateway, &[]).await.has("clock", "error", "seconds behind the provider main");
}

#[tokio::test]
async fn it_names_a_wrong_or_risky_setting() {
    let (gateway, _provider) = installation("record.bodys = false").await;
    Report::of(&gateway, &[]).await.has("config", "error", "did you mean `bodies`?");

    let (gateway, _provider) = installation("allow_anonymous = true").await;
    let report = Report::of(&gateway.env("PROMPTGATE_ADMIN_KEY", "short"), &["--listen", "0.0.0.0:0"]).await;
    report.has("config", "warning", "allow_anonymous").has("config", "warning", "short enough to guess");

    let (gateway, collector) = installation("").await;
    let report = Report::of(
        &gateway.env("OTEL_EXPORTER_OTLP_HEADERS", "no pairs"),
        &["--otlp-endpoint", &collector.url],
    )
    .await;
    report.has("config", "error", "OTEL_EXPORTER_OTLP_HEADERS");

    let issuer = Provider::start().await;
    let sso = format!(
        "sso = {{ issuer = '{}', client_id = 'a', roles = [{{ group = 'a', role = 'admin' }}] }}",
        issuer.url
    );
    let (gateway, _provider) = installation(&sso).await;
    Report::of(&gateway, &[]).await.has("sso", "error", "sso.issuer");
}

#[tokio::test]
async fn it_checks_the_disk_and_the_journals_files() {
    let (gateway, _provider) = installation("journal.max_bytes = 4_000_000_000_000_000").await;
    gateway.write("data/journal/000000000001.journal", include_bytes!("fixtures/format-2.journal"));
    gateway.write("data/journal/0000abcd.rejected", "");
    gateway.write("data/admin.key", ADMIN_KEY);
    for (path, mode) in [("data", 0o755), ("data/admin.key", 0o644)] {
        std::fs::set_permissions(gateway.path(path), PermissionsExt::from_mode(mode)).unwrap();
    }
    let report = Report::of(&gateway, &[]).await;
    report.has("disk", "warning", "lower journal.max_bytes").has("disk", "warning", "can read admin.key");
    report.has("journal", "warning", "Start the gateway").has("journal", "warning", "1 .rejected file");

    gateway.write("config.toml", gateway.read("config.toml").replace("4_000_000_000_000_000", "100"));
    Report::of(&gateway, &[]).await.has("journal", "error", "new calls are not recorded");
    gateway.write("data/journal/000000000002.journal", b"PGJOURNL\x63\0\0\0\0\0\0\0");
    Report::of(&gateway, &[]).await.has("journal", "error", "journal format 99");
    Report::of(&gateway, &["--data-dir", "config.toml/data"]).await.has("disk", "error", "is not a folder");
}

#[tokio::test]
async fn it_checks_the_schema_and_migrates_nothing() {
    let (gateway, _provider) = installation("").await;
    let mut gateway = gateway.start().await;
    gateway.stop("TERM").await;
    let table = if is_postgres_run() { "schema_migrations" } else { "_sqlx_migrations" };
    let mut database = gateway.database().await;
    database
        .run(&format!("UPDATE {table} SET version = 9999 WHERE version = (SELECT max(version) FROM {table})"))
        .await;
    Report::of(&gateway, &[]).await.has("database", "error", "a newer Promptgate");
    database.run(&format!("DELETE FROM {table} WHERE version = 9999")).await;
    for _ in 0..2 {
        Report::of(&gateway, &[]).await.has("database", "warning", "applies 1 migration to");
    }
    database
        .run(&format!("UPDATE {table} SET checksum = (SELECT checksum FROM {table} WHERE version = 1)"))
        .await;
    Report::of(&gateway, &[]).await.has("database", "error", "a newer Promptgate");
}

#[tokio::test]
async fn it_finds_a_damaged_or_misplaced_sqlite_file() {
    let (gateway, _provider) = installation("").await;
    let mut gateway = gateway.on_sqlite().start().await;
    gateway.stop("TERM").await;
    let mut file = std::fs::read(gateway.path("data/promptgate.db")).unwrap();
    let mut database = gateway.database().await;
    let page = database.number("rootpage", "FROM sqlite_master WHERE name = 'prompts'").await as usize;
    database.close().await;
    file[(page - 1) * 4096..][..4096].fill(7);
    for contents in [file, vec![7; 8192]] {
        gateway.write("data/promptgate.db", contents);
        Report::of(&gateway, &[]).await.has("database", "error", "restore a backup");
    }
    Report::of(&gateway, &["--database-url", "sqlite:absent/a.db"]).await.has(
        "database",
        "error",
        "Cannot write",
    );
}

#[tokio::test]
async fn it_explains_a_database_server_that_cannot_be_used() {
    let (gateway, provider) = installation("").await;
    // The mock is neither PostgreSQL nor ClickHouse.
    let address = provider.url.trim_start_matches("http://").trim_end_matches("/v1");
    let [postgres, clickhouse] =
        ["postgres", "http"].map(|scheme| format!("{scheme}://me:secret@{address}/db"));
    provider.answer_with(|_| Answer::json(404, "{}"));
    let report = Report::of(&gateway, &["--database-url", &postgres, "--clickhouse-url", &clickhouse]).await;
    report.has("database", "error", "PostgreSQL is running").has("clickhouse", "error", "8123");

    if is_clickhouse_run() {
        let url = gateway.own_clickhouse().url;
        Report::of(&gateway, &["--clickhouse-url", &url]).await.has(
            "clickhouse",
            "ok",
            "The first start creates them",
        );
    }
    if is_postgres_run() {
        let url = new_postgres().await;
        Report::of(&gateway, &["--database-url", &url]).await.has(
            "database",
            "ok",
            "The first start creates them",
        );
        Report::of(&gateway, &["--database-url", &format!("{url}x")])
            .await
            .has("database", "error", "createdb");
        let name = url.rsplit('/').next().unwrap();
        Database::connect(&url)
            .await
            .run(&format!("ALTER DATABASE {name} SET default_transaction_read_only = on"))
            .await;
        Report::of(&gateway, &["--database-url", &url]).await.has("database", "error", "is read-only");
    }
}
