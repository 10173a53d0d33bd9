//! Names whose values are probably credentials. The values are never shown, and `advise` never
//! suggests dropping them.

use std::borrow::Cow;

const WORDS: [&str; 18] = [
    "auth",
    "authorization",
    "code",
    "cookie",
    "credential",
    "hmac",
    "jwt",
    "key",
    "login",
    "nonce",
    "otp",
    "pass",
    "pw",
    "pwd",
    "sid",
    "sig",
    "ticket",
    "uid",
];
/// These count within a longer word too, as in `PHPSESSID`.
const PARTS: [&str; 9] =
    ["apikey", "csrf", "logged", "passw", "secret", "sess", "signature", "token", "xsrf"];

pub(crate) fn is_secret(name: &str) -> bool {
    let lower = name.to_ascii_lowercase();
    PARTS.iter().any(|part| lower.contains(part))
        || words(name).any(|word| WORDS.iter().any(|known| word.eq_ignore_ascii_case(known)))
}

/// A header's name is in lower case, which hides the words in `X-AuthKey`. So these count wherever they stand.
pub(crate) fn is_secret_header(name: &str) -> bool {
    ["auth", "cookie", "jwt", "key", "pass"].iter().any(|part| name.contains(part))
        || (is_secret(name) && !name.ends_with("-code"))
}

/// The words of `api_key`, `api-key` or `apiKey`.
fn words(name: &str) -> impl Iterator<Item = &str> {
    let is_one_word = |a: &u8, b: &u8| {
        a.is_ascii_alphabetic()
            && b.is_ascii_alphabetic()
            && !(a.is_ascii_lowercase() && b.is_ascii_uppercase())
    };
    name.as_bytes().chunk_by(is_one_word).filter_map(|word| str::from_utf8(word).ok())
}

/// Whether a header or cookie is named as one that says who the visitor is, such as `user_id`.
pub(crate) fn names_a_person(name: &str) -> bool {
    const IDENTITIES: [&str; 8] =
        ["account", "customer", "email", "member", "tenant", "user", "userid", "username"];
    words(name).any(|word| IDENTITIES.iter().any(|known| word.eq_ignore_ascii_case(known)))
}

/// Whether a cookie's name hints at anything of the visitor's own. It errs towards yes.
pub(crate) fn may_be_personal(name: &str) -> bool {
    const HINTS: [&str; 7] = ["account", "basket", "cart", "customer", "member", "name", "user"];
    let lower = name.to_ascii_lowercase();
    is_secret(name) || names_a_person(name) || HINTS.iter().any(|hint| lower.contains(hint))
}

/// For a request header in lower case, other than the two that every cache knows to be credentials.
pub(crate) fn may_identify_visitor(header: &str) -> bool {
    let is_other = matches!(header, "cookie" | "authorization" | "user-agent")
        || header.starts_with("sec-")
        || header.ends_with("-code");
    !is_other && (is_secret(header) || names_a_person(header))
}

/// Whether a parameter's value is itself a URL with a secret, as in `next=%2Fa%3Ftoken%3D1`.
fn holds_secret(value: &str) -> bool {
    let decoded = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
    decoded
        .split(['?', '&', ';'])
        .filter_map(|pair| pair.split_once('='))
        .any(|(name, _)| is_secret(name))
}

/// `url` without the values of its secret parameters, those after a `;` in its path included.
pub(crate) fn hidden_in(url: &str) -> String {
    let hide = |piece| -> Cow<'_, str> {
        match str::split_once(piece, '=') {
            Some((name, rest)) if is_secret(name) || holds_secret(rest) => {
                let separator = rest.chars().next_back().filter(|last| "?&;".contains(*last));
                format!("{name}=(hidden){}", String::from_iter(separator)).into()
            }
            _ => piece.into(),
        }
    };
    let mut pieces = url.split_inclusive(['?', '&', ';']);
    pieces.next().map(Cow::from).into_iter().chain(pieces.map(hide)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_values_of_secret_parameters_are_hidden() {
        assert_eq!(
            super::hidden_in("/key=1;jsessionid=2?author=3&api_key=4&X-Amz-Signature=5"),
            "/key=1;jsessionid=(hidden)?author=3&api_key=(hidden)&X-Amz-Signature=(hidden)"
        );
        assert_eq!(
            super::hidden_in("/?accessKey=1&next=%2Fa%3Ftoken%3D2&to=%2Fb%3Fc%3D3&monkey=4"),
            "/?accessKey=(hidden)&next=(hidden)&to=%2Fb%3Fc%3D3&monkey=4"
        );
    }
}
