//! Asking the origin for a reply that may be stored, and acting on its answer.

use std::sync::Arc;

use http::StatusCode;
use http::header::CONTENT_RANGE;

use super::context::{Ask, Fetch, Fetched, RequestContext};
use super::describe::assess;
use super::hit_for_miss::Expected;
use super::revalidate::{self, Revalidated};
use super::shared::FetchResult;
use super::slices::{self, First};
use super::store::Storable;
use super::{relay, stale};
use crate::cache::Storage;
use crate::origin::Failure;
use crate::proxy::reply::Reply;
use crate::rules::stated::Received;
use crate::rules::storable::Terms;
use crate::rules::{NotStored, Unstorable, Variant, conditional, digits};

pub(super) async fn fetch(fetch: Fetch) -> Reply {
    let (context, request) = (&fetch.context, &fetch.context.request);
    let stale =
        fetch.miss.stale().filter(|stale| stale.head.has_validator && !request.may_be_signed());
    if let Some(stale) = stale.cloned() {
        match Box::pin(revalidate::ask(context, &stale)).await {
            Revalidated::Confirmed(confirmed) => {
                return revalidate::renew(fetch, &stale, confirmed);
            }
            Revalidated::Replaced(fetched)
                if stale.head.manifest().is_some() && is_partial(&fetched) =>
            {
                return Box::pin(receive_partial(fetch, fetched)).await;
            }
            Revalidated::Replaced(fetched) => return receive(fetch, fetched),
            Revalidated::Failed(failure) => return fail(fetch, failure),
            Revalidated::Inconclusive => {}
        }
    }

    // There is no point in fetching the whole of a reply that will not be stored.
    let expected = fetch.expected.filter(|_| fetch.miss.stale().is_none());
    let first_slice = context
        .first_slice()
        .filter(|_| expected.is_none_or(|expected| expected == Expected::TooLarge));
    let as_sent = request.has_range_or_condition && (expected.is_some() || request.may_be_signed());
    let ask = match first_slice {
        Some(range) => Ask::FirstSlice(range, None),
        None if as_sent => Ask::AsSent,
        None => Ask::Whole,
    };
    match context.send(ask, None, false).await {
        Ok(fetched) if first_slice.is_some() && is_partial(&fetched) => {
            Box::pin(receive_partial(fetch, fetched)).await
        }
        Ok(fetched)
            if matches!(ask, Ask::AsSent)
                && (is_partial(&fetched)
                    || fetched.reply.head.status == StatusCode::NOT_MODIFIED) =>
        {
            relay_partial(&fetch, fetched)
        }
        other => receive_whole(fetch, other),
    }
}

fn is_partial(fetched: &Fetched) -> bool {
    matches!(
        fetched.reply.head.status,
        StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE
    )
}

async fn receive_partial(mut fetch: Fetch, fetched: Fetched) -> Reply {
    match slices::receive_first(&mut fetch, fetched).await {
        First::Answered(reply) => reply,
        First::Whole(fetched) => receive(fetch, fetched),
        First::WholeIsNeeded => {
            let fetched = fetch.context.send(Ask::Whole, None, false).await;
            receive_whole(fetch, fetched)
        }
    }
}

fn receive_whole(fetch: Fetch, fetched: Result<Fetched, Failure>) -> Reply {
    match fetched {
        Ok(fetched) if fetched.reply.head.status == StatusCode::NOT_MODIFIED => {
            tracing::warn!(url = %fetch.context.request.key, "the origin answered 304 to a request without conditions");
            fail(fetch, Failure::Malformed)
        }
        Ok(fetched) => receive(fetch, fetched),
        Err(failure) => fail(fetch, failure),
    }
}

fn receive(mut fetch: Fetch, fetched: Fetched) -> Reply {
    let (status, why) = (fetched.reply.head.status, fetch.miss.why());
    if let Some(reply) = stale::instead_of_status(&fetch.context, &fetch.miss, status) {
        tracing::warn!(url = %fetch.context.request.key, %status, "the origin answered with an error; serving stale");
        fetch.tell_waiters(FetchResult::ErrorStatus(status));
        return reply;
    }
    // Without a length, the last reply is the only hint that this one is too large as well.
    // Collecting it just to find out would evict as much as the largest object, every time.
    // The rules come first, since a reply that is merely too large counts as one for anyone.
    if fetch.expected == Some(Expected::TooLarge)
        && fetched.reply.body.length().is_none()
        && terms_for(&fetch.context, &fetched.head()).is_some()
    {
        let context = Arc::clone(&fetch.context);
        let at_end = Box::new(move |length| {
            if length <= context.proxy.cache.largest_storable() {
                context.forget_refusal();
            }
        });
        return relay::reply(fetched.reply, why, NotStored::TooLarge, Some(at_end));
    }
    match Storable::prepare(&fetch.context, &fetched) {
        Ok(storable) => storable.store(fetch.context, fetched, fetch.miss.stamp, fetch.leader, why),
        Err(refusal) => {
            fetch.refuse(status, refusal, fetched.received);
            relay::reply(fetched.reply, why, refusal.into(), None)
        }
    }
}

fn fail(mut fetch: Fetch, failure: Failure) -> Reply {
    fetch.tell_waiters(FetchResult::Failed(failure));
    stale::or_error(&fetch.context, &fetch.miss, failure)
}

/// A 206, 304 or 416 cannot be stored, but it can show that the whole reply now could be.
fn relay_partial(fetch: &Fetch, fetched: Fetched) -> Reply {
    if fetch.expected.is_some_and(|expected| is_storable_after_all(fetch, expected, &fetched)) {
        fetch.context.forget_refusal();
    }
    let reason = fetch.expected.map_or(NotStored::Authorization, Expected::reason);
    relay::reply(fetched.reply, fetch.miss.why(), reason, None).already_as_requested()
}

/// `None` if the rules forbid storing a reply with this head, whatever its body.
fn terms_for(context: &RequestContext, reply: &Received<'_>) -> Option<Terms> {
    Variant::of(&context.request.headers, reply.headers, Vec::new()).ok()?;
    assess(context, reply, None).ok()
}

fn is_storable_after_all(
    Fetch { context, .. }: &Fetch,
    expected: Expected,
    partial: &Fetched,
) -> bool {
    let whole = Received { status: StatusCode::OK, ..partial.head() };
    let terms = terms_for(context, &whole);
    let length = || {
        digits(whole.headers.get(CONTENT_RANGE)?.as_bytes().rsplit(|&byte| byte == b'/').next()?)
    };
    match (expected, partial.reply.head.status) {
        (Expected::TooLarge, _) => {
            length().is_some_and(|length| length <= context.proxy.cache.largest_storable())
        }
        (Expected::Unstorable(Unstorable::NoLength), _) => false,
        (Expected::Unstorable(Unstorable::NoValidator), _) => {
            conditional::strong_validator(whole.headers).is_some() && length().is_some()
        }
        (_, StatusCode::PARTIAL_CONTENT) => terms.is_some(),
        // A 304 may leave out the very fields that rule out storing.
        (Expected::Unstorable(Unstorable::SetCookie), _) => false,
        _ => terms.is_some_and(|terms| terms.freshness.stated_lifetime.is_some()),
    }
}
