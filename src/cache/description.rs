//! A [`Head`] as it is written to an object's file. Every later release must read what this writes;
//! `docs/disk-format.md` describes it, and `tests/fixtures` holds a store in each version.

use std::sync::Arc;

use bytes::BufMut;
use http::header::{ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::form::Form;
use super::head::{Head, HeadParts, OriginFingerprint};
use super::key::Key;
use super::part::{Manifest, Part, Slice};
use super::text::Text;
use crate::codec::Level;
use crate::disk::encoding::{Decoder, put_optional, put_text};
use crate::disk::{Description, DiskEntry};
use crate::purge::{Mode, Subject};
use crate::rules::coding::{self, Coding};
use crate::rules::directives::ResponseDirectives;
use crate::rules::no_vary_search::SearchVariance;
use crate::rules::url::authority_and_target;
use crate::rules::{Freshness, SelectingField, Timestamp, Variant, tags};
use crate::store::allocated_in_arc;

/// What the disk keeps of a reply besides its body.
pub(crate) struct FileDescription {
    pub head: Arc<Head>,
    pub form: Form,
}

impl AsRef<Head> for DiskEntry<FileDescription> {
    fn as_ref(&self) -> &Head {
        &self.description.head
    }
}

impl Description for FileDescription {
    fn subject(&self) -> Subject<'_> {
        self.head.subject()
    }

    fn group(&self) -> u64 {
        self.head.group
    }

    fn identity(&self) -> u64 {
        self.head.identity
    }

    fn tags(&self) -> &[u64] {
        self.head.tag_hashes()
    }

    fn memory_weight(&self) -> u64 {
        self.head.weight() + allocated_in_arc::<Self>()
    }

    fn max_encoded_length(&self) -> u64 {
        256 + self.head.spelled_length() as u64 + self.head.extras_weight()
    }

    fn encode(&self, stamp: u64) -> Vec<u8> {
        let mut out = encode(&self.head, stamp);
        encode_text(&mut out, self.head.text.as_deref(), &self.form);
        encode_part(&mut out, self.head.part());
        out.put_u8(self.head.shared_identity().is_some().into());
        out
    }

    fn decode(bytes: &[u8], body_length: u64) -> Option<(Self, u64)> {
        decode(bytes, body_length)
    }

    fn apply_purge(&self, mode: Mode, now: Timestamp) -> bool {
        self.head.apply_purge(mode, now)
    }

    fn is_soft_purged(&self) -> bool {
        self.head.soft_purged_at().is_some()
    }

    fn clamp_to(&mut self, now: Timestamp) -> bool {
        let is_ahead = self.head.requested > now || self.head.soft_purged_at() > Some(now);
        if is_ahead && let Some(head) = Arc::get_mut(&mut self.head) {
            head.requested = head.requested.min(now);
            head.apply_purge(Mode::Distrust, now);
        }
        is_ahead
    }
}

/// The numbers on disk are the positions in these.
const CODINGS: [Coding; 4] = [Coding::Identity, Coding::Gzip, Coding::Brotli, Coding::Zstd];
const LEVELS: [Option<Level>; 3] = [None, Some(Level::Quick), Some(Level::Best)];

fn number<T: PartialEq>(all: &[T], value: T) -> u32 {
    all.iter().position(|known| *known == value).map_or(u32::MAX, |position| position as u32)
}

pub(super) fn encode_form(out: &mut Vec<u8>, form: &Form) {
    out.put_u32_le(number(&CODINGS, form.coding));
    out.put_u32_le(number(&LEVELS, form.level));
}

pub(super) fn decode_form(fields: &mut Decoder<'_>) -> Option<Form> {
    let coding = *CODINGS.get(fields.u32()? as usize)?;
    Some(Form { coding, level: *LEVELS.get(fields.u32()? as usize)?, dictionary: None })
}

fn encode_text(out: &mut Vec<u8>, text: Option<&Text>, form: &Form) {
    out.push(text.is_some().into());
    if let Some(text) = text {
        out.put_u32_le(number(&CODINGS, text.origins_coding));
        encode_form(out, form);
        out.put_u64_le(text.plain_length().unwrap_or(u64::MAX));
        out.push(text.is_recodable().into());
    }
}

fn decode_text(fields: &mut Decoder<'_>) -> Option<(Arc<Text>, Form)> {
    let text = Text::new(*CODINGS.get(fields.u32()? as usize)?, None);
    let form = decode_form(fields)?;
    if let Some(length) = Some(fields.u64()?).filter(|&length| length != u64::MAX) {
        text.set_plain_length(length);
    }
    if !fields.flag()? {
        text.forbid_recoding();
    }
    Some((text, form))
}

fn encode_part(out: &mut Vec<u8>, part: Option<Part>) {
    let (kind, numbers) = match part {
        None | Some(Part::Memo(_)) => (0, vec![]),
        Some(Part::Manifest(Manifest { version, length, slice_size })) => {
            (1, vec![version, length, slice_size])
        }
        Some(Part::Slice(Slice { version, start })) => (2, vec![version, start]),
    };
    out.put_u32_le(kind);
    numbers.into_iter().for_each(|number| out.put_u64_le(number));
}

/// A description that ends before this is of a whole body.
fn decode_part(fields: &mut Decoder<'_>) -> Option<Option<Part>> {
    let kind = fields.u32().unwrap_or(0);
    let mut number = || fields.u64();
    Some(match kind {
        0 => None,
        1 => {
            let (version, length) = (number()?, number().filter(|&length| length < 1 << 60)?);
            let slice_size = number().filter(|size| (1..=u32::MAX.into()).contains(size))?;
            Some(Part::Manifest(Manifest { version, length, slice_size }))
        }
        2 => Some(Part::Slice(Slice { version: number()?, start: number()? })),
        _ => return None,
    })
}

/// In place of the time of a soft purge.
const NEVER: Timestamp = Timestamp(i64::MAX);

fn header_name(fields: &mut Decoder<'_>) -> Option<HeaderName> {
    HeaderName::from_bytes(fields.text()?).ok()
}

fn encode(head: &Head, stamp: u64) -> Vec<u8> {
    let (freshness, mut out) = (head.granted, Vec::with_capacity(1024));
    [stamp, head.fingerprint.0, head.context].into_iter().for_each(|number| out.put_u64_le(number));
    [head.requested, freshness.born].into_iter().for_each(|time| out.put_i64_le(time.0));
    let Freshness {
        lifetime,
        stated_lifetime,
        stale_while_revalidate,
        stale_if_error,
        stale_if_unreachable,
        ..
    } = freshness;
    let stated = stated_lifetime.unwrap_or(0);
    let numbers = [
        head.status.as_u16().into(),
        lifetime,
        stated,
        stale_while_revalidate,
        stale_if_error,
        stale_if_unreachable,
    ];
    numbers.into_iter().for_each(|number| out.put_u32_le(number));
    out.extend([stated_lifetime.is_some(), freshness.stale_on_request, head.secure].map(u8::from));
    put_text(&mut out, head.key().as_bytes());
    put_optional(&mut out, head.reason().map(|reason| reason.as_bytes()));

    let headers = head.headers();
    out.put_u32_le(headers.len() as u32);
    headers
        .iter()
        .flat_map(|(name, value)| [name.as_ref(), value.as_bytes()])
        .for_each(|text| put_text(&mut out, text));
    let fields = head.variant().map_or(&[][..], |variant| &variant.0);
    out.put_u32_le(fields.len() as u32);
    for field in fields {
        put_text(&mut out, field.name.as_ref());
        [&field.asked, &field.chosen]
            .into_iter()
            .for_each(|value| put_optional(&mut out, value.as_deref()));
    }
    out.put_u32_le(head.tags().count() as u32);
    head.tags().for_each(|tag| put_text(&mut out, tag));
    out.put_i64_le(head.soft_purged_at().unwrap_or(NEVER).0);
    out
}

fn decode(bytes: &[u8], body_length: u64) -> Option<(FileDescription, u64)> {
    let mut fields = Decoder(bytes);
    let (stamp, fingerprint, context) =
        (fields.u64()?, OriginFingerprint(fields.u64()?), fields.u64()?);
    let (requested, born) = (fields.time()?, fields.time()?);
    let status = StatusCode::from_u16(fields.u32()?.try_into().ok()?).ok()?;
    let (lifetime, stated) = (fields.u32()?, fields.u32()?);
    let mut freshness = Freshness {
        born,
        lifetime,
        stale_while_revalidate: fields.u32()?,
        stale_if_error: fields.u32()?,
        stale_if_unreachable: fields.u32()?,
        stated_lifetime: fields.flag()?.then_some(stated),
        stale_on_request: fields.flag()?,
    };
    let (secure, (authority, target)) = (fields.flag()?, authority_and_target(fields.string()?));
    let mut key = Key::new(secure, authority, target);
    key.context = context;
    let reason = fields.optional()?;
    let mut headers = HeaderMap::new();
    fields.list(|fields| {
        headers.try_append(header_name(fields)?, HeaderValue::from_bytes(fields.text()?).ok()?).ok()
    })?;
    let selecting = fields.list(|fields| {
        Some(SelectingField {
            name: header_name(fields)?,
            asked: fields.optional()?.map(Box::from),
            chosen: fields.optional()?.map(Box::from),
        })
    })?;
    // An earlier release may not have read all of the fields that give tags.
    let mut tags = tags::of(&headers, authority);
    tags.extend(fields.list(|fields| fields.text().map(<[u8]>::to_vec))?);
    // A head separates its tags by line feeds, so no release has written one that holds any.
    if tags.iter().any(|tag| tag.contains(&b'\n')) {
        return None;
    }
    let (variant, tags) = (Variant(selecting.into()), &Vec::from_iter(tags));
    let soft_purged_at = fields.time();
    if soft_purged_at.is_none() {
        retire_if_personal(&mut freshness, &mut headers);
    }
    let length = Some(body_length);
    let (text, form) = match fields.flag() {
        Some(true) => Some(decode_text(&mut fields)?).unzip(),
        Some(false) => (None, None),
        // The description ends here, and the body is the origin's.
        None => (
            coding::recodable(status, &headers, length).map(|coding| Text::new(coding, length)),
            None,
        ),
    };
    let part = decode_part(&mut fields)?;
    // A reply that answered only its own URL was passed over by the purges of equivalent ones.
    let may_be_shared = fields.flag().unwrap_or(true);
    let parts = HeadParts {
        key: &key,
        fingerprint,
        status,
        reason,
        headers: &headers,
        withheld: &[],
        variant,
        tags,
        freshness,
        requested,
        text,
        part,
        // An earlier release stored such a reply under the URL as it was asked for.
        variance: SearchVariance::of_reply(&headers)
            .filter(|variance| may_be_shared && variance.canonical(key.text()) == key.text()),
    };
    let head = Head::new(parts);
    if let Some(time) = soft_purged_at.filter(|&time| time != NEVER) {
        head.apply_purge(Mode::Expire, time);
    }
    let form = form.unwrap_or_else(|| Form::original(&head));
    Some((FileDescription { head: Arc::new(head), form }, stamp))
}

/// Format 1 also holds replies to credentials that had no lifetime above zero and were not
/// `public`, and does not mark them. A 304 to an anonymous request may since have given such a page
/// a route's lifetime. So none of them is served or revalidated.
fn retire_if_personal(freshness: &mut Freshness, headers: &mut HeaderMap) {
    if freshness.stated_lifetime == Some(0) && !ResponseDirectives::parse(headers).public {
        *freshness = Freshness { stated_lifetime: None, ..freshness.in_need_of_validation() };
        headers.remove(ETAG);
        headers.remove(LAST_MODIFIED);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::no_vary_search::NO_VARY_SEARCH;

    /// A reply goes unshared in spite of its field when too many different fields are in use.
    #[test]
    fn a_reply_is_shared_after_loading_only_if_it_was_before() {
        let headers =
            HeaderMap::from_iter([(NO_VARY_SEARCH.clone(), "key-order".try_into().unwrap())]);
        let freshness = Freshness {
            born: Timestamp(0),
            lifetime: 60,
            stated_lifetime: Some(60),
            stale_while_revalidate: 0,
            stale_if_error: 0,
            stale_if_unreachable: 0,
            stale_on_request: false,
        };
        let written = |variance| {
            let head = Head::new(HeadParts {
                key: &Key::new(false, "a.test", "/?x=1"),
                fingerprint: OriginFingerprint(1),
                status: StatusCode::OK,
                reason: None,
                headers: &headers,
                withheld: &[],
                variant: Variant::default(),
                tags: &[],
                freshness,
                requested: Timestamp(0),
                text: None,
                part: None,
                variance,
            });
            FileDescription { form: Form::original(&head), head: Arc::new(head) }.encode(0)
        };
        let is_shared = |bytes: &[u8]| decode(bytes, 0).unwrap().0.head.shared_identity().is_some();
        let (shared, unshared) = (written(SearchVariance::of_reply(&headers)), written(None));
        assert!(is_shared(&shared) && !is_shared(&unshared));
        assert!(is_shared(&unshared[..unshared.len() - 1]), "an earlier release wrote no flag");
    }
}
