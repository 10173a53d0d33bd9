//! The journal of purges, and the thread that writes it.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use super::Disk;
use super::filing::Job;
use super::folder::{Folder, JOURNAL, forfeit};
use super::format::{GENERATION_SHIFT, Record, journal_header, read_journal};
use crate::cache::Purge;
use crate::rules::Timestamp;

const NEXT_JOURNAL: &str = "larder.journal.next";
const MAX_QUEUED: usize = 16 << 10;
/// A caller whose record takes longer is told that it is not durable.
const PATIENCE: Duration = Duration::from_secs(5);
const TICK: Duration = Duration::from_secs(1);
/// Compaction is due at this many purges, or this long after the last.
const COMPACT_AT: usize = 1000;
const COMPACT_EVERY: Duration = Duration::from_secs(30);
/// If compaction cannot keep up, this many purges are replaced by one of everything.
const MAX_RECORDS: usize = 500_000;

/// How far a record must have got before its caller goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// It will be written before any later one.
    Queued,
    /// It survives the process.
    Written,
    /// It survives a power cut.
    Synced,
}

enum Message {
    Append {
        record: Record,
        synced: bool,
        done: oneshot::Sender<bool>,
    },
    /// The purges up to this number are no longer needed; `None` if that could not be achieved.
    Checkpoint(Option<u64>),
    Stop,
}

#[derive(Default)]
struct Status {
    failing: AtomicBool,
    /// The highest purge that found the queue full, and so is in no record.
    overflowed: AtomicU64,
    /// Holds even if its record found the queue full.
    owes_fleet: AtomicBool,
}

pub(super) struct Journal {
    messages: SyncSender<Message>,
    status: Arc<Status>,
    /// As they were at the start.
    pub position: Option<String>,
    pub owes_fleet: bool,
}

pub(super) struct Recovered {
    pub generation: u64,
    pub records: Vec<Record>,
}

fn purge_all(sequence: u64, time: Timestamp) -> Record {
    Record::Purge { sequence, time, purge: Purge::all() }
}

/// Without a sound journal no object can be trusted, so all of them count as purged.
fn recover(folder: &Folder, now: Timestamp) -> io::Result<Recovered> {
    let mut bytes = Vec::new();
    match folder.top.read(JOURNAL) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        file => _ = file?.read_to_end(&mut bytes)?,
    }
    if let Some((generation, records)) = read_journal(&bytes) {
        return Ok(Recovered { generation: generation + 1, records });
    }
    let (files, mut records) = (folder.list()?, vec![purge_all(1 << GENERATION_SHIFT, now)]);
    if !files.is_empty() {
        records.push(Record::OwesFleet(true));
        tracing::error!(path = %folder.path.display(), "the purge journal is missing or damaged; dropping every object on disk");
    }
    for (id, stage) in files {
        folder.objects.remove(&stage.name(id))?;
    }
    folder.objects.0.sync_all()?;
    Ok(Recovered { generation: 1, records })
}

impl Journal {
    pub(super) fn open(
        folder: &Arc<Folder>,
        now: Timestamp,
    ) -> io::Result<(Self, Keeper, Recovered)> {
        Self::resume(folder, now).inspect_err(|_| forfeit(&folder.top, &folder.path))
    }

    fn resume(folder: &Arc<Folder>, now: Timestamp) -> io::Result<(Self, Keeper, Recovered)> {
        let recovered = recover(folder, now)?;
        let ((messages, queue), status) =
            (mpsc::sync_channel(MAX_QUEUED), Arc::<Status>::default());
        let mut keeper = Keeper {
            folder: Arc::clone(folder),
            queue,
            status: Arc::clone(&status),
            generation: recovered.generation,
            file: None,
            purges: Vec::new(),
            position: None,
            owes_fleet: false,
            last_checkpoint: Some(Instant::now()),
        };
        recovered.records.iter().for_each(|record| keeper.keep(record.clone()));
        status.owes_fleet.store(keeper.owes_fleet, Relaxed);
        keeper.rewrite()?;
        Ok((
            Self {
                messages,
                status,
                position: keeper.position.clone(),
                owes_fleet: keeper.owes_fleet,
            },
            keeper,
            recovered,
        ))
    }

    pub(super) fn is_healthy(&self) -> bool {
        !self.status.failing.load(Relaxed)
    }

    /// Records are written in the order in which they were queued.
    pub(super) fn queue(&self, record: Record, synced: bool) -> oneshot::Receiver<bool> {
        let (done, outcome) = oneshot::channel();
        let sequence = sequence_of(&record);
        if self.messages.try_send(Message::Append { record, synced, done }).is_err() {
            self.status.overflowed.fetch_max(sequence, Relaxed);
        }
        outcome
    }

    pub(super) async fn append(&self, record: Record, until: Durability) -> bool {
        let outcome = self.queue(record, until == Durability::Synced);
        until == Durability::Queued
            || matches!(tokio::time::timeout(PATIENCE, outcome).await, Ok(Ok(true)))
    }

    pub(super) fn set_owes_fleet(&self, owes: bool) {
        self.status.owes_fleet.store(owes, Relaxed);
        self.queue(Record::OwesFleet(owes), false);
    }

    pub(super) fn checkpoint_done(&self, sequence: Option<u64>) {
        self.messages.send(Message::Checkpoint(sequence)).ok();
    }

    pub(super) fn stop(&self) {
        self.messages.try_send(Message::Stop).ok();
    }
}

fn sequence_of(record: &Record) -> u64 {
    match record {
        Record::Purge { sequence, .. } => *sequence,
        Record::Position(_) | Record::OwesFleet(_) => 0,
    }
}

/// Owns the file, and a copy of what it must hold.
pub(super) struct Keeper {
    folder: Arc<Folder>,
    queue: Receiver<Message>,
    status: Arc<Status>,
    generation: u64,
    /// `None` when it has to be written afresh.
    file: Option<File>,
    purges: Vec<Record>,
    position: Option<String>,
    owes_fleet: bool,
    /// `None` while one is under way.
    last_checkpoint: Option<Instant>,
}

impl Keeper {
    /// Records that arrive together share one write and one sync.
    pub(super) fn run(mut self, disk: &Disk) {
        loop {
            let first = match self.queue.recv_timeout(TICK) {
                Err(RecvTimeoutError::Disconnected) => return,
                received => received.ok(),
            };
            if first.is_none() && self.folder.check_still_ours().is_err() {
                self.file = None;
            }
            let batch: Vec<Message> =
                first.into_iter().chain(self.queue.try_iter().take(MAX_QUEUED)).collect();
            let (mut bytes, mut waiting, mut stop) = (Vec::new(), [Vec::new(), Vec::new()], false);
            for message in batch {
                match message {
                    Message::Append { record, synced, done } => {
                        bytes.extend(record.encode());
                        waiting[usize::from(synced)].push(done);
                        self.keep(record);
                    }
                    Message::Checkpoint(sequence) => self.forget_up_to(sequence),
                    Message::Stop => stop = true,
                }
            }
            self.cover_overflow();
            if !bytes.is_empty() || self.file.is_none() {
                self.write(&bytes, waiting);
            }
            if stop {
                return;
            }
            self.compact_if_due(disk);
        }
    }

    fn keep(&mut self, record: Record) {
        match record {
            Record::Position(position) => self.position = Some(position),
            Record::OwesFleet(owes) => self.owes_fleet = owes,
            purge => self.purges.push(purge),
        }
    }

    fn cover_overflow(&mut self) {
        let owes = self.status.owes_fleet.load(Relaxed);
        if owes != self.owes_fleet {
            (self.owes_fleet, self.file) = (owes, None);
        }
        let overflowed = self.status.overflowed.swap(0, Relaxed);
        if overflowed > 0 || self.purges.len() > MAX_RECORDS {
            let latest = self.purges.iter().map(sequence_of).fold(overflowed, u64::max);
            (self.purges, self.file) = (vec![purge_all(latest, Timestamp(0))], None);
        }
    }

    fn write(&mut self, bytes: &[u8], [unsynced, synced]: [Vec<oneshot::Sender<bool>>; 2]) {
        let tell = |waiting: Vec<oneshot::Sender<bool>>, outcome: &io::Result<()>| {
            waiting.into_iter().for_each(|done| _ = done.send(outcome.is_ok()));
        };
        let written = match &mut self.file {
            Some(file) => file.write_all(bytes),
            None => self.rewrite(),
        };
        tell(unsynced, &written);
        let durable = written.and_then(|()| self.sync());
        let path = self.folder.path.join(JOURNAL);
        match (&durable, self.status.failing.swap(durable.is_err(), Relaxed)) {
            (Err(error), false) => {
                tracing::error!(path = %path.display(), %error, "cannot write the purge journal; purges are not durable")
            }
            (Ok(()), true) => {
                tracing::info!(path = %path.display(), "the purge journal is whole again")
            }
            _ => {}
        }
        if durable.is_err() {
            self.file = None;
            // An incomplete journal is worse than none, which makes the next start drop everything.
            if !self.folder.has_new_owner() {
                self.folder.top.remove(JOURNAL).ok();
            }
        }
        tell(synced, &durable);
    }

    /// A file that has lost its name still takes writes, but the next start would not find them.
    fn sync(&self) -> io::Result<()> {
        let file = self.file.as_ref().ok_or(io::ErrorKind::NotFound)?;
        file.sync_data()?;
        self.folder.check_still_ours()?;
        let same = self.folder.top.holds(JOURNAL, file)?;
        if same { Ok(()) } else { Err(io::Error::other("it has been replaced")) }
    }

    fn rewrite(&mut self) -> io::Result<()> {
        self.folder.check_still_ours()?;
        let (top, position) = (&self.folder.top, self.position.clone().map(Record::Position));
        let debt = self.owes_fleet.then_some(Record::OwesFleet(true));
        let mut bytes = journal_header(self.generation);
        bytes.extend(self.purges.iter().chain(&position).chain(&debt).flat_map(Record::encode));
        top.remove(NEXT_JOURNAL)?;
        let mut file = top.create_new(NEXT_JOURNAL)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        top.rename(NEXT_JOURNAL, JOURNAL)?;
        top.0.sync_all()?;
        self.file = Some(file);
        Ok(())
    }

    /// Not before the index is loaded, since the files not yet seen still need every record.
    fn compact_if_due(&mut self, disk: &Disk) {
        let is_due = |last: Instant| {
            last.elapsed() > if self.purges.len() >= COMPACT_AT { TICK } else { COMPACT_EVERY }
        };
        if !self.purges.is_empty()
            && disk.backlog.lock().is_none()
            && self.last_checkpoint.take_if(|last| is_due(*last)).is_some()
        {
            self.folder.enqueue(Job::Checkpoint(disk.purges.stamp().settled));
        }
    }

    fn forget_up_to(&mut self, sequence: Option<u64>) {
        self.last_checkpoint = Some(Instant::now());
        if let Some(sequence) = sequence {
            self.purges.retain(|record| sequence_of(record) > sequence);
            self.file = None;
        }
    }
}
