//! Further codings of a text that is stored already. Memory holds each that is asked for. The disk
//! holds one body for a reply, the smallest, from which the others can be made again.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::body::{Content, Storage};
use super::description::FileDescription;
use super::entry::Entry;
use super::fit::MAX_DECODED_FOR_RANGE;
use super::form::Form;
use super::head::{Head, TextRef};
use super::{Cache, DiskTier};
use crate::codec::Level;
use crate::disk::{Disk, DiskEntry, OpenedBody};
use crate::purge::Stamp;
use crate::rules::Timestamp;
use crate::rules::coding::Coding;
use crate::store::{Found, Reservation, Value};

/// Differences kept for one text. With a further one, the largest goes.
const MAX_DIFFERENCES: usize = 8;

fn on_disk(disk: &DiskTier, text: TextRef) -> Option<Found<DiskEntry<FileDescription>>> {
    disk.index
        .best(text.group, |entry| (entry.description.head.text_ref() == Some(text)).then_some(()))
}

impl Cache {
    fn bodies_of(&self, text: TextRef) -> Vec<Found<Entry>> {
        let mut members = self.store.members(text.group);
        members.retain(|found| found.value.head.text_ref() == Some(text));
        members
    }

    /// The length of the text's body in memory whose form `is_wanted`.
    pub(crate) fn length_in(
        &self,
        text: TextRef,
        is_wanted: impl Fn(&Form) -> bool,
    ) -> Option<u64> {
        self.bodies_of(text)
            .iter()
            .find(|found| is_wanted(&found.value.form))?
            .value
            .content
            .length()
    }

    /// Some body of the text that can be decoded, from either tier. It counts as a use, so that a
    /// version which serves as a dictionary stays.
    pub(crate) async fn open_text(&self, text: TextRef, now: Timestamp) -> Option<Arc<Entry>> {
        let bodies = self.bodies_of(text);
        if let Some(found) = bodies.into_iter().find(|found| found.value.form.coding != Coding::Dcz)
        {
            self.store.touch(&found, now.millis());
            return Some(found.value);
        }
        let disk = self.disk.as_ref()?;
        let found = on_disk(disk, text)?;
        disk.index.touch(&found, now.millis());
        let content = match found.value.file.open_body().await? {
            OpenedBody::Unwritten(blocks) => Content::from_segments(blocks, self.reservation()),
            OpenedBody::File(file) => Content::Disk(file),
        };
        Some(Entry::from_disk(&found.value.description, content))
    }

    /// Adds a body that was made from another of `text`, which was looked up after `stamp`. Nothing
    /// is added once the text has been purged, replaced or evicted.
    pub(crate) fn add_coding(
        &self,
        text: TextRef,
        form: Form,
        content: Content,
        stamp: Stamp,
        now: Timestamp,
    ) {
        if let Some(disk) = self.disk.as_ref().filter(|_| form.coding != Coding::Dcz) {
            replace_if_smaller(disk, text, &form, &content);
        }
        // As in `place`, a purge is either seen here or sweeps after this.
        let mut writer = self.store.write();
        let siblings = self.bodies_of(text);
        let from_disk = || {
            let found = on_disk(self.disk.as_ref().filter(|disk| disk.is_in_sync())?, text)?;
            Some(Arc::clone(&found.value.description.head))
        };
        let head = siblings.first().map(|found| Arc::clone(&found.value.head)).or_else(from_disk);
        let Some(head) = head.filter(|head| !self.is_purged(head, stamp)) else { return };
        let entry = Arc::new(Entry { head, form, content });
        let Some(text) = entry.head.text.as_ref().filter(|_| self.fits_in_memory(&entry)) else {
            return;
        };
        self.count_saving_of(&entry.head);

        let (coding, is_best) = (entry.form.coding, entry.form.level == Some(Level::Best));
        let is_stored = match siblings.iter().find(|old| old.value.identity() == entry.identity()) {
            Some(_) if !is_best => return,
            Some(old) => writer.replace(old, &entry),
            None => {
                self.what_if.observe(entry.identity(), || entry.weight(), false, now.millis());
                writer.insert(&entry, now.millis())
            }
        };
        let differences = siblings.iter().filter(|old| old.value.form.coding == Coding::Dcz);
        match coding {
            _ if !is_stored => {}
            Coding::Dcz if differences.clone().count() < MAX_DIFFERENCES => {}
            Coding::Dcz => differences
                .max_by_key(|old| old.value.content.length())
                .iter()
                .for_each(|old| writer.remove(old)),
            // Codings that were sent only for want of this one.
            _ if is_best => {
                let is_spare =
                    |other| other != coding && other != Coding::Dcz && !text.is_used_in(other);
                siblings
                    .iter()
                    .filter(|old| is_spare(old.value.form.coding))
                    .for_each(|old| writer.remove(old));
            }
            _ => {
                // The best body may have been evicted, and must be able to earn its place again.
                let is_held = |best| siblings.iter().any(|old| old.value.form.coding == best);
                let lost = [coding, Coding::Brotli].into_iter().filter(|&best| !is_held(best));
                lost.for_each(|best| text.forget_uses(best));
            }
        }
    }

    /// Call it before one of the head's bodies enters memory.
    pub(super) fn count_saving_of(&self, head: &Head) {
        head.text.iter().for_each(|text| text.report_saving_to(&self.saved_bytes));
    }

    /// The plain length of the texts in memory, less the length of all their bodies there.
    pub(crate) fn bytes_saved_by_compression(&self) -> i64 {
        self.saved_bytes.load(Relaxed)
    }
}

/// The new file takes the old one's very place in the index, so no purge can pass it by.
fn replace_if_smaller(
    disk: &DiskTier,
    text: TextRef,
    form: &Form,
    content: &Content,
) -> Option<()> {
    let (mut writer, length) = (disk.index.write(), content.length()?);
    let old = on_disk(disk, text).filter(|old| length < old.value.file.length())?;
    let head = Arc::clone(&old.value.description.head);
    head.text.as_ref()?.plain_length().filter(|&plain| plain <= MAX_DECODED_FOR_RANGE)?;
    let file = disk.new_file(text.group, length, Arc::new(content.clone()))?;
    let new = disk.entry(Arc::new(FileDescription { head, form: form.clone() }), file);
    writer.replace(&old, &new);
    // Before the old file's deletion is queued, so that a crash leaves at least one.
    new.file.queue_update();
    Some(())
}

/// Room for a further coding, which never goes straight to disk.
pub(crate) struct MemoryOnly(pub Arc<Cache>);

impl Storage for MemoryOnly {
    fn max_object_size(&self) -> u64 {
        self.0.max_object_size()
    }

    fn largest_storable(&self) -> u64 {
        self.0.max_object_size()
    }

    fn reservation(&self) -> Reservation {
        self.0.reservation()
    }

    fn promise(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        self.0.promise(reservation, bytes)
    }

    fn reserve(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        self.0.reserve(reservation, bytes)
    }

    fn disk(&self) -> Option<&Arc<Disk<FileDescription>>> {
        None
    }
}
