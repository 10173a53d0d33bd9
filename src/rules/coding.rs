//! Content codings (RFC 9110 §8.4): which a client takes, which replies may be given one, and what
//! that does to their fields.

use http::header::{
    ACCEPT_ENCODING, ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_RANGE, CONTENT_TYPE,
    ETAG, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::directives::CDN_CACHE_CONTROL;
use super::list;
use super::negotiation::{self, Quality};
use super::stated::is_stream;
use crate::label::{Labelled, labelled};

/// Below this, a coding saves less than it costs.
const MIN_LENGTH: u64 = 1 << 10;

labelled! {
    /// Those that we can make.
    #[derive(Hash)]
    pub(crate) enum Coding {
        Identity = "identity",
        Gzip = "gzip",
        Brotli = "br",
        Zstd = "zstd",
        /// A difference from a dictionary that the client has (RFC 9842).
        Dcz = "dcz",
    }
}

impl Coding {
    /// Those that stand alone, the one that makes text smallest first.
    const BY_PREFERENCE: [Self; 4] = [Self::Brotli, Self::Zstd, Self::Gzip, Self::Identity];

    /// A reply's coding, if it is one that we can undo.
    pub(crate) fn of_reply(headers: &HeaderMap) -> Option<Self> {
        let mut names = list::members(headers, &CONTENT_ENCODING);
        let Some(name) = names.next() else { return Some(Self::Identity) };
        let is_named = |coding: &Self| name.eq_ignore_ascii_case(coding.label().as_bytes());
        Self::BY_PREFERENCE.into_iter().find(is_named).filter(|_| names.next().is_none())
    }

    const fn bit(self) -> u8 {
        1 << self as u8
    }
}

/// What a request's `Accept-Encoding` says (RFC 9110 §12.5.3), as two sets of codings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Accepted {
    acceptable: u8,
    /// Those with the highest quality. Identity is among them only if nothing else is.
    best: u8,
}

impl Accepted {
    pub(crate) fn by(request: &HeaderMap) -> Self {
        const GZIP: u8 = Coding::Gzip.bit();
        const BROTLI: u8 = Coding::Brotli.bit();
        let mut lines = request.get_all(ACCEPT_ENCODING).into_iter().map(HeaderValue::as_bytes);
        // Nearly every request has one of these.
        let best = match (lines.next(), lines.next()) {
            (None, _) => Coding::Identity.bit(),
            (Some(b"gzip, deflate, br, zstd"), None) => GZIP | BROTLI | Coding::Zstd.bit(),
            (Some(b"gzip, deflate, br"), None) => GZIP | BROTLI,
            (Some(b"gzip" | b"gzip, deflate"), None) => GZIP,
            (Some(line), None) => return Self::parse(line),
            _ => {
                let members: Vec<_> = list::members(request, &ACCEPT_ENCODING).collect();
                return Self::parse(&members.join(&b','));
            }
        };
        Self { acceptable: best | Coding::Identity.bit(), best }
    }

    fn parse(list: &[u8]) -> Self {
        let stated = |name: &str| negotiation::quality_of(list, name.as_bytes());
        let rest = stated("*");
        let quality = |coding: Coding| -> Quality {
            match coding {
                Coding::Identity => stated("identity").or(rest).unwrap_or(1),
                Coding::Dcz => stated("dcz").unwrap_or(0),
                _ => stated(coding.label()).or(rest).unwrap_or(0),
            }
        };
        let qualities = Coding::BY_PREFERENCE.map(|coding| (coding, quality(coding)));
        let at_least = |least: Quality| {
            let chosen = qualities.iter().filter(|&&(_, quality)| quality >= least.max(1));
            chosen.fold(0, |set, (coding, _)| set | coding.bit())
        };
        let highest = qualities.iter().map(|&(_, quality)| quality).max().unwrap_or(0);
        let best = at_least(highest) & !Coding::Identity.bit();
        let dcz = if quality(Coding::Dcz) > 0 { Coding::Dcz.bit() } else { 0 };
        Self {
            acceptable: at_least(1) | dcz,
            best: if best == 0 { Coding::Identity.bit() } else { best },
        }
    }

    pub(crate) fn allows(self, coding: Coding) -> bool {
        self.acceptable & coding.bit() != 0
    }

    /// Whether the client likes no other coding better.
    pub(crate) fn favours(self, coding: Coding) -> bool {
        self.best & coding.bit() != 0
    }

    /// The one that is worth making at the best level for this client.
    pub(crate) fn preferred(self) -> Coding {
        self.first_favoured(Coding::BY_PREFERENCE)
    }

    /// The one to make while this client waits. brotli takes the most time and by far the most memory.
    pub(crate) fn quickest(self) -> Coding {
        self.first_favoured([Coding::Zstd, Coding::Gzip, Coding::Brotli, Coding::Identity])
    }

    fn first_favoured(self, codings: [Coding; 4]) -> Coding {
        codings.into_iter().find(|&coding| self.favours(coding)).unwrap_or(Coding::Identity)
    }
}

/// Leaves in a request's `Accept-Encoding` only the codings that we can undo.
pub(crate) fn accept_only_known(request: &mut HeaderMap) {
    let is_known = |member: &&[u8]| {
        let name = member.split(|&byte| byte == b';').next().unwrap_or(member).trim_ascii();
        Coding::BY_PREFERENCE
            .iter()
            .any(|coding| name.eq_ignore_ascii_case(coding.label().as_bytes()))
    };
    let known: Vec<_> = list::members(request, &ACCEPT_ENCODING).filter(is_known).collect();
    match HeaderValue::try_from(known.join(&b", "[..])).ok().filter(|line| !line.is_empty()) {
        Some(line) => request.insert(ACCEPT_ENCODING, line),
        None => request.remove(ACCEPT_ENCODING),
    };
}

/// The coding of a reply that may be given another. `length` is that of its body, if known.
pub(crate) fn recodable(
    status: StatusCode,
    headers: &HeaderMap,
    length: Option<u64>,
) -> Option<Coding> {
    let is_whole = super::stated::has_whole_body(status) && !headers.contains_key(CONTENT_RANGE);
    if !is_whole || !headers.get(CONTENT_TYPE).is_some_and(|kind| is_text(kind.as_bytes())) {
        return None;
    }
    let coding = Coding::of_reply(headers)?;
    let least = if coding == Coding::Identity { MIN_LENGTH } else { 1 };
    (length.is_none_or(|length| length >= least) && !asks_to_be_left(headers)).then_some(coding)
}

fn is_text(content_type: &[u8]) -> bool {
    let kind = list::split_once(content_type, b';').map_or(content_type, |(kind, _)| kind);
    let kind = kind.trim_ascii().to_ascii_lowercase();
    let Some((family, name)) = str::from_utf8(&kind).ok().and_then(|kind| kind.split_once('/'))
    else {
        return false;
    };
    // `svg+xml`, `x-javascript`, `x-font-ttf` and `vnd.ms-fontobject` are all known by their end.
    let ending = name.rsplit(['+', '-', '.']).next().unwrap_or(name);
    let is_script = matches!(ending, "javascript" | "ecmascript" | "wasm");
    let is_data = matches!(ending, "json" | "ndjson" | "jsonl" | "xml" | "yaml");
    let is_font = matches!(ending, "ttf" | "otf" | "sfnt" | "truetype" | "opentype" | "fontobject");
    family == "text" || is_script || is_data || is_font || kind == b"font/collection"
}

/// By `no-transform`, or because each part must reach the client as the origin wrote it.
fn asks_to_be_left(headers: &HeaderMap) -> bool {
    static X_ACCEL_BUFFERING: HeaderName = HeaderName::from_static("x-accel-buffering");
    let is_big_pipe =
        |line: &HeaderValue| memchr::memmem::find(line.as_bytes(), b"BigPipe").is_some();
    [&CACHE_CONTROL, &CDN_CACHE_CONTROL]
        .iter()
        .any(|name| list::contains(headers, name, "no-transform"))
        || list::contains(headers, &X_ACCEL_BUFFERING, "no")
        || headers.get_all("surrogate-control").iter().any(is_big_pipe)
        || is_stream(headers)
}

/// Whether a field holds only for the very bytes that the origin sent.
fn describes_origins_bytes(name: &HeaderName) -> bool {
    [ACCEPT_RANGES, CONTENT_ENCODING].contains(name)
        || matches!(
            name.as_str(),
            "content-md5" | "digest" | "content-digest" | "repr-digest" | "x-goog-hash"
        )
        || name.as_str().starts_with("x-amz-checksum-")
}

/// Makes `headers` describe a body that we have put in `coding`, but for its entity tag.
pub(crate) fn describe(headers: &mut HeaderMap, coding: Coding) {
    while let Some(name) = headers.keys().find(|name| describes_origins_bytes(name)).cloned() {
        headers.remove(name);
    }
    if coding != Coding::Identity {
        headers.insert(CONTENT_ENCODING, HeaderValue::from_static(coding.label()));
    }
}

/// Makes `headers` describe the origin's own bytes again, whose fields were `original`.
pub(crate) fn restore(headers: &mut HeaderMap, original: &HeaderMap) {
    describe(headers, Coding::Identity);
    headers.remove(ETAG);
    for (name, value) in original {
        if name == ETAG || describes_origins_bytes(name) {
            headers.append(name, value.clone());
        }
    }
}

/// Adds `name` to `Vary`, on one line, since some caches read only one.
pub(crate) fn vary_on(headers: &mut HeaderMap, name: &'static str) {
    if list::contains(headers, &VARY, name) || list::contains(headers, &VARY, "*") {
        return;
    }
    let names: Vec<_> = list::members(headers, &VARY).chain([name.as_bytes()]).collect();
    if let Ok(line) = HeaderValue::from_bytes(&names.join(&b", "[..])) {
        headers.insert(VARY, line);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    #[test]
    fn the_preferred_coding_follows_the_clients_qualities_and_then_ours() {
        for (line, preferred) in [
            ("", "identity"),
            ("deflate, compress", "identity"),
            ("GZIP,Zstd", "zstd"),
            ("br;q=0.5, gzip", "gzip"),
            ("gzip;q=0.1", "gzip"),
            ("gzip;q=0.5, identity", "identity"),
            ("*, br;q=0", "zstd"),
            ("identity;q=1, *;q=0", "identity"),
            ("*;q=0", "identity"),
            ("br;q=x, gzip;q=0", "identity"),
            ("dcz", "identity"),
        ] {
            assert_eq!(Accepted::parse(line.as_bytes()).preferred().label(), preferred, "{line}");
        }
        assert!(!Accepted::parse(b"*").allows(Coding::Dcz));
    }

    #[test]
    fn the_shortcuts_agree_with_the_parser() {
        for line in ["gzip, deflate, br, zstd", "gzip, deflate, br", "gzip, deflate", "gzip"] {
            let request = headers(&[("accept-encoding", line)]);
            assert_eq!(Accepted::by(&request), Accepted::parse(line.as_bytes()));
        }
        assert_eq!(Accepted::by(&HeaderMap::new()), Accepted::parse(b""));
    }

    #[test]
    fn text_is_told_from_what_is_compressed_already() {
        let text = "Text/HTML;charset=utf-8 application/x-javascript application/ld+json image/svg+xml \
            application/wasm font/ttf application/vnd.ms-fontobject application/x-font-opentype";
        let other = "image/png font/woff2 application/font-woff application/zip application/grpc \
            application/octet-stream application/vnd.openxmlformats-officedocument.spreadsheetml.sheet json";
        assert!(text.split(' ').all(|kind| is_text(kind.as_bytes())));
        assert!(!other.split(' ').any(|kind| is_text(kind.as_bytes())));
    }
}
