//! The first step: checks a request, finds its route and decides whether the cache has a say.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::{CONNECTION, HOST, MAX_FORWARDS, TE, UPGRADE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request, Version};
use http_body::Body;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use super::deliver::Reply;
use super::forwarding::{self, Via};
use super::pass::Pass;
use super::refusal::Refusal;
use super::route::Route;
use super::site::{Routed, Site};
use super::ticket::Ticket;
use super::trip::Visit;
use super::{purge, shaping};
use crate::cache::{Key, Purge};
use crate::origin::ClientBody;
use crate::rules::directives::RequestDirectives;
use crate::rules::url::{host_of, normalise_authority};
use crate::rules::{Credentials, Demands, NotStored, Timestamp, hop, list};
use crate::server::Peer;

pub(crate) enum Admitted {
    /// We have the answer ourselves.
    Answered(Reply),
    Purge(Vec<Purge>),
    Pass(Visit, Pass),
    Cacheable(Visit),
}

/// Which fields of note a request has. One pass over its names spares a lookup for each.
#[derive(Default)]
struct Present {
    credentials: Credentials,
    directives: bool,
    hop_by_hop: bool,
    forwarding: bool,
    via: bool,
    narrowing: bool,
    origin_condition: bool,
}

impl Present {
    fn in_headers(headers: &HeaderMap) -> Self {
        let mut present = Self::default();
        for name in headers.keys() {
            match name.as_str() {
                "host" | "accept" | "accept-encoding" | "accept-language" | "user-agent" => {}
                "cookie" => present.credentials.cookie = true,
                "authorization" => present.credentials.authorization = true,
                "cache-control" => present.directives = true,
                "via" => present.via = true,
                "if-none-match" | "if-modified-since" | "range" | "if-range" => {
                    present.narrowing = true
                }
                "if-match" | "if-unmodified-since" => present.origin_condition = true,
                other => {
                    present.hop_by_hop |= hop::is_hop_by_hop(name);
                    present.forwarding |= forwarding::is_forwarding_field(other);
                }
            }
        }
        present
    }
}

/// A request that has passed the checks.
struct Arrival<'a> {
    routed: Routed<'a>,
    /// Normalised.
    host: HeaderValue,
    secure: bool,
    target: PathAndQuery,
}

pub(crate) fn admit<'a>(
    request: Request<Incoming>,
    peer: &Peer,
    site: &'a Site,
    via: &Via,
    now: Timestamp,
) -> (&'a Arc<Route>, Admitted, Ticket) {
    let (mut head, body) = request.into_parts();
    let present = Present::in_headers(&head.headers);
    let trusted = present.forwarding && site.trusts(peer.ip);
    let client =
        trusted.then(|| forwarding::client_behind(&head.headers, |ip| site.trusts(ip))).flatten();
    let arrival = check(&head, &present, peer, trusted, site, via);
    let route = arrival.as_ref().map_or(site.default_route(), |arrival| arrival.routed.route);
    let ticket = Ticket::open(&head, peer, client, site, route, now);
    if present.forwarding {
        forwarding::remove_untrusted(&mut head.headers, trusted);
    }
    let admitted = arrival.and_then(|arrival| {
        if head.method == "PURGE" {
            let allowed = site
                .options
                .purge_from
                .iter()
                .any(|range| range.contains(&client.unwrap_or(peer.ip)));
            let url = [arrival.authority(), arrival.target.as_str()].concat();
            return if allowed {
                purge::requested(&url, &head.headers).map(Admitted::Purge)
            } else {
                Err(Refusal::PurgeForbidden)
            };
        }
        match site.options.redirect_to.filter(|_| !arrival.secure) {
            Some(port) => {
                Ok(Admitted::Answered(Reply::redirect(&head.method, &arrival.https_url(port))))
            }
            None => classify(head, body, arrival, present, peer, site, now),
        }
    });
    (route, admitted.unwrap_or_else(|refusal| Admitted::Answered(refusal.reply())), ticket)
}

fn check<'a>(
    head: &Parts,
    present: &Present,
    peer: &Peer,
    trusted: bool,
    site: &'a Site,
    via: &Via,
) -> Result<Arrival<'a>, Refusal> {
    let refuse = |refused: bool, refusal| if refused { Err(refusal) } else { Ok(()) };
    refuse(head.method == Method::CONNECT, Refusal::Connect)?;
    let target = match head.uri.path_and_query() {
        Some(target) if target.as_str().starts_with('/') => target.clone(),
        Some(target) if target == "*" && head.method == Method::OPTIONS => target.clone(),
        // `http://a.test?q` has an empty path.
        Some(target) if target.as_str().starts_with('?') => {
            format!("/{}", target.as_str()).try_into().map_err(|_| Refusal::BadTarget)?
        }
        _ => return Err(Refusal::BadTarget),
    };
    refuse(target.as_str().len() > site.options.max_url_length, Refusal::UrlTooLong)?;
    refuse(present.hop_by_hop && hop::has_unknown_coding(&head.headers), Refusal::TransferCoding)?;
    refuse(present.via && via.is_in(&head.headers), Refusal::Loop)?;
    let secure =
        trusted.then(|| forwarding::is_secure(&head.headers)).flatten().unwrap_or(peer.secure);
    let (authority, host) = host(head, secure).ok_or(Refusal::BadHost)?;
    Ok(Arrival { routed: site.route(&authority, target.path()), host, secure, target })
}

/// The one host that the request names, by `Host`, by its target or by both (RFC 9112 §3.2).
fn host(head: &Parts, secure: bool) -> Option<(Cow<'_, str>, HeaderValue)> {
    let mut lines = head.headers.get_all(HOST).into_iter();
    let line = lines.next();
    let in_field = match line {
        Some(line) if lines.next().is_none() => {
            Some(normalise_authority(line.to_str().ok()?, secure)?)
        }
        None if head.version != Version::HTTP_11 => None,
        _ => return None,
    };
    let authority = match head.uri.authority() {
        Some(in_target) => normalise_authority(in_target.as_str(), secure)
            .filter(|in_target| in_field.is_none_or(|in_field| in_field == *in_target))?,
        None => in_field?,
    };
    let value = match line {
        Some(line) if line.as_bytes() == authority.as_bytes() => line.clone(),
        _ => HeaderValue::from_str(&authority).ok()?,
    };
    Some((authority, value))
}

impl Arrival<'_> {
    fn authority(&self) -> &str {
        self.host.to_str().unwrap_or_default()
    }

    fn https_url(&self, port: u16) -> String {
        let port = if port == 443 { String::new() } else { format!(":{port}") };
        format!(
            "https://{}{port}{}",
            host_of(self.authority()),
            self.target.as_str().trim_start_matches('*')
        )
    }
}

fn classify(
    mut head: Parts,
    body: Incoming,
    arrival: Arrival<'_>,
    mut present: Present,
    peer: &Peer,
    site: &Site,
    now: Timestamp,
) -> Result<Admitted, Refusal> {
    count_hop(&mut head)?;
    let rules = arrival.routed.route.rules();
    let upgrade = present.hop_by_hop.then(|| strip_hop_by_hop(&mut head)).flatten();
    let mut directives = if present.directives {
        RequestDirectives::parse(&head.headers)
    } else {
        Default::default()
    };
    if rules.ignore_client_reloads {
        directives = directives.without_reloads();
    }
    let reason = [
        (upgrade.is_some(), NotStored::Upgrade),
        (!matches!(head.method, Method::GET | Method::HEAD), NotStored::Method),
        (!body.is_end_stream(), NotStored::RequestBody),
        (present.origin_condition, NotStored::Precondition),
        (directives.no_store && !rules.ignore_client_reloads, NotStored::RequestNoStore),
    ];
    let bypass = shaping::bypass(&arrival.routed, arrival.target.path(), &head.headers);
    let reason =
        bypass.or(reason.into_iter().find_map(|(applies, reason)| applies.then_some(reason)));

    // A request that passes keeps its cookies and its query: logging in needs them.
    if present.credentials.cookie {
        shaping::join_cookies(
            &mut head.headers,
            if reason.is_none() { &rules.drop_cookies } else { &[] },
        );
    }
    let edited = present.credentials.any() || !rules.request_edits.set.is_empty();
    rules.request_edits.apply(&mut head.headers);
    if edited {
        // What the operator sets is the same for everyone, and so identifies nobody.
        let from_client = |name| {
            head.headers.contains_key(&name)
                && !rules.request_edits.set.iter().any(|(set, _)| *set == name)
        };
        present.credentials = Credentials {
            cookie: from_client(http::header::COOKIE),
            authorization: from_client(http::header::AUTHORIZATION),
        };
    }
    let shaped = shaping::target(arrival.target.as_str(), rules);
    let mut key = Key::new(
        arrival.secure,
        arrival.authority(),
        shaped.as_deref().unwrap_or(arrival.target.as_str()),
    );
    if present.forwarding {
        key.context = forwarding::context(&head.headers);
    }
    let target = match shaped.filter(|_| reason.is_none()) {
        Some(shaped) => shaped.try_into().map_err(|_| Refusal::BadTarget)?,
        None => arrival.target,
    };
    let visit = Visit {
        method: head.method,
        version: head.version,
        headers: head.headers,
        host: arrival.host,
        peer: peer.ip_text.clone(),
        demands: Demands { directives, credentials: present.credentials },
        narrowed: present.narrowing,
        arrived: now,
        target,
        key,
    };
    let Some(reason) = reason else { return Ok(Admitted::Cacheable(visit)) };
    if directives.only_if_cached && visit.method.is_safe() {
        return Err(Refusal::OnlyIfCached);
    }
    let body =
        (!body.is_end_stream()).then_some(ClientBody { body, patience: site.options.body_timeout });
    Ok(Admitted::Pass(visit, Pass { reason, body, upgrade }))
}

/// RFC 9110 §7.6.2.
fn count_hop(head: &mut Parts) -> Result<(), Refusal> {
    if matches!(head.method, Method::OPTIONS | Method::TRACE)
        && let Some(hops) =
            head.headers.get(MAX_FORWARDS).and_then(|line| line.to_str().ok()?.parse::<u64>().ok())
    {
        head.headers.insert(MAX_FORWARDS, hops.checked_sub(1).ok_or(Refusal::MaxForwards)?.into());
    }
    Ok(())
}

/// Keeps the two wishes that hold for the next hop too: trailers, and a switch to WebSocket. A
/// tunnel for another protocol, such as h2c, would carry requests past every check here.
fn strip_hop_by_hop(head: &mut Parts) -> Option<OnUpgrade> {
    let headers = &mut head.headers;
    let trailers = list::contains(headers, &TE, "trailers");
    let websocket = list::contains(headers, &UPGRADE, "websocket")
        && list::contains(headers, &CONNECTION, "upgrade");
    hop::strip(headers);
    if trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    let upgrade = head.extensions.remove::<OnUpgrade>().filter(|_| websocket)?;
    headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
    Some(upgrade)
}
