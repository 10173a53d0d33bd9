//! Finding a reply on disk, and promoting it to memory if it fits.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use super::body::Content;
use super::commit::{Insertion, Placing};
use super::description::FileDescription;
use super::entry::Entry;
use super::query::Query;
use super::{Cache, DiskTier, Storage, find_on_disk};
use crate::disk::{DiskEntry, OpenFile, OpenedBody};
use crate::purge::Stamp;
use crate::rules::Timestamp;
use crate::store::{Found, Value};

/// A body up to this size is always read and checked in full before the reply starts.
const ALWAYS_WHOLE: u64 = 1 << 20;

impl Cache {
    /// The entry on disk that answers `query`, and the stamp from before it was looked up.
    /// `wants_body` is false for a request that may need only part of it, or none.
    pub(crate) async fn look_on_disk(
        &self,
        query: &Query<'_>,
        wants_body: bool,
        now: Timestamp,
    ) -> Option<(Arc<Entry>, Stamp)> {
        let disk = self.disk.as_ref()?;
        disk.warm_up().await;
        let (stamp, has_every_purge) = (self.stamp(), disk.is_in_sync());
        let rank = |entry: &DiskEntry<FileDescription>| {
            let FileDescription { head, form } = &*entry.description;
            query.rank(head, form, None).filter(|_| self.is_enough(query, head))
        };
        let found = query.groups().find_map(|group| disk.index.best(group, rank))?;
        let entry =
            self.open_on_disk(&found, wants_body, has_every_purge.then_some(stamp), now).await?;
        Some((entry, stamp))
    }

    /// Without a `stamp`, purges may have been missed. The entry is then distrusted, and not promoted.
    pub(super) async fn open_on_disk(
        &self,
        found: &Found<DiskEntry<FileDescription>>,
        wants_body: bool,
        stamp: Option<Stamp>,
        now: Timestamp,
    ) -> Option<Arc<Entry>> {
        let disk = self.disk.as_ref()?;
        let FileDescription { head, form } = &*found.value.description;
        disk.index.touch(found, now.millis());
        head.count_use();
        let content = match found.value.file.open_body().await? {
            OpenedBody::Unwritten(blocks) => Content::from_segments(blocks, self.reservation()),
            OpenedBody::File(file) => self.read_if_it_fits(file, wants_body).await?,
        };
        disk.count_hit();
        let Some(stamp) = stamp else {
            let head = Arc::new(head.distrusted_copy());
            return Some(Arc::new(Entry { head, form: form.clone(), content }));
        };
        let entry = Entry::from_disk(&found.value.description, content);
        self.promote(disk, &entry, stamp, now);
        Some(entry)
    }

    /// `None` if the file is damaged.
    async fn read_if_it_fits(&self, file: Arc<OpenFile>, wants_body: bool) -> Option<Content> {
        let (length, is_being_promoted) = (file.length(), &file.object.is_being_promoted);
        let mut reservation = self.reservation();
        // While one request reads a large body for promotion, others stream it.
        let is_first = || {
            wants_body && length <= self.max_object_size() && !is_being_promoted.swap(true, Relaxed)
        };
        if length > ALWAYS_WHOLE && !is_first() {
            return Some(Content::Disk(Arc::clone(&file)));
        }
        let _guard = PromotionGuard(is_being_promoted);
        if !self.reserve(&mut reservation, length) {
            return Some(Content::Disk(Arc::clone(&file)));
        }
        Some(Content::from_segments(file.read_all().await?, reservation))
    }

    fn promote(&self, disk: &DiskTier, entry: &Arc<Entry>, stamp: Stamp, now: Timestamp) {
        if self.fits_in_memory(entry) {
            self.what_if.observe(entry.identity(), || entry.weight(), false, now.millis());
            let is_still_current = || find_on_disk(disk, &entry.head).is_some();
            let insertion = Insertion::since(stamp);
            self.count_saving_of(&entry.head);
            let placing =
                Placing { head: &entry.head, value: Some(entry), insertion: &insertion, now };
            self.place(&self.store, placing, is_still_current, |_| None).ok();
        }
    }
}

/// Ends a promotion, even one whose request is dropped.
struct PromotionGuard<'a>(&'a AtomicBool);

impl Drop for PromotionGuard<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}
