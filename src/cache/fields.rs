//! Header fields packed into one run of bytes, a sixth of what a `HeaderMap` takes.
//!
//! A field is a byte that indexes [`COMMON`], or [`SPELLED`] and a length-prefixed name; then a
//! length-prefixed value. This form lives only in memory.

use bytes::Bytes;
use http::header::{
    ACCEPT_RANGES, ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_DISPOSITION,
    CONTENT_ENCODING, CONTENT_LANGUAGE, CONTENT_SECURITY_POLICY, CONTENT_TYPE, DATE, ETAG, EXPIRES,
    LAST_MODIFIED, LINK, LOCATION, REFERRER_POLICY, SERVER, STRICT_TRANSPORT_SECURITY, VARY,
    X_CONTENT_TYPE_OPTIONS, X_FRAME_OPTIONS,
};
use http::{HeaderMap, HeaderName, HeaderValue};

static COMMON: [HeaderName; 20] = [
    DATE,
    SERVER,
    CONTENT_TYPE,
    CACHE_CONTROL,
    ETAG,
    LAST_MODIFIED,
    ACCEPT_RANGES,
    VARY,
    CONTENT_ENCODING,
    EXPIRES,
    ACCESS_CONTROL_ALLOW_ORIGIN,
    CONTENT_DISPOSITION,
    CONTENT_LANGUAGE,
    CONTENT_SECURITY_POLICY,
    LINK,
    LOCATION,
    REFERRER_POLICY,
    STRICT_TRANSPORT_SECURITY,
    X_CONTENT_TYPE_OPTIONS,
    X_FRAME_OPTIONS,
];
const SPELLED: u8 = u8::MAX;

pub(crate) fn pack<'a>(
    fields: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>,
    out: &mut Vec<u8>,
) {
    let put = |out: &mut Vec<u8>, text: &[u8]| {
        out.extend_from_slice(&(text.len() as u32).to_ne_bytes());
        out.extend_from_slice(text);
    };
    for (name, value) in fields {
        match COMMON.iter().position(|common| common == name) {
            Some(index) => out.push(index as u8),
            None => {
                out.push(SPELLED);
                put(out, name.as_ref());
            }
        }
        put(out, value.as_bytes());
    }
}

/// Appends the fields to `headers`. The values are slices of `packed`.
pub(crate) fn unpack(packed: &Bytes, headers: &mut HeaderMap) {
    let mut rest = &packed[..];
    while let Some((name, value)) = next(&mut rest) {
        if let Ok(value) = HeaderValue::from_maybe_shared(packed.slice_ref(value)) {
            headers.append(name, value);
        }
    }
}

fn next<'a>(rest: &mut &'a [u8]) -> Option<(HeaderName, &'a [u8])> {
    let take = |rest: &mut &'a [u8]| {
        let length = u32::from_ne_bytes(rest.split_off(..4)?.try_into().ok()?);
        rest.split_off(..length as usize)
    };
    let name = match *rest.split_off_first()? {
        SPELLED => HeaderName::from_bytes(take(rest)?).ok()?,
        index => COMMON.get(usize::from(index))?.clone(),
    };
    Some((name, take(rest)?))
}
