//! Flags, the environment, the config file and the logs.

use crate::support::*;

#[tokio::test]
async fn flags_beat_the_environment_which_beats_the_file() {
    let providers = [Provider::start().await, Provider::start().await, Provider::start().await];
    let from_file = || Gateway::new(format!("upstream = '{}'", providers[0].url));
    let from_env = || from_file().env("PROMPTGATE_UPSTREAM", &providers[1].url);
    for gateway in [from_file(), from_env(), from_env().upstream(&providers[2])] {
        gateway.start().await.say("Hi").await.expect(200);
    }
    assert_eq!(providers.map(|provider| provider.seen().len()), [1, 1, 1]);
}

#[tokio::test]
async fn with_no_config_the_providers_are_openai_and_those_with_keys() {
    let gateway = Gateway::new("")
        .without_env("PROMPTGATE_DATA_DIR")
        .env("GROQ_API_KEY", "gsk-1")
        .env("MISTRAL_API_KEY", "");
    let gateway = gateway.env("OPENAI_BASE_URL", "http://127.0.0.1:4400/v1").start().await;
    let log = eventually("the whole banner", async || {
        Some(gateway.log()).filter(|log| log.contains("/api/v1/calls"))
    })
    .await;
    assert!(log.contains("openai at https://api.openai.com/v1 (default, with each caller's key)"), "{log}");
    assert!(log.contains("groq at") && !log.contains("mistral") && !log.contains("anthropic"), "{log}");
    assert!(log.contains(&gateway.dir.path().display().to_string()), "the data directory is under HOME");
}

#[tokio::test]
async fn a_bad_setting_is_refused_with_its_line_and_cause() {
    for (config, cause) in [
        ("strict = true\n\n[record]\nbodys = false", "line 4: unknown key `bodys`; did you mean `bodies`?"),
        ("bodies = false", "it belongs under [record]"),
        ("[record]\nexpand = 'system'", "it belongs above the first [table]"),
        ("[prices.gpt-4.1]\ninput = 1", "needs quotes"),
        ("default_lable = 'x'", "line 1: unknown key `default_lable`; did you mean `default_label`?"),
        (
            "[providers.a]\napi_key = 'sk-secret-1'",
            "line 2: unknown key `api_key`; did you mean `api_key_env`?",
        ),
        (
            "[providers.a]\napi_key_env = 'sk-secret-1'",
            "line 2: expected the name of an environment variable",
        ),
        ("[providers]\na = 'sk-secret-1'", "line 2: expected a table"),
        ("[providers.a]\nbase_url = 'http://me:sk-secret-1@127.0.0.1/v1'", "line 2: a URL cannot hold"),
        ("[providers.a]\nbase_url = '127.0.0.1:8080'", "line 2: expected a URL"),
        ("[providers.a]\nkind = 'gemini'", "line 2: unknown variant `gemini`"),
        ("[providers.a]", "providers.a needs a base_url"),
        ("[providers.openai]\n[providers.groq]", "set default_provider to one of: groq, openai"),
        ("default_provider = 'main'", "default_provider is 'main'"),
        ("models.fast.targets = ['nobody/m']", "the target 'nobody/m'"),
        ("record.retention_days = '30'", "line 1: expected a whole number"),
        ("timeouts.idle_seconds = -1", "line 1: expected a number of seconds"),
        ("prices.m.input = -1", "line 1: expected US dollars"),
        ("default_label = 'v2'", "taken for a version number"),
        ("strict = ", "line 1"),
        ("extra_ca_file = 'config.toml'", "no BEGIN CERTIFICATE"),
        ("database_url = 'postgres://me:sk-secret-1@127.0.0.1:port/db'", "URL is not valid"),
        ("database_url = 'postgres://me:1/sk-secret-1@127.0.0.1/db'", "percent-encode"),
        ("database_url = 'postgres://127.0.0.1/db?pasword=sk-secret-1'", "not one of sslmode"),
        ("database_url = 'mysql://me:sk-secret-1@127.0.0.1/db'", "postgres://USER"),
        ("journal.when_full = 'block'", "`refuse`"),
        ("log_level = 'loud'", "not a log level"),
    ] {
        let printed = Gateway::new(config).refusal().await;
        assert!(printed.contains(cause) && !printed.contains("sk-secret-1"), "{config}: {printed}");
    }
}

#[tokio::test]
async fn a_file_saved_on_windows_means_the_same() {
    let text = "# café\r\n[record]\r\nbodies = false\r\n";
    let utf16 = |unit: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}").encode_utf16().flat_map(unit).collect::<Vec<u8>>()
    };
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        let gateway = Gateway::new(bytes).start().await;
        assert_eq!(
            gateway.record(&gateway.post(CHAT, json!({"model": "echo"})).await).await["bodies"],
            Value::Null
        );
    }
    assert!(
        Gateway::new(b"strict = true\n# caf\xe9")
            .refusal()
            .await
            .contains("config.toml: line 2 is not UTF-8")
    );
}

#[tokio::test]
async fn the_example_is_valid_as_it_stands_and_with_every_setting_turned_on() {
    let example = include_str!("../../config/promptgate.example.toml");
    let is_setting = |line: &&str| line.starts_with(|first: char| first == '[' || first.is_ascii_lowercase());
    let all_on: Vec<_> =
        example.lines().map(|line| line.strip_prefix('#').filter(is_setting).unwrap_or(line)).collect();
    assert!(all_on.contains(&"[timeouts]") && all_on.contains(&"idle_seconds = 900"));
    for config in [example.to_owned(), all_on.join("\n")] {
        let gateway = Gateway::new(config).env("SSO_CLIENT_SECRET", "secret");
        let certified = rcgen::generate_simple_self_signed([]).unwrap();
        for (file, text) in [
            ("ca.pem", certified.cert.pem()),
            ("cert.pem", certified.cert.pem()),
            ("key.pem", certified.signing_key.serialize_pem()),
            ("prices.json", "[]".to_owned()),
        ] {
            gateway.write(file, text);
        }
        assert!(gateway.start().await.log().contains("listening on"));
    }
}

#[tokio::test]
async fn the_database_can_be_put_elsewhere() {
    let gateway =
        Gateway::new("").on_sqlite().flag("--database-url", "sqlite://elsewhere.db?mode=rwc").start().await;
    assert!(gateway.path("elsewhere.db").exists() && !gateway.path("data/promptgate.db").exists());
}

#[tokio::test]
async fn a_second_gateway_is_told_what_the_first_one_holds() {
    let (first, _provider) = pair().await;
    assert!(Gateway::new("").flag("--listen", &first.address).refusal().await.contains("is in use"));
    assert!(
        Gateway::new("")
            .flag("--data-dir", first.path("data").to_str().unwrap())
            .refusal()
            .await
            .contains("another promptgate")
    );
    assert!(Gateway::new("").flag("--listen", "4400").refusal().await.contains("such as 127.0.0.1:4400"));
}

#[tokio::test]
async fn a_clients_text_cannot_forge_a_log_line_in_either_format() {
    for format in ["text", "json"] {
        let provider = Provider::start().await;
        let mut gateway = Gateway::new("log_level = 'debug'")
            .upstream(&provider)
            .flag("--log-format", format)
            .start()
            .await;
        gateway.post(CHAT, json!({"model": "m\nFORGED \u{1b}[31m"})).await.expect(200);
        gateway.stop("TERM").await;
        let log = gateway.log();
        assert!(
            log.lines().any(|line| line.contains("call ok") && line.contains("FORGED"))
                && !log.contains('\u{1b}'),
            "{log}"
        );
        assert_eq!(log.lines().all(|line| serde_json::from_str::<Value>(line).is_ok()), format == "json");
    }
}

#[tokio::test]
async fn calls_that_go_well_log_nothing() {
    let provider = Provider::start().await;
    let mut gateway = Gateway::new("log_format = 'json'").upstream(&provider).start().await;
    gateway.say("Hi").await.expect(200);
    gateway.post(CHAT, json!({"model": "echo", "stream": true})).await.expect(200);
    gateway.request("GET", "/v1/models").await.expect(200);
    gateway.await_calls(3).await;
    gateway.stop("KILL").await;
    assert_eq!(serde_json::from_str::<Value>(&gateway.log()).unwrap()["message"], "listening");
}

#[tokio::test]
async fn a_tilde_in_the_file_is_the_home_directory() {
    let gateway =
        Gateway::new("data_dir = '~/mine'").on_sqlite().without_env("PROMPTGATE_DATA_DIR").start().await;
    assert!(gateway.path("mine/promptgate.db").exists());
}

#[tokio::test]
async fn a_wrong_sso_table_or_public_url_is_refused_with_its_cause() {
    let sso = |issuer: &str, rest: &str| format!("[sso]\nissuer = '{issuer}'\nclient_id = 'c'\n{rest}");
    let with_rule = |rule: &str| sso("https://id.example", &format!("roles = [{{ {rule} }}]"));
    for (config, cause) in [
        (sso("http://id.example", ""), "must start with https"),
        (sso("https://id.example", ""), "at least one [[sso.roles]]"),
        (with_rule("role = 'viewer'"), "number 1: give either `group` or `email`"),
        (with_rule("group = 'g', role = 'app'"), "viewer, editor or admin"),
        (with_rule("group = 'g', role = 'admin', project = 'p'"), "cannot be limited to a project"),
        (
            with_rule("group = 'g', role = 'admin'") + "\nclient_secret_env = 'UNSET'",
            "UNSET, which is empty or not set",
        ),
        ("public_url = 'https://example.com/ui/'".to_owned(), "the gateway's own routes"),
        ("public_url = 'https://example.com/api'".to_owned(), "the gateway's own routes"),
        ("public_url = 'https://example.com/a;b'".to_owned(), "only letters, digits"),
        ("public_url = 'example.com/llm'".to_owned(), "starts with http"),
    ] {
        let refusal = Gateway::new(config).refusal().await;
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[tokio::test]
async fn requests_are_served_with_or_without_the_public_prefix() {
    let (gateway, provider) = pair_with("public_url = 'https://example.com/api/llm'").await;
    for prefix in ["", "/api/llm"] {
        gateway.post(&format!("{prefix}{CHAT}?a=1"), chat("Hi")).await.expect(200);
        assert!(provider.last().line.ends_with(" /v1/chat/completions?a=1"));
        gateway.request("GET", &format!("{prefix}/api/v1/prompts")).bearer(ADMIN_KEY).await.expect(200);
        assert!(gateway.request("GET", &format!("{prefix}/")).await.text().contains("Console: /api/llm/ui/"));
        let reply =
            gateway.request("POST", &format!("{prefix}/ui/sign-in")).body(format!("key={ADMIN_KEY}")).await;
        let cookie = reply.header("set-cookie").unwrap();
        assert!(
            reply.header("location") == Some("/api/llm/ui/")
                && cookie.contains("Path=/api/llm/ui;")
                && cookie.ends_with("Secure")
        );
    }
    assert_eq!(gateway.get("/openapi.json").await["servers"][0]["url"], "https://example.com/api/llm");
    gateway.request("GET", "/api/llmx/healthz").bearer(ADMIN_KEY).await.expect(404);
}
