//! The thread that appends to the journal and compacts it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::{MAX_QUEUED, Message, Recovered, Status, sequence_of};
use crate::clock::{Clock, Reading};
use crate::disk::folder::{Folder, JOURNAL};
use crate::disk::format::journal_header;
use crate::disk::object::Job;
use crate::disk::record::Record;
use crate::disk::space::is_out_of_space;
use crate::disk::{Description, Disk};
use crate::purge::Purge;
use crate::rules::Timestamp;

const NEXT_JOURNAL: &str = "larder.journal.next";
const TICK: Duration = Duration::from_secs(1);
/// Compaction is due at this many purges, or this long after the last.
const COMPACT_AT: usize = 1000;
const COMPACT_EVERY: Duration = Duration::from_secs(30);
/// If compaction cannot keep up, this many purges are replaced by one of everything.
const MAX_RECORDS: usize = 500_000;

/// Owns the file, and a copy of what it must hold.
pub(in crate::disk) struct JournalWriter {
    folder: Arc<Folder>,
    queue: Receiver<Message>,
    clock: Clock,
    pub(super) status: Arc<Status>,
    generation: u64,
    /// With its length. `None` when it has to be written afresh.
    file: Option<(File, u64)>,
    /// The file lacks a record without which the next start would trust too much.
    is_incomplete: bool,
    purges: Vec<Record>,
    pub(super) position: Option<String>,
    /// What the file says. [`Status::has_unsent_purges`] is what it should say.
    recorded_unsent: bool,
    reading: Reading,
    /// `None` while one is under way.
    last_checkpoint: Option<Instant>,
}

/// Records that arrive together share one write and one sync.
#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    awaiting_write: Vec<oneshot::Sender<bool>>,
    awaiting_sync: Vec<oneshot::Sender<bool>>,
    is_last: bool,
}

impl JournalWriter {
    /// Records the new generation. On a full disk the old file stays, and nothing is evicted.
    pub(super) fn start(
        folder: &Arc<Folder>,
        queue: Receiver<Message>,
        clock: &Clock,
        recovered: &Recovered,
    ) -> io::Result<Self> {
        let mut writer = Self {
            folder: Arc::clone(folder),
            queue,
            clock: clock.clone(),
            status: Arc::default(),
            generation: recovered.generation,
            file: None,
            is_incomplete: false,
            purges: Vec::new(),
            position: None,
            recorded_unsent: false,
            reading: clock.reading(),
            last_checkpoint: Some(Instant::now()),
        };
        recovered.records.iter().for_each(|record| writer.keep(record.clone()));
        writer.is_incomplete = false;
        writer.status.has_unsent_purges.store(writer.recorded_unsent, Relaxed);
        let started = match writer.rewrite() {
            Err(error) if is_out_of_space(&error) => writer.continue_in_place(recovered),
            rewritten => rewritten,
        };
        if started.as_ref().is_err_and(is_out_of_space) {
            writer.report(&started);
            return Ok(writer);
        }
        started.map(|()| writer)
    }

    /// Overwrites the header, and any damaged tail, which usually needs no free block.
    fn continue_in_place(&mut self, recovered: &Recovered) -> io::Result<()> {
        let (length, count) = recovered.sound.ok_or(io::ErrorKind::StorageFull)?;
        self.folder.mark_current_format()?;
        let file = self.folder.top.edit(JOURNAL)?;
        let added: Vec<u8> = recovered.records[count..].iter().flat_map(Record::encode).collect();
        let end = length + added.len() as u64;
        file.write_all_at(&journal_header(self.generation), 0)?;
        file.write_all_at(&added, length)?;
        file.set_len(end)?;
        file.sync_all()?;
        self.file = Some((file, end));
        self.folder.may_create_files.store(true, Relaxed);
        Ok(())
    }

    pub(in crate::disk) fn run<D: Description>(mut self, disk: &Disk<D>) {
        while let Some(batch) = self.next_batch() {
            self.cover_overflow();
            let is_last = batch.is_last;
            if !batch.bytes.is_empty() || self.file.is_none() {
                self.write(disk, batch);
            }
            if is_last {
                return;
            }
            self.request_checkpoint_if_due(disk);
        }
    }

    fn next_batch(&mut self) -> Option<Batch> {
        let first = match self.queue.recv_timeout(TICK) {
            Err(RecvTimeoutError::Disconnected) => return None,
            received => received.ok(),
        };
        if first.is_none() && self.folder.check_still_ours().is_err() {
            self.file = None;
        }
        let messages: Vec<Message> =
            first.into_iter().chain(self.queue.try_iter().take(MAX_QUEUED)).collect();
        let mut batch = Batch::default();
        for message in messages {
            match message {
                Message::Append { record, synced, done } => {
                    batch.bytes.extend(record.encode());
                    if synced { &mut batch.awaiting_sync } else { &mut batch.awaiting_write }
                        .push(done);
                    self.keep(record);
                }
                Message::Checkpoint(sequence) => self.compact(sequence),
                Message::Stop => batch.is_last = true,
            }
        }
        let reading = self.clock.reading();
        if batch.is_last || self.reading.wall_clock_moved(&reading) {
            batch.bytes.extend(Record::Clock(reading.clone()).encode());
            self.reading = reading;
        }
        Some(batch)
    }

    fn keep(&mut self, record: Record) {
        self.is_incomplete |= matches!(record, Record::Purge { .. } | Record::UnsentPurges(true));
        match record {
            Record::Position(position) => self.position = Some(position),
            Record::UnsentPurges(has_unsent) => self.recorded_unsent = has_unsent,
            Record::Clock(_) => {}
            purge @ Record::Purge { .. } => self.purges.push(purge),
        }
    }

    /// Makes up for records that found the queue full.
    fn cover_overflow(&mut self) {
        let has_unsent = self.status.has_unsent_purges.load(Relaxed);
        if has_unsent != self.recorded_unsent {
            self.keep(Record::UnsentPurges(has_unsent));
            self.file = None;
        }
        let overflowed = self.status.overflowed.swap(0, Relaxed);
        if overflowed > 0 || self.purges.len() > MAX_RECORDS {
            let sequence =
                self.purges.drain(..).map(|purge| sequence_of(&purge)).fold(overflowed, u64::max);
            self.keep(Record::Purge { sequence, time: Timestamp(0), purge: Purge::all() });
            self.file = None;
        }
    }

    fn write<D: Description>(&mut self, disk: &Disk<D>, batch: Batch) {
        let tell = |waiting: Vec<oneshot::Sender<bool>>, outcome: &io::Result<()>| {
            waiting.into_iter().for_each(|done| _ = done.send(outcome.is_ok()));
        };
        let written = match self.is_incomplete {
            true => disk.with_space(batch.bytes.len() as u64, || self.append(&batch.bytes)),
            false => self.append(&batch.bytes),
        };
        self.discard_if_incomplete(&written);
        tell(batch.awaiting_write, &written);
        let durable = written.and_then(|()| self.sync());
        self.discard_if_incomplete(&durable);
        self.is_incomplete &= durable.is_err();
        self.report(&durable);
        tell(batch.awaiting_sync, &durable);
    }

    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let Some((file, length)) = &mut self.file else { return self.rewrite() };
        file.write_all_at(bytes, *length)?;
        *length += bytes.len() as u64;
        Ok(())
    }

    /// An incomplete journal is worse than none, which makes the next start drop everything.
    fn discard_if_incomplete(&mut self, outcome: &io::Result<()>) {
        if outcome.is_err() {
            self.file = None;
            if self.is_incomplete && !self.folder.has_new_owner() {
                self.folder.top.remove(JOURNAL).ok();
            }
        }
    }

    /// Logs only a change between working and failing.
    fn report(&self, outcome: &io::Result<()>) {
        let path = || self.folder.path.join(JOURNAL);
        match (outcome, self.status.failing.swap(outcome.is_err(), Relaxed)) {
            (Err(error), false) => {
                tracing::error!(path = %path().display(), %error, "cannot write the purge journal; purges are not durable")
            }
            (Ok(()), true) => {
                tracing::info!(path = %path().display(), "the purge journal is whole again")
            }
            _ => {}
        }
    }

    /// A file that has lost its name still takes writes, but the next start would not find them.
    fn sync(&self) -> io::Result<()> {
        let (file, _) = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
        file.sync_data()?;
        self.folder.check_still_ours()?;
        let same = self.folder.top.holds(JOURNAL, file)?;
        if same { Ok(()) } else { Err(io::Error::other("it has been replaced")) }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        self.folder.check_still_ours()?;
        self.folder.mark_current_format()?;
        self.reading = self.clock.reading();
        let state = [
            self.position.clone().map(Record::Position),
            self.recorded_unsent.then_some(Record::UnsentPurges(true)),
            Some(Record::Clock(self.reading.clone())),
        ];
        let mut bytes = journal_header(self.generation);
        bytes.extend(self.purges.iter().chain(state.iter().flatten()).flat_map(Record::encode));

        let top = &self.folder.top;
        top.remove(NEXT_JOURNAL)?;
        let file = top.create_new(NEXT_JOURNAL)?;
        let written = file.write_all_at(&bytes, 0).and_then(|()| file.sync_all());
        written.inspect_err(|_| _ = top.remove(NEXT_JOURNAL))?;
        top.rename(NEXT_JOURNAL, JOURNAL)?;
        top.0.sync_all()?;
        self.file = Some((file, bytes.len() as u64));
        self.folder.may_create_files.store(true, Relaxed);
        Ok(())
    }

    /// Not before the index is loaded, since the files not yet seen still need every record.
    fn request_checkpoint_if_due<D: Description>(&mut self, disk: &Disk<D>) {
        let interval = if self.purges.len() >= COMPACT_AT { TICK } else { COMPACT_EVERY };
        if !self.purges.is_empty()
            && disk.pending_purges.lock().is_none()
            && self.last_checkpoint.take_if(|last| last.elapsed() > interval).is_some()
        {
            disk.jobs.push(Job::Checkpoint(disk.purges.stamp().settled));
        }
    }

    /// Forgets the purges up to `sequence`. If there is no space for the new file, the old one
    /// serves on: it only holds more than it needs to.
    fn compact(&mut self, sequence: Option<u64>) {
        self.last_checkpoint = Some(Instant::now());
        if let Some(sequence) = sequence {
            self.purges.retain(|record| sequence_of(record) > sequence);
            if self.rewrite().is_err_and(|error| !is_out_of_space(&error)) {
                self.file = None;
            }
        }
    }
}
