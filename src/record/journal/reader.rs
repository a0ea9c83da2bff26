//! Reads the journal in order, and deletes segments once they are stored. Every function here blocks.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;

use super::Journal;
use super::format::{self, MAX_ENTRY_BYTES, SEGMENT_HEADER_BYTES, Salt, Scan};
use super::segment::{Position, read_header, segment_numbers, segment_path};
use crate::domain::call::CallRecord;

/// A batch is read from this much of a file for each record that it may have, unless its first entry is larger.
const WINDOW_BYTES_PER_RECORD: usize = 1024;

pub struct JournalReader(pub Arc<Journal>);

pub struct Batch {
    pub records: Vec<CallRecord>,
    /// Identifies the run that wrote the records.
    pub salt: u32,
    /// These describe the batch as it was read, even if `records` is changed.
    count: usize,
    text_ids: Vec<uuid::Uuid>,
    damaged: u64,
    start: Position,
    next: Position,
}

impl JournalReader {
    pub fn is_behind(&self, end: Position) -> bool {
        *self.0.stored.borrow() < end
    }

    /// Counts the entries that are not stored yet, and corrects the pending count.
    pub fn count_backlog(&self) -> io::Result<usize> {
        let head = self.0.head();
        let (end, counted) = (head.end, self.0.metrics.journal_pending.get());
        drop(head);
        let (mut position, mut count) = (*self.0.stored.borrow(), 0);
        while position < end {
            let (scan, next) = self.scan(position, end)?;
            (position, count) = (next, count + scan.payloads.len());
        }
        let pending = &self.0.metrics.journal_pending;
        pending.add(count as i64 - counted);
        Ok(count)
    }

    /// The first records that are not stored yet. It returns the same ones until they are released.
    pub fn read(&self) -> io::Result<Batch> {
        let start = *self.0.stored.borrow();
        let (scan, next) = self.scan(start, self.0.end())?;
        let found = scan.payloads.len();
        let mut records = Vec::with_capacity(found);
        records.extend(scan.payloads.into_iter().filter_map(format::decode_payload));
        self.0.memory_texts.attach(&mut records);
        let text_ids = records
            .iter()
            .filter(|record| record.call.unlinked.is_some())
            .map(|record| record.call.id)
            .collect();
        Ok(Batch {
            text_ids,
            salt: scan.salt,
            count: records.len(),
            damaged: scan.damaged + (found - records.len()) as u64,
            records,
            start,
            next,
        })
    }

    /// Releases a batch that the database has committed.
    pub fn release(&self, batch: &Batch) {
        let journal = &self.0;
        let path = segment_path(&journal.dir, batch.start.segment);
        if batch.damaged > 0 {
            journal.metrics.records_dropped.inc_by(batch.damaged);
            tracing::error!(entries = batch.damaged, file = %path.display(), "skipped damaged journal entries");
        }
        journal.memory_texts.forget(batch.text_ids.iter().copied());
        let is_segment_done = batch.next.segment > batch.start.segment;
        let reached =
            if is_segment_done { path.metadata().map_or(0, |file| file.len()) } else { batch.next.offset };
        if is_segment_done && let Err(cause) = crate::util::files::remove_if_exists(&path) {
            tracing::warn!(%cause, file = %path.display(), "cannot delete a stored journal segment");
        }
        let head = journal.head();
        let done = [
            (&journal.metrics.journal_pending, batch.count as u64),
            (&journal.metrics.journal_pending_bytes, reached.saturating_sub(batch.start.offset)),
        ];
        for (pending, done) in done {
            pending.set(if batch.next == head.end { 0 } else { (pending.get() - done as i64).max(0) });
        }
        journal.stored.send_replace(batch.next);
    }

    /// The entries from `start` on, and the position after them.
    fn scan(&self, start: Position, end: Position) -> io::Result<(Scan, Position)> {
        let is_sealed = start.segment < end.segment;
        let path = segment_path(&self.0.dir, start.segment);
        let (scan, offset, is_exhausted) = match File::open(&path) {
            Ok(file) => scan_file(
                &file,
                &path,
                start.offset,
                if is_sealed { file.metadata()?.len() } else { end.offset },
                self.0.batches.max_records,
            )?,
            Err(error) if error.kind() == ErrorKind::NotFound && is_sealed => (Scan::default(), 0, true),
            // Someone deleted the open segment. Start a new one, so that later records can be read.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.0.seal_older_than(std::time::Duration::ZERO);
                return Err(error);
            }
            Err(error) => return Err(error),
        };
        if !(is_sealed && is_exhausted) {
            return Ok((scan, Position { offset, ..start }));
        }
        let following = segment_numbers(&self.0.dir)?.into_iter().find(|number| *number > start.segment);
        Ok((scan, Position { segment: following.unwrap_or(end.segment).min(end.segment), offset: 0 }))
    }
}

/// Also returns the offset reached, and whether that is `length`.
fn scan_file(
    file: &File,
    path: &Path,
    offset: u64,
    length: u64,
    max_records: usize,
) -> io::Result<(Scan, u64, bool)> {
    if length <= SEGMENT_HEADER_BYTES as u64 {
        return Ok((Scan::default(), length, true));
    }
    const START: u64 = SEGMENT_HEADER_BYTES as u64;
    let window_at = |offset: u64, size: usize| {
        let size = (length - offset).min(size as u64) as usize;
        let mut window = Vec::with_capacity(size);
        // Reads into spare capacity, because zeroing the buffer first would double the cost.
        while window.len() < size {
            let at = offset + window.len() as u64;
            if rustix::io::pread(file, rustix::buffer::spare_capacity(&mut window), at)? == 0 {
                return Err(io::Error::from(ErrorKind::UnexpectedEof));
            }
        }
        window.truncate(size);
        Ok(Bytes::from(window))
    };
    let offset = offset.clamp(START, length);
    let mut window = window_at(offset, max_records * WINDOW_BYTES_PER_RECORD)?;
    if let Some(size) = format::stated_size(&window).filter(|size| *size > window.len()) {
        window = window_at(offset, size)?;
    }
    let scan_with = |salt| format::scan(salt, &window, offset + window.len() as u64 == length, max_records);
    let mut scan = scan_with(read_header(file)?.unwrap_or(Salt(0)));
    if scan.damaged > 0 && scan.payloads.is_empty() {
        match format::recover_salt(&window_at(START, MAX_ENTRY_BYTES)?) {
            Some(salt) => scan = scan_with(salt),
            // Nothing in it can be read, but someone may want to inspect it. A hard link needs no disk space.
            None if offset == START => {
                let inode = file.metadata()?.ino();
                let _ = std::fs::hard_link(path, path.with_extension(format!("{inode}.damaged")));
            }
            None => {}
        }
    }
    let reached = offset + scan.consumed as u64;
    Ok((scan, reached, reached == length))
}
