//! Whether a reply may be stored, and for how long: what the origin stated (RFC 9111 §3), under the
//! route's rules and the request's credentials.

use std::ops::RangeInclusive;

use http::header::{ETAG, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use wildmatch::WildMatch;

use super::directives::ResponseDirectives;
use super::stated::{Received, Stated, can_be_revalidated, is_stream};
use super::{Freshness, Requester, Timestamp, Unstorable, cookies};

/// These answer one request's range, condition or expectation; RFC 6585 forbids the last four.
const NEVER_STORED: &[u16] = &[206, 304, 412, 416, 417, 428, 429, 431, 511];
/// RFC 9110 §15.1, less 206: a slice is assessed as the 200 that it is part of.
const HEURISTICALLY_CACHEABLE: &[u16] = &[200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// A guessed lifetime is a tenth of the time since the last change, up to this.
const MAX_GUESSED_LIFETIME: u32 = 3600;

/// Lifetimes in seconds by status. The narrowest range that holds a status applies.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Lifetimes(pub Vec<(RangeInclusive<u16>, u32)>);

impl Lifetimes {
    /// One lifetime for successes and permanent redirects.
    pub(crate) fn for_successes(seconds: u32) -> Self {
        Self([200, 203, 204, 300, 301, 308].map(|status| (status..=status, seconds)).into())
    }

    fn get(&self, status: StatusCode) -> Option<u32> {
        let holding = self.0.iter().filter(|(range, _)| range.contains(&status.as_u16()));
        holding.min_by_key(|(range, _)| range.len()).map(|&(_, seconds)| seconds)
    }
}

/// The operator's say in what is stored. Spans are seconds.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct StorageRules {
    pub default_ttl: Lifetimes,
    pub force_ttl: Lifetimes,
    pub stale_while_revalidate: u32,
    pub stale_if_error: u32,
    pub stale_if_unreachable: u32,
    pub strip_set_cookie: bool,
    pub store_unframed: bool,
    /// Their values join the key.
    pub key_cookies: Vec<WildMatch>,
}

impl Default for StorageRules {
    fn default() -> Self {
        Self {
            default_ttl: Lifetimes::default(),
            force_ttl: Lifetimes::default(),
            stale_while_revalidate: 0,
            stale_if_error: 0,
            stale_if_unreachable: 300,
            strip_set_cookie: false,
            store_unframed: false,
            key_cookies: Vec::new(),
        }
    }
}

impl StorageRules {
    pub(crate) fn is_key_cookie(&self, name: &str) -> bool {
        let is_named = |name: &str| self.key_cookies.iter().any(|pattern| pattern.matches(name));
        // Otherwise a visitor could choose a page by a cookie that we keep out of the key.
        !self.key_cookies.is_empty()
            && (is_named(name) || cookies::as_php_reads(name).is_some_and(|name| is_named(&name)))
    }

    /// Such a reply is for the key that its client will have next, not for the one that it asked with.
    /// Setting a cookie to the value that it has is no change: Magento does that on every page.
    pub(crate) fn changes_key_cookie(&self, request: &HeaderMap, reply: &HeaderMap) -> bool {
        let is_change = |line: &HeaderValue| {
            let set =
                line.as_bytes().split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii();
            let name = cookies::name(set);
            let sent = cookies::of_request(request).filter(|sent| cookies::name(sent) == name);
            self.is_key_cookie(&name) && (!sent.eq([set]) || cookies::is_deletion(line.as_bytes()))
        };
        !self.key_cookies.is_empty() && reply.get_all(SET_COOKIE).iter().any(is_change)
    }
}

/// The terms on which a reply may be stored.
#[derive(Debug)]
pub(crate) struct Terms {
    pub freshness: Freshness,
    /// Fields that only the client whose request brought the reply may see.
    pub withheld: Vec<HeaderName>,
    /// The route forces a longer lifetime, which this reply does not get because credentials may
    /// have shaped it.
    pub is_denied_forced_ttl: bool,
}

/// `renews` is the freshness of the stored reply, if `reply` is that one updated by a 304.
pub(crate) fn assess(
    reply: &Received<'_>,
    requester: &Requester,
    rules: &StorageRules,
    renews: Option<&Freshness>,
) -> Result<Terms, Unstorable> {
    let stated = Stated::in_reply(reply);
    check_prohibitions(reply, &stated.directives, requester, rules)?;
    let (credentials, shared) = (requester.credentials, stated.shared_lifetime());

    // A page that credentials may have shaped is shared no longer than the origin said. A 304 does
    // not change the page, so one that had the forced lifetime keeps it.
    let had_forced_ttl = renews.is_some_and(|old| Some(old.lifetime) > old.stated_lifetime);
    let may_be_personal = credentials.any() && !stated.directives.public && !had_forced_ttl;
    let forced = rules.force_ttl.get(reply.status);
    let is_denied_forced_ttl = may_be_personal && forced > shared;
    let lifetime = match (forced, stated.lifetime) {
        (Some(0), _) => return Err(Unstorable::Bypass),
        (Some(seconds), _) if !is_denied_forced_ttl => {
            seconds.saturating_add(reply.received.seconds_since(stated.born))
        }
        (_, Some(seconds)) => seconds,
        (_, None) => {
            let seconds = unstated_lifetime(reply, &stated, rules)?;
            if stated.directives.no_cache { 0 } else { seconds }
        }
    };
    // Many origins answer 304 by date alone, which would hand the page to the next visitor. And the
    // credentials themselves may be the cause of an error, whatever lifetime the origin gives all
    // its replies. So of all errors only 404 and 410 may be stored from such a request.
    let is_failure = reply.status.as_u16() >= 400 && !matches!(reply.status.as_u16(), 404 | 410);
    if credentials.any() && (shared.is_none() || is_failure) {
        return Err(if credentials.cookie {
            Unstorable::Cookie
        } else {
            Unstorable::Authorization
        });
    }

    let freshness = with_stale_windows(lifetime, &stated, rules);
    let is_useful = lifetime > 0
        || freshness.stale_while_revalidate > 0
        || freshness.stale_if_error > 0
        || can_be_revalidated(reply.status, reply.headers);
    let terms = Terms { freshness, withheld: stated.directives.withheld, is_denied_forced_ttl };
    is_useful.then_some(terms).ok_or(Unstorable::Expired)
}

fn check_prohibitions(
    reply: &Received<'_>,
    directives: &ResponseDirectives,
    requester: &Requester,
    rules: &StorageRules,
) -> Result<(), Unstorable> {
    let refuse = |refused: bool, reason| if refused { Err(reason) } else { Ok(()) };
    // RFC 9111 §5.2.2.3: with a status that we know, `must-understand` cancels `no-store`.
    refuse(directives.no_store && !directives.must_understand, Unstorable::NoStore)?;
    refuse(directives.private, Unstorable::Private)?;
    refuse(
        directives.must_understand && reply.status.canonical_reason().is_none(),
        Unstorable::Status,
    )?;
    refuse(NEVER_STORED.contains(&reply.status.as_u16()), Unstorable::Status)?;
    refuse(reply.status.is_informational(), Unstorable::Status)?;
    refuse(requester.directives.no_store, Unstorable::RequestNoStore)?;
    refuse(
        requester.credentials.authorization && !directives.allow_authorization(),
        Unstorable::Authorization,
    )?;
    refuse(
        !rules.strip_set_cookie && reply.headers.contains_key(SET_COOKIE),
        Unstorable::SetCookie,
    )?;
    refuse(is_stream(reply.headers), Unstorable::Stream)
}

/// The route's default, else a guess (RFC 9111 §4.2.2), else zero if it can be revalidated.
fn unstated_lifetime(
    reply: &Received<'_>,
    stated: &Stated,
    rules: &StorageRules,
) -> Result<u32, Unstorable> {
    if let Some(seconds) = rules.default_ttl.get(reply.status) {
        return Ok(seconds);
    }
    if !stated.directives.public && !HEURISTICALLY_CACHEABLE.contains(&reply.status.as_u16()) {
        return Err(Unstorable::Status);
    }
    match reply.headers.get(LAST_MODIFIED).and_then(Timestamp::from_http_date) {
        Some(modified) => Ok((stated.date.seconds_since(modified) / 10).min(MAX_GUESSED_LIFETIME)),
        None if reply.headers.contains_key(ETAG) => Ok(0),
        None => Err(Unstorable::NoFreshness),
    }
}

/// The origin's own stale windows hold beside `s-maxage`. The route's do not, because `s-maxage`
/// implies `proxy-revalidate` (RFC 9111 §5.2.2.10).
fn with_stale_windows(lifetime: u32, stated: &Stated, rules: &StorageRules) -> Freshness {
    let directives = &stated.directives;
    let forbidden =
        directives.no_cache || directives.must_revalidate || directives.proxy_revalidate;
    let lenient = !forbidden && directives.s_maxage.is_none();
    let window = |stated: Option<u32>, default: u32| match stated {
        Some(seconds) if !forbidden => seconds,
        None if lenient => default,
        _ => 0,
    };
    let unreachable = rules.stale_if_unreachable.max(rules.stale_if_error);
    Freshness {
        born: stated.born,
        lifetime,
        stated_lifetime: stated.shared_lifetime(),
        stale_while_revalidate: window(
            directives.stale_while_revalidate,
            rules.stale_while_revalidate,
        ),
        stale_if_error: window(directives.stale_if_error, rules.stale_if_error),
        stale_if_unreachable: window(directives.stale_if_error, unreachable),
        stale_on_request: lenient,
    }
}
