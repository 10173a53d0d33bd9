//! Recent purges in order, so that nothing on its way into the cache escapes one.
//!
//! A purge sweeps what is stored. Whatever is in transit at that moment (a fetch, a revalidation,
//! a move between memory and disk) carries a [`Stamp`] from before it began, and is checked
//! against the purges since then when it arrives.

use std::collections::{BTreeSet, VecDeque};
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;

use super::purge::{Matcher, Subject};

/// A stamp older than this many purges counts as purged.
const CAPACITY: usize = 16 << 10;

/// A point in the order of purges.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stamp {
    /// Every purge up to this number had finished its sweep.
    pub(super) settled: u64,
    /// A later purge that does not count.
    exempt: Option<u64>,
}

impl Stamp {
    /// For the reply to an unsafe request, which is newer than the invalidation that it caused.
    pub(crate) fn exempt_from(self, sequence: u64) -> Self {
        Self { exempt: Some(sequence), ..self }
    }

    pub(super) fn at_least(self, other: Self) -> Self {
        Self { settled: self.settled.max(other.settled), ..self }
    }
}

#[derive(Default)]
struct Records {
    /// The last is number `latest`.
    recent: VecDeque<Option<Matcher>>,
    sweeping: BTreeSet<u64>,
}

pub(crate) struct PurgeLog {
    records: RwLock<Records>,
    latest: AtomicU64,
    settled: AtomicU64,
}

impl PurgeLog {
    /// The first purge will be number `latest + 1`.
    pub(crate) fn new(latest: u64) -> Self {
        Self { records: RwLock::default(), latest: latest.into(), settled: latest.into() }
    }

    /// A purge that is still sweeping lies after the stamp: what is read now may predate it.
    pub(crate) fn stamp(&self) -> Stamp {
        Stamp { settled: self.settled.load(Ordering::SeqCst), exempt: None }
    }

    /// Logs a purge, or with `None` only takes a number. Keep the result until its sweep is done.
    pub(super) fn begin(&self, matcher: impl Into<Option<Matcher>>) -> Sweeping<'_> {
        let mut records = self.records.write();
        if records.recent.len() == CAPACITY {
            records.recent.pop_front();
        }
        records.recent.push_back(matcher.into());
        let sequence = self.latest.fetch_add(1, Ordering::SeqCst) + 1;
        records.sweeping.insert(sequence);
        Sweeping { log: self, sequence }
    }

    pub(super) fn covers<'a>(&self, stamp: Stamp, subject: impl FnOnce() -> Subject<'a>) -> bool {
        if self.latest.load(Ordering::SeqCst) == stamp.settled {
            return false;
        }
        let subject = subject();
        let records = self.records.read();
        let latest = self.latest.load(Ordering::SeqCst);
        let mut since = (stamp.settled + 1..=latest).rev().zip(records.recent.iter().rev());
        latest - stamp.settled > records.recent.len() as u64
            || since.any(|(sequence, matcher)| {
                Some(sequence) != stamp.exempt
                    && matcher.as_ref().is_some_and(|matcher| matcher.covers(&subject))
            })
    }
}

pub(super) struct Sweeping<'a> {
    log: &'a PurgeLog,
    pub sequence: u64,
}

impl Drop for Sweeping<'_> {
    fn drop(&mut self) {
        let mut records = self.log.records.write();
        records.sweeping.remove(&self.sequence);
        let latest = self.log.latest.load(Ordering::SeqCst);
        let settled = records.sweeping.first().map_or(latest, |oldest| oldest - 1);
        self.log.settled.store(settled, Ordering::SeqCst);
    }
}
