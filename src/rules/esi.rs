//! Edge Side Includes (ESI 1.0, and the Edge Architecture note): which replies are templates, what
//! they say, and how the page that is made of one may be cached.

pub(crate) mod compiled;
mod scanner;
mod terms;

use bytes::Bytes;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, StatusCode};

use super::list;
pub(crate) use scanner::{Malformed, Scanner};
pub(crate) use terms::Terms;

pub(crate) static SURROGATE_CONTROL: HeaderName = HeaderName::from_static("surrogate-control");
pub(crate) static SURROGATE_CAPABILITY: HeaderName =
    HeaderName::from_static("surrogate-capability");
pub(crate) const CAPABILITY: &str = "larder=\"ESI/1.0\"";

/// Where a route looks for includes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum EsiMode {
    #[default]
    Off,
    /// Where the origin asks for it by `Surrogate-Control`.
    WhenOriginAsks,
    /// Also in every HTML reply.
    Always,
}

impl EsiMode {
    pub(crate) fn is_on(self) -> bool {
        self != Self::Off
    }

    pub(crate) fn is_template(self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.is_on() && super::stated::has_whole_body(status) && self.applies_to(headers)
    }

    /// Whether a reply may hold a range of a template, which no client may see.
    pub(crate) fn is_part_of_template(self, status: StatusCode, headers: &HeaderMap) -> bool {
        self.is_on()
            && status == StatusCode::PARTIAL_CONTENT
            && (self.applies_to(headers)
                || (self == Self::Always && has_type(headers, "multipart/byteranges")))
    }

    /// We remove `Surrogate-Control`, so it is ours to obey.
    pub(crate) fn forbids_storing(self, headers: &HeaderMap) -> bool {
        self.is_on()
            && directives_for_us(headers)
                .any(|directive| directive.eq_ignore_ascii_case(b"no-store"))
    }

    fn applies_to(self, headers: &HeaderMap) -> bool {
        let asks = |directive: &[u8]| {
            list::split_once(directive, b'=').is_some_and(|(name, value)| {
                let mut words = value.split(|byte| b"\" ".contains(byte));
                name.trim_ascii().eq_ignore_ascii_case(b"content")
                    && words.any(|word| word.eq_ignore_ascii_case(b"ESI/1.0"))
            })
        };
        directives_for_us(headers).any(asks)
            || (self == Self::Always
                && (has_type(headers, "text/html") || has_type(headers, "application/xhtml+xml")))
    }
}

/// A directive may end with the name of the one surrogate that it is for, as in `no-store;larder`.
fn directives_for_us(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    list::members(headers, &SURROGATE_CONTROL).filter_map(|member| {
        let (directive, target) = list::split_once(member, b';').unwrap_or((member, b""));
        matches!(target.trim_ascii(), b"" | b"larder").then_some(directive.trim_ascii())
    })
}

fn has_type(headers: &HeaderMap, media_type: &str) -> bool {
    let stated = headers
        .get(CONTENT_TYPE)
        .and_then(|line| line.as_bytes().split(|&byte| byte == b';').next());
    stated.is_some_and(|stated| stated.trim_ascii().eq_ignore_ascii_case(media_type.as_bytes()))
}

/// One piece of a template.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    /// Never empty.
    Text(Bytes),
    Include(Include),
}

/// The attributes of `esi:include`, with their character references decoded.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Include {
    pub src: Bytes,
    /// Empty if there is none.
    pub alt: Bytes,
    /// It has `onerror="continue"`.
    pub is_optional: bool,
}
