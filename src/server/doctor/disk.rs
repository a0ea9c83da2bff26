//! Checks the data directory, its disk and the journal's files.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Access, access, statvfs};

use super::finding::{Check, Finding};
use crate::config::{Config, WhenFull};
use crate::record::journal::check_format;
use crate::util::text::{counted, rounded_size};

const DISK: Check<'_> = Check("disk");
const JOURNAL: Check<'_> = Check("journal");
/// SQLite's log alone may grow to this.
const MIN_FREE_BYTES: u64 = 64 << 20;
/// A running gateway deletes a journal file within a minute or so of its last write.
const BACKLOG_AGE: Duration = Duration::from_secs(300);

pub fn check(config: &Config, data_dir: &Path, is_running: bool) -> Vec<Finding> {
    let data_dir = std::path::absolute(data_dir).unwrap_or_else(|_| data_dir.to_owned());
    let existing = data_dir.ancestors().find(|path| path.exists()).unwrap_or(&data_dir);
    if !existing.is_dir() {
        return vec![
            DISK.error(format!("{} is not a folder.", existing.display()), "Choose another --data-dir."),
        ];
    }
    if let Err(cause) = access(existing, Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK) {
        return vec![DISK.error(
            format!("Cannot write to {}: {cause}.", existing.display()),
            "Run doctor as the gateway's user, give that user the folder, or choose another --data-dir.",
        )];
    }
    let mut findings = vec![check_space(config, &data_dir, existing)];
    findings.extend(check_file_system(existing));
    findings.extend(check_permissions(&data_dir));
    findings.extend(check_journal(config, &data_dir.join("journal"), is_running));
    findings
}

fn check_space(config: &Config, data_dir: &Path, existing: &Path) -> Finding {
    let free = match statvfs(existing) {
        Ok(disk) => disk.f_bavail.saturating_mul(disk.f_frsize),
        Err(cause) => return DISK.skipped(format!("Cannot read the free space: {cause}.")),
    };
    let (message, cap) =
        (format!("{} has {} free", data_dir.display(), rounded_size(free)), config.journal.max_bytes);
    if free < MIN_FREE_BYTES {
        DISK.error(
            format!("{message}. When the disk is full, {}.", when_full(config)),
            "Free some space, or enlarge the disk.",
        )
    } else if free < cap {
        DISK.warning(
            format!("{message}. While the database is down, the journal may grow to {}.", rounded_size(cap)),
            "Free some space, or lower journal.max_bytes.",
        )
    } else {
        DISK.ok(format!("{message}."))
    }
}

#[cfg(target_os = "linux")]
fn check_file_system(path: &Path) -> Option<Finding> {
    // The numbers are from statfs(2).
    let problem = match rustix::fs::statfs(path).ok()?.f_type as u32 {
        0x0102_1994 => "in memory (tmpfs), so a reboot loses it",
        0x794c_7630 => "in a container's own layer (overlayfs), so it is lost with the container",
        0x6969 | 0xff53_4d42 | 0xfe53_4d42 => "on a network file system, where SQLite's locks are not safe",
        _ => return None,
    };
    Some(DISK.warning(
        format!("The data directory is {problem}."),
        "Put it on a local disk, or on a block volume.",
    ))
}

#[cfg(not(target_os = "linux"))]
fn check_file_system(_: &Path) -> Option<Finding> {
    None
}

fn check_permissions(data_dir: &Path) -> Option<Finding> {
    let others_may =
        |path: &Path, bits: u32| path.metadata().is_ok_and(|file| file.permissions().mode() & bits != 0);
    let is_open = |name: &&str| others_may(data_dir, 0o001) && others_may(&data_dir.join(name), 0o004);
    let name = ["admin.key", "promptgate.db"].into_iter().find(is_open)?;
    Some(DISK.warning(
        format!("Every user of this machine can read {name}."),
        format!("Run `chmod -R o-rwx` on {}.", data_dir.display()),
    ))
}

fn check_journal(config: &Config, dir: &Path, is_running: bool) -> Vec<Finding> {
    let files = match std::fs::read_dir(dir) {
        Ok(entries) => Vec::from_iter(entries.flatten().map(|file| file.path())),
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => Vec::new(),
        Err(cause) => {
            let message = format!("Cannot read {}: {cause}.", dir.display());
            return vec![JOURNAL.error(message, "It must be a folder, and the gateway's user must own it.")];
        }
    };
    let named = |extension: &str| -> Vec<&PathBuf> {
        files.iter().filter(|path| path.extension().is_some_and(|end| end == extension)).collect()
    };
    let (segments, mut findings) = (named("journal"), Vec::new());
    let details = Vec::from_iter(segments.iter().filter_map(|path| path.metadata().ok()));
    let bytes: u64 = details.iter().map(|file| file.len()).sum();
    let ages = details.iter().filter_map(|file| file.modified().ok()?.elapsed().ok());
    let waiting = format!("{} of calls wait for the database", rounded_size(bytes));
    if let Err(error) = segments.iter().try_for_each(|path| check_format(path)) {
        findings.push(JOURNAL.error(error, "Install the newer release."));
    } else if bytes >= config.journal.max_bytes {
        findings.push(JOURNAL.error(
            format!("The journal is full: {waiting}, and {}.", when_full(config)),
            "Bring the database back, or raise journal.max_bytes and restart.",
        ));
    } else if bytes > 0 && !is_running {
        findings.push(JOURNAL.warning(
            format!("{waiting}."),
            "Start the gateway on this data directory while the database is up. Do not delete the directory before that.",
        ));
    } else if ages.max().is_some_and(|age| age > BACKLOG_AGE) {
        findings.push(JOURNAL.warning(
            format!("{waiting}, some for over five minutes."),
            "Check the database, and the gateway's log. The calls are stored when the database takes them.",
        ));
    }
    for (extension, what, fix) in [
        (
            "rejected",
            "calls that the database refused",
            "The gateway's log has the cause. Correct it, stop the gateway, and rename each file to a free number, such as 000000000001.journal.",
        ),
        (
            "damaged",
            "entries that could not be read",
            "Check the disk. Delete the files when you no longer need them.",
        ),
    ] {
        let count = named(extension).len();
        if count > 0 {
            let files = counted(count, &format!(".{extension} file"));
            findings.push(JOURNAL.warning(format!("{} has {files}, with {what}.", dir.display()), fix));
        }
    }
    if findings.is_empty() {
        findings.push(JOURNAL.ok("The journal has no backlog."));
    }
    findings
}

fn when_full(config: &Config) -> &'static str {
    match config.journal.when_full {
        WhenFull::Drop => "new calls are not recorded",
        WhenFull::Refuse => "new calls are refused",
    }
}
