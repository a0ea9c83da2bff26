//! The commands that copy a whole installation.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use serde_json::{Map, json};

use super::output::Output;
use crate::config::{ClickHouseUrl, Config, DatabaseUrl, Location, env_value};
use crate::server;
use crate::store::{Store, copy_to_clickhouse, transfer};
use crate::util::files;
use crate::util::text::rounded_size;

#[derive(clap::Args)]
struct Source {
    #[command(flatten)]
    location: Location,
    /// The database to copy, as sqlite:PATH or, for a copy to ClickHouse, postgres://USER@HOST/DATABASE [default: promptgate.db in the data directory]
    #[arg(long, env = "PROMPTGATE_DATABASE_URL", value_name = "URL", hide_env_values = true)]
    database_url: Option<String>,
}

impl Source {
    fn config(self) -> anyhow::Result<Config> {
        let mut config = Config::locate(self.location)?;
        config.database_url = self.database_url.or(config.database_url);
        if let DatabaseUrl::Sqlite(path) = config.database()? {
            ensure!(
                path.exists(),
                "there is no database at {}; pass the --data-dir that `serve` uses",
                path.display()
            );
        }
        Ok(config)
    }

    /// `instead` is the advice for a database that is not SQLite.
    fn locate(self, instead: &str) -> anyhow::Result<(Config, PathBuf)> {
        let config = self.config()?;
        let DatabaseUrl::Sqlite(path) = config.database()? else {
            bail!("the database is PostgreSQL; {instead}")
        };
        Ok((config, path))
    }
}

#[derive(clap::Args)]
pub struct Backup {
    /// The file to write, which must not exist
    file: PathBuf,
    #[command(flatten)]
    source: Source,
}

impl Backup {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let ((config, database), file) = (self.source.locate("back it up with pg_dump")?, &self.file);
        ensure!(!file.exists(), "{} exists already; give a new file's name", file.display());
        // By way of another name, so that a file of the right name is always whole.
        let draft = file.with_added_extension(format!("{}.partial", std::process::id()));
        let write = || {
            files::private().write(true).create_new(true).open(&draft)?;
            tokio::runtime::Runtime::new()?
                .block_on(transfer::back_up(&database, &std::path::absolute(&draft)?))?;
            std::fs::File::open(&draft)?.sync_all()?;
            std::fs::rename(&draft, file)?;
            files::sync_dir(std::path::absolute(file)?.parent().unwrap_or(Path::new("/")))?;
            anyhow::Ok(file.metadata()?.len())
        };
        let written = write().inspect_err(|_| _ = std::fs::remove_file(&draft));
        let bytes = written
            .with_context(|| format!("cannot back {} up to {}", database.display(), file.display()))?;
        if config.clickhouse_url.is_some() || env_value("PROMPTGATE_CLICKHOUSE_URL").is_some() {
            out.note("The calls that are in ClickHouse are not in this file. Back them up with ClickHouse's BACKUP.");
        }
        out.show(&json!({"file": file.display().to_string(), "bytes": bytes}), || {
            format!("Wrote {} ({}).", file.display(), rounded_size(bytes))
        })
    }
}

#[derive(clap::Args)]
pub struct Migrate {
    /// An empty PostgreSQL database, or ClickHouse as http://USER@HOST:8123/DATABASE. The password may be in PGPASSWORD
    /// or CLICKHOUSE_PASSWORD
    #[arg(long, value_name = "URL")]
    to: String,
    #[command(flatten)]
    source: Source,
}

impl Migrate {
    pub fn run(self, out: Output) -> anyhow::Result<()> {
        let period = Duration::from_secs(if std::io::stderr().is_terminal() { 1 } else { 10 });
        let (mut counts, mut last_report) = (Map::new(), Instant::now());
        let report = |table: &str, done: i64, total: i64| {
            counts.insert(table.to_owned(), done.into());
            if done == total || last_report.elapsed() >= period {
                out.note(&format!("{table}: {done} of {total} rows"));
                last_report = Instant::now();
            }
        };
        let runtime = tokio::runtime::Runtime::new()?;
        let summary = match ClickHouseUrl::is_http(&self.to) {
            true => runtime.block_on(self.into_clickhouse(report)),
            false => runtime.block_on(self.into_postgres(report)),
        }?;
        out.show(&json!({"rows": counts}), || summary)
    }

    async fn into_postgres(self, report: impl FnMut(&str, i64, i64)) -> anyhow::Result<String> {
        let (config, database) =
            self.source.locate("give the SQLite one as --database-url, and PostgreSQL as --to")?;
        ensure!(
            self.to.starts_with("postgres"),
            "--to must start with postgres://, or with http:// or https:// for ClickHouse"
        );
        let target = DatabaseUrl::parse(&self.to).context("--to")?;
        let (from, to) = (Store::open(&config)?, Store::new(&target));
        let copying = async {
            // Without its URL, the journal's calls must wait for the next gateway to store them in ClickHouse.
            let drains = config.clickhouse()?.is_some() || !from.has_used_clickhouse().await?;
            let _lock = server::lock_and_drain_journal(&config, drains.then_some(&from)).await?;
            transfer::copy_all(&from, &to, report).await
        };
        let result = copying.await;
        tokio::join!(from.close(), to.close());
        result.context("nothing was moved")?;
        Ok(format!(
            "Everything is in {target}. Start the gateway with --database-url set to the URL that you gave to --to.\n\
             {} is as it was; keep it until you are sure.",
            database.display()
        ))
    }

    async fn into_clickhouse(self, report: impl FnMut(&str, i64, i64)) -> anyhow::Result<String> {
        let (target, mut config) = (ClickHouseUrl::parse(&self.to).context("--to")?, self.source.config()?);
        config.clickhouse_url = Some(self.to);
        let store = Store::open(&config)?;
        let result = copy_to_clickhouse(&store, report).await;
        store.close().await;
        result.context("the copy is not complete; run the same command again to go on with it")?;
        Ok(format!(
            "The calls, bodies, scores and totals are in {target}. Run every gateway with --clickhouse-url set to the URL that you gave to --to.\n\
             {} keeps its own copy until retention deletes it.",
            config.database()?
        ))
    }
}
