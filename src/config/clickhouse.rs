//! ClickHouse's URL. It may hold a password, so no message repeats it.

use std::fmt;

use anyhow::{Context, bail, ensure};
use percent_encoding::percent_decode_str;

use super::{BaseUrl, env_value};

#[derive(Clone)]
pub struct ClickHouseUrl {
    /// Has no path or query.
    pub server: BaseUrl,
    pub database: String,
    pub user: String,
    pub password: String,
    /// If set, the tables are replicated over this cluster.
    pub cluster: Option<String>,
}

impl ClickHouseUrl {
    pub fn is_http(url: &str) -> bool {
        url.starts_with("http://") || url.starts_with("https://")
    }

    pub fn parse(url: &str) -> anyhow::Result<Self> {
        const EXPECTED: &str =
            "the ClickHouse URL must be that of its HTTP interface, as in http://USER@HOST:8123/DATABASE";
        let url = url.trim();
        let (scheme, rest) = url.split_once("://").filter(|_| Self::is_http(url)).context(EXPECTED)?;
        let (login, address) = rest.rsplit_once('@').unwrap_or(("", rest));
        ensure!(
            !login.contains(['/', '?', '#']),
            "the ClickHouse URL is not valid; percent-encode any of / ? # in its password, or put that in CLICKHOUSE_PASSWORD"
        );
        let base = BaseUrl::try_from(format!("{scheme}://{address}")).ok().context(EXPECTED)?;
        let (mut database, mut cluster) = (base.path.trim_start_matches('/').to_owned(), None);
        for (name, value) in form_urlencoded::parse(base.query.as_deref().unwrap_or_default().as_bytes()) {
            match &*name {
                "cluster" => cluster = Some(value.into_owned()),
                "database" => database = value.into_owned(),
                _ => bail!("the ClickHouse URL has a parameter that is not cluster or database"),
            }
        }
        // These are names in statements, where parameters cannot stand.
        let is_plain =
            |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
        ensure!(
            is_plain(&database) && cluster.iter().all(|name| is_plain(name) && !name.is_empty()),
            "the names of ClickHouse's database and cluster may have only letters, digits, _ and -"
        );
        let decode = |text: &str| {
            Some(percent_decode_str(text).decode_utf8_lossy().into_owned()).filter(|text| !text.is_empty())
        };
        let (user, password) = login.split_once(':').unwrap_or((login, ""));
        Ok(Self {
            server: BaseUrl { path: String::new(), query: None, ..base },
            database: if database.is_empty() { "promptgate".to_owned() } else { database },
            user: decode(user).unwrap_or_else(|| "default".to_owned()),
            password: decode(password).or_else(|| env_value("CLICKHOUSE_PASSWORD")).unwrap_or_default(),
            cluster,
        })
    }
}

/// Identifies the database without the password.
impl fmt::Display for ClickHouseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.server, self.database)
    }
}
