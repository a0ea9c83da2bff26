//! A ClickHouse database for each test, on the server that `tests/with-clickhouse` starts.

use std::io::{Read, Write};

use base64::Engine;

use super::sha256;

/// Whether the suite is being run with ClickHouse.
pub fn is_clickhouse_run() -> bool {
    std::env::var("PROMPTGATE_TEST_DATABASE").is_ok_and(|name| name == "clickhouse")
}

#[derive(Clone)]
pub struct ClickHouse {
    pub url: String,
}

impl ClickHouse {
    /// The same `owner` gives the same database. The gateway creates it.
    pub fn of(owner: &str) -> Self {
        let server =
            std::env::var("PROMPTGATE_TEST_CLICKHOUSE").expect("run this under tests/with-clickhouse");
        Self { url: format!("{server}/test{}", &sha256(owner)[..16]) }
    }

    /// Gives the reply's lines. It blocks, so that a gateway can drop its database as it is dropped.
    pub fn try_run(&self, sql: &str) -> Result<Vec<String>, String> {
        let (login, rest) = self.url.trim_start_matches("http://").split_once('@').unwrap();
        let ((address, name), login) =
            (rest.split_once('/').unwrap(), base64::engine::general_purpose::STANDARD.encode(login));
        let (sql, database) = match sql {
            "DROP" => (format!("DROP DATABASE IF EXISTS {name}"), "default"),
            _ => (sql.to_owned(), name),
        };
        let (mut socket, mut reply) =
            (std::net::TcpStream::connect(address).map_err(|error| error.to_string())?, Vec::new());
        let head = format!(
            "POST /?database={database} HTTP/1.0\r\nAuthorization: Basic {login}\r\nContent-Length: {}",
            sql.len()
        );
        socket.write_all(format!("{head}\r\n\r\n{sql}").as_bytes()).unwrap();
        socket.read_to_end(&mut reply).unwrap();
        let reply = String::from_utf8_lossy(&reply);
        let body = reply.split_once("\r\n\r\n").filter(|(head, _)| head.contains(" 200 ")).ok_or(&*reply)?.1;
        Ok(body.lines().map(str::to_owned).collect())
    }

    #[track_caller]
    pub fn run(&self, sql: &str) -> Vec<String> {
        self.try_run(sql).unwrap()
    }

    /// Every revision of every row that is still in a table's files.
    pub fn has_stored(&self, text: &str) -> bool {
        let tables = self
            .run("SELECT name FROM system.tables WHERE database = currentDatabase() AND engine LIKE '%Tree'");
        tables
            .iter()
            .flat_map(|table| self.run(&format!("SELECT * FROM {table}")))
            .any(|row| row.contains(text))
            || self.run("SELECT hex(packed) FROM call_bodies").iter().any(|packed| {
                let bodies = zstd::decode_all(&hex::decode(packed).unwrap()[..]).unwrap_or_default();
                memchr::memmem::find(&bodies, text.as_bytes()).is_some()
            })
    }
}
