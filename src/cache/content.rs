//! The forms that a stored body takes.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::disk::Opened;
use super::growing::Growing;
use crate::store::Reservation;

/// Long bodies are kept in pieces of this size. Equal pieces do not fragment the heap, and a
/// body can be read while it grows.
pub(crate) const SEGMENT: usize = 64 << 10;

/// What `Bytes` allocates to count references.
const SHARING_OVERHEAD: u64 = 32;

/// What the allocator really spends on `length` bytes: it has four sizes between powers of two.
pub(crate) fn allocated(length: usize) -> u64 {
    length.next_multiple_of((length.next_power_of_two() / 8).max(16)) as u64
}

#[derive(Clone)]
pub(crate) enum Content {
    /// At most about one segment.
    Small(Bytes),
    Large(Arc<Large>),
    /// Too large for memory, and read from its file. Such an entry is only ever in the disk tier.
    Disk(Arc<Opened>),
    /// Still arriving. Such an entry is handed to waiting clients, but is never in the store.
    Growing(Arc<Growing>),
}

impl Default for Content {
    fn default() -> Self {
        Self::Small(Bytes::new())
    }
}

impl Content {
    /// Copies `body` into storage of exactly its size.
    pub(crate) fn copy_of(body: &[u8]) -> Self {
        Self::Small(Bytes::copy_from_slice(body))
    }

    /// `reservation` covers the segments until the store does.
    pub(super) fn from_segments(mut segments: Vec<Bytes>, reservation: Reservation) -> Self {
        if segments.len() <= 1 {
            return Self::Small(segments.pop().unwrap_or_default());
        }
        let length = segments.iter().map(|segment| segment.len() as u64).sum();
        let weight = segments.iter().map(|s| weight_of(s) + size_of::<Bytes>() as u64).sum::<u64>()
            + allocated(size_of::<Large>());
        let custody = Mutex::new(Custody { entries: 0, reservation });
        Self::Large(Arc::new(Large { custody, segments: segments.into(), length, weight }))
    }

    /// `None` only while a body of undeclared length is arriving.
    pub(crate) fn length(&self) -> Option<u64> {
        match self {
            Self::Small(bytes) => Some(bytes.len() as u64),
            Self::Large(large) => Some(large.length),
            Self::Disk(opened) => Some(opened.length()),
            Self::Growing(growing) => growing.declared_length,
        }
    }

    /// The body in pieces of one segment, if it is all in memory.
    pub(super) fn blocks(&self) -> Option<Vec<&[u8]>> {
        match self {
            Self::Small(bytes) => Some(bytes.chunks(SEGMENT).collect()),
            Self::Large(large) => Some(large.segments.iter().map(|segment| &segment[..]).collect()),
            Self::Disk(_) | Self::Growing(_) => None,
        }
    }

    pub(super) fn weight(&self) -> u64 {
        match self {
            Self::Small(bytes) => weight_of(bytes),
            Self::Large(large) => large.weight,
            Self::Disk(_) | Self::Growing(_) => 0,
        }
    }

    pub(super) fn entered_store(&self) {
        if let Self::Large(large) = self {
            let mut custody = large.custody.lock();
            custody.entries += 1;
            custody.reservation.set(0);
        }
    }

    /// Slow clients may read on long after an eviction, so the bytes stay on the budget.
    pub(super) fn left_store(&self) {
        if let Self::Large(large) = self {
            let mut custody = large.custody.lock();
            custody.entries -= 1;
            if custody.entries == 0 {
                custody.reservation.set(large.weight);
            }
        }
    }
}

fn weight_of(bytes: &Bytes) -> u64 {
    allocated(bytes.len()) + SHARING_OVERHEAD
}

/// Who accounts for a large body: the store while an entry there has it, else the reservation.
struct Custody {
    entries: u32,
    reservation: Reservation,
}

pub(crate) struct Large {
    custody: Mutex<Custody>,
    /// Each but the last is one [`SEGMENT`] long.
    segments: Box<[Bytes]>,
    length: u64,
    weight: u64,
}

impl Large {
    /// From `position` to the end of its segment.
    pub(super) fn chunk_at(&self, position: u64) -> Option<Bytes> {
        let segment = self.segments.get((position / SEGMENT as u64) as usize)?;
        Some(segment.slice(segment.len().min(position as usize % SEGMENT)..))
    }
}
