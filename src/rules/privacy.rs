//! Whether a route's header edits may change how a reply is cached further on.
//!
//! No purge reaches a browser or another cache, so an edit must never give a lifetime to an error
//! or to a reply that is for one visitor.

use http::header::{CACHE_CONTROL, CONTENT_TYPE, DATE, EXPIRES, PRAGMA, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::directives::ResponseDirectives;
use super::stated::{can_be_revalidated, has_caching_fields, stated_lifetime};
use super::{Credentials, Timestamp, list};

/// How far a reply limits caches. Each level forbids more than the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Restriction {
    None,
    NoCache,
    Private,
    NoStore,
}

/// Whether a field tells caches what they may keep, for whom or for how long.
pub(crate) fn is_caching_field(name: &HeaderName) -> bool {
    [EXPIRES, PRAGMA, VARY].contains(name)
        || name.as_str().ends_with("cache-control")
        || matches!(name.as_str(), "surrogate-control" | "x-accel-expires")
}

/// Whether a reply looks like a style sheet, script, font or media file that a web server has read
/// from its disk.
fn is_asset(status: StatusCode, headers: &HeaderMap) -> bool {
    const TYPES: [&str; 7] =
        ["image/", "font", "audio/", "video/", "text/css", "javascript", "application/wasm"];
    let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    TYPES.iter().any(|kind| media_type.contains(kind))
        && can_be_revalidated(status, headers)
        && !headers.contains_key(PRAGMA)
        && !list::members(headers, &VARY).any(|name| name.eq_ignore_ascii_case(b"cookie"))
}

impl Restriction {
    /// What edits must preserve in a reply. `sets_cookie` is whether it leaves with `Set-Cookie`.
    pub(crate) fn of_reply(
        status: StatusCode,
        headers: &HeaderMap,
        sets_cookie: bool,
        credentials: Credentials,
    ) -> Self {
        let general = ResponseDirectives::parse_general(headers);
        let ours = ResponseDirectives::parse(headers);
        // Without a valid `Date`, any `Expires` counts as past.
        let date =
            headers.get(DATE).and_then(Timestamp::from_http_date).unwrap_or(Timestamp(i64::MAX));
        let lifetime = if ours.no_cache { Some(0) } else { stated_lifetime(headers, &ours, date) };
        let may_be_personal = !ours.public
            && match lifetime {
                Some(0) => credentials.any(),
                // RFC 9111 §3.5.
                Some(_) => credentials.authorization && !ours.allow_authorization(),
                // Most visitors have some cookie, and most files no lifetime of their own.
                None => {
                    credentials.authorization || (credentials.cookie && !is_asset(status, headers))
                }
            };
        let differs_each_time = list::members(headers, &VARY).any(|name| name == b"*");
        let has_private_fields = !(general.withheld.is_empty() && ours.withheld.is_empty());

        if general.no_store || ours.no_store {
            Self::NoStore
        } else if status == StatusCode::NOT_MODIFIED && !has_caching_fields(headers) {
            // Its fields would replace those of the client's copy, which we have not seen.
            if credentials.any() || sets_cookie { Self::NoStore } else { Self::None }
        } else if general.private || ours.private {
            Self::Private
        } else if sets_cookie
            || has_private_fields
            || may_be_personal
            || differs_each_time
            || status.as_u16() >= 400
        {
            Self::NoCache
        } else {
            Self::None
        }
    }

    /// Whether a caching field may be set to `value`: only if that restricts at least as much.
    pub(crate) fn allows(self, name: &HeaderName, value: &HeaderValue) -> bool {
        let offered = || {
            let field = HeaderMap::from_iter([(CACHE_CONTROL, value.clone())]);
            match ResponseDirectives::parse_general(&field) {
                said if said.no_store => Self::NoStore,
                said if said.public || said.max_age.max(said.s_maxage) > Some(0) => Self::None,
                said if said.private => Self::Private,
                said if said.no_cache => Self::NoCache,
                _ => Self::None,
            }
        };
        self == Self::None || (name.as_str().ends_with("cache-control") && offered() >= self)
    }
}
