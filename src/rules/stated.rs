//! What an origin says about caching a reply (RFC 9111 §4.2.1 to §4.2.3). Nothing here depends on a
//! route or on who asked: `storable` adds those.

use http::header::{AGE, CACHE_CONTROL, DATE, ETAG, EXPIRES, LAST_MODIFIED, TRAILER};
use http::{HeaderMap, StatusCode};

use super::directives::{CDN_CACHE_CONTROL, ResponseDirectives};
use super::streams::StreamKind;
use super::time::delta_seconds;
use super::{Timestamp, list};

/// The head of a reply, and when it was asked for and came.
pub(crate) struct Received<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    pub requested: Timestamp,
    pub received: Timestamp,
    /// The wall clock when it came, which stands in for an invalid `Date`.
    pub wall_time: Timestamp,
}

/// The origin's own terms. Spans are seconds.
pub(super) struct Stated {
    pub directives: ResponseDirectives,
    pub date: Timestamp,
    /// When the reply's age was zero.
    pub born: Timestamp,
    /// By `s-maxage`, `max-age` or `Expires`. It is zero under `no-cache`.
    pub lifetime: Option<u32>,
}

impl Stated {
    pub(super) fn in_reply(reply: &Received<'_>) -> Self {
        let (directives, date) = (ResponseDirectives::parse(reply.headers), date_of(reply));
        let lifetime = stated_lifetime(reply.headers, &directives, date)
            .map(|seconds| if directives.no_cache { 0 } else { seconds });
        Self { directives, date, born: birth(reply), lifetime }
    }

    /// The lifetime, if it shows the reply to be the same for everyone.
    pub(super) fn shared_lifetime(&self) -> Option<u32> {
        self.lifetime.filter(|&seconds| seconds > 0 || self.directives.public)
    }
}

/// Conditions apply only to a success (RFC 9110 §13.2.1). So a 304 can never be about a stored
/// error or redirect: it means that the page now exists.
pub(crate) fn can_be_revalidated(status: StatusCode, headers: &HeaderMap) -> bool {
    status.is_success() && (headers.contains_key(ETAG) || headers.contains_key(LAST_MODIFIED))
}

/// Such a status says nothing about the page, or about the next reply.
pub(crate) fn is_transient(status: StatusCode) -> bool {
    status.is_server_error()
        || matches!(status, StatusCode::REQUEST_TIMEOUT | StatusCode::TOO_MANY_REQUESTS)
}

/// Whether a reply with this status has content, and all of it (RFC 9110 §6.4.1, §15.3.7).
pub(super) fn has_whole_body(status: StatusCode) -> bool {
    !status.is_informational() && !matches!(status.as_u16(), 204..=206 | 304)
}

/// Whether the origin says anything in these fields about how they may be cached.
pub(crate) fn has_caching_fields(headers: &HeaderMap) -> bool {
    [&CACHE_CONTROL, &CDN_CACHE_CONTROL, &EXPIRES]
        .into_iter()
        .any(|name| headers.contains_key(name))
}

pub(super) fn is_stream(headers: &HeaderMap) -> bool {
    StreamKind::of_reply(headers) == Some(StreamKind::Events) || headers.contains_key(TRAILER)
}

fn date_of(reply: &Received<'_>) -> Timestamp {
    reply.headers.get(DATE).and_then(Timestamp::from_http_date).unwrap_or(reply.wall_time)
}

/// The corrected age of RFC 9111 §4.2.3, solved for the moment at which it was zero. The apparent
/// age is left out, as that section allows: it would count the error of the origin's clock.
fn birth(reply: &Received<'_>) -> Timestamp {
    let age = list::members(reply.headers, &AGE).next().and_then(delta_seconds).unwrap_or(0);
    Timestamp(reply.requested.0 - i64::from(age) * 1000)
}

pub(super) fn stated_lifetime(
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
