//! Whether a reply may be stored, and for how long (RFC 9111 §3, §4.2.1 to §4.2.3).

use std::ops::RangeInclusive;

use http::header::{AGE, CONTENT_TYPE, DATE, ETAG, EXPIRES, LAST_MODIFIED, SET_COOKIE, TRAILER};
use http::{HeaderMap, HeaderName, StatusCode};

use super::directives::ResponseDirectives;
use super::time::delta_seconds;
use super::{Demands, Freshness, NotStored, Timestamp, list};

/// RFC 9110 §15.1, less 206: we store no partial content.
const HEURISTICALLY_CACHEABLE: &[u16] = &[200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501];
/// These answer one request's range, condition or expectation; RFC 6585 forbids the last four.
const NEVER_STORED: &[u16] = &[206, 304, 412, 416, 417, 428, 429, 431, 511];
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
        }
    }
}

/// The head of a reply, and when it was asked for and came.
pub(crate) struct Received<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub requested: Timestamp,
    pub received: Timestamp,
}

/// The terms on which a reply may be stored.
#[derive(Debug)]
pub(crate) struct Terms {
    pub freshness: Freshness,
    /// Fields that only the client whose request brought the reply may see.
    pub withheld: Vec<HeaderName>,
}

pub(crate) fn assess(
    reply: &Received<'_>,
    demands: &Demands,
    rules: &StorageRules,
) -> Result<Terms, NotStored> {
    let directives = ResponseDirectives::parse(reply.headers);
    check_prohibitions(reply, &directives, demands, rules)?;

    let date =
        reply.headers.get(DATE).and_then(Timestamp::from_http_date).unwrap_or(reply.received);
    let born = birth(reply, date);
    let stated_lifetime = stated_lifetime(reply.headers, &directives, date);
    // A reply to credentials is shared no longer than the origin said.
    let forced = rules.force_ttl.get(reply.status);
    let forced = forced.filter(|&seconds| {
        !demands.credentials.any()
            || (!directives.no_cache && Some(seconds) < stated_lifetime)
            || seconds == 0
    });
    let lifetime = match forced {
        Some(0) => return Err(NotStored::Bypass),
        Some(seconds) => seconds.saturating_add(reply.received.seconds_since(born)),
        None => stated_lifetime
            .map_or_else(|| unstated_lifetime(reply, &directives, date, rules), Ok)?,
    };
    if stated_lifetime.is_none() && demands.credentials.any() {
        let cookie = demands.credentials.cookie;
        return Err(if cookie { NotStored::Cookie } else { NotStored::Authorization });
    }

    // The origin never meant this for anyone else, so only its own word lets it be served stale.
    let perhaps_personal = demands.credentials.any() && stated_lifetime == Some(0);
    let unless_no_cache = |seconds: u32| if directives.no_cache { 0 } else { seconds };
    let freshness = Freshness {
        born,
        lifetime: if forced.is_some() { lifetime } else { unless_no_cache(lifetime) },
        stated_lifetime: stated_lifetime.map(unless_no_cache),
        ..stale_windows(&directives, rules, born, perhaps_personal)
    };
    let useful = freshness.lifetime > 0
        || freshness.stale_while_revalidate > 0
        || freshness.stale_if_error > 0
        || has_validator(reply.headers);
    useful.then_some(Terms { freshness, withheld: directives.withheld }).ok_or(NotStored::Expired)
}

pub(crate) fn has_validator(headers: &HeaderMap) -> bool {
    headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED)
}

fn check_prohibitions(
    reply: &Received<'_>,
    directives: &ResponseDirectives,
    demands: &Demands,
    rules: &StorageRules,
) -> Result<(), NotStored> {
    let refuse = |refused: bool, reason| if refused { Err(reason) } else { Ok(()) };
    // RFC 9111 §5.2.2.3: with a status that we know, `must-understand` cancels `no-store`.
    refuse(directives.no_store && !directives.must_understand, NotStored::NoStore)?;
    refuse(directives.private, NotStored::Private)?;
    refuse(
        directives.must_understand && reply.status.canonical_reason().is_none(),
        NotStored::Status,
    )?;
    refuse(NEVER_STORED.contains(&reply.status.as_u16()), NotStored::Status)?;
    refuse(reply.status.is_informational(), NotStored::Status)?;
    refuse(demands.directives.no_store, NotStored::RequestNoStore)?;
    let shareable =
        directives.public || directives.s_maxage.is_some() || directives.must_revalidate;
    refuse(demands.credentials.authorization && !shareable, NotStored::Authorization)?;
    refuse(
        !rules.strip_set_cookie && reply.headers.contains_key(SET_COOKIE),
        NotStored::SetCookie,
    )?;
    refuse(is_stream(reply.headers), NotStored::Stream)
}

fn is_stream(headers: &HeaderMap) -> bool {
    let content_type = headers.get(CONTENT_TYPE).map_or(&[][..], |value| value.as_bytes());
    let is = |kind: &str| {
        content_type
            .get(..kind.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(kind.as_bytes()))
    };
    is("text/event-stream") || is("multipart/x-mixed-replace") || headers.contains_key(TRAILER)
}

/// RFC 9111 §4.2.3, solved for the moment at which the age was zero.
fn birth(reply: &Received<'_>, date: Timestamp) -> Timestamp {
    let age = list::members(reply.headers, &AGE).next().and_then(delta_seconds).unwrap_or(0);
    let by_age = reply.requested.0 - i64::from(age) * 1000;
    // `Date` is cut to a whole second, so one second of apparent age may be none at all.
    let apparent = Some(reply.received.seconds_since(date)).filter(|&seconds| seconds > 1);
    Timestamp(by_age.min(reply.received.0 - i64::from(apparent.unwrap_or(0)) * 1000))
}

fn stated_lifetime(
    headers: &HeaderMap,
    directives: &ResponseDirectives,
    date: Timestamp,
) -> Option<u32> {
    directives.s_maxage.or(directives.max_age).or_else(|| {
        let mut lines = headers.get_all(EXPIRES).into_iter().filter(|_| !directives.targeted);
        let expires = Timestamp::from_http_date(lines.next()?).filter(|_| lines.next().is_none());
        Some(expires.map_or(0, |expires| expires.seconds_since(date)))
    })
}

/// The operator's default, else a guess (RFC 9111 §4.2.2), else zero if it can be revalidated.
fn unstated_lifetime(
    reply: &Received<'_>,
    directives: &ResponseDirectives,
    date: Timestamp,
    rules: &StorageRules,
) -> Result<u32, NotStored> {
    if let Some(seconds) = rules.default_ttl.get(reply.status) {
        return Ok(seconds);
    }
    if !directives.public && !HEURISTICALLY_CACHEABLE.contains(&reply.status.as_u16()) {
        return Err(NotStored::Status);
    }
    match reply.headers.get(LAST_MODIFIED).and_then(Timestamp::from_http_date) {
        Some(modified) => Ok((date.seconds_since(modified) / 10).min(MAX_GUESSED_LIFETIME)),
        None if reply.headers.contains_key(ETAG) => Ok(0),
        None => Err(NotStored::NoFreshness),
    }
}

/// A timeline without a lifetime. The origin's windows hold beside `s-maxage`; the operator's
/// do not, as `s-maxage` implies `proxy-revalidate` (RFC 9111 §5.2.2.10).
fn stale_windows(
    directives: &ResponseDirectives,
    rules: &StorageRules,
    born: Timestamp,
    strict: bool,
) -> Freshness {
    let forbidden =
        directives.no_cache || directives.must_revalidate || directives.proxy_revalidate;
    let lenient = !forbidden && !strict && directives.s_maxage.is_none();
    let window = |stated: Option<u32>, default: u32| match stated {
        Some(seconds) if !forbidden => seconds,
        None if lenient => default,
        _ => 0,
    };
    let unreachable = rules.stale_if_unreachable.max(rules.stale_if_error);
    Freshness {
        born,
        lifetime: 0,
        stated_lifetime: None,
        stale_while_revalidate: window(
            directives.stale_while_revalidate,
            rules.stale_while_revalidate,
        ),
        stale_if_error: window(directives.stale_if_error, rules.stale_if_error),
        stale_if_unreachable: window(directives.stale_if_error, unreachable),
        stale_on_request: lenient,
    }
}
