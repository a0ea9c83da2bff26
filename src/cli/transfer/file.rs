//! The export file: a header, a line of JSON for each prompt, and a count that shows it to be whole.

use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::admin::api::views::{Page, ProjectView};
use crate::cli::client::{ApiClient, UrlPath};
use crate::cli::output::plain;
use crate::cli::parsed::Parsed;
use crate::domain::prompt::Archive;
use crate::util::time::Time;
use crate::util::{encoding, files};

const FORMAT: &str = "promptgate-registry";
const VERSION: u64 = 1;

pub fn export(client: &ApiClient, path: Option<&Path>) -> anyhow::Result<()> {
    let projects = client.list(UrlPath::to(&["projects"]), None)?;
    let Some(path) = path.filter(|path| path.as_os_str() != "-") else {
        return write(client, &projects, std::io::stdout()).map(drop);
    };
    ensure!(!path.exists(), "{} exists. Name another file, or delete it first", path.display());
    let file = files::private()
        .write(true)
        .create_new(true)
        .open(path)
        .with_context(|| format!("cannot make {}", path.display()))?;
    let count = write(client, &projects, &file).and_then(|count| Ok(file.sync_all().map(|()| count)?));
    let count = count.inspect_err(|_| _ = std::fs::remove_file(path))?;
    client.out.show(&json!({"file": path.display().to_string(), "prompts": count}), || {
        format!("Wrote {count} prompts to {}.", path.display())
    })
}

fn write(client: &ApiClient, projects: &[Parsed<ProjectView>], out: impl Write) -> anyhow::Result<usize> {
    let (mut out, mut count) = (BufWriter::new(out), 0);
    writeln!(out, "{}", json!({"format": FORMAT, "version": VERSION, "exported_at": Time::now()}))?;
    for project in projects {
        let (client, mut cursor) = (client.in_project(&project.name)?, None);
        loop {
            let page = client
                .get::<Page<Value>>(
                    UrlPath::to(&["registry"]).with("limit", Some(50)).with("cursor", cursor),
                )?
                .view;
            page.data.iter().try_for_each(|archive| writeln!(out, "{archive}"))?;
            (count, cursor) = (count + page.data.len(), page.next_cursor);
            if cursor.is_none() {
                break;
            }
        }
    }
    writeln!(out, "{}", json!({"end": count}))?;
    Ok(out.flush().map(|()| count)?)
}

/// All of it is checked before any is imported.
pub fn read(path: &Path) -> anyhow::Result<Vec<Value>> {
    let text = || {
        if path.as_os_str() != "-" {
            return files::read_text(path);
        }
        files::read_stdin().and_then(|bytes| encoding::decode_text(&bytes))
    };
    text()
        .map_err(anyhow::Error::from)
        .and_then(|text| parse(&text))
        .with_context(|| format!("cannot import {}", path.display()))
}

fn parse(text: &str) -> anyhow::Result<Vec<Value>> {
    let mut values = serde_json::Deserializer::from_str(text).into_iter::<Value>();
    let header = values.next().and_then(Result::ok).filter(|header| header["format"] == FORMAT);
    let version = header.context("it is not a file that `promptgate export` wrote")?["version"].as_u64();
    let version = version.context("the `version` in its first line must be a whole number")?;
    ensure!(version <= VERSION, "a newer Promptgate wrote it; import it with that version");
    let mut archives = values.collect::<Result<Vec<_>, _>>().context("it is damaged or cut short")?;
    match archives.pop_if(|last| last["end"].is_number()) {
        None => bail!("it is cut short: its last line should be like {}", json!({"end": archives.len()})),
        Some(last) => ensure!(
            last["end"] == archives.len(),
            "it has {} prompts, but its last line says {}",
            archives.len(),
            last["end"]
        ),
    }
    for (archive, number) in archives.iter().zip(1..) {
        Archive::deserialize(archive)
            .with_context(|| format!("prompt {number}, '{}'", plain(&archive["name"])))?;
    }
    Ok(archives)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::util::testing::{awkward_text, seeded};

    proptest! {
        #![proptest_config(seeded(200))]

        #[test]
        fn a_file_that_is_cut_anywhere_is_refused(content in awkward_text(), cut: prop::sample::Index) {
            let archive = json!({"name": "a", "versions": [{"version": 1, "content": content}]});
            let text = format!("{}\n{archive}\n{}", json!({"format": FORMAT, "version": VERSION}), json!({"end": 1}));
            prop_assert_eq!(parse(&text).unwrap(), [archive]);
            prop_assert!(parse(&text[..text.floor_char_boundary(cut.index(text.len()))]).is_err());
        }
    }
}
