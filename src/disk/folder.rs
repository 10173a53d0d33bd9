//! The folder on disk: its lock, its format version, the names in it, and its health.

use std::fs::{File, TryLockError};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::directory::Directory;
use super::format::VERSION;
use super::names::{FileName, Shard, Stage};
use super::unsynced::Unsynced;

const MARKER: &str = "larder.format";
const MARKER_TEXT: &str = "larder disk format ";
pub(super) const JOURNAL: &str = "larder.journal";
const OBJECTS: &str = "larder.objects";
/// What a file's name costs in its folder.
const DIRECTORY_ENTRY: u64 = 64;
/// After a failed write, no new one is tried for this long.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub(crate) enum DiskError {
    #[error("another larder is using this folder")]
    Locked,
    #[error(
        "it holds disk format {0}, and this larder reads only up to format {VERSION}; upgrade larder or choose another folder"
    )]
    Newer(u32),
    #[error("its {MARKER} was not written by larder; choose another folder")]
    Foreign,
    /// The proxy runs without the disk.
    #[error(transparent)]
    Unusable(#[from] io::Error),
}

#[derive(Default)]
pub(super) struct Counters {
    pub bytes: AtomicU64,
    pub hits: AtomicU64,
    pub writes: AtomicU64,
    pub skipped_writes: AtomicU64,
    pub damaged: AtomicU64,
    pub errors: AtomicU64,
    pub pending_jobs: AtomicU64,
    /// Memory that waiting writes hold.
    pub pending_bytes: AtomicU64,
}

pub(super) struct Folder {
    pub path: PathBuf,
    pub top: Directory,
    pub objects: Directory,
    /// Reading it never waits for a device.
    pub is_in_memory: bool,
    /// How many files its file system has room for.
    pub inodes: u64,
    pub counters: Counters,
    pub unsynced: Mutex<Unsynced>,
    /// False until the journal holds this run's generation. Before that, a later run could reuse our
    /// files' numbers. False again once the folder is handed to a successor.
    pub may_create_files: AtomicBool,
    marker: File,
    block_size: u64,
    last_failure: Mutex<Option<Instant>>,
}

impl Folder {
    pub(super) fn open(path: &Path) -> Result<Arc<Self>, DiskError> {
        const TMPFS: u64 = 0x0102_1994;
        let top = Directory::open(path)?;
        let marker = claim(&top)?;
        let objects =
            Directory::open(&path.join(OBJECTS)).inspect_err(|_| remove_journal(&top, path))?;
        let system = rustix::fs::fstatfs(&objects.0).map_err(io::Error::from)?;

        let folder = Self {
            path: path.into(),
            top,
            objects,
            is_in_memory: system.f_type as u64 == TMPFS,
            inodes: if system.f_files == 0 { u64::MAX } else { system.f_files },
            counters: Counters::default(),
            unsynced: Mutex::default(),
            may_create_files: false.into(),
            marker,
            // Network file systems give their transfer size here, not what a file takes.
            block_size: (system.f_bsize as u64).clamp(512, 64 << 10),
            last_failure: Mutex::default(),
        };
        Ok(Arc::new(folder))
    }

    /// Fails if the next start would find other files at the path than those that we hold.
    pub(super) fn check_still_ours(&self) -> io::Result<()> {
        for (ours, name) in [(&self.marker, MARKER), (&self.objects.0, OBJECTS)] {
            let (ours, named) = (ours.metadata()?, self.path.join(name).metadata()?);
            if (ours.dev(), ours.ino()) != (named.dev(), named.ino()) {
                return Err(io::Error::other(
                    "the folder has been replaced; restart larder to use it",
                ));
            }
        }
        Ok(())
    }

    /// Someone emptied the folder, and another process has moved in.
    pub(super) fn has_new_owner(&self) -> bool {
        matches!(self.top.holds(MARKER, &self.marker), Ok(false))
    }

    pub(super) fn unlock(&self) {
        self.marker.unlock().ok();
    }

    /// Our files, in no order.
    pub(super) fn list(&self) -> io::Result<Vec<(FileName, Stage)>> {
        let mut files = self.objects.list(|name| FileName::parse(name, None))?;
        for shard in self.objects.list(Shard::parse)? {
            match self.objects.subdirectory(&shard.name()) {
                Err(error) if error.kind() == io::ErrorKind::NotADirectory => {}
                folder => files.extend(folder?.list(|name| FileName::parse(name, Some(shard)))?),
            }
        }
        Ok(files)
    }

    pub(super) fn create_partial(&self, name: FileName) -> io::Result<File> {
        let path = name.path(Stage::Partial);
        match (self.objects.create_new(&path), name.shard) {
            (Err(error), Some(shard)) if error.kind() == io::ErrorKind::NotFound => {
                self.objects.create_subdirectory(&shard.name())?;
                self.objects.create_new(&path)
            }
            (created, _) => created,
        }
    }

    pub(super) fn delete(&self, name: FileName, stage: Stage) -> io::Result<()> {
        self.objects.remove(&name.path(stage))?;
        self.unsynced.lock().note_deletion(name);
        Ok(())
    }

    /// Makes every deletion so far durable.
    pub(super) fn sync_directories(&self) -> io::Result<()> {
        let shards = self.objects.list(Shard::parse)?;
        shards.into_iter().map(Some).chain([None]).try_for_each(|shard| self.sync_directory(shard))
    }

    pub(super) fn sync_directory(&self, shard: Option<Shard>) -> io::Result<()> {
        use io::ErrorKind::{NotADirectory, NotFound};
        match shard.map(|shard| self.objects.subdirectory(&shard.name())) {
            Some(Ok(folder)) => folder.0.sync_all(),
            Some(Err(error)) if !matches!(error.kind(), NotFound | NotADirectory) => Err(error),
            Some(Err(_)) | None => self.objects.0.sync_all(),
        }
    }

    /// Keeps earlier releases out. It overwrites in place, which needs no free block.
    pub(super) fn mark_current_format(&self) -> io::Result<()> {
        let (text, mut present) = (format!("{MARKER_TEXT}{VERSION}\n"), [0; 64]);
        let length = self.marker.read_at(&mut present, 0)?;
        if present[..length] != *text.as_bytes() {
            self.marker.write_all_at(text.as_bytes(), 0)?;
            self.marker.sync_all()?;
        }
        Ok(())
    }

    /// What the file system has left for us, if it says.
    pub(super) fn free_bytes(&self) -> Option<u64> {
        let system =
            rustix::fs::fstatvfs(&self.objects.0).ok().filter(|system| system.f_blocks > 0)?;
        Some(system.f_bavail.saturating_mul(system.f_frsize))
    }

    pub(super) fn bytes_on_disk(&self, size: u64) -> u64 {
        size.next_multiple_of(self.block_size) + DIRECTORY_ENTRY
    }

    pub(super) fn is_healthy(&self) -> bool {
        self.last_failure.lock().is_none()
    }

    pub(super) fn takes_writes(&self) -> bool {
        self.may_create_files.load(Relaxed)
            && self.last_failure.lock().is_none_or(|failure| failure.elapsed() > PAUSE)
    }

    /// Logs only a change between working and failing.
    pub(super) fn note_write<T>(&self, outcome: &io::Result<T>) {
        let path = self.path.display();
        let was_failing =
            std::mem::replace(&mut *self.last_failure.lock(), outcome.is_err().then(Instant::now))
                .is_some();
        match outcome {
            Err(error) => {
                self.counters.errors.fetch_add(1, Relaxed);
                if !was_failing {
                    tracing::error!(%path, %error, "cannot write to the disk; new replies are cached in memory only");
                }
            }
            Ok(_) if was_failing => tracing::info!(%path, "the disk takes writes again"),
            Ok(_) => {}
        }
    }

    pub(super) fn note_damage(&self, name: FileName, error: &io::Error) {
        self.counters.damaged.fetch_add(1, Relaxed);
        let file = self.path.join(OBJECTS).join(name.path(Stage::Whole));
        tracing::warn!(file = %file.display(), %error, "dropped a damaged or missing disk file");
    }
}

/// The proxy will run without this folder, which thus misses purges. With no journal, the next
/// start drops what it holds.
pub(super) fn remove_journal(top: &Directory, path: &Path) {
    if top.remove(JOURNAL).is_err() {
        tracing::error!(path = %path.display(), "this folder will miss purges; empty it before larder uses it again");
    }
}

/// Locks the marker and checks its version, before anything else in the folder is touched.
fn claim(top: &Directory) -> Result<File, DiskError> {
    let marker = top.edit_or_create(MARKER).or_else(|error| top.read(MARKER).map_err(|_| error))?;
    lock(&marker)?;
    check_version(&marker)?;
    Ok(marker)
}

/// Looks at the marker as `claim` would, and keeps no lock.
pub(super) fn check(path: &Path, may_be_locked: bool) -> Result<(), DiskError> {
    let marker = File::open(path.join(MARKER))?;
    if !may_be_locked {
        lock(&marker)?;
    }
    check_version(&marker)
}

fn lock(marker: &File) -> Result<(), DiskError> {
    marker.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => DiskError::Locked,
        TryLockError::Error(error) => error.into(),
    })
}

fn check_version(marker: &File) -> Result<(), DiskError> {
    let mut text = Vec::new();
    marker.take(256).read_to_end(&mut text)?;
    if text.is_empty() {
        return Ok(());
    }
    let text = String::from_utf8_lossy(&text);
    match text
        .strip_prefix(MARKER_TEXT)
        .and_then(|rest| rest.split_whitespace().next()?.parse().ok())
    {
        Some(1..=VERSION) => Ok(()),
        Some(version) if version > VERSION => Err(DiskError::Newer(version)),
        _ => Err(DiskError::Foreign),
    }
}
