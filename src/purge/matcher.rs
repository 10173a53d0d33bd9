//! Which objects a selector covers.

use std::sync::Arc;

use super::selector::Selector;
use crate::hash::hash;
use crate::rules::no_vary_search::SearchVariance;
use crate::rules::url::{authority_and_target, without_query};
use crate::store::{Store, Value};

/// What a purge looks at in an object.
pub(crate) struct Subject<'a> {
    pub group: u64,
    pub key: &'a str,
    /// The hashes of its tags.
    pub tags: &'a [u64],
    /// Present if it answers other queries than that of its key.
    pub variance: Option<&'a SearchVariance>,
}

impl Subject<'_> {
    /// Whether a request for `url`, an authority and a target, could get it.
    pub(crate) fn answers(&self, url: &str) -> bool {
        self.is_form_of(url, self.key)
    }

    fn is_form_of(&self, asked: &str, own: &str) -> bool {
        asked == own || self.variance.is_some_and(|variance| variance.canonical(asked) == own)
    }

    /// Any prefix that reaches into the query may start one of the URLs that it answers.
    fn starts_with(&self, prefix: &str, own: &str) -> bool {
        own.starts_with(prefix)
            || (self.variance.is_some() && without_query(prefix) == without_query(own))
    }

    /// A purge by URL or tag covers it if one of these is among its [`Matcher::hashes`].
    pub(crate) fn hashes(&self) -> impl Iterator<Item = u64> {
        self.tags.iter().copied().chain([self.group]).chain(self.shared_path())
    }

    fn shared_path(&self) -> Option<u64> {
        self.variance.map(|_| path_hash(self.key))
    }
}

/// It differs from the group of the URL without a query.
fn path_hash(url: &str) -> u64 {
    hash((without_query(url), '?'))
}

/// A selector, ready to be tried on many objects.
#[derive(Clone)]
pub(crate) enum Matcher {
    /// A hash cannot tell which queries get the same reply. So of the replies in transit or not yet
    /// loaded, it covers all on its `path` that have `No-Vary-Search`.
    Url {
        group: u64,
        path: u64,
    },
    Tag(u64),
    Target(Arc<str>),
    TargetPrefix(Arc<str>),
    KeyPrefix(Arc<str>),
    All,
}

impl Matcher {
    pub(crate) fn new(selector: &Selector) -> Self {
        match selector {
            Selector::Url(text) if text.starts_with('/') => Self::Target(text[..].into()),
            Selector::Url(text) => Self::of_url(text),
            Selector::Prefix(text) if text.starts_with('/') => Self::TargetPrefix(text[..].into()),
            Selector::Prefix(text) => Self::KeyPrefix(text[..].into()),
            Selector::Tag(tag) => Self::Tag(hash(tag.as_bytes())),
            Selector::All => Self::All,
        }
    }

    pub(crate) fn of_url(url: &str) -> Self {
        Self::Url { group: hash(url), path: path_hash(url) }
    }

    /// Lets purges by URL or tag be kept in a table, and found by [`Subject::hashes`]. Empty for others.
    pub(crate) fn hashes(&self) -> impl Iterator<Item = u64> + use<> {
        let hashes = match *self {
            Self::Url { group, path } => [Some(group), Some(path)],
            Self::Tag(tag) => [Some(tag), None],
            _ => [None; 2],
        };
        hashes.into_iter().flatten()
    }

    pub(crate) fn covers(&self, subject: &Subject<'_>) -> bool {
        match self {
            Self::Url { group, path } => {
                subject.group == *group || subject.shared_path() == Some(*path)
            }
            Self::Tag(tag) => subject.tags.contains(tag),
            Self::Target(target) => subject.is_form_of(target, authority_and_target(subject.key).1),
            Self::TargetPrefix(prefix) => {
                subject.starts_with(prefix, authority_and_target(subject.key).1)
            }
            Self::KeyPrefix(prefix) => subject.starts_with(prefix, subject.key),
            Self::All => true,
        }
    }

    /// Shows each covered value to `remove`, by the quickest route that the store has.
    pub(crate) fn sweep<V: Value>(
        &self,
        store: &Store<V>,
        subject_of: fn(&V) -> Subject<'_>,
        mut remove: impl FnMut(&Arc<V>) -> bool,
    ) {
        match *self {
            Self::Url { group, .. } => {
                let mut writer = store.write();
                let members = store.members(group);
                members
                    .iter()
                    .filter(|found| remove(&found.value))
                    .for_each(|found| writer.remove(found));
                // A URL's slices have its group as a tag.
                let has_slices = writer.has_tag(group);
                drop(writer);
                if has_slices {
                    store.sweep(Some(group), remove);
                }
            }
            Self::Tag(tag) => store.sweep(Some(tag), remove),
            _ => store.sweep(None, |value| self.covers(&subject_of(value)) && remove(value)),
        }
    }
}
