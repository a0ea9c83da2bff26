//! Reads the journal in order, and deletes segments once they are stored. Every function here blocks.

use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::Journal;
use super::format;
use super::scanner::Scanner;
use super::segment::{Position, segment_numbers, segment_path};
use crate::domain::call::CallRecord;

pub struct JournalReader(pub Arc<Journal>);

/// Records from one segment.
#[derive(Default)]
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
    /// The journal's end when the batch was begun.
    end: Position,
    /// None once the batch can have no more.
    scanner: Option<Scanner>,
}

impl Batch {
    pub fn can_grow(&self) -> bool {
        self.scanner.is_some()
    }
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
            let mut batch = self.begin_at(position, end)?;
            while batch.can_grow() {
                count += self.scan(&mut batch, usize::MAX)?.len();
            }
            position = batch.next;
        }
        let pending = &self.0.metrics.journal_pending;
        pending.add(count as i64 - counted);
        Ok(count)
    }

    /// An empty batch, which starts at the first record that is not stored yet.
    pub fn begin(&self) -> io::Result<Batch> {
        let start = *self.0.stored.borrow();
        let expected = self.0.batches.max_records.min(self.0.metrics.journal_pending.get().max(0) as usize);
        Ok(Batch { records: Vec::with_capacity(expected), ..self.begin_at(start, self.0.end())? })
    }

    /// Adds a few records to the batch, and returns them.
    pub fn read_more<'a>(&self, batch: &'a mut Batch) -> io::Result<&'a mut [CallRecord]> {
        let (max_records, known) = (self.0.batches.max_records, batch.records.len());
        let payloads = self.scan(batch, max_records - batch.count)?;
        let found = payloads.len();
        batch.records.extend(payloads.into_iter().filter_map(format::decode_payload));
        let new = &mut batch.records[known..];
        self.0.memory_texts.attach(new);
        batch
            .text_ids
            .extend(new.iter().filter(|record| record.call.unlinked.is_some()).map(|record| record.call.id));
        (batch.count, batch.damaged) = (batch.count + new.len(), batch.damaged + (found - new.len()) as u64);
        batch.scanner.take_if(|_| batch.count == max_records);
        Ok(new)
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
        // The database has these records. Closing the file saves writing it to the disk, and frees its memory.
        let is_stored =
            |(number, _): &mut (Option<u64>, _)| is_segment_done && *number == Some(batch.start.segment);
        let stored = Vec::from_iter(journal.head().unsynced.extract_if(.., is_stored));
        drop(stored);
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

    fn begin_at(&self, start: Position, end: Position) -> io::Result<Batch> {
        let is_sealed = start.segment < end.segment;
        let mut batch = Batch { start, next: start, end, ..Batch::default() };
        match Scanner::open(
            segment_path(&self.0.dir, start.segment),
            start.offset,
            (!is_sealed).then_some(end.offset),
        ) {
            Ok(scanner) => batch.scanner = Some(scanner),
            Err(error) if error.kind() == ErrorKind::NotFound && is_sealed => {
                self.move_to_next_segment(&mut batch)?
            }
            // Someone deleted the open segment. Start a new one, so that later records can be read.
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.0.seal_older_than(std::time::Duration::ZERO);
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        Ok(batch)
    }

    /// Returns the next entries' payloads, and moves the batch's end past them.
    fn scan(&self, batch: &mut Batch, limit: usize) -> io::Result<Vec<bytes::Bytes>> {
        let Some(scanner) = &mut batch.scanner else { return Ok(Vec::new()) };
        let scan = scanner.scan(limit)?;
        (batch.salt, batch.next.offset, batch.damaged) =
            (scanner.salt.0, scanner.offset, batch.damaged + scan.damaged);
        if batch.scanner.take_if(|scanner| scanner.is_at_end()).is_some()
            && batch.start.segment < batch.end.segment
        {
            self.move_to_next_segment(batch)?;
        }
        Ok(scan.payloads)
    }

    fn move_to_next_segment(&self, batch: &mut Batch) -> io::Result<()> {
        let following =
            segment_numbers(&self.0.dir)?.into_iter().find(|number| *number > batch.start.segment);
        batch.next =
            Position { segment: following.unwrap_or(batch.end.segment).min(batch.end.segment), offset: 0 };
        Ok(())
    }
}
