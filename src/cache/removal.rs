//! Taking replies out of both tiers: by a purge, or because the origin or a route has changed.

use std::sync::Arc;

use super::description::FileDescription;
use super::head::{Head, OriginFingerprint};
use super::key::Key;
use super::query::Query;
use super::{Cache, DiskTier, variances};
use crate::purge::{Durability, LocalCache, Matcher, Purge, Stamp, Subject, Swept};
use crate::rules::Timestamp;
use crate::store::{Store, Value};

impl Cache {
    /// Take this before the lookup that leads to a fetch: see [`crate::purge::PurgeLog`].
    pub(crate) fn stamp(&self) -> Stamp {
        self.purges.stamp()
    }

    /// Whether a purge since `stamp` covers this reply.
    pub(crate) fn is_purged(&self, head: &Head, stamp: Stamp) -> bool {
        self.purges.covers(stamp, || head.subject())
    }

    /// Whether a purge since `stamp` covers `key`, whatever tags its reply has.
    pub(crate) fn is_url_purged(&self, key: &Key, stamp: Stamp) -> bool {
        self.purges.covers(stamp, || Subject {
            group: key.group(),
            key: key.text(),
            tags: &[],
            variance: None,
        })
    }

    pub(crate) fn has_tag_purge_since(&self, stamp: Stamp) -> bool {
        self.purges.has_tag_purge_since(stamp)
    }

    /// Drops what `query` selects, because the origin now says something else. It is logged like a
    /// purge, so that a slower fetch of the old reply does not bring that back.
    pub(crate) fn remove_obsolete(&self, query: &Query<'_>) {
        let _sweeping = self.purges.begin(Matcher::of_url(query.key.text()));
        query.groups().for_each(|group| self.remove_selected(query, group));
    }

    /// For a reply whose `No-Vary-Search` gives it another key than those that it replaces.
    pub(super) fn remove_under_other_keys(&self, query: &Query<'_>, head: &Head) {
        let others = query.groups().filter(|&group| group != head.group);
        others.for_each(|group| self.remove_selected(query, group));
    }

    fn remove_selected(&self, query: &Query<'_>, group: u64) {
        /// Returns the key of what it has removed.
        fn from<V: Value + AsRef<Head>>(
            tier: &Store<V>,
            query: &Query<'_>,
            group: u64,
        ) -> Option<String> {
            let mut writer = tier.write();
            let mut found = tier.members(group);
            found.retain(|found| query.selects((*found.value).as_ref()));
            found.iter().for_each(|found| writer.remove(found));
            found.first().map(|found| (*found.value).as_ref().key().into())
        }
        // The disk comes first, or a request could copy the reply from it back into memory.
        let mut is_removed = false;
        if let Some(disk) = &self.disk {
            let tombstone = self.purges.begin(None);
            if let Some(key) = from(&disk.index, query, group) {
                disk.write_tombstone(&key, tombstone.sequence);
                disk.finish_tombstone(tombstone, group);
                is_removed = true;
            }
        }
        is_removed |= from(&self.store, query, group).is_some();
        if is_removed {
            self.drop_orphaned_slices(group);
        }
    }

    /// Drops every entry that `obsolete` picks. Takes time in the number stored.
    pub(crate) fn drop_where(&self, obsolete: impl Fn(&str, OriginFingerprint) -> bool) {
        let is_obsolete = |head: &Head| obsolete(head.key(), head.fingerprint);
        if let Some(disk) = &self.disk {
            disk.index.sweep(None, |entry| is_obsolete(&entry.description.head));
        }
        self.store.sweep(None, |entry| is_obsolete(&entry.head));
    }
}

impl LocalCache for Cache {
    fn sweep(&self, purge: &Purge, now: Timestamp) -> Swept {
        let matcher = Matcher::new(&purge.selector);
        let sweeping = self.purges.begin(matcher.clone());
        let (mut objects, mut counted) = (0, foldhash::HashSet::default());
        matcher.sweep(
            &self.store,
            |entry| entry.head.subject(),
            |entry| {
                // A reply counts once, however many bodies it has.
                let may_recur = self.disk.is_some() || entry.head.text.is_some();
                let is_reply = entry.head.is_reply();
                objects += u64::from(is_reply && (!may_recur || counted.insert(entry.head.serial)));
                let stays = entry.head.apply_purge(purge.mode, now);
                self.store.changes().note(entry.head.group);
                !stays
            },
        );
        if let Some(disk) = &self.disk {
            let count = |file: &FileDescription| {
                objects += u64::from(file.head.is_reply() && !counted.contains(&file.head.serial))
            };
            disk.purge(&matcher, sweeping.sequence, purge.mode, now, count);
        }
        Swept { objects, sequence: sweeping.sequence }
    }

    fn shared_urls(&self, url: &str) -> Vec<String> {
        let is_held = |key: &Key| {
            let answers = |head: &Head| head.subject().answers(url).then_some(());
            let on_disk = |disk: &Arc<DiskTier>| {
                disk.index.best(key.group(), |entry| answers(entry.as_ref()))
            };
            self.store.best(key.group(), |entry| answers(&entry.head)).is_some()
                || self.disk.as_ref().and_then(on_disk).is_some()
        };
        let others = variances::other_keys(&Key::new(false, url, ""));
        others.into_iter().filter(is_held).map(|key| key.text().into()).collect()
    }

    async fn journal(
        &self,
        purge: Purge,
        swept: Swept,
        time: Timestamp,
        until: Durability,
    ) -> bool {
        match &self.disk {
            Some(disk) => disk.journal(purge, swept.sequence, time, until).await,
            None => !self.disk_is_missing,
        }
    }
}
