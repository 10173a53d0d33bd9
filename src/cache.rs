//! HTTP objects in the store: finding the right variant, storing, and purging.

mod content;
mod entry;
mod fields;
mod growing;
mod key;
mod notes;
mod purge;
mod purge_log;
mod reader;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::HeaderMap;
use smallvec::SmallVec;

use crate::policy::Choice;
use crate::rules::{Credentials, NotStored, Timestamp};
use crate::store::{Found, Store, Usage, Value};
use crate::what_if::WhatIf;
pub(crate) use content::Content;
pub(crate) use entry::{Draft, Entry, Head, Source};
pub(crate) use growing::{Filler, Room};
pub(crate) use key::{Key, hash, stable_hash};
pub(crate) use notes::Notes;
use purge::{Matcher, Subject};
pub use purge::{Purge, PurgeError};
pub(crate) use purge::{PurgeKind, Selector};
use purge_log::PurgeLog;
pub(crate) use purge_log::Stamp;
pub(crate) use reader::{Damaged, Reader};

/// Variants kept for one URL. A further one displaces the oldest.
pub(crate) const MAX_VARIANTS: usize = 32;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct CacheOptions {
    pub capacity: u64,
    pub max_object_size: u64,
    pub policy: Choice,
    pub what_if: bool,
}

impl CacheOptions {
    fn subject_of_estimates(&self) -> Option<(Choice, u64)> {
        self.what_if.then(|| (self.policy.clone(), self.capacity))
    }
}

/// What a request looks for.
pub(crate) struct Query<'a> {
    pub key: &'a Key,
    pub headers: &'a HeaderMap,
    pub credentials: Credentials,
    /// The servers that answer for this URL under the present configuration.
    pub sources: &'a [Source],
}

impl Query<'_> {
    /// Whether the reply is for this URL and this variant of it.
    pub(crate) fn selects(&self, head: &Head) -> bool {
        head.is_for(self.key) && head.variant().is_none_or(|variant| variant.matches(self.headers))
    }

    /// Whether the reply may answer, its freshness aside.
    pub(crate) fn accepts(&self, head: &Head) -> bool {
        head.freshness.suits(self.credentials)
            && self.sources.contains(&head.source)
            && self.selects(head)
    }
}

/// What must still hold when a fetched reply is finally stored.
pub(crate) struct Claim {
    stamp: Stamp,
    /// Identities of the stored variants that the reply makes obsolete.
    supersedes: SmallVec<[u64; 2]>,
    /// The entry whose body it reuses after a 304. A purge of that one's tags counts too.
    renews: Option<Arc<Entry>>,
}

impl Claim {
    pub(crate) fn supersedes_any(&self) -> bool {
        !self.supersedes.is_empty()
    }
}

pub(crate) struct Cache {
    store: Store<Entry>,
    max_object_size: AtomicU64,
    purges: PurgeLog,
    pub notes: Notes,
    pub what_if: WhatIf,
}

impl Cache {
    pub(crate) fn new(options: &CacheOptions) -> Self {
        Self {
            store: Store::new(&options.policy, options.capacity),
            max_object_size: options.max_object_size.into(),
            purges: PurgeLog::new(0),
            notes: Notes::new(),
            what_if: WhatIf::new(options.subject_of_estimates()),
        }
    }

    pub(crate) fn reconfigure(&self, options: &CacheOptions, now: Timestamp) {
        self.max_object_size.store(options.max_object_size, Ordering::Relaxed);
        self.store.reconfigure(&options.policy, options.capacity, now.millis());
        self.what_if.reconfigure(options.subject_of_estimates());
    }

    pub(crate) fn usage(&self) -> Usage {
        self.store.usage()
    }

    pub(crate) fn max_object_size(&self) -> u64 {
        self.max_object_size.load(Ordering::Relaxed)
    }

    /// Take this before the lookup that leads to a fetch: see [`PurgeLog`].
    pub(crate) fn stamp(&self) -> Stamp {
        self.purges.stamp()
    }

    /// RFC 9111 §4.1: of several that fit, one with `Vary` goes first, then the most recent.
    pub(crate) fn find(&self, query: &Query<'_>) -> Option<Found<Entry>> {
        self.store.best(query.key.group(), |entry| {
            let head = &entry.head;
            query.accepts(head).then(|| (head.variant().is_some(), head.requested))
        })
    }

    /// The latest entry for this URL, whichever variant it is.
    pub(crate) fn any_variant(&self, key: &Key) -> Option<Arc<Entry>> {
        let rank = |entry: &Entry| entry.head.is_for(key).then_some(entry.head.requested);
        self.store.best(key.group(), rank).map(|found| found.value)
    }

    /// Every entry for this host and target, under either scheme.
    pub(crate) fn variants(&self, key: &Key) -> Vec<Arc<Entry>> {
        self.store.members(key.group()).into_iter().map(|found| found.value).collect()
    }

    pub(crate) fn touch(&self, found: &Found<Entry>, now: Timestamp) {
        self.store.touch(found, now.millis());
        self.what_if.observe(found.value.identity(), || found.value.weight(), true, now.millis());
    }

    /// Prepares to store the reply to `query`, whose fetch began at `stamp`.
    pub(crate) fn claim(
        &self,
        query: &Query<'_>,
        stamp: Stamp,
        renews: Option<Arc<Entry>>,
    ) -> Claim {
        Claim {
            stamp,
            supersedes: self.selected(query).map(|f| f.value.identity()).collect(),
            renews,
        }
    }

    /// Stores a complete entry, unless a purge or a newer reply got there first.
    pub(crate) fn commit(
        &self,
        entry: &Arc<Entry>,
        claim: &Claim,
        now: Timestamp,
    ) -> Result<(), NotStored> {
        if claim.supersedes.is_empty() {
            self.what_if.observe(entry.identity(), || entry.weight(), false, now.millis());
        }
        // A purge is logged before it sweeps, and sweeps under this same lock. So either the
        // check below sees the purge, or the sweep sees the entry.
        let mut writer = self.store.write();
        if [Some(entry), claim.renews.as_ref()]
            .into_iter()
            .flatten()
            .any(|e| self.is_purged(&e.head, claim.stamp))
        {
            return Err(NotStored::Purged);
        }
        let mut others = self.store.members(entry.group());
        let same = others.extract_if(.., |old| old.value.identity() == entry.identity()).next();
        let obsolete = |old: &Found<Entry>| claim.supersedes.contains(&old.value.identity());
        let mut displaced = same.iter().chain(others.iter().filter(|old| obsolete(old)));
        if displaced.any(|old| old.value.head.requested > entry.head.requested) {
            return Err(NotStored::Superseded);
        }
        for old in others.extract_if(.., |old| obsolete(old)) {
            writer.remove(&old);
        }
        if others.len() >= MAX_VARIANTS
            && let Some(oldest) = others.iter().min_by_key(|old| old.value.head.requested)
        {
            writer.remove(oldest);
        }
        match same {
            Some(old) => writer.replace(&old, entry),
            None if writer.insert(entry, now.millis()) => {}
            None => return Err(NotStored::NotAdmitted),
        }
        Ok(())
    }

    /// Drops what `query` selects, because the origin now says something else. It is logged like a
    /// purge, so that a slower fetch of the old reply does not bring that back.
    pub(crate) fn retire(&self, query: &Query<'_>) {
        let _sweeping = self.purges.begin(Matcher::Group(query.key.group()));
        let mut writer = self.store.write();
        self.selected(query).for_each(|found| writer.remove(&found));
    }

    /// Drops every entry that `obsolete` picks. Takes time in the number stored.
    pub(crate) fn drop_where(&self, obsolete: impl Fn(&str, Source) -> bool) {
        self.store.sweep(None, |entry| obsolete(entry.head.key(), entry.head.source));
    }

    /// Whether a purge since `stamp` covers this reply.
    pub(crate) fn is_purged(&self, head: &Head, stamp: Stamp) -> bool {
        self.purges.covers(stamp, || head.subject())
    }

    /// Whether a purge since `stamp` might cover a reply for `key` whose tags are not yet known.
    pub(crate) fn may_be_purged(&self, key: &Key, stamp: Stamp) -> bool {
        self.purges.covers(stamp, || Subject { group: key.group(), key: key.text(), labels: None })
    }

    /// Moves a long fetch's stamp forward, so that the log need not reach back to its start.
    pub(crate) fn refresh_claim(&self, claim: &mut Claim, head: &Head) {
        let present = self.stamp();
        if !self.is_purged(head, claim.stamp) {
            claim.stamp = claim.stamp.at_least(present);
        }
    }

    /// Carries out a purge. Unless it names one URL, this takes time in the number stored.
    pub(crate) fn purge(&self, purge: &Purge, now: Timestamp) -> Swept {
        let matcher = Matcher::new(&purge.selector);
        let sweeping = self.purges.begin(matcher.clone());
        let mut objects = 0;
        matcher.sweep(&self.store, Entry::subject, |entry| {
            objects += 1;
            if purge.soft {
                entry.expire(now);
            }
            !purge.soft
        });
        Swept { objects, sequence: sweeping.sequence }
    }

    fn selected<'a>(&self, query: &'a Query<'_>) -> impl Iterator<Item = Found<Entry>> + 'a {
        let members = self.store.members(query.key.group());
        members.into_iter().filter(|found| query.selects(&found.value.head))
    }
}

/// What a purge did on this node.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Swept {
    pub objects: u64,
    pub sequence: u64,
}
