//! The origin's 206 or 416 to a request for the first slice of an object that is not stored.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_RANGE, IF_RANGE, SET_COOKIE};

use super::origin_range::{OriginRange, covers_start};
use super::{Object, Opened, one, with_body};
use crate::cache::{Content, Entry, Form, Head, Manifest, Storage};
use crate::proxy::body::Body;
use crate::proxy::fetch::context::{Fetch, Fetched};
use crate::proxy::fetch::describe::{BodyKind, describe};
use crate::proxy::fetch::shared::Role;
use crate::proxy::fetch::{pass, relay, store};
use crate::proxy::outcome::Outcome;
use crate::proxy::reply::{Reply, Source};
use crate::rules::range::{ByteRange, ContentRange};
use crate::rules::{NotStored, Unstorable, conditional};

pub(in crate::proxy::fetch) enum First {
    Answered(Reply),
    /// The object is small, and this is all of it, as a 200.
    Whole(Fetched),
    /// It cannot be stored in slices, but perhaps in one piece.
    WholeIsNeeded,
}

pub(in crate::proxy::fetch) async fn receive_first(
    fetch: &mut Fetch,
    mut fetched: Fetched,
) -> First {
    let context = Arc::clone(&fetch.context);
    let (Some(wanted), Some(slice_size)) =
        (context.request.range(), context.route.rules().slice_size.0)
    else {
        return First::WholeIsNeeded;
    };
    let head = &mut fetched.reply.head;
    if head.status == StatusCode::RANGE_NOT_SATISFIABLE {
        // The client's range starts no earlier than ours. An empty body is sent whatever the range.
        let is_beyond = matches!(wanted, ByteRange::Span(first, _) if first >= slice_size);
        if !is_beyond || context.request.headers.contains_key(IF_RANGE) {
            return First::WholeIsNeeded;
        }
        return First::Answered(
            relay::reply(fetched.reply, fetch.miss.why(), NotStored::Status, None)
                .already_as_requested(),
        );
    }
    let sent = ContentRange::of(&head.headers, fetched.reply.body.length());
    head.headers.remove(CONTENT_RANGE);
    head.extensions.clear();
    head.status = StatusCode::OK;
    let Some(sent) = sent else {
        return First::Answered(refuse(fetch, fetched, Unstorable::NoValidator, None).await);
    };
    // Only a declared length shows that the body is what the range says.
    if sent.range == (0..sent.total) && fetched.reply.body.length().is_some() {
        return First::Whole(fetched);
    }

    // These describe only the bytes of this one reply (RFC 9530 §2).
    for name in ["content-digest", "content-md5"] {
        fetched.reply.head.headers.remove(name);
    }
    let manifest = Manifest::new(sent.total, slice_size);
    let reason = match describe(
        &context,
        &fetched.head(),
        None,
        fetched.reply.server,
        BodyKind::Sliced(manifest),
    ) {
        Ok(head) if conditional::strong_validator(&head.headers()).is_some() => {
            return First::Answered(begin(fetch, fetched, head, sent, wanted).await);
        }
        Ok(_) if sent.total <= context.proxy.cache.largest_storable() => {
            return First::WholeIsNeeded;
        }
        Ok(_) => Unstorable::NoValidator,
        Err(reason) => reason,
    };
    First::Answered(refuse(fetch, fetched, reason, Some(sent)).await)
}

/// Stores the manifest, and starts to store the slice.
async fn begin(
    fetch: &mut Fetch,
    fetched: Fetched,
    head: Arc<Head>,
    sent: ContentRange,
    wanted: ByteRange,
) -> Reply {
    let (context, stamp) = (&fetch.context, fetch.miss.stamp);
    let waited = one::time_between(fetched.requested, fetched.received);
    let open = |object: Object| {
        let slice = object.manifest.slice_at(wanted.within(sent.total)?.start);
        let range = Some(object.manifest.range_of(slice))
            .filter(|range| covers_start(&sent.range, range))?;
        let range = OriginRange::arriving(object.clone(), fetched.reply.body, sent.range, range);
        // This comes before the manifest is seen, so that nobody else fetches the slice.
        let leader = match one::join(&object, slice) {
            Role::Leader(leader) => Some(leader),
            Role::Follower(_) => None,
        };
        Some((object, slice, range, leader))
    };
    let opening = Object::new(context, &head).and_then(open);

    let entry = Arc::new(Entry {
        form: Form::original(&head),
        head,
        content: Content::Small(Bytes::new()),
    });
    let insertion = context.proxy.cache.begin_insertion(&context.query(), &entry.head, stamp, None);
    let stored = store::commit(
        context,
        Arc::clone(&entry),
        &insertion,
        fetch.leader.take(),
        fetched.received,
    );
    let opened = opening.map(|(object, slice, range, leader)| Opened {
        slice,
        piece: one::store(&object, slice, range, stamp, leader),
        waited,
    });

    let mut headers = fetched.reply.head.headers;
    if context.route.rules().storage.strip_set_cookie {
        headers.remove(SET_COOKIE);
    }
    let (why, status) = (fetch.miss.why(), StatusCode::PARTIAL_CONTENT);
    let outcome = Outcome::Fetched { why, status, stored: stored.map_err(NotStored::from) };
    let reply = Reply::new(StatusCode::OK, None, headers, Body::default(), outcome);
    with_body(reply.read_from(Source { entry, stamp }, context.route.rules()), context, opened)
        .await
}

/// Nothing is stored. The reply in hand answers if it holds what the client asked for, and otherwise
/// the origin gets the client's own request.
async fn refuse(
    fetch: &mut Fetch,
    mut fetched: Fetched,
    reason: Unstorable,
    sent: Option<ContentRange>,
) -> Reply {
    fetch.refuse(StatusCode::OK, reason.into(), fetched.received);
    let (context, why, head) = (&fetch.context, fetch.miss.why(), &mut fetched.reply.head);
    let request = &context.request;
    let wanted = request.range_in(head.status, &head.headers);
    let covered = sent.and_then(|sent| {
        let wanted = wanted?.within(sent.total)?;
        (sent.range.start <= wanted.start && wanted.end <= sent.range.end).then_some((sent, wanted))
    });
    let Some((sent, wanted)) = covered else {
        drop(fetched);
        return pass::again_as_sent(context, why, reason.into()).await;
    };
    head.status = StatusCode::PARTIAL_CONTENT;
    let mut reply = relay::reply(fetched.reply, why, reason.into(), None).already_as_requested();
    reply.cut_to(wanted, sent.range.start, sent.total);
    reply
}
