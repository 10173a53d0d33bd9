//! The disk tier: one file for each object, and a journal of purges. `docs/disk-format.md` has the
//! layout.
//!
//! Every object's [`Description`] is in an index in memory, a [`Store`] whose weights are bytes on disk. The
//! index changes at once, and is the truth; one thread then makes each file agree with it. A crash
//! can leave files that a purge had removed from the index, so a purge is journalled before it is
//! acknowledged, and the journal is replayed over the files when they are loaded.

mod blocks;
mod directory;
pub(crate) mod encoding;
mod entry;
mod folder;
pub(crate) mod format;
mod handover;
mod journal;
mod loader;
mod names;
mod object;
mod pending_purges;
pub(crate) mod record;
mod space;
mod spill;
mod sync;
mod unsynced;
mod writer;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::clock::Clock;
use crate::policy::Choice;
use crate::purge::{Durability, Matcher, Mode, Purge, PurgeInProgress, PurgeLog, Selector};
use crate::rules::Timestamp;
use crate::store::{self, Store};
pub(crate) use blocks::{BlockReader, OpenFile, OpenedBody};
pub(crate) use entry::{Description, DiskEntry};
pub(crate) use folder::DiskError;
use folder::Folder;
pub(crate) use handover::{FileState, InheritedFile, check_folder};
use journal::Journal;
use names::FileName;
use object::{Job, JobQueue};
pub(crate) use object::{ObjectFile, Unwritten};
use pending_purges::PendingPurges;
use record::Record;
pub(crate) use spill::Spill;

/// After a start, a lookup waits this long for the index and the fleet before it does without.
const WARM_UP: Duration = Duration::from_millis(700);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);
/// Set aside for the journal and the folders themselves.
const HOUSEKEEPING: u64 = 512 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct DiskOptions {
    pub path: PathBuf,
    pub capacity: u64,
    pub max_object_size: u64,
    pub index_memory: u64,
    pub policy: Choice,
}

impl DiskOptions {
    fn room_for_objects(&self) -> u64 {
        self.capacity - HOUSEKEEPING.min(self.capacity / 16)
    }
}

#[derive(Debug, Default, serde::Serialize)]
pub(crate) struct DiskUsage {
    pub healthy: bool,
    pub loading: bool,
    pub capacity: u64,
    pub bytes: u64,
    pub objects: u64,
    pub evictions: u64,
    pub hits: u64,
    pub writes: u64,
    pub pending_writes: u64,
    pub skipped_writes: u64,
    pub damaged: u64,
    pub errors: u64,
}

pub(crate) struct Disk<D> {
    pub(crate) index: Store<DiskEntry<D>>,
    pub(crate) purges: Arc<PurgeLog>,
    folder: Arc<Folder>,
    jobs: Arc<JobQueue>,
    journal: Journal,
    options: ArcSwap<DiskOptions>,
    next_id: AtomicU64,
    /// The purges that files not yet loaded must still be put through. `None` once all are loaded.
    pending_purges: Mutex<Option<PendingPurges>>,
    inherited: SetOnce<()>,
    loaded: SetOnce<()>,
    opened_at: Instant,
    /// False while the fleet may have made purges that we have not heard of.
    in_sync: AtomicBool,
    first_sync: SetOnce<()>,
    closing: AtomicBool,
    /// Set when closing has no more time for queued work.
    drops_jobs: AtomicBool,
    threads: Mutex<Vec<JoinHandle<()>>>,
}

impl<D: Description> Disk<D> {
    /// Takes the folder's lock and starts loading. `in_fleet` says that purges made elsewhere may
    /// have been missed.
    pub(crate) fn open(
        options: &DiskOptions,
        in_fleet: bool,
        clock: &Clock,
        inherited: impl Iterator<Item = InheritedFile<D>> + Send + 'static,
    ) -> Result<Arc<Self>, DiskError> {
        let folder = Folder::open(&options.path)?;
        let (jobs, queued_jobs) = JobQueue::new(&folder);
        let (journal, journal_writer, recovered) = Journal::open(&folder, clock)?;
        let now = clock.now();
        // Numbers of files and purges start above those of every earlier run.
        let first_number = recovered.generation << format::GENERATION_SHIFT;
        let disk = Arc::new(Self {
            index: Store::without_headroom(&options.policy, options.room_for_objects()),
            purges: Arc::new(PurgeLog::new(first_number + 1)),
            folder,
            jobs,
            journal,
            options: ArcSwap::from_pointee(options.clone()),
            next_id: first_number.into(),
            pending_purges: Mutex::new(Some(recovered.records.iter().collect())),
            inherited: SetOnce::new(),
            loaded: SetOnce::new(),
            opened_at: Instant::now(),
            in_sync: (!in_fleet).into(),
            first_sync: SetOnce::new_with((!in_fleet).then_some(())),
            closing: false.into(),
            drops_jobs: false.into(),
            threads: Mutex::default(),
        });
        disk.spawn("larder-load", move |disk| loader::load(disk, inherited, first_number, now))?;
        disk.spawn("larder-journal", move |disk| journal_writer.run(disk))?;
        let (checkpoints, to_sync) = std::sync::mpsc::sync_channel(1);
        disk.spawn("larder-sync", move |disk| sync::run(disk, &to_sync))?;
        disk.spawn("larder-disk", move |disk| writer::run(disk, &queued_jobs, &checkpoints))?;
        Ok(disk)
    }

    fn spawn(
        self: &Arc<Self>,
        name: &str,
        work: impl FnOnce(&Self) + Send + 'static,
    ) -> std::io::Result<()> {
        let disk = Arc::clone(self);
        let thread = std::thread::Builder::new().name(name.into()).spawn(move || work(&disk))?;
        self.threads.lock().push(thread);
        Ok(())
    }

    /// Finishes the writes that are queued, and gives up the folder. Stops waiting if the disk hangs.
    pub(crate) fn close(&self) {
        self.close_within(CLOSE_TIMEOUT);
    }

    /// Returns whether the folder has been given up.
    fn close_within(&self, time_for_jobs: Duration) -> bool {
        self.closing.store(true, Relaxed);
        self.jobs.push(Job::Stop);
        self.journal.stop();
        let (began, threads) = (Instant::now(), self.threads.lock());
        while !threads.iter().all(JoinHandle::is_finished) {
            self.drops_jobs.fetch_or(began.elapsed() > time_for_jobs, Relaxed);
            if began.elapsed() > CLOSE_TIMEOUT {
                tracing::warn!("gave up waiting for the disk");
                return false;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        self.folder.unlock();
        true
    }

    pub(crate) fn reconfigure(&self, options: &DiskOptions, now: Timestamp) {
        self.options.store(Arc::new(options.clone()));
        self.index.reconfigure(&options.policy, options.room_for_objects(), now.millis());
    }

    pub(crate) fn max_object_size(&self) -> u64 {
        self.options.load().max_object_size
    }

    pub(crate) fn usage(&self) -> DiskUsage {
        let (index, counters) = (self.index.usage(), &self.folder.counters);
        DiskUsage {
            healthy: self.folder.is_healthy() && self.journal.is_healthy(),
            loading: !self.loaded.initialized(),
            capacity: self.options.load().capacity,
            bytes: counters.bytes.load(Relaxed),
            objects: index.objects,
            evictions: index.evictions,
            hits: counters.hits.load(Relaxed),
            writes: counters.writes.load(Relaxed),
            pending_writes: counters.pending_jobs.load(Relaxed),
            skipped_writes: counters.skipped_writes.load(Relaxed),
            damaged: counters.damaged.load(Relaxed),
            errors: counters.errors.load(Relaxed),
        }
    }

    /// Where this node had got to in the fleet's stream of purges.
    pub(crate) fn fleet_position(&self) -> Option<String> {
        self.journal.position.clone()
    }

    /// Call it after the purges up to `position` have been journalled.
    pub(crate) async fn set_fleet_position(&self, position: &str) {
        self.journal.append(Record::Position(position.into()), Durability::Written).await;
    }

    /// Whether there are purges that Redis has not taken, from this run or the last.
    pub(crate) fn has_unsent_purges(&self) -> bool {
        self.journal.has_unsent_purges()
    }

    pub(crate) fn set_has_unsent_purges(&self, has_unsent: bool) {
        self.journal.set_has_unsent_purges(has_unsent);
    }

    pub(crate) fn set_in_sync(&self, in_sync: bool) {
        self.in_sync.store(in_sync, Relaxed);
        if in_sync {
            self.first_sync.set(()).ok();
        }
    }

    pub(crate) fn is_in_sync(&self) -> bool {
        self.in_sync.load(Relaxed)
    }

    /// Returns whether the purge's record got as far as `until`.
    pub(crate) async fn journal(
        &self,
        purge: Purge,
        sequence: u64,
        time: Timestamp,
        until: Durability,
    ) -> bool {
        // Files that are not yet loaded may hold shared copies of the URL, which nobody could name.
        if let Selector::Url(url) = &purge.selector
            && self.pending_purges.lock().is_some()
        {
            let selector = Selector::Prefix(format!("{}?", crate::rules::url::without_query(url)));
            self.journal
                .queue(Record::Purge { sequence, time, purge: Purge { selector, ..purge } }, false);
        }
        self.journal.append(Record::Purge { sequence, time, purge }, until).await
    }

    pub(crate) fn count_hit(&self) {
        self.folder.counters.hits.fetch_add(1, Relaxed);
    }

    /// Keeps a crash from reviving files for `url` that have left the index but are not yet deleted.
    pub(crate) fn write_tombstone(&self, url: &str, sequence: u64) {
        let purge = Purge::of(Selector::Url(url.into()));
        self.journal.queue(Record::Purge { sequence, time: Timestamp(0), purge }, false);
    }

    /// Gives the URL's remaining files a stamp after the tombstone, so that it spares them.
    pub(crate) fn finish_tombstone(&self, tombstone: PurgeInProgress<'_>, group: u64) {
        drop(tombstone);
        self.index.members(group).iter().for_each(|found| found.value.file.queue_update());
    }

    pub(crate) async fn until_loaded(&self) {
        self.loaded.wait().await;
    }

    pub(crate) async fn warm_up(&self) {
        if !(self.loaded.initialized() && self.first_sync.initialized()) {
            let ready = async { (self.loaded.wait().await, self.first_sync.wait().await) };
            Box::pin(tokio::time::timeout_at((self.opened_at + WARM_UP).into(), ready)).await.ok();
        }
    }

    /// A file for a body that is in memory, or `None` if the disk cannot take it now.
    pub(crate) fn new_file(
        &self,
        group: u64,
        length: u64,
        body: Arc<dyn Unwritten>,
    ) -> Option<Arc<ObjectFile>> {
        (length <= self.max_object_size())
            .then(|| ObjectFile::to_write(&self.jobs, self.new_name(), group, length, body))?
    }

    /// An entry weighs what its file takes, or more if its description would take more than its share
    /// of the index's memory. So the one budget bounds both.
    pub(crate) fn entry(&self, description: Arc<D>, file: Arc<ObjectFile>) -> Arc<DiskEntry<D>> {
        let options = self.options.load();
        let size = format::description_offset(file.length()) + description.max_encoded_length();
        let bytes_on_disk = self.folder.bytes_on_disk(size);
        let in_memory = description.memory_weight()
            + store::OVERHEAD_PER_VALUE
            + (size_of::<DiskEntry<D>>() + size_of::<ObjectFile>()) as u64;
        let share =
            u128::from(in_memory) * u128::from(options.capacity) / u128::from(options.index_memory);
        let weight = bytes_on_disk.max(share.try_into().unwrap_or(u64::MAX));
        Arc::new(DiskEntry { description, file, bytes_on_disk, weight })
    }

    fn new_name(&self) -> FileName {
        FileName::new(
            self.next_id.fetch_add(1, Relaxed),
            self.options.load().capacity,
            self.folder.inodes,
        )
    }

    /// Shows `seen` each object that the purge covers.
    pub(crate) fn purge(
        &self,
        matcher: &Matcher,
        sequence: u64,
        mode: Mode,
        now: Timestamp,
        mut seen: impl FnMut(&D),
    ) {
        // This comes before the sweep. The loader reads the list under the index's lock, so a file
        // that it adds either finds the purge there or is found by the sweep.
        if let Some(pending_purges) = &mut *self.pending_purges.lock() {
            pending_purges.add(matcher.clone(), sequence, mode, now);
        }
        matcher.sweep(
            &self.index,
            |entry| entry.description.subject(),
            |entry| {
                seen(&entry.description);
                let stays = entry.description.apply_purge(mode, now);
                if stays {
                    entry.file.queue_update();
                    self.index.changes().note(entry.file.group);
                }
                !stays
            },
        );
    }

    /// Takes a file that could not be read or written out of the index.
    fn forget(&self, file: &ObjectFile) {
        let mut writer = self.index.write();
        let members = self.index.members(file.group);
        members
            .iter()
            .filter(|found| found.value.file.name == file.name)
            .for_each(|found| writer.remove(found));
    }
}
