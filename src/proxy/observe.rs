//! Tells `top` and the sample for `advise` of a request. Like the log, it changes nothing.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use http::header::{AUTHORIZATION, SERVER, SET_COOKIE, VARY};
use http::{Method, StatusCode};

use super::body::BodyStream;
use super::fetch::RequestContext;
use super::outcome::{Cause, Forward, Outcome};
use super::reply::Reply;
use super::request::Request;
use crate::advise::{BodyDigest, InputKind, Observation, Sample, Storing};
use crate::hash::hash;
use crate::label::Labelled;
use crate::routing::{Route, RouteRules, shaping};
use crate::rules::coding::{self, Coding};
use crate::rules::secrets::may_identify_visitor;
use crate::rules::stated::Received;
use crate::rules::storable::{self, Lifetimes, StorageRules};
use crate::rules::{Credentials, NotStored, Requester, Timestamp, cookies, list};
use crate::telemetry::{OriginUse, UrlFailure};

/// For a reply that had to be waited for.
pub(super) fn late_reply(reply: &Reply, context: &RequestContext, waited: Duration) {
    let RequestContext { proxy, request, route, .. } = context;
    origin_use(reply, request, waited).inspect(|used| proxy.top.record(used));
    if let Some(digest) = &context.digest {
        sample(&proxy.sample, reply, request, route, Some(Arc::clone(digest)));
    }
}

/// `None` if the request cost the origin nothing.
fn origin_use<'a>(reply: &Reply, request: &'a Request, waited: Duration) -> Option<OriginUse<'a>> {
    let failed = |status: StatusCode, cause| {
        Some(UrlFailure { status: status.as_u16(), cause, time: request.arrived })
    };
    let (why, failure) = match reply.outcome {
        Outcome::Hit { .. }
        | Outcome::Collapsed { .. }
        | Outcome::Local { .. }
        | Outcome::Abandoned => return None,
        Outcome::Failed { why, failure }
        | Outcome::StaleOnError { why, cause: Cause::Failure(failure), .. } => {
            (why, failed(reply.status, failure.label()).filter(|_| !failure.is_clients_fault()))
        }
        Outcome::StaleOnError { why, cause: Cause::Status(status), .. } => {
            (why, failed(status, "origin-error"))
        }
        Outcome::Fetched { why, status, .. } | Outcome::Relayed { why, status, .. } => {
            (why, failed(status, "origin-error").filter(|_| status.is_server_error()))
        }
        Outcome::Revalidated { why, .. } => (why, None),
    };
    let is_reload = why == Forward::Request && request.requester.directives.is_reload();
    let otherwise =
        || reply.outcome.detail().unwrap_or(if is_reload { "reload" } else { why.label() });
    let (key, reason) = (&request.key, failure.map_or_else(otherwise, |failure| failure.cause));
    Some(OriginUse {
        url_hash: key.url_hash(),
        method: &request.method,
        secure: key.is_secure(),
        url: key.text(),
        reason,
        failure,
        waited,
        now: request.arrived,
    })
}

/// Call it before the response step has changed `reply`.
#[cold]
pub(super) fn sample(
    sample: &Sample,
    reply: &Reply,
    request: &Request,
    route: &Route,
    body: Option<Arc<OnceLock<BodyDigest>>>,
) {
    if request.method != Method::GET {
        return;
    }
    let (rules, key, path) = (route.rules(), &request.key, request.target.path());
    let refuses_cache = reply.outcome.not_stored() == Some(NotStored::RequestNoStore)
        && !rules.ignore_client_reloads;
    let is_bypassed = matches!(
        reply.outcome.not_stored(),
        Some(
            NotStored::Bypass
                | NotStored::AmbiguousPath
                | NotStored::Upgrade
                | NotStored::RequestBody
                | NotStored::ConnectionLogin
                | NotStored::Precondition
        )
    );
    let set = reply
        .headers
        .get_all(SET_COOKIE)
        .into_iter()
        .take(8)
        .map(|line| cookies::name(line.as_bytes()));
    let mut seen = Observation {
        time: request.arrived.0,
        route: hash(&route.options.name),
        page: hash((key.is_secure(), key.context, request.host.as_bytes(), path)),
        authorization: request
            .headers
            .get(AUTHORIZATION)
            .filter(|_| request.requester.credentials.authorization)
            .map(hash),
        is_reload: request.requester.directives.is_reload() || refuses_cache,
        is_bypassed,
        was_hit: matches!(reply.outcome, Outcome::Hit { .. } | Outcome::Collapsed { .. }),
        was_confirmed: matches!(reply.outcome, Outcome::Revalidated { .. })
            || reply.status == StatusCode::NOT_MODIFIED,
        storing: storing(reply, request, rules),
        varies_on_cookie: list::contains(&reply.headers, &VARY, "cookie"),
        uncompressed: is_left_plain(reply, request, rules)
            .then(|| reply.body.remaining().unwrap_or(0)),
        is_from_nginx: reply
            .headers
            .get(SERVER)
            .is_some_and(|name| name.as_bytes().starts_with(b"nginx")),
        body,
        ..Observation::default()
    };
    seen.set_path(path);
    set.for_each(|name| seen.add_set_cookie(&name));
    add_inputs(&mut seen, reply, request, rules);
    sample.add(seen);
}

fn add_inputs(seen: &mut Observation, reply: &Reply, request: &Request, rules: &RouteRules) {
    for parameter in request
        .target
        .query()
        .unwrap_or_default()
        .split('&')
        .filter(|parameter| !parameter.is_empty())
    {
        // Without `=`, the whole may be a secret.
        let (name, value) = parameter.split_once('=').unwrap_or(("", parameter));
        seen.add_input(
            InputKind::Parameter,
            shaping::parameter_name(name).as_bytes(),
            value.as_bytes(),
        );
    }
    for cookie in
        cookies::of_request(&request.headers).filter(|_| request.requester.credentials.cookie)
    {
        let (name, value) = list::split_once(cookie, b'=').unwrap_or((b"", cookie));
        if !rules.storage.is_key_cookie(&String::from_utf8_lossy(name)) {
            seen.add_input(InputKind::Cookie, name.trim_ascii(), value);
        }
    }
    for (name, value) in &request.headers {
        let is_in_key = || {
            rules.key_headers.contains(name) || list::contains(&reply.headers, &VARY, name.as_str())
        };
        if may_identify_visitor(name.as_str())
            && !rules.request_edits.replaces(name)
            && !is_in_key()
        {
            seen.add_credential_header(name.as_str(), value.as_bytes());
        }
    }
    for name in list::members(&reply.headers, &VARY)
        .filter_map(|name| http::HeaderName::from_bytes(name).ok())
    {
        // CORS needs `Origin` even where the body does not.
        let is_needed = name == "origin" || name.as_str().starts_with("access-control-");
        let is_counted = matches!(
            name.as_str(),
            "accept-encoding" | "cookie" | "authorization" | "host" | "available-dictionary"
        );
        for line in request.headers.get_all(&name).iter().filter(|_| !is_counted) {
            seen.add_input(
                InputKind::Header,
                if is_needed { b"" } else { name.as_ref() },
                line.as_bytes(),
            );
        }
    }
}

fn storing(reply: &Reply, request: &Request, rules: &RouteRules) -> Storing {
    /// No origin states this, so a reply that gets it has taken the default.
    const MARK: u32 = 1_999_999_997;
    // A range or a 304 has the terms of its page.
    let status =
        if matches!(reply.status.as_u16(), 206 | 304) { StatusCode::OK } else { reply.status };
    let time = request.arrived;
    let received = Received {
        status,
        headers: &reply.headers,
        requested: time,
        received: time,
        wall_time: Timestamp(0),
    };
    let credentials = Credentials { cookie: false, ..request.requester.credentials };
    let assess = |rules: &StorageRules| {
        let terms = storable::assess(
            &received,
            &Requester { credentials, ..Requester::default() },
            rules,
            None,
        );
        terms.ok().map(|terms| terms.freshness)
    };
    if matches!(
        reply.outcome.not_stored(),
        Some(NotStored::Vary | NotStored::NoLength | NotStored::TooLarge)
    ) {
        return Storing::default();
    }
    let mut storage = StorageRules { strip_set_cookie: true, ..rules.storage.clone() };
    let present = assess(&storage);
    let may_take_default = storage.default_ttl.0.is_empty()
        && present.is_none_or(|present| present.stated_lifetime.is_none());
    storage.default_ttl = Lifetimes::for_successes(MARK);
    Storing {
        lifetime: present.map(|present| present.lifetime),
        stated_lifetime: present.and_then(|present| present.stated_lifetime),
        takes_default: may_take_default
            && assess(&storage).is_some_and(|with_default| with_default.lifetime == MARK),
    }
}

fn is_left_plain(reply: &Reply, request: &Request, rules: &RouteRules) -> bool {
    request.codings.accepted.preferred() != Coding::Identity
        && !rules.compress.covers(reply.is_for_anyone(request.requester.credentials))
        && coding::recodable(reply.status, &reply.headers, reply.body.remaining())
            == Some(Coding::Identity)
}
