//! Lists the files in `migrations/`, for `src/store/db/migrations.rs` to embed. sqlx has a macro for this, but it
//! would compile sqlx, SQLite and the TLS library a second time.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;
use std::{env, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=migrations");
    let mut code = String::new();
    for database in ["sqlite", "postgres", "clickhouse"] {
        writeln!(code, "pub const {}: &[MigrationFile] = &[", database.to_uppercase())?;
        for entry in fs::read_dir(format!("migrations/{database}"))? {
            let file = entry?.file_name().to_string_lossy().into_owned();
            let Some(stem) = file.strip_suffix(".sql").filter(|stem| !stem.starts_with('.')) else {
                continue;
            };
            let misnamed =
                || format!("migrations/{database}/{file} must be named like 0009_what_it_does.sql");
            let (version, name) = stem.split_once('_').ok_or_else(misnamed)?;
            let version: i64 = version.parse().map_err(|_| misnamed())?;
            let path = format!("/migrations/{database}/{file}");
            let sql = format!("include_str!(concat!(env!(\"CARGO_MANIFEST_DIR\"), {path:?}))");
            writeln!(code, "MigrationFile {{ version: {version}, name: {name:?}, sql: {sql} }},")?;
        }
        code.push_str("];\n");
    }
    Ok(fs::write(PathBuf::from(env::var("OUT_DIR")?).join("migrations.rs"), code)?)
}
