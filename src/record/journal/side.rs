//! Files in the journal's format that wait beside it: the calls in progress, and those that the
//! database refused. Giving one a segment's name is all that it takes to have it stored.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use super::format::{self, Salt};
use crate::call::Call;
use crate::files;

/// Makes the file if need be. The calls go without their bodies.
pub fn append<'a>(path: &Path, salt: Salt, calls: impl IntoIterator<Item = &'a Call>) -> io::Result<File> {
    let mut file = files::private().append(true).create(true).open(path)?;
    let length = file.metadata()?.len();
    let mut bytes = if length == 0 { format::segment_header(salt) } else { Vec::new() };
    for call in calls {
        bytes.append(&mut format::encode_entry(salt, call, &[], &[])?);
    }
    file.write_all(&bytes).inspect_err(|_| _ = file.set_len(length))?;
    Ok(file)
}
