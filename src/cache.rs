//! HTTP objects in memory and on disk: finding the right variant, storing, and purging.

mod body;
mod codings;
mod commit;
mod description;
mod disk_lookup;
mod entry;
mod fields;
mod fit;
mod form;
mod handover;
mod head;
mod key;
mod listing;
mod memos;
mod part;
mod query;
mod removal;
mod slices;
mod text;
mod variances;

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};

use crate::clock::Clock;
use crate::disk::{Disk, DiskEntry, DiskError, DiskOptions, DiskUsage};
use crate::policy::Choice;
use crate::purge::PurgeLog;
use crate::rules::Timestamp;
use crate::store::{Found, Reservation, Store, Usage, Value};
use crate::what_if::WhatIf;
pub(crate) use body::{BodyError, BodyWriter, Content, MappedBodies, Reader, Storage};
pub(crate) use codings::MemoryOnly;
pub(crate) use commit::Insertion;
pub(crate) use description::FileDescription;
pub(crate) use entry::Entry;
pub(crate) use fit::{CodingRequest, Fit};
pub(crate) use form::Form;
pub(crate) use handover::{Copying, Inherited, OBJECT_FORMAT};
pub(crate) use head::{Head, HeadParts, OriginFingerprint, TextRef};
pub(crate) use key::Key;
pub(crate) use listing::{ListedBody, StoredBody, StoredReply};
pub(crate) use memos::Memo;
pub(crate) use part::{Manifest, Part, Slice};
pub(crate) use query::{Query, SliceUse};
pub(crate) use text::Text;

/// One in this many hits in memory is reported to the disk's policy, so that the most popular
/// objects are still there after a restart.
const DISK_TOUCH_INTERVAL: u8 = 16;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CacheOptions {
    pub capacity: u64,
    pub max_object_size: u64,
    pub policy: Choice,
    pub what_if: bool,
    pub disk: Option<DiskOptions>,
}

impl CacheOptions {
    fn what_if_baseline(&self) -> Option<(Choice, u64)> {
        self.what_if.then(|| (self.policy.clone(), self.capacity))
    }
}

type DiskTier = Disk<FileDescription>;

pub(crate) struct Cache {
    store: Store<Entry>,
    pub disk: Option<Arc<DiskTier>>,
    /// A disk is configured, but could not be opened.
    disk_is_missing: bool,
    max_object_size: AtomicU64,
    purges: Arc<PurgeLog>,
    saved_bytes: Arc<AtomicI64>,
    pub what_if: WhatIf,
    pub mapped_bodies: Arc<MappedBodies>,
}

impl Cache {
    /// Fails only if the disk's folder is another process's or another version's.
    pub(crate) fn open(
        options: &CacheOptions,
        in_fleet: bool,
        clock: &Clock,
        mut inherited: Inherited,
    ) -> Result<Self, DiskError> {
        let files = inherited.take_files();
        let open = |disk: &DiskOptions| match Disk::open(disk, in_fleet, clock, files) {
            Err(DiskError::Unusable(error)) => {
                tracing::error!(path = %disk.path.display(), %error, "cannot use the disk; caching in memory only until a restart");
                None
            }
            opened => Some(opened),
        };
        let disk = options.disk.as_ref().and_then(open).transpose()?;
        let mapped_bodies = Arc::<MappedBodies>::default();
        mapped_bodies.set_capacity(options.capacity);
        Ok(Self {
            mapped_bodies,
            store: inherited.store,
            disk_is_missing: options.disk.is_some() && disk.is_none(),
            max_object_size: options.max_object_size.into(),
            purges: disk
                .as_ref()
                .map_or_else(|| Arc::new(PurgeLog::new(0)), |disk| Arc::clone(&disk.purges)),
            saved_bytes: inherited.saved_bytes,
            what_if: WhatIf::new(options.what_if_baseline()),
            disk,
        })
    }

    pub(crate) fn reconfigure(&self, options: &CacheOptions, now: Timestamp) {
        self.max_object_size.store(options.max_object_size, Ordering::Relaxed);
        self.store.reconfigure(&options.policy, options.capacity, now.millis());
        self.mapped_bodies.set_capacity(options.capacity);
        self.what_if.reconfigure(options.what_if_baseline());
        if let (Some(disk), Some(options)) = (&self.disk, &options.disk) {
            disk.reconfigure(options, now);
        }
    }

    pub(crate) fn usage(&self) -> Usage {
        self.store.usage()
    }

    pub(crate) fn disk_usage(&self) -> Option<DiskUsage> {
        self.disk
            .as_ref()
            .map(|disk| disk.usage())
            .or_else(|| self.disk_is_missing.then(DiskUsage::default))
    }

    fn fits_in_memory(&self, entry: &Entry) -> bool {
        !matches!(entry.content, Content::Disk(_))
            && entry.content.length() <= Some(self.max_object_size())
    }

    /// The entry in memory that answers `query`.
    pub(crate) fn find(&self, query: &Query<'_>) -> Option<Found<Entry>> {
        let rank = |entry: &Entry| {
            query
                .rank(&entry.head, &entry.form, entry.content.length())
                .filter(|_| self.is_enough(query, &entry.head))
        };
        query.groups().find_map(|group| self.store.best(group, rank))
    }

    /// The head in memory for this URL that comes closest to answering `query`.
    pub(crate) fn nearest(&self, query: &Query<'_>) -> Option<Arc<Head>> {
        let rank = |Entry { head, .. }: &Entry| {
            (head.is_for(query.key) && query.fingerprints.contains(&head.fingerprint)).then(|| {
                (query.selects(head), head.granted.suits(query.credentials), head.requested)
            })
        };
        query
            .groups()
            .find_map(|group| self.store.best(group, rank))
            .map(|found| Arc::clone(&found.value.head))
    }

    /// Tells the policies of a hit in memory.
    pub(crate) fn touch(&self, found: &Found<Entry>, now: Timestamp) {
        self.store.touch(found, now.millis());
        found.value.head.count_use();
        self.what_if.observe(found.value.identity(), || found.value.weight(), true, now.millis());
        if let Some(disk) = self.disk.as_ref().filter(|_| fastrand::u8(..DISK_TOUCH_INTERVAL) == 0)
            && let Some(on_disk) = find_on_disk(disk, &found.value.head)
        {
            disk.index.touch(&on_disk, now.millis());
        }
    }
}

/// The disk's body for this very version of a reply.
fn find_on_disk(disk: &DiskTier, head: &Head) -> Option<Found<DiskEntry<FileDescription>>> {
    disk.index
        .best(head.group, |entry| (entry.description.head.serial == head.serial).then_some(()))
}

impl Storage for Cache {
    fn max_object_size(&self) -> u64 {
        self.max_object_size.load(Ordering::Relaxed)
    }

    fn largest_storable(&self) -> u64 {
        self.disk.iter().map(|disk| disk.max_object_size()).fold(self.max_object_size(), u64::max)
    }

    fn reservation(&self) -> Reservation {
        self.store.reservation()
    }

    fn promise(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        self.store.promise(reservation, bytes)
    }

    fn reserve(&self, reservation: &mut Reservation, bytes: u64) -> bool {
        self.store.reserve(reservation, bytes)
    }

    fn disk(&self) -> Option<&Arc<DiskTier>> {
        self.disk.as_ref()
    }
}
