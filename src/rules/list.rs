//! Comma-separated field values (RFC 9110 §5.6.1).

use http::{HeaderMap, HeaderName};

/// The trimmed, non-empty members of every line of a field.
pub(crate) fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| split(line.as_bytes()))
}

/// Whether a field lists `token`, in any letter case.
pub(crate) fn contains(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Splits one line at the commas outside quoted strings.
pub(crate) fn split(mut line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let end = member_end(line);
        let member = (!line.is_empty()).then(|| line[..end].trim_ascii());
        line = line.get(end + 1..).unwrap_or_default();
        member
    };
    std::iter::from_fn(next).filter(|member| !member.is_empty())
}

/// A quote that is never closed quotes nothing, so that it cannot hide a later `private`.
fn member_end(line: &[u8]) -> usize {
    let mut at = 0;
    let mut quotes_close = true;
    while at < line.len() && line[at] != b',' {
        if line[at] == b'"' && quotes_close {
            let length = quoted_length(&line[at + 1..]);
            quotes_close = length.is_some();
            at += length.map_or(0, |length| length + 1);
        }
        at += 1;
    }
    at
}

fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut escaped = false;
    text.iter().position(|&byte| {
        let closes = byte == b'"' && !escaped;
        escaped = byte == b'\\' && !escaped;
        closes
    })
}

/// The parts before and after the first `separator`.
pub(crate) fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

/// `text` without the quotes around it, if it has them.
pub(crate) fn unquote(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(line: &str) -> Vec<&str> {
        split(line.as_bytes()).map(|part| str::from_utf8(part).unwrap()).collect()
    }

    #[test]
    fn commas_inside_quotes_do_not_split() {
        assert_eq!(parts(r#" a ,, b="x,\",y" ,c,"#), ["a", r#"b="x,\",y""#, "c"]);
    }

    #[test]
    fn an_unclosed_quote_hides_nothing() {
        assert_eq!(parts(r#"a="x, private"#), [r#"a="x"#, "private"]);
    }
}
