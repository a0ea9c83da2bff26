//! The journal: numbered files of checksummed records. It is the queue in front of the database.

mod capacity;
mod flush;
pub mod format;
mod memory_texts;
pub(super) mod open_calls;
mod packed_call;
mod queue;
mod reader;
mod scanner;
mod segment;
mod side_files;

use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, TryLockError};
use std::time::{Duration, Instant};

use anyhow::Context;
use format::Salt;
pub use queue::Written;
pub(super) use reader::{Batch, JournalReader};
pub(super) use segment::Position;
pub use segment::check_format;
use segment::{segment_numbers, segment_path};
use tokio::sync::{Notify, watch};
use uuid::Uuid;

use crate::config::JournalSettings;
use crate::domain::call::Call;
use crate::store::BatchPolicy;
use crate::telemetry::metrics::Metrics;
use crate::util::files;

const SEGMENT_BYTES: u64 = 16 << 20;

pub struct Journal {
    dir: PathBuf,
    salt: Salt,
    queue: Mutex<queue::Queue>,
    /// Notified when the queue has something to write.
    queued: Notify,
    /// The segment at the journal's end, once it has an entry. Only this lock is held while the disk is written, and
    /// the runtime's threads never wait for it.
    segment: Mutex<Option<OpenSegment>>,
    head: Mutex<Head>,
    pub(super) metrics: Arc<Metrics>,
    settings: JournalSettings,
    pub(super) batches: BatchPolicy,
    /// Set only if the config refuses calls when the journal is full.
    is_disk_full: AtomicBool,
    has_sync_failed: AtomicBool,
    open: open_calls::OpenCalls,
    memory_texts: memory_texts::MemoryTexts,
    pub(super) appended: Notify,
    /// Notified when appended records should be stored at once, as when a reader is waiting for them.
    pub(super) urgent: Notify,
    /// Everything before this is in the database.
    stored: watch::Sender<Position>,
}

#[derive(Default)]
struct Head {
    end: Position,
    /// Each file, with its number if it is a segment.
    unsynced: Vec<(Option<u64>, Arc<File>)>,
    has_new_file: bool,
}

struct OpenSegment {
    file: Arc<File>,
    created: Instant,
}

impl Journal {
    pub fn open(
        dir: PathBuf,
        settings: JournalSettings,
        batches: BatchPolicy,
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Self> {
        let cannot_open = || format!("cannot open the journal in {}", dir.display());
        files::create_private_dir(&dir).with_context(cannot_open)?;
        let mut segments = segment_numbers(&dir).with_context(cannot_open)?;
        if dir.join(open_calls::FILE).exists() {
            let number = segments.last().map_or(1, |last| last + 1);
            std::fs::rename(dir.join(open_calls::FILE), segment_path(&dir, number))
                .with_context(cannot_open)?;
            segments.push(number);
        }
        segments.iter().try_for_each(|number| check_format(&segment_path(&dir, *number)))?;
        let sizes = segments.iter().filter_map(|number| segment_path(&dir, *number).metadata().ok());
        metrics.journal_pending_bytes.set(sizes.map(|file| file.len() as i64).sum());
        // An old segment may end in a torn entry, so it is never appended to.
        let end = Position { segment: segments.last().map_or(1, |last| last + 1), offset: 0 };
        let start = Position { segment: segments.first().copied().unwrap_or(end.segment), offset: 0 };
        Ok(Self {
            salt: Salt(
                getrandom::u32().map_err(|error| anyhow::anyhow!("cannot get random bytes: {error}"))?,
            ),
            head: Mutex::new(Head { end, ..Head::default() }),
            queue: Mutex::default(),
            queued: Notify::new(),
            segment: Mutex::default(),
            has_sync_failed: false.into(),
            appended: Notify::new(),
            urgent: Notify::new(),
            stored: watch::Sender::new(start),
            metrics,
            settings,
            batches,
            is_disk_full: false.into(),
            open: Default::default(),
            memory_texts: Default::default(),
            dir,
        })
    }

    /// For an instruction text that may not be written to the disk. Call this before `queue`.
    pub fn keep_text_in_memory(&self, id: Uuid, text: Vec<u8>) {
        self.memory_texts.insert(id, text);
    }

    /// `call` is the record to store if the process dies before the call ends.
    pub fn mark_open(&self, call: Call) {
        self.open.insert(call);
    }

    pub(super) fn has_open_calls(&self) -> bool {
        self.open.needs_writing()
    }

    /// Blocks. Only one thread may call it.
    pub(super) fn write_open_calls(&self) -> io::Result<()> {
        self.open.write(&self.dir, self.salt, |file, is_new| {
            let mut head = self.head();
            head.unsynced.push((None, file.into()));
            head.has_new_file |= is_new;
        })
    }

    /// Waits briefly for finished calls to reach the database, so that a client can read the record of a call that it
    /// has just made.
    pub async fn wait_briefly_for_writer(&self) {
        let _ = tokio::time::timeout(self.batches.reader_timeout, self.all_stored()).await;
    }

    /// Returns when all the calls that have ended so far are in the database.
    pub async fn all_stored(&self) {
        self.all_written().await;
        let (end, mut stored) = (self.end(), self.stored.subscribe());
        if *stored.borrow() < end {
            self.urgent.notify_one();
        }
        let _ = stored.wait_for(|stored| *stored >= end).await;
    }

    /// Returns when the files no longer have the calls that have ended so far.
    pub async fn empty(&self) {
        self.all_written().await;
        self.seal_older_than(Duration::ZERO);
        self.appended.notify_one();
        self.all_stored().await;
    }

    /// Blocks until all that was written is on the disk.
    pub fn sync(&self) -> io::Result<()> {
        self.renew_reserve();
        let (mut files, has_new_file) = {
            let mut head = self.head();
            (std::mem::take(&mut head.unsynced), std::mem::take(&mut head.has_new_file))
        };
        let mut result = if has_new_file { files::sync_dir(&self.dir) } else { Ok(()) };
        files.retain(|(_, file)| file.sync_data().map_err(|cause| result = Err(cause)).is_err());
        self.has_sync_failed.store(result.is_err(), Ordering::Relaxed);
        if result.is_err() {
            self.metrics.journal_sync_failures.inc();
            // The kernel may now drop these pages unwritten. So new records go to another file, and the writer hurries.
            self.seal_older_than(Duration::ZERO);
            self.urgent.notify_one();
            // Syncing one of the files again shows when the disk has recovered.
            let mut head = self.head();
            head.unsynced.extend(files.pop().map(|(_, file)| (None, file)));
            head.has_new_file |= has_new_file;
        }
        result
    }

    /// Saves a record that the database refuses to a file beside the journal. Blocks.
    pub(super) fn quarantine(&self, call: &Call, cause: &str) {
        const MAX_BYTES: u64 = 64 << 20;
        // The name includes the salt, because an earlier run's file has a different salt.
        let path = self.dir.join(format!("{:08x}.rejected", self.salt.0));
        let has_space = !path.metadata().is_ok_and(|file| file.len() >= MAX_BYTES);
        let is_kept = has_space
            && side_files::append(&path, self.salt, [call]).and_then(|file| file.sync_data()).is_ok();
        self.metrics.records_dropped.inc();
        tracing::error!(call = %call.id, cause, kept_in = is_kept.then(|| path.display().to_string()), "the database refused a record");
    }

    /// Closes the open segment if it is that old, so that it can be deleted once it is stored. It does nothing during
    /// a write.
    pub(super) fn seal_older_than(&self, age: Duration) {
        let mut segment = match self.segment.try_lock() {
            Ok(segment) => segment,
            Err(TryLockError::Poisoned(poisoned)) => poisoned.into_inner(),
            Err(TryLockError::WouldBlock) => return,
        };
        if segment.as_ref().is_some_and(|segment| segment.created.elapsed() >= age) {
            self.seal(&mut segment);
        }
    }

    pub(super) fn end(&self) -> Position {
        self.head().end
    }

    fn write(&self, segment: &mut Option<OpenSegment>, records: &[queue::Queued]) -> io::Result<()> {
        let file = match segment {
            Some(segment) => segment.file.clone(),
            None => segment.insert(self.start_segment()?).file.clone(),
        };
        if let Err(error) =
            files::write_all_vectored(&file, records.iter().flat_map(|record| record.entry.pieces(0)))
        {
            if file.set_len(self.end().offset).is_err() {
                self.seal(segment);
            }
            return Err(error);
        }
        let (mut head, size) = (self.head(), records.iter().map(|record| record.entry.size()).sum::<usize>());
        if !head.unsynced.last().is_some_and(|(_, last)| Arc::ptr_eq(last, &file)) {
            let number = head.end.segment;
            head.unsynced.push((Some(number), file));
        }
        head.end.offset += size as u64;
        self.metrics.journal_pending.add(records.len() as i64);
        self.metrics.journal_pending_bytes.add(size as i64);
        if head.end.offset >= SEGMENT_BYTES {
            drop(head);
            self.seal(segment);
            // A batch ends with its segment, so waiting would not make it larger.
            self.urgent.notify_one();
        }
        Ok(())
    }

    fn start_segment(&self) -> io::Result<OpenSegment> {
        let mut file =
            files::private().append(true).create(true).open(segment_path(&self.dir, self.end().segment))?;
        // An earlier try may have left half a header.
        file.set_len(0)?;
        file.write_all(&format::segment_header(self.salt))?;
        let mut head = self.head();
        (head.end.offset, head.has_new_file) = (format::SEGMENT_HEADER_BYTES as u64, true);
        self.metrics.journal_pending_bytes.add(format::SEGMENT_HEADER_BYTES as i64);
        Ok(OpenSegment { file: file.into(), created: Instant::now() })
    }

    fn seal(&self, segment: &mut Option<OpenSegment>) {
        let mut head = self.head();
        (*segment, head.end) = (None, Position { segment: head.end.segment + 1, offset: 0 });
    }

    fn head(&self) -> MutexGuard<'_, Head> {
        self.head.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
