//! Finds the gateway and a key for it, and makes requests to its admin API.

use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::signal::unix::{Signal, SignalKind, signal};

use super::failure::Failure;
use super::http::Http;
use super::output::Output;
use super::parsed::Parsed;
use crate::admin::api::views::{Page, parse_field};
use crate::auth::admin_key;
use crate::config::{BaseUrl, Config, Location, env_value};
use crate::domain::prompt::Project;
use crate::net::client::Payload;
pub use crate::net::url_path::UrlPath;
use crate::server::RuntimeFile;

const KEY_ENV: &str = "PROMPTGATE_API_KEY";

const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

/// There is no flag for the key, since other users can read a process's arguments.
#[derive(clap::Args)]
#[command(next_help_heading = "Gateway (its key is PROMPTGATE_API_KEY, or else the data directory's)")]
pub struct ConnectionArgs {
    /// Its address [default: that of the gateway on the data directory]
    #[arg(long, env = "PROMPTGATE_URL", global = true, hide_env_values = true)]
    pub url: Option<String>,
    #[command(flatten)]
    pub project_flags: ProjectFlags,
}

#[derive(clap::Args)]
pub struct ProjectFlags {
    /// The project to work in [default: the key's own]
    #[arg(long, env = "PROMPTGATE_PROJECT", global = true, value_parser = Project::parse)]
    project: Option<Project>,
    #[command(flatten)]
    location: Location,
}

#[derive(clap::Args)]
pub struct Yes {
    /// Do not ask for confirmation
    #[arg(long, short)]
    pub yes: bool,
}

#[derive(Clone)]
pub struct ApiClient {
    pub out: Output,
    http: Rc<Http>,
    url: String,
    key: HeaderValue,
    project: Option<Project>,
}

impl ApiClient {
    pub fn open(connection: ConnectionArgs, out: Output) -> anyhow::Result<Self> {
        let ProjectFlags { project, location } = connection.project_flags;
        let config = Config::locate(location)?;
        let local = config.data_dir().ok().and_then(|dir| RuntimeFile::read(&dir)).map(|file| file.url);
        let local = local.unwrap_or_else(|| {
            let listen = env_value("PROMPTGATE_LISTEN").unwrap_or_else(|| config.listen().to_owned());
            listen.parse().map_or_else(|_| format!("http://{listen}"), RuntimeFile::url_of)
        });
        let base = BaseUrl::try_from(connection.url.unwrap_or_else(|| local.clone())).context("--url")?;
        // People paste the base URL that their OpenAI client has.
        let url = format!("{}{}", base.origin, base.path.trim_end_matches("/v1").trim_end_matches("/api"));
        let key = find_key(&config, url == local || is_loopback(&url))?;
        let mut key =
            HeaderValue::try_from(key).map_err(|_| anyhow!("the key has a character that no key has"))?;
        key.set_sensitive(true);
        let extra_ca = env_value("PROMPTGATE_EXTRA_CA_FILE").map(PathBuf::from).or(config.extra_ca_file);
        Ok(Self { out, http: Http::new(base.is_https(), extra_ca.as_deref())?.into(), url, key, project })
    }

    /// The project that `--project` chose, if any.
    pub fn project(&self) -> Option<&str> {
        self.project.as_deref()
    }

    pub fn in_project(&self, project: &str) -> anyhow::Result<Self> {
        Ok(Self { project: Some(Project::parse(project)?), ..self.clone() })
    }

    pub fn get<T: DeserializeOwned>(&self, route: UrlPath) -> anyhow::Result<Parsed<T>> {
        self.send(Method::GET, route, &())
    }

    /// Up to `limit` items, from as many pages as that takes.
    pub fn list<T: DeserializeOwned>(
        &self,
        route: UrlPath,
        limit: Option<usize>,
    ) -> anyhow::Result<Vec<Parsed<T>>> {
        Ok(self.parse::<Page<_>>(self.join_pages(route, limit)?)?.view.data)
    }

    /// For a reply that is a page with extra members. It has the items of every page.
    pub fn get_all_pages<T: DeserializeOwned>(&self, route: UrlPath) -> anyhow::Result<Parsed<T>> {
        self.parse(self.join_pages(route, None)?)
    }

    /// Pass `&()` for no body. Ask for an `Option` if the reply may have none.
    pub fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: UrlPath,
        body: &impl Serialize,
    ) -> anyhow::Result<Parsed<T>> {
        self.parse(self.exchange(REPLY_TIMEOUT, method, route, serde_json::to_value(body)?)?)
    }

    /// Like `send`, but ignores the reply.
    pub fn execute(&self, method: Method, route: UrlPath, body: &impl Serialize) -> anyhow::Result<()> {
        self.send::<IgnoredAny>(method, route, body).map(drop)
    }

    /// Has no timeout. It is for work that takes as long as it needs, such as running a model.
    pub fn post_slow<T: DeserializeOwned>(
        &self,
        route: UrlPath,
        body: &impl Serialize,
    ) -> anyhow::Result<Parsed<T>> {
        self.parse(self.exchange(Duration::MAX, Method::POST, route, serde_json::to_value(body)?)?)
    }

    /// From now on, Ctrl-C no longer ends the process.
    pub fn interrupts(&self) -> std::io::Result<Signal> {
        self.http.runtime.block_on(async { signal(SignalKind::interrupt()) })
    }

    pub fn is_interrupted_within(&self, interrupts: &mut Signal, time: Duration) -> bool {
        self.http.runtime.block_on(async { tokio::time::timeout(time, interrupts.recv()).await.is_ok() })
    }

    /// Copies a reply of any size.
    pub fn download(&self, route: UrlPath, mut out: impl std::io::Write) -> anyhow::Result<()> {
        let unreachable = |cause| self.unreachable(cause);
        let mut reply = self
            .http
            .open(self.request(Method::GET, route, Value::Null)?, REPLY_TIMEOUT)
            .map_err(unreachable)?;
        if !reply.status().is_success() {
            return self.read(self.http.read_body(reply, REPLY_TIMEOUT).map_err(unreachable)?).map(drop);
        }
        let broke_off =
            |cause| Failure::Unreachable(format!("the reply broke off, so this is not all of it: {cause}"));
        while let Some(piece) = self.http.next_piece(reply.body_mut(), REPLY_TIMEOUT).map_err(broke_off)? {
            out.write_all(&piece)?;
        }
        Ok(out.flush()?)
    }

    fn join_pages(&self, route: UrlPath, limit: Option<usize>) -> anyhow::Result<Value> {
        let (mut items, mut cursor, limit) = (Vec::new(), None, limit.unwrap_or(usize::MAX));
        loop {
            let wanted = (limit - items.len()).clamp(1, 1000);
            let Parsed { view: page, mut json } =
                self.get::<Page<Value>>(route.clone().with("limit", Some(wanted)).with("cursor", cursor))?;
            items.extend(page.data);
            cursor = page.next_cursor;
            if cursor.is_none() || items.len() >= limit {
                items.truncate(limit);
                if let (Some(members), Value::Object(joined)) =
                    (json.as_object_mut(), json!(Page { data: items, next_cursor: cursor }))
                {
                    members.extend(joined);
                }
                return Ok(json);
            }
        }
    }

    fn exchange(
        &self,
        timeout: Duration,
        method: Method,
        route: UrlPath,
        body: Value,
    ) -> anyhow::Result<Value> {
        let reply = self.http.exchange(self.request(method, route, body)?, timeout);
        self.read(reply.map_err(|cause| self.unreachable(cause))?)
    }

    fn parse<T: DeserializeOwned>(&self, json: Value) -> anyhow::Result<Parsed<T>> {
        serde_json::from_value(json).map_err(|cause| {
            anyhow!("cannot read the reply from {}: {cause}. Use the same version of promptgate as that gateway runs", self.url)
        })
    }

    fn request(&self, method: Method, route: UrlPath, body: Value) -> http::Result<Request<Payload>> {
        let mut request = Request::builder()
            .method(method)
            .uri(format!("{}/api/v1{route}", self.url))
            .header("x-promptgate-key", self.key.clone())
            .header(CONTENT_TYPE, "application/json");
        if let Some(project) = &self.project {
            request = request.header("x-promptgate-project", &**project);
        }
        let body = Vec::from_iter((!body.is_null()).then(|| body.to_string().into()));
        request.body(Payload::from_pieces(&body))
    }

    fn unreachable(&self, cause: String) -> Failure {
        Failure::Unreachable(format!(
            "cannot reach the gateway at {}: {cause}. Start it with `promptgate serve`, or set PROMPTGATE_URL.",
            self.url
        ))
    }

    /// Null if the reply has no body.
    fn read(&self, reply: Response<Bytes>) -> anyhow::Result<Value> {
        let status = reply.status();
        let mut json: Value = serde_json::from_slice(reply.body()).unwrap_or_default();
        if status == http::StatusCode::NO_CONTENT || status.is_success() && json.is_object() {
            return Ok(json);
        }
        let failure = match json.get_mut("error").map(Value::take).map(serde_json::from_value) {
            Some(Ok(error)) => Failure::Refused(status.as_u16(), error),
            _ => Failure::Unreachable(format!("{} answered {status}, and not as Promptgate does.", self.url)),
        };
        Err(failure.into())
    }
}

/// This machine's admin key is never sent to a gateway on another machine.
fn find_key(config: &Config, is_local: bool) -> anyhow::Result<String> {
    if let Some(key) = env_value(KEY_ENV) {
        return Ok(key);
    }
    let missing = |message: String| Failure::refused(401, "missing_api_key", message);
    // A script whose secret did not arrive must not get the admin's rights instead.
    if !is_local || std::env::var_os(KEY_ENV).is_some() {
        return Err(missing(format!("set {KEY_ENV} to a key of that gateway; it is empty or not set")).into());
    }
    let data_dir = config.data_dir()?;
    let advice = format!(
        "there is no admin key in {}. Start `promptgate serve`, or pass the --data-dir that it uses, or set {KEY_ENV}.",
        data_dir.display()
    );
    Ok(admin_key::find(&data_dir)?.ok_or_else(|| missing(advice))?.secret)
}

fn is_loopback(url: &str) -> bool {
    BaseUrl::try_from(url.to_owned()).is_ok_and(|url| url.is_loopback())
}

/// Converts a flag's value for the request field `name`. It fails as the gateway would for that value.
pub fn field<T: DeserializeOwned>(name: &str, value: impl Serialize) -> Result<T, Failure> {
    Ok(parse_field(name, value)?)
}
