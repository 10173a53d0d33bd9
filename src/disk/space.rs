//! Evicting when the file system runs out of blocks or inodes before our budget does.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::io::Errno;

use super::names::Stage;
use super::object::Location;
use super::{Description, Disk};

/// Another program may take what we free, so a write is given up after this many evictions.
const MAX_ROUNDS: usize = 8;
/// Each round frees at least this many inodes.
const MIN_FILES: u64 = 2;
/// A file that still has its temporary name is freed only when the disk's thread comes to it.
const TIME_TO_CLOSE: Duration = Duration::from_millis(20);

pub(super) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether this process is short of descriptors or memory, which says nothing about the file.
pub(super) fn is_our_shortage(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
}

impl<D: Description> Disk<D> {
    /// The most bytes that would fit the file system without evicting nearly all that we hold.
    pub(super) fn room_for_one_body(&self) -> u64 {
        let ours = self.folder.counters.bytes.load(Relaxed);
        self.folder.free_bytes().map_or(u64::MAX, |free| free.saturating_add(ours / 4 * 3))
    }

    /// Runs `write`, which takes about `bytes`, and again after evicting if there was no space.
    pub(super) fn with_space<T>(
        &self,
        bytes: u64,
        mut write: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        for _ in 0..MAX_ROUNDS {
            match write() {
                Err(error) if is_out_of_space(&error) && self.evict_files(bytes) => {}
                outcome => return outcome,
            }
        }
        write()
    }

    /// Deletes the victims at once, since the caller may be the thread that otherwise would.
    /// Returns whether there were any.
    fn evict_files(&self, bytes: u64) -> bool {
        let (mut freed, mut files, mut any_open) = (0, 0, false);
        while (freed < bytes || files < MIN_FILES)
            && let Some(victim) = self.index.evict_one()
        {
            let location = victim.file.location.lock().clone();
            match location {
                // The disk's thread may already be deleting it.
                Location::Whole | Location::Deleted => {
                    _ = self.folder.delete(victim.file.name, Stage::Whole)
                }
                Location::Partial(_) => any_open = true,
                Location::Memory(_) => continue,
            }
            (freed, files) = (freed + victim.bytes_on_disk, files + 1);
        }
        if any_open {
            std::thread::sleep(TIME_TO_CLOSE);
        }
        files > 0
    }
}
