//! A route: which requests it takes, where they go, and how they are cached.

use std::sync::Arc;

use http::HeaderName;

use super::header_edits::HeaderEdits;
use super::mount::Mount;
use crate::cache::OriginFingerprint;
use crate::hash::stable_hash;
use crate::origin::{HostHeader, Origin, OriginOptions};
use crate::rules::dictionary::DictionaryPattern;
use crate::rules::esi::EsiMode;
use crate::rules::storable::StorageRules;
use crate::rules::url::{Url, without_query};
use crate::telemetry::RouteMetrics;

/// A name in which `*` stands for anything.
pub(crate) type Pattern = wildmatch::WildMatch;

/// `None` turns slices off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SliceSize(pub Option<u64>);

impl Default for SliceSize {
    fn default() -> Self {
        Self(Some(1 << 20))
    }
}

/// Which replies are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Compress {
    None,
    /// Those that may be shared.
    #[default]
    Shared,
    All,
}

impl Compress {
    pub(crate) fn covers(self, is_for_anyone: bool) -> bool {
        self == Self::All || (self == Self::Shared && is_for_anyone)
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct RouteRules {
    pub storage: StorageRules,
    pub bypass: bool,
    pub bypass_paths: Vec<String>,
    pub bypass_headers: Vec<HeaderName>,
    pub bypass_cookies: Vec<Pattern>,
    pub drop_cookies: Vec<Pattern>,
    pub ignore_query: Vec<Pattern>,
    pub sort_query: bool,
    pub key_headers: Vec<HeaderName>,
    pub ignore_client_reloads: bool,
    pub compress: Compress,
    pub dictionaries: Vec<DictionaryPattern>,
    pub slice_size: SliceSize,
    pub esi: EsiMode,
    pub request_edits: HeaderEdits,
    pub response_edits: HeaderEdits,
}

impl RouteRules {
    pub(crate) fn compresses(&self) -> bool {
        self.compress != Compress::None
    }

    /// The first pattern of `dictionaries` that a path and query fit.
    pub(crate) fn dictionary_for(&self, target: &str) -> Option<&DictionaryPattern> {
        let fits = |pattern: &&DictionaryPattern| pattern.matches(without_query(target));
        self.dictionaries.iter().find(fits).filter(|_| self.compresses())
    }
}

/// An empty list of hosts, prefixes or extensions takes any.
#[derive(Clone, Debug)]
pub(crate) struct RouteOptions {
    pub name: String,
    pub hosts: Vec<Pattern>,
    pub prefixes: Vec<String>,
    pub extensions: Vec<String>,
    /// The scheme and host to send clients to.
    pub redirect: Option<Url>,
    pub mount: Option<Mount>,
    pub origin: OriginOptions,
    pub rules: RouteRules,
}

pub(crate) struct Route {
    pub options: RouteOptions,
    pub origin: Arc<Origin>,
    /// One for each of the origin's servers.
    pub fingerprints: Vec<OriginFingerprint>,
    pub metrics: Arc<RouteMetrics>,
}

impl Route {
    pub(crate) fn new(
        options: RouteOptions,
        origin: Arc<Origin>,
        metrics: Arc<RouteMetrics>,
    ) -> Self {
        let fingerprints = options
            .origin
            .servers
            .iter()
            .map(|server| fingerprint(&server.to_string(), &options))
            .collect();
        Self { options, origin, fingerprints, metrics }
    }

    pub(crate) fn rules(&self) -> &RouteRules {
        &self.options.rules
    }

    /// `host` is in lower case and has no port.
    pub(crate) fn takes(&self, host: &str, path: &str) -> bool {
        fn any_or_empty<T>(list: &[T], fits: impl FnMut(&T) -> bool) -> bool {
            list.is_empty() || list.iter().any(fits)
        }
        let extension = || Some(path.rsplit('/').next()?.rsplit_once('.')?.1);
        let RouteOptions { hosts, prefixes, extensions, .. } = &self.options;
        any_or_empty(hosts, |pattern| pattern.matches(host.strip_suffix('.').unwrap_or(host)))
            && any_or_empty(prefixes, |prefix| path.starts_with(prefix))
            && any_or_empty(extensions, |wanted| {
                extension().is_some_and(|e| e.eq_ignore_ascii_case(wanted))
            })
    }
}

/// A hash of the settings that can make one URL mean another page. Disk files hold the result, so a change to
/// this function turns them all into misses.
fn fingerprint(server: &str, route: &RouteOptions) -> OriginFingerprint {
    let RouteRules { key_headers, request_edits, .. } = &route.rules;
    let mut parts: Vec<&[u8]> = vec![server.as_bytes()];
    parts.extend(match &route.origin.host_header {
        HostHeader::Auto => [&b"auto"[..], b""],
        HostHeader::Client => [&b"client"[..], b""],
        HostHeader::Origin => [&b"origin"[..], b""],
        HostHeader::Fixed(host) => [b"host", host.as_bytes()],
    });
    parts.extend(route.origin.tls_name.iter().flat_map(|name| [&b"tls"[..], name.as_bytes()]));
    parts.extend(route.mount.iter().flat_map(|mount| [&b"mount"[..], mount.prefix().as_bytes()]));
    parts.extend(key_headers.iter().flat_map(|name| [&b"key"[..], name.as_ref()]));
    let key_cookies: Vec<_> =
        route.rules.storage.key_cookies.iter().map(Pattern::to_string).collect();
    parts.extend(key_cookies.iter().flat_map(|name| [&b"cookie"[..], name.as_bytes()]));
    parts.extend(match route.rules.esi {
        EsiMode::Off => None,
        EsiMode::WhenOriginAsks => Some(&b"esi"[..]),
        EsiMode::Always => Some(&b"esi always"[..]),
    });
    parts.extend(request_edits.remove.iter().flat_map(|name| [&b"remove"[..], name.as_ref()]));
    parts.extend(
        request_edits
            .set
            .iter()
            .flat_map(|(name, value)| [&b"set"[..], name.as_ref(), value.as_bytes()]),
    );
    OriginFingerprint(stable_hash(parts))
}

/// The route for a request.
pub(crate) struct Routed<'a> {
    pub route: &'a Arc<Route>,
    /// Its path, read literally, belongs to another route. We cannot know how the origin reads it.
    pub ambiguous: bool,
}
