//! What the disk's index holds for each object.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::object::ObjectFile;
use crate::purge::{Mode, Subject};
use crate::rules::Timestamp;
use crate::store::Value;

/// Everything about an object but its body. The disk keeps it in its index, and as opaque bytes at
/// the end of the object's file.
pub(crate) trait Description: Send + Sync + Sized + 'static {
    fn subject(&self) -> Subject<'_>;

    /// See [`Value::group`].
    fn group(&self) -> u64;

    /// See [`Value::identity`].
    fn identity(&self) -> u64;

    /// See [`Value::tags`].
    fn tags(&self) -> &[u64];

    fn memory_weight(&self) -> u64;

    fn max_encoded_length(&self) -> u64;

    /// `stamp` is the number of the last purge that has been applied to the object.
    fn encode(&self, stamp: u64) -> Vec<u8>;

    /// Also gives the stamp.
    fn decode(bytes: &[u8], body_length: u64) -> Option<(Self, u64)>;

    /// Returns whether the object stays.
    fn apply_purge(&self, mode: Mode, now: Timestamp) -> bool;

    fn is_soft_purged(&self) -> bool;

    /// If it holds times after `now`, the clock has been set back and its age is unknown. It is
    /// then marked for revalidation, and the result is true.
    fn clamp_to(&mut self, now: Timestamp) -> bool;
}

pub(crate) struct DiskEntry<D> {
    pub description: Arc<D>,
    pub file: Arc<ObjectFile>,
    pub(super) bytes_on_disk: u64,
    pub(super) weight: u64,
}

impl<D: Description> Value for DiskEntry<D> {
    fn group(&self) -> u64 {
        self.description.group()
    }

    fn identity(&self) -> u64 {
        self.description.identity()
    }

    fn weight(&self) -> u64 {
        self.weight
    }

    fn tags(&self) -> &[u64] {
        self.description.tags()
    }

    fn entered(&self) {
        self.file.entries.fetch_add(1, SeqCst);
        self.file.folder().counters.bytes.fetch_add(self.bytes_on_disk, Relaxed);
    }

    fn left(&self) {
        self.file.entries.fetch_sub(1, SeqCst);
        self.file.folder().counters.bytes.fetch_sub(self.bytes_on_disk, Relaxed);
        self.file.queue_update();
    }
}
