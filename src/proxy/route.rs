//! A route: which requests it takes, where they go, and how they are cached.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};

use crate::cache::Source;
use crate::origin::{HostHeader, Origin, OriginOptions};
use crate::rules::storable::StorageRules;
use crate::telemetry::RouteMetrics;

/// A name in which `*` stands for anything.
pub(crate) type Pattern = wildmatch::WildMatch;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct HeaderEdits {
    pub remove: Vec<HeaderName>,
    pub set: Vec<(HeaderName, HeaderValue)>,
}

impl HeaderEdits {
    pub(super) fn apply(&self, headers: &mut HeaderMap) {
        for name in &self.remove {
            headers.remove(name);
        }
        for (name, value) in &self.set {
            headers.insert(name, value.clone());
        }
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
    pub request_edits: HeaderEdits,
    pub response_edits: HeaderEdits,
}

/// An empty list of hosts, prefixes or extensions takes any.
#[derive(Clone, Debug)]
pub(crate) struct RouteOptions {
    pub name: String,
    pub hosts: Vec<Pattern>,
    pub prefixes: Vec<String>,
    pub extensions: Vec<String>,
    pub origin: OriginOptions,
    pub rules: RouteRules,
}

pub(crate) struct Route {
    pub options: RouteOptions,
    pub origin: Arc<Origin>,
    /// One for each of the origin's servers.
    pub sources: Vec<Source>,
    pub metrics: Arc<RouteMetrics>,
}

impl Route {
    pub(super) fn new(
        options: RouteOptions,
        origin: Arc<Origin>,
        metrics: Arc<RouteMetrics>,
    ) -> Self {
        let sources = options
            .origin
            .servers
            .iter()
            .map(|server| source(&server.to_string(), &options))
            .collect();
        Self { options, origin, sources, metrics }
    }

    pub(crate) fn rules(&self) -> &RouteRules {
        &self.options.rules
    }

    /// `host` is in lower case and has no port.
    pub(super) fn takes(&self, host: &str, path: &str) -> bool {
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

/// Covers whatever makes one URL mean another page. Disk files hold the result, so a change to
/// this function turns them all into misses.
fn source(server: &str, route: &RouteOptions) -> Source {
    let mut digest = Sha256::new();
    let mut add = |kind: u8, text: &[u8]| {
        digest.update([kind]);
        digest.update(text);
        digest.update(b"\n");
    };
    add(b's', server.as_bytes());
    match &route.origin.host_header {
        HostHeader::Auto => {}
        HostHeader::Client => add(b'c', b""),
        HostHeader::Origin => add(b'o', b""),
        HostHeader::Fixed(host) => add(b'h', host.as_bytes()),
    }
    let RouteRules { key_headers, request_edits, .. } = &route.rules;
    key_headers.iter().for_each(|name| add(b'k', name.as_ref()));
    request_edits.remove.iter().for_each(|name| add(b'r', name.as_ref()));
    for (name, value) in &request_edits.set {
        add(b'n', name.as_ref());
        add(b'v', value.as_bytes());
    }
    Source(digest.finalize().iter().take(8).fold(0, |number, &byte| number << 8 | u64::from(byte)))
}
