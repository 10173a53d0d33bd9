//! Why a reply was not stored.

use http::StatusCode;

use super::stated::is_transient;
use crate::label::{Labelled, labelled};

labelled! {
    /// The label is the `detail` of `Cache-Status` and the `reason` in metrics.
    pub(crate) enum NotStored {
        Method = "method",
        Head = "head",
        RequestBody = "request-body",
        Upgrade = "upgrade",
        Precondition = "precondition",
        NoHost = "no-host",
        Bypass = "bypass",
        AmbiguousPath = "ambiguous-path",
        RequestNoStore = "request-no-store",
        ConnectionLogin = "connection-login",
        Authorization = "authorization",
        Cookie = "cookie",
        NoStore = "no-store",
        Private = "private",
        SetCookie = "set-cookie",
        Status = "status",
        Vary = "vary",
        NoFreshness = "no-freshness",
        Expired = "expired",
        Stream = "stream",
        NoLength = "no-length",
        NoValidator = "no-validator",
        TooLarge = "too-large",
        NoRoom = "no-room",
        NotAdmitted = "not-admitted",
        Incomplete = "incomplete",
        Superseded = "superseded",
        CopyKept = "copy-kept",
        Purged = "purged",
    }
}

/// Declares a part of [`NotStored`] as a type of its own, for a step that can give only those reasons.
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident: $($variant:ident),+) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum $name {
            $($variant,)+
        }

        impl Labelled for $name {
            const ALL: &[Self] = &[$(Self::$variant,)+];

            fn label(self) -> &'static str {
                NotStored::from(self).label()
            }

            fn position(self) -> usize {
                self as usize
            }
        }

        impl From<$name> for NotStored {
            fn from(reason: $name) -> Self {
                match reason {
                    $($name::$variant => Self::$variant,)+
                }
            }
        }
    };
}

reasons! {
    /// Why a request may not use the cache at all.
    PassReason: Method, Head, RequestBody, Upgrade, Precondition, NoHost, Bypass, AmbiguousPath,
        RequestNoStore, ConnectionLogin
}

reasons! {
    /// Why the rules forbid storing a reply. `Bypass` is a `force_ttl` of zero.
    Unstorable: Bypass, RequestNoStore, Authorization, Cookie, NoStore, Private, SetCookie, Status,
        Vary, NoFreshness, Expired, Stream, NoLength, NoValidator
}

reasons! {
    /// Why the cache did not take a reply that the rules allow.
    StoreFailure: TooLarge, NoRoom, NotAdmitted, Incomplete, Superseded, CopyKept, Purged
}

impl NotStored {
    /// What to tell the operator about a reply with this status. An origin's error is not kept out
    /// by a cookie or a lifetime, so advice on those would mislead.
    pub(crate) fn reported_for(self, status: StatusCode) -> Self {
        use NotStored::{Authorization, Cookie, Expired, NoFreshness, SetCookie};
        match self {
            Authorization | Cookie | Expired | NoFreshness | SetCookie if is_transient(status) => {
                Self::Status
            }
            other => other,
        }
    }

    /// What happened, and what would change it.
    pub(crate) fn advice(self) -> &'static str {
        match self {
            Self::Method => "Only GET and HEAD are answered from the cache.",
            Self::Head => "A HEAD request has no body to store. A GET fills the cache.",
            Self::RequestBody => "The GET had a body, which may have shaped the reply. Send none.",
            Self::Upgrade => "The request asked to switch protocols.",
            Self::Precondition => "Only the origin can judge If-Match and If-Unmodified-Since.",
            Self::NoHost => "The request named no host, as HTTP/1.0 allows. Send a Host header.",
            Self::Bypass => "A bypass rule or force_ttl = 0 applies. Narrow it to cache this URL.",
            Self::AmbiguousPath => {
                "The path belongs to another route once it is decoded. Link to its plain form."
            }
            Self::RequestNoStore => "The client sent Cache-Control: no-store.",
            Self::ConnectionLogin => {
                "The client logged in with NTLM or Negotiate, so every reply on its connection \
                 may be personal."
            }
            Self::CopyKept => {
                "The stored copy was kept: this reply is an error, or answered credentials and \
                 may not have the route's force_ttl."
            }
            Self::Authorization => {
                "The request had Authorization. If the reply is the same for everyone, have the \
                 origin send Cache-Control: public with a max-age."
            }
            Self::Cookie => {
                "The request had a cookie and the origin stated no lifetime above zero. Have it \
                 send Cache-Control: max-age, or name cookies that are no login in drop_cookies."
            }
            Self::NoStore => {
                "The origin sent Cache-Control: no-store. Only the origin can lift that."
            }
            Self::Private => {
                "The origin sent Cache-Control: private. Only the origin can lift that."
            }
            Self::SetCookie => {
                "The reply sets a cookie. Stop the origin sending it, or set strip_set_cookie."
            }
            Self::Status => {
                "The origin answered with an error, a temporary redirect or part of a page. If it \
                 was an error, the cause is at the origin."
            }
            Self::Vary => {
                "The reply varies on * or on the client's address. Narrow its Vary header."
            }
            Self::NoFreshness => {
                "The reply has no lifetime, ETag or Last-Modified. Unless it is an error such as \
                 404, have the origin send Cache-Control: max-age, or set default_ttl."
            }
            Self::Expired => {
                "The reply is stale at once and cannot be revalidated. Have the origin send a \
                 longer max-age or an ETag, or set force_ttl."
            }
            Self::Stream => "Event streams and replies with trailers pass straight through.",
            Self::NoLength => {
                "The body ends when the connection closes, so a cut one would look whole. Have \
                 the origin send Content-Length or chunks, or set store_unframed. An \
                 https origin must then end with TLS's close_notify."
            }
            Self::NoValidator => {
                "The body is too large to store whole, and its slices could not be told from another \
                 version's. Have the origin send a strong ETag, and a length in Content-Range."
            }
            Self::TooLarge => "The body is larger than max_object_size. Raise it, or add a disk.",
            Self::NoRoom => "Other bodies in transit had taken the room. Raise the capacity.",
            Self::NotAdmitted => {
                "The eviction policy values what it holds more. Further requests, a larger \
                 capacity or another policy will let it in."
            }
            Self::Incomplete => "The body was cut short, stalled, or was no longer wanted.",
            Self::Superseded => "A newer reply was stored while this one was on its way.",
            Self::Purged => "It was purged. The next request stores it again.",
        }
    }
}
