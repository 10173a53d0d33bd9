//! Passing the folder to a new process in an upgrade. That process gets the index too, and so need not
//! read every file before it can use it.

use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytes::BufMut;

use super::encoding::Decoder;
use super::folder::{self, DiskError};
use super::names::{FileName, Shard};
use super::object::{Location, ObjectFile};
use super::{Description, Disk};

/// Purges wait while the folder changes hands, so queued writes get only this long.
const TIME_FOR_WRITES: Duration = Duration::from_millis(200);

/// A whole file, as one process describes it to the next.
pub(crate) struct FileState {
    pub(super) name: FileName,
    pub(super) length: u64,
    /// The description in the file may be older than the one in the index.
    pub(super) needs_rewrite: bool,
}

pub(crate) struct InheritedFile<D> {
    pub description: D,
    pub state: FileState,
}

impl FileState {
    /// `None` until the file has been written.
    pub(crate) fn of(file: &ObjectFile) -> Option<Self> {
        let is_whole =
            matches!(*file.location.lock(), Location::Whole) && !file.is_damaged.load(SeqCst);
        is_whole.then(|| Self {
            name: file.name,
            length: file.length(),
            needs_rewrite: file.is_queued.load(SeqCst),
        })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64_le(self.name.id);
        out.put_u32_le(self.name.shard.map_or(u32::MAX, |shard| shard.0.into()));
        out.put_u64_le(self.length);
        out.push(self.needs_rewrite.into());
    }

    pub(crate) fn decode(fields: &mut Decoder<'_>) -> Option<Self> {
        let name = FileName { id: fields.u64()?, shard: fields.u32()?.try_into().ok().map(Shard) };
        Some(Self {
            name,
            length: fields.u64().filter(|&length| length < 1 << 60)?,
            needs_rewrite: fields.flag()?,
        })
    }
}

/// Fails if opening the folder would. It may be locked only if it `is_predecessors`.
pub(crate) fn check_folder(path: &Path, is_predecessors: bool) -> Result<(), DiskError> {
    match folder::check(path, is_predecessors) {
        Err(DiskError::Unusable(_)) => Ok(()),
        checked => checked,
    }
}

impl<D: Description> Disk<D> {
    /// Gives up the folder, and returns whether that succeeded. Work that is still queued is dropped as
    /// in a crash, which the journal covers. Files can still be read afterwards.
    pub(crate) fn release(&self) -> bool {
        self.folder.may_create_files.store(false, Relaxed);
        let is_released = self.close_within(TIME_FOR_WRITES);
        // The journal's last write may have set it again.
        self.folder.may_create_files.store(false, Relaxed);
        is_released
    }

    /// For a released folder that nobody takes. It will miss purges from now on, so whoever opens it next
    /// must drop what it holds.
    pub(crate) fn distrust(&self) {
        folder::remove_journal(&self.folder.top, &self.folder.path);
    }

    /// The same, for a process that has to serve on without it.
    pub(crate) fn abandon(&self) {
        self.folder.note_write::<()>(&Err(std::io::Error::other(
            "an upgrade failed after the folder was given up; upgrade again or restart to use it",
        )));
        self.distrust();
    }

    /// Ready once the inherited files are in the index.
    pub(crate) async fn until_inherited(&self) {
        self.inherited.wait().await;
    }
}
