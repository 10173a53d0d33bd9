//! The purges that a file must be put through when it is loaded: the journal's, and those since the start.

use std::collections::HashMap;

use super::entry::Description;
use super::record::Record;
use crate::purge::{Matcher, Mode};
use crate::rules::Timestamp;

/// Beyond this many, they are replaced by one purge of everything.
const MAX_PURGES: usize = 1 << 20;

#[derive(Clone, Copy)]
struct Effect {
    sequence: u64,
    mode: Mode,
    time: Timestamp,
}

#[derive(Default)]
pub(super) struct PendingPurges {
    /// By the hash of a URL or a tag.
    by_hash: HashMap<u64, Vec<Effect>>,
    others: Vec<(Matcher, Effect)>,
    count: usize,
    latest: u64,
}

impl PendingPurges {
    pub(super) fn add(&mut self, matcher: Matcher, sequence: u64, mode: Mode, time: Timestamp) {
        (self.count, self.latest) = (self.count + 1, self.latest.max(sequence));
        match matcher {
            _ if self.count > MAX_PURGES => {
                let latest = std::mem::take(self).latest;
                self.add(Matcher::All, latest, Mode::Remove, time);
            }
            Matcher::Url { .. } | Matcher::Tag(_) => matcher.hashes().for_each(|hash| {
                self.by_hash.entry(hash).or_default().push(Effect { sequence, mode, time })
            }),
            other => self.others.push((other, Effect { sequence, mode, time })),
        }
    }

    /// Applies the purges after `stamp`. `None` if one removes the entry, else whether any applied.
    pub(super) fn apply(&self, entry: &impl Description, stamp: u64) -> Option<bool> {
        let subject = entry.subject();
        let by_hash = subject.hashes().filter_map(|hash| self.by_hash.get(&hash)).flatten();
        let others = self
            .others
            .iter()
            .filter(|(matcher, _)| matcher.covers(&subject))
            .map(|(_, effect)| effect);
        let mut effects = by_hash.chain(others).filter(|effect| effect.sequence > stamp);
        effects.try_fold(false, |_, effect| {
            entry.apply_purge(effect.mode, effect.time).then_some(true)
        })
    }
}

impl<'a> FromIterator<&'a Record> for PendingPurges {
    fn from_iter<I: IntoIterator<Item = &'a Record>>(records: I) -> Self {
        let mut pending_purges = Self::default();
        for record in records {
            if let Record::Purge { sequence, time, purge } = record {
                // A live purge by URL also matches the path, for copies shared by `No-Vary-Search`. The
                // journal has a record for each of those, so the URL's own hash is enough. `Tag` is the
                // matcher of a single hash.
                let matcher = match Matcher::new(&purge.selector) {
                    Matcher::Url { group, .. } => Matcher::Tag(group),
                    other => other,
                };
                pending_purges.add(matcher, *sequence, purge.mode, *time);
            }
        }
        pending_purges
    }
}
