//! `Cache-Control` (RFC 9111 §5.2) and `CDN-Cache-Control` (RFC 9213).

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry, Parser};

use super::list;
use super::time::{delta_seconds, saturate_seconds};

pub(super) static CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

const RESTRICTIONS: [&[u8]; 3] = [b"private", b"no-store", b"no-cache"];

/// Longer than any directive that we know.
const MAX_NAME: usize = 24;

/// Calls `visit` with each directive's lower-case name and its argument, if it has one.
fn each_directive(headers: &HeaderMap, mut visit: impl FnMut(&[u8], Option<&[u8]>)) {
    for member in list::members(headers, &CACHE_CONTROL) {
        let (name, argument) = match list::split_once(member, b'=') {
            Some((name, argument)) => (name, Some(list::unquote(argument))),
            None => (member, None),
        };
        // `private;max-age=5` and `no-store max-age=5` are malformed, but plainly restrictive.
        let word = name.split(|byte| b"; \t".contains(byte)).next().unwrap_or(name);
        let argument = argument.filter(|_| word.len() == name.len());
        if !member.contains(&b'"') {
            let later_words = member.split(|byte| b"; \t".contains(byte)).skip(1);
            let restrictions = later_words
                .flat_map(|word| RESTRICTIONS.into_iter().filter(|r| r.eq_ignore_ascii_case(word)));
            restrictions.for_each(|restriction| visit(restriction, None));
        }
        let mut lower = [0; MAX_NAME];
        if let Some(lower) = lower.get_mut(..word.len()) {
            lower.copy_from_slice(word);
            lower.make_ascii_lowercase();
            visit(lower, argument);
        }
    }
}

/// The first occurrence counts, and a malformed number means zero (RFC 9111 §4.2.1).
fn set_seconds(directive: &mut Option<u32>, argument: Option<&[u8]>) {
    directive.get_or_insert(argument.and_then(delta_seconds).unwrap_or(0));
}

/// What a client asks of caches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub max_age: Option<u32>,
    pub min_fresh: Option<u32>,
    pub max_stale: Option<u32>,
}

impl RequestDirectives {
    /// Whether the client insists that the origin is asked, as a browser does on a reload.
    pub(crate) fn is_reload(&self) -> bool {
        self.no_cache || self.max_age == Some(0)
    }

    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        each_directive(headers, |name, argument| match name {
            b"no-cache" => found.no_cache = true,
            b"no-store" => found.no_store = true,
            b"only-if-cached" => found.only_if_cached = true,
            b"max-age" => set_seconds(&mut found.max_age, argument),
            b"min-fresh" => set_seconds(&mut found.min_fresh, argument),
            b"max-stale" if argument.is_none() => found.max_stale = Some(u32::MAX),
            b"max-stale" => set_seconds(&mut found.max_stale, argument),
            _ => {}
        });
        found
    }

    /// Without the directives that would send a request for something fresh to the origin.
    pub(crate) fn without_reloads(self) -> Self {
        Self { no_cache: false, max_age: None, min_fresh: None, ..self }
    }
}

/// What an origin tells this cache.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ResponseDirectives {
    /// They came from `CDN-Cache-Control`, so `Expires` does not count either.
    pub targeted: bool,
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub max_age: Option<u32>,
    pub s_maxage: Option<u32>,
    pub stale_while_revalidate: Option<u32>,
    pub stale_if_error: Option<u32>,
    /// Fields that `private="…"` or `no-cache="…"` keep from other clients.
    pub withheld: Vec<HeaderName>,
}

impl ResponseDirectives {
    /// Whether a reply to a request with `Authorization` may be shared (RFC 9111 §3.5).
    pub(crate) fn allow_authorization(&self) -> bool {
        self.public || self.s_maxage.is_some() || self.must_revalidate
    }

    pub(crate) fn parse(headers: &HeaderMap) -> Self {
        Self::parse_targeted(headers).unwrap_or_else(|| Self::parse_general(headers))
    }

    /// `Cache-Control` alone, as a browser reads it.
    pub(super) fn parse_general(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        each_directive(headers, |name, argument| found.add(name, argument));
        found
    }

    /// RFC 9213 §2.1: a directive of the wrong type is skipped, and a field that does not parse or
    /// has nothing left is ignored as a whole.
    fn parse_targeted(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<&[u8]> =
            headers.get_all(&CDN_CACHE_CONTROL).iter().map(|line| line.as_bytes()).collect();
        if lines.is_empty() {
            return None;
        }
        let dictionary: Dictionary = Parser::new(&lines.join(&b", "[..])).parse().ok()?;
        let mut found = Self { targeted: true, ..Self::default() };
        let mut ill_typed = 0;
        for (name, member) in &dictionary {
            let name = name.as_str().as_bytes();
            let value = match member {
                ListEntry::Item(item) => &item.bare_item,
                ListEntry::InnerList(_) => &BareItem::Boolean(true),
            };
            match (found.seconds_for(name), value) {
                (Some(directive), BareItem::Integer(seconds)) => {
                    *directive = Some(saturate_seconds(i64::from(*seconds).max(0) as u64));
                }
                (Some(_), _) => ill_typed += 1,
                (None, BareItem::Boolean(false)) => {}
                (None, BareItem::String(fields)) => {
                    found.add(name, Some(fields.as_str().as_bytes()))
                }
                (None, _) => found.add(name, None),
            }
        }
        (dictionary.len() > ill_typed).then_some(found)
    }

    fn seconds_for(&mut self, name: &[u8]) -> Option<&mut Option<u32>> {
        match name {
            b"max-age" => Some(&mut self.max_age),
            b"s-maxage" => Some(&mut self.s_maxage),
            b"stale-while-revalidate" => Some(&mut self.stale_while_revalidate),
            b"stale-if-error" => Some(&mut self.stale_if_error),
            _ => None,
        }
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => self.no_cache |= !self.withhold(argument),
            b"private" => self.private |= !self.withhold(argument),
            b"public" => self.public = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            _ => {
                if let Some(directive) = self.seconds_for(name) {
                    set_seconds(directive, argument);
                }
            }
        }
    }

    /// False unless `argument` is a list of field names: the directive then covers the whole reply.
    fn withhold(&mut self, argument: Option<&[u8]>) -> bool {
        let names = list::split(argument.unwrap_or_default()).map(HeaderName::from_bytes);
        let names: Vec<HeaderName> = names.collect::<Result<_, _>>().unwrap_or_default();
        self.withheld.extend_from_slice(&names);
        !names.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::headers;

    fn parse(line: &str) -> ResponseDirectives {
        ResponseDirectives::parse(&headers(&[("cache-control", line)]))
    }

    #[test]
    fn directives_ignore_case_span_lines_and_skip_quoted_strings() {
        let lines =
            [("cache-control", r#"x="max-age=9, private""#), ("cache-control", "MAX-Age=5")];
        let expected = ResponseDirectives { max_age: Some(5), ..Default::default() };
        assert_eq!(ResponseDirectives::parse(&headers(&lines)), expected);
    }

    #[test]
    fn a_malformed_lifetime_is_zero() {
        for line in
            ["max-age=-1", "max-age='5'", "max-age=5.0", "max-age", "max-age =5", "max-age=5a"]
        {
            assert_eq!(parse(line).max_age, Some(0), "{line}");
        }
    }

    #[test]
    fn a_malformed_restriction_still_restricts() {
        for line in [
            "private;max-age=5",
            r#"private="""#,
            r#"private="a b""#,
            "private max-age=5",
            "max-age=5; Private",
        ] {
            assert!(parse(line).private, "{line}");
        }
    }

    #[test]
    fn named_fields_narrow_private_and_no_cache() {
        let found = parse(r#"private="X-A, X-B", no-cache=x-c"#);
        assert!(!found.private && !found.no_cache);
        assert_eq!(found.withheld, ["x-a", "x-b", "x-c"]);
    }

    #[test]
    fn only_a_valid_cdn_cache_control_replaces_cache_control() {
        let with = |cdn| {
            let lines = [("cache-control", "no-store"), ("cdn-cache-control", cdn)];
            ResponseDirectives::parse(&headers(&lines))
        };
        let expected =
            ResponseDirectives { targeted: true, max_age: Some(7), ..Default::default() };
        assert_eq!(with("other, s-maxage=1.5, max-age=7"), expected);
        for invalid in ["", "max-age=7, &&", r#"max-age="7""#, "Max-Age=7", "max-age =7"] {
            assert!(with(invalid).no_store, "{invalid}");
        }
    }
}
