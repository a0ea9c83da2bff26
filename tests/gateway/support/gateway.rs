//! The real binary, on a port and a data directory of its own.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{
    CHAT, ClickHouse, Database, Message, Provider, Request, chat, eventually, is_clickhouse_run,
    is_postgres_run, new_postgres,
};

pub const ADMIN_KEY: &str = "pg-test-admin-key-0123456789";

pub struct Gateway {
    pub dir: TempDir,
    pub address: String,
    arguments: Vec<String>,
    pub(super) environment: Vec<(String, String)>,
    process: Option<Child>,
    /// Whether it gets a PostgreSQL database when it first starts.
    needs_postgres: bool,
    /// The same for ClickHouse, which goes with any database in a ClickHouse run.
    needs_clickhouse: bool,
    file_limit: Option<u32>,
}

impl Gateway {
    pub fn new(config: impl AsRef<[u8]>) -> Self {
        let dir = TempDir::new().unwrap();
        std::fs::write(dir.path().join("config.toml"), config).unwrap();
        let gateway = Self {
            dir,
            address: String::new(),
            arguments: Vec::new(),
            environment: Vec::new(),
            process: None,
            needs_postgres: is_postgres_run(),
            needs_clickhouse: is_clickhouse_run(),
            file_limit: None,
        };
        gateway
            .env("PROMPTGATE_ADMIN_KEY", ADMIN_KEY)
            .env("PROMPTGATE_LISTEN", "127.0.0.1:0")
            .env("PROMPTGATE_DATA_DIR", "data")
    }

    pub fn flag(mut self, name: &str, value: &str) -> Self {
        self.arguments.extend([name.to_owned(), value.to_owned()]);
        self
    }

    pub fn upstream(self, provider: &Provider) -> Self {
        self.flag("--upstream", &provider.url)
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn without_env(mut self, name: &str) -> Self {
        self.environment.retain(|(other, _)| other != name);
        self
    }

    /// For a test that is about SQLite, whatever the suite is being run on.
    pub fn on_sqlite(mut self) -> Self {
        (self.needs_postgres, self.needs_clickhouse) = (false, false);
        self
    }

    /// For a test that is about the database's own tables of calls.
    #[allow(dead_code, reason = "the replicas' tests use it")]
    pub fn without_clickhouse(mut self) -> Self {
        self.needs_clickhouse = false;
        self
    }

    pub fn on_database(mut self, url: &str) -> Self {
        self.needs_postgres = false;
        self.without_env("PROMPTGATE_DATABASE_URL").env("PROMPTGATE_DATABASE_URL", url)
    }

    pub fn on_clickhouse(mut self, url: &str) -> Self {
        self.needs_clickhouse = false;
        self.without_env("PROMPTGATE_CLICKHOUSE_URL").env("PROMPTGATE_CLICKHOUSE_URL", url)
    }

    /// Replicas get the same one, even if they reach their database by different addresses.
    pub fn own_clickhouse(&self) -> ClickHouse {
        let shared = self.variable("PROMPTGATE_DATABASE_URL").and_then(|url| url.rsplit_once("/test_"));
        ClickHouse::of(shared.map_or(self.dir.path().to_str().unwrap(), |(_, name)| &name[..32]))
    }

    pub fn clickhouse(&self) -> Option<ClickHouse> {
        self.variable("PROMPTGATE_CLICKHOUSE_URL").map(|_| self.own_clickhouse())
    }

    fn variable(&self, wanted: &str) -> Option<&str> {
        self.environment.iter().find(|(name, _)| name == wanted).map(|(_, value)| &**value)
    }

    pub fn with_file_limit(mut self, files: u32) -> Self {
        self.file_limit = Some(files);
        self
    }

    pub fn path(&self, relative: &str) -> PathBuf {
        self.dir.path().join(relative)
    }

    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = Command::new("/bin/sh");
        let limit = self.file_limit.map(|files| format!("ulimit -n {files};")).unwrap_or_default();
        command.args(["-c", &format!(r#"{limit} exec "$0" "$@""#), env!("CARGO_BIN_EXE_promptgate")]);
        command.args([subcommand, "--config", "config.toml"]).current_dir(self.dir.path());
        command.env_clear().env("HOME", self.dir.path()).envs(self.environment.clone());
        command
    }

    /// Also starts it again, on the same data.
    pub async fn start(mut self) -> Self {
        if self.needs_postgres {
            self = self.on_database(&new_postgres().await);
        }
        if self.needs_clickhouse {
            let url = self.own_clickhouse().url;
            self = self.on_clickhouse(&url);
        }
        self.launch();
        self.address = eventually("the gateway to start", async || {
            let log = self.log();
            assert!(self.process.as_mut().unwrap().try_wait().unwrap().is_none(), "it did not start:\n{log}");
            let (_, rest) =
                log.split_once("listening on http").or_else(|| log.split_once(r#""url":"http"#))?;
            Some(rest.split_once("://")?.1.split_once(['\n', '"'])?.0.to_owned())
        })
        .await;
        self
    }

    /// What it prints as it refuses to start.
    pub async fn refusal(&mut self) -> String {
        self.launch();
        assert!(!self.exit().await.success());
        self.log()
    }

    fn launch(&mut self) {
        let log = File::create(self.path("log")).unwrap();
        let mut command = self.command("serve");
        self.process =
            Some(command.args(&self.arguments).stdout(log.try_clone().unwrap()).stderr(log).spawn().unwrap());
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn signal(&self, name: &str) {
        let script = format!("kill -{name} {}", self.process_id());
        assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
    }

    pub fn process_id(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub async fn exit(&mut self) -> ExitStatus {
        eventually("the gateway to exit", async || self.process.as_mut().unwrap().try_wait().unwrap()).await
    }

    pub async fn stop(&mut self, signal: &str) -> ExitStatus {
        self.signal(signal);
        self.exit().await
    }

    pub async fn restart(mut self) -> Self {
        assert!(self.stop("TERM").await.success());
        self.start().await
    }

    pub async fn database(&self) -> Database {
        let sqlite = format!("sqlite://{}", self.path("data/promptgate.db").display());
        let database = Database::connect(self.variable("PROMPTGATE_DATABASE_URL").unwrap_or(&sqlite)).await;
        Database { clickhouse: self.clickhouse(), ..database }
    }

    /// Until the connection is closed, the gateway can write nothing to its database.
    pub async fn lock_database(&self) -> Database {
        let mut database = self.database().await;
        database
            .run_either("BEGIN IMMEDIATE", "BEGIN; LOCK calls, prompts, clickhouse_outbox IN EXCLUSIVE MODE")
            .await;
        database
    }

    /// Whether the log, or any file in the data directory, has `text`.
    pub fn has_stored(&self, text: &str) -> bool {
        fn has(path: &Path, text: &str) -> bool {
            match std::fs::read_dir(path) {
                Ok(entries) => entries.flatten().any(|entry| has(&entry.path(), text)),
                Err(_) => {
                    memchr::memmem::find(&std::fs::read(path).unwrap_or_default(), text.as_bytes()).is_some()
                }
            }
        }
        has(&self.path("data"), text) || self.log().contains(text)
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(&self.address, method, path)
    }

    pub fn post(&self, path: &str, body: Value) -> Request {
        self.request("POST", path).json(&body)
    }

    pub fn say(&self, system: &str) -> Request {
        self.post(CHAT, chat(system))
    }

    /// A null body is left out.
    pub fn api(&self, method: &str, path: &str, body: Value) -> Request {
        let request = self.request(method, &format!("/api/v1{path}")).bearer(ADMIN_KEY);
        if body.is_null() { request } else { request.json(&body) }
    }

    pub async fn get(&self, path: &str) -> Value {
        self.api("GET", path, Value::Null).await.expect(200).json()
    }

    /// Gives the secret of a new key.
    pub async fn key(&self, key: Value) -> String {
        self.api("POST", "/keys", key).await.expect(201).json()["key"].as_str().unwrap().to_owned()
    }

    pub async fn protect(&self, name: &str, label: &str) -> Value {
        self.api("PUT", &format!("/prompts/{name}/labels/{label}/protection"), Value::Null)
            .await
            .expect(200)
            .json()
    }

    /// Every item of a list whose `path` ends in a query.
    pub async fn all_pages(&self, path: &str) -> Value {
        let (mut items, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = self.get(&format!("{path}&cursor={cursor}")).await;
            items.extend(page["data"].as_array().unwrap().clone());
            let Some(next) = page["next_cursor"].as_str() else { return items.into() };
            cursor = next.to_owned();
        }
    }

    /// Version 1 gets the label `production`.
    pub async fn create(&self, name: &str, content: impl Into<Value>) -> Value {
        self.create_with(name, content, json!({})).await
    }

    pub async fn create_with(&self, name: &str, content: impl Into<Value>, config: Value) -> Value {
        let prompt =
            json!({"name": name, "content": content.into(), "config": config, "labels": ["production"]});
        self.api("POST", "/prompts", prompt).await.expect(201).json()
    }

    pub async fn add_version(&self, name: &str, content: impl Into<Value>) -> Value {
        self.api("POST", &format!("/prompts/{name}/versions"), json!({"content": content.into()}))
            .await
            .expect(201)
            .json()
    }

    pub fn set_label(&self, name: &str, label: &str, version: u32) -> Request {
        self.api("PUT", &format!("/prompts/{name}/labels/{label}"), json!({"version": version}))
    }

    /// Gives version 2 that percentage of `production`, and version 1 the rest.
    pub fn split(&self, name: &str, percent: u32, guard: Value) -> Request {
        let split = json!([{"version": 1, "weight": 100 - percent}, {"version": 2, "weight": percent}]);
        self.api(
            "PUT",
            &format!("/prompts/{name}/labels/production"),
            json!({"split": split, "guard": guard}),
        )
    }

    pub fn score(&self, reply: &Message, name: &str, value: impl Into<Value>) -> Request {
        let path = format!("/calls/{}/scores", reply.header("x-promptgate-call-id").unwrap());
        self.api("POST", &path, json!({"name": name, "value": value.into()}))
    }

    /// Newest first.
    pub async fn history(&self, name: &str) -> Value {
        self.get(&format!("/prompts/{name}/label-history")).await["data"].take()
    }

    /// What a system message with this text expands to.
    pub async fn expand(&self, provider: &Provider, system: &str) -> Value {
        self.say(system).await.expect(200);
        provider.last().json()["messages"][0]["content"].take()
    }

    pub async fn record(&self, reply: &Message) -> Value {
        let path = format!("/calls/{}", reply.header("x-promptgate-call-id").unwrap());
        eventually("the record", async || {
            Some(self.api("GET", &path, Value::Null).await).filter(|reply| reply.status == 200)
        })
        .await
        .json()
    }

    /// Returns when exactly that many calls are in the database.
    pub async fn await_calls(&self, count: u64) {
        let stored = eventually("the calls", async || {
            self.get("/usage").await["totals"]["call_count"].as_u64().filter(|stored| *stored >= count)
        });
        assert_eq!(stored.await, count);
    }

    /// Sends each as a system message, and returns when the last is stored.
    pub async fn say_all(&self, texts: impl IntoIterator<Item = impl AsRef<str>>) -> Value {
        let mut last = Message::default();
        for text in texts {
            last = self.say(text.as_ref()).await.expect(200);
        }
        self.record(&last).await
    }

    pub async fn discovered(&self) -> Value {
        self.all_pages("/prompts/discover?limit=1000").await
    }

    pub async fn register(&self, item: Value) -> Value {
        self.api("POST", "/prompts/discover/register-batch", json!({"items": [item]}))
            .await
            .expect(200)
            .json()
    }

    pub async fn metrics(&self) -> String {
        self.request("GET", "/metrics").await.expect(200).text().to_owned()
    }

    pub async fn await_metric(&self, series: &str, value: f64) {
        eventually(series, async || (self.metric(series).await == Some(value)).then_some(())).await;
    }

    /// `series` is written as it is scraped, with its labels in order of name.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        self.metrics().await.lines().find_map(|line| {
            line.strip_prefix("promptgate_")?.strip_prefix(series)?.strip_prefix(' ')?.parse().ok()
        })
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if let Some(process) = &mut self.process {
            let _ = process.kill();
            let _ = process.wait();
        }
        // Hundreds of tables would slow the server down.
        if let (Some(clickhouse), None) = (self.clickhouse(), self.variable("PROMPTGATE_DATABASE_URL")) {
            let _ = clickhouse.try_run("DROP");
        }
    }
}
