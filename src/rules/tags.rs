//! The tags by which an origin groups replies for purging.

use http::{HeaderMap, HeaderValue};
use sfv::{List, ListEntry, Parser};

/// A reply's tags, sorted and without repeats. They are literal and case-sensitive.
pub(crate) fn of(headers: &HeaderMap) -> Vec<Vec<u8>> {
    let mut tags = Vec::new();
    for (name, line) in headers {
        match name.as_str() {
            "surrogate-key" => tags.extend(split(line, b" \t")),
            // Cloudflare separates with commas and Drupal with spaces; xkey takes both.
            "cache-tag" | "xkey" => tags.extend(split(line, b", \t")),
            "cache-groups" => tags.extend(groups(line)),
            _ => {}
        }
    }
    tags.sort_unstable();
    tags.dedup();
    tags
}

fn split<'a>(line: &'a HeaderValue, separators: &'a [u8]) -> impl Iterator<Item = Vec<u8>> {
    let words = line.as_bytes().split(|byte| separators.contains(byte));
    words.filter(|word| !word.is_empty()).map(<[u8]>::to_vec)
}

/// RFC 9875 §2: a list of strings.
fn groups(line: &HeaderValue) -> impl Iterator<Item = Vec<u8>> {
    let list: List = Parser::new(line.as_bytes()).parse().unwrap_or_default();
    list.into_iter().filter_map(|member| match member {
        ListEntry::Item(item) => Some(item.bare_item.as_string()?.as_str().into()),
        ListEntry::InnerList(_) => None,
    })
}
