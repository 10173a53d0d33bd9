//! The third step, for whatever memory cannot answer at once: the disk, another request's fetch, or
//! the origin. This is the only part of the proxy that talks to the origin.

mod collapse;
mod context;
mod describe;
mod difference;
mod far_range;
mod from_origin;
mod hit_for_miss;
mod invalidate;
mod pass;
mod refresh;
mod relay;
mod revalidate;
mod shared;
mod slices;
mod stale;
mod store;
mod tunnel;
mod unstored;

use std::sync::Arc;

use http::Method;

use super::Proxy;
use super::local::Refusal;
use super::lookup::{self, Hit, Lookup, Miss, Nearest};
use super::reply::{Extent, Reply};
use super::request::{Pass, Request};
use crate::detached::Detached;
use crate::routing::Route;
use crate::rules::PassReason;
use collapse::{Follower, Waited};
use context::Fetch;
pub(super) use context::{RequestContext, WaitingClient};
pub(crate) use hit_for_miss::HitForMiss;
pub(super) use pass::pass;
pub(super) use refresh::refresh_if_due;
use shared::Role;
pub(crate) use shared::SharedFetches;
pub(crate) use slices::ParkedRuns;

/// A wait can bring another variant, or a reply that was private to its leader. After this many
/// the request fetches for itself.
const MAX_WAITS: usize = 3;

/// Whether a reply from the cache has more to wait for: its slices, or a difference.
#[inline]
pub(super) fn has_more_to_await(
    reply: &Reply,
    request: &Request,
    route: &Route,
    proxy: &Proxy,
) -> bool {
    slices::is_manifest(reply) || difference::may_become_difference(reply, request, route, proxy)
}

pub(super) async fn complete(reply: Reply, context: Arc<RequestContext>) -> Reply {
    match slices::is_manifest(&reply) {
        true => slices::with_body(reply, &context, None).await,
        false if reply.is_template(context.route.rules()) => reply,
        false => difference::as_difference(reply, context).await,
    }
}

pub(super) async fn resolve(context: Arc<RequestContext>, miss: Miss) -> Reply {
    let reply = obtain(&context, miss).await;
    if has_more_to_await(&reply, &context.request, &context.route, &context.proxy) {
        return Box::pin(complete(reply, context)).await;
    }
    if context.request.has_range_or_condition
        && reply.extent == Extent::Whole
        && !reply.is_template(context.route.rules())
    {
        return Box::pin(far_range::ask_origin_if_far(reply, &context)).await;
    }
    reply
}

async fn obtain(context: &Arc<RequestContext>, miss: Miss) -> Reply {
    let request = &context.request;
    let mut miss = match look_on_disk(context, miss).await {
        Lookup::Hit(hit) => return late_hit(context, hit),
        Lookup::Miss(miss) => miss,
    };
    if request.requester.directives.only_if_cached {
        return Refusal::OnlyIfCached.reply();
    }
    // Revalidating a sliced object could fetch all of it.
    let has_whole_copy = miss.stale().is_some_and(|stale| stale.head.manifest().is_none());
    if request.method == Method::HEAD && (!has_whole_copy || request.may_be_signed()) {
        let head = Pass { reason: PassReason::Head, body: None, upgrade: None };
        return Box::pin(pass(Arc::clone(context), head)).await;
    }

    let expected = context.expected_refusal(request.arrived);
    let (mut leader, mut follower) = (None, Follower::default());
    for _ in 0..MAX_WAITS {
        if expected.is_some() || !collapse::can_share(request, &miss) {
            break;
        }
        let waited = match collapse::join(&context.proxy, request, &miss) {
            Role::Follower(fetch) => Box::pin(follower.wait(context, &miss, fetch)).await,
            Role::Leader(role) => {
                context.waiters.get_or_init(|| role.waiters());
                leader = Some(role);
                Waited::FetchAlone
            }
        };
        let (fetches_alone, seen) = match waited {
            Waited::Reply(reply) => return reply,
            Waited::TryAgain(seen) => (false, seen),
            Waited::FetchAlone => (true, Nearest::Nothing),
        };
        // A leader looks again too: the last fetch may have ended since its first lookup.
        let found =
            match lookup::again(&context.proxy.cache, &context.route, request, context.now()) {
                Lookup::Miss(miss) => look_on_disk(context, miss).await,
                hit => hit,
            };
        miss = match found {
            Lookup::Hit(hit) => {
                drop(leader);
                return late_hit(context, hit);
            }
            Lookup::Miss(Miss { stamp, nearest: Nearest::Nothing }) => {
                Miss { stamp, nearest: seen }
            }
            Lookup::Miss(miss) => miss,
        };
        if fetches_alone {
            break;
        }
    }
    Detached::new(from_origin::fetch(Fetch {
        context: Arc::clone(context),
        miss,
        leader,
        expected,
    }))
    .await
}

/// Only if memory had nothing for this request.
async fn look_on_disk(context: &RequestContext, miss: Miss) -> Lookup {
    let (cache, request) = (&context.proxy.cache, &context.request);
    if cache.disk.is_none() || miss.stale().is_some() {
        return Lookup::Miss(miss);
    }
    let wants_body = request.method == Method::GET && !request.has_range_or_condition;
    match Box::pin(cache.look_on_disk(&context.query(), wants_body, request.arrived)).await {
        Some((entry, stamp)) => lookup::judge(entry, request, stamp, context.now()),
        None => Lookup::Miss(miss),
    }
}

fn late_hit(context: &RequestContext, hit: Hit) -> Reply {
    refresh_if_due(&context.proxy, &context.route, &context.request, &hit);
    hit.into_reply(&context.route, context.now())
}
