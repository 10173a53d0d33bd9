//! The first step: checks a request, finds its route and its key, and decides what to do with it.

mod classify;
mod fields_present;
pub(super) mod forwarding;
mod validate;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use hyper::upgrade::OnUpgrade;

use super::local::{self, Refusal};
use super::reply::Reply;
use crate::cache::{CodingRequest, Key, Query, SliceUse};
use crate::net::RequestBody;
use crate::origin::{ClientBody, PinnedConnections};
use crate::purge::{PurgeBatch, dialect};
use crate::routing::{Route, Site};
use crate::rules::range::ByteRange;
use crate::rules::{Credentials, PassReason, Requester, Timestamp, conditional};
use crate::server::Peer;
use fields_present::FieldsPresent;
use forwarding::Via;
use validate::Validated;

/// What lasts from one request to the next on a client's connection.
#[derive(Default)]
pub(crate) struct Session {
    /// Set by its first NTLM or Negotiate login.
    pinned: OnceLock<Arc<PinnedConnections>>,
}

impl Session {
    /// For the requests that the proxy makes on behalf of `request`'s client.
    pub(super) fn of(request: &Request) -> Self {
        Self { pinned: request.pinned.clone().map_or_else(OnceLock::new, OnceLock::from) }
    }
}

/// A request after its route's rules, without hop-by-hop fields and before our own are added.
#[derive(Clone)]
pub(super) struct Request {
    pub method: Method,
    pub target: PathAndQuery,
    /// As the client sent it, if the route ignores or sorts parameters.
    pub unshaped_target: Option<Box<PathAndQuery>>,
    pub version: Version,
    pub headers: HeaderMap,
    /// Empty if it names none.
    pub host: HeaderValue,
    pub peer: HeaderValue,
    /// See [`Peer::is_plain_http1`].
    pub is_plain_http1: bool,
    pub key: Key,
    pub requester: Requester,
    /// With its key cookies, which caches further on know nothing of.
    pub credentials_sent: Credentials,
    pub codings: CodingRequest,
    /// One that we evaluate. `If-Match` and `If-Unmodified-Since` go to the origin instead.
    pub has_range_or_condition: bool,
    pub arrived: Timestamp,
    /// Set on a connection whose user has logged in with NTLM or Negotiate.
    pub pinned: Option<Arc<PinnedConnections>>,
}

impl Request {
    pub(super) fn query<'a>(&'a self, route: &'a Route) -> Query<'a> {
        Query {
            key: &self.key,
            headers: &self.headers,
            credentials: self.requester.credentials,
            codings: &self.codings,
            slices: self.slice_use(route),
            fingerprints: &route.fingerprints,
        }
    }

    pub(super) fn range(&self) -> Option<ByteRange> {
        (self.has_range_or_condition && self.method == Method::GET)
            .then(|| ByteRange::requested(&self.headers))?
    }

    pub(super) fn slice_use(&self, route: &Route) -> SliceUse {
        if route.rules().slice_size.0.is_none() || self.may_be_signed() {
            SliceUse::Never
        } else if self.range().is_some() || self.method == Method::HEAD {
            SliceUse::Always
        } else {
            SliceUse::IfTooLarge
        }
    }

    /// Where there are templates, the origin's 304 might be about one, and say nothing of the page.
    pub(super) fn withholds_conditions(&self, route: &Route) -> bool {
        route.rules().esi.is_on() && matches!(self.method, Method::GET | Method::HEAD)
    }

    /// Object stores sign the method, range and conditions, so we may change none of them.
    pub(super) fn may_be_signed(&self) -> bool {
        self.requester.credentials.authorization
    }

    /// The range that it asks of this reply, unless its conditions make the answer a 304.
    pub(super) fn range_in(&self, status: StatusCode, reply: &HeaderMap) -> Option<ByteRange> {
        ByteRange::applicable(&self.method, &self.headers, status, reply)
            .filter(|_| !conditional::is_not_modified(&self.headers, reply))
    }

    /// Whether a fetch for it would bring a whole reply, which could be stored and shared.
    pub(super) fn can_fetch_whole(&self) -> bool {
        !self.may_be_signed() || (self.method == Method::GET && !self.has_range_or_condition)
    }
}

/// The parts that only a request which bypasses the cache has.
pub(super) struct Pass {
    pub reason: PassReason,
    pub body: Option<ClientBody>,
    /// The client's side of a requested switch to WebSocket.
    pub upgrade: Option<OnUpgrade>,
}

pub(super) enum Action {
    /// We have the reply ourselves.
    Answer(Reply),
    /// With the client that asks for it.
    Purge(PurgeBatch, IpAddr),
    Pass(Request, Pass),
    LookUp(Request),
}

/// What can be told of a request without changing it. The log starts from this.
pub(super) struct Arrival<'a> {
    /// The default route if the request is invalid.
    pub route: &'a Arc<Route>,
    /// The client's address, if a trusted proxy has given it.
    pub forwarded_for: Option<IpAddr>,
    peer: &'a Peer,
    site: &'a Site,
    present: FieldsPresent,
    is_trusted: bool,
    validated: Result<Validated<'a>, Refusal>,
}

impl<'a> Arrival<'a> {
    pub(super) fn of(head: &Parts, peer: &'a Peer, site: &'a Site, via: &Via) -> Self {
        let present = FieldsPresent::in_headers(&head.headers);
        let is_trusted = present.forwarding && site.trusts(peer.ip);
        let forwarded_for = is_trusted
            .then(|| forwarding::client_behind(&head.headers, |ip| site.trusts(ip)))
            .flatten();
        let validated = validate::check(head, &present, peer, is_trusted, site, via);
        let route = validated.as_ref().map_or(site.default_route(), |valid| valid.routed.route);
        Self { route, forwarded_for, peer, site, present, is_trusted, validated }
    }

    pub(super) fn is_secure(&self) -> bool {
        self.validated.as_ref().map_or(self.peer.secure, |valid| valid.secure)
    }

    pub(super) fn decide(
        self,
        mut head: Parts,
        body: RequestBody,
        session: &Session,
        now: Timestamp,
    ) -> Action {
        let Self { peer, site, present, .. } = self;
        let validated = match self.validated {
            Ok(validated) => validated,
            Err(refusal) => return refusal.into(),
        };
        if present.forwarding {
            forwarding::remove_untrusted(&mut head.headers, self.is_trusted);
        }
        if let Some(client) = self.forwarded_for {
            forwarding::name_client(&mut head.headers, client);
        }
        if dialect::is_purge(&head.method, !site.options.purge_from.is_empty()) {
            return purge(&validated, &head, self.forwarded_for.unwrap_or(peer.ip), site);
        }
        if let Some(url) = validated.redirect_url() {
            return Action::Answer(local::redirect(&head.method, &url, "redirect"));
        }
        if let Some(port) =
            site.options.redirect_to.filter(|_| !validated.secure && !validated.host.is_empty())
        {
            return Action::Answer(local::redirect(
                &head.method,
                &validated.https_url(port),
                "https-redirect",
            ));
        }
        classify::classify((head, body), validated, present, peer, session, site, now)
    }
}

impl From<Refusal> for Action {
    fn from(refusal: Refusal) -> Self {
        Self::Answer(refusal.reply())
    }
}

fn purge(request: &Validated<'_>, head: &Parts, client: IpAddr, site: &Site) -> Action {
    let Parts { method, headers, .. } = head;
    let may_purge =
        |client: IpAddr| site.options.purge_from.iter().any(|range| range.contains(&client));
    // A proxy may write one of the two fields, and pass the other on as its client wrote it.
    let also_named = forwarding::client_in_forwarded(headers, |ip| site.trusts(ip));
    if !(may_purge(client) && also_named.is_none_or(may_purge)) {
        return Refusal::PurgeForbidden.into();
    }
    if request.host.is_empty() {
        return Refusal::BadHost.into();
    }
    match dialect::requested(method, request.authority(), request.target.as_str(), headers) {
        Ok(batch) => Action::Purge(batch, client),
        Err(problem) => {
            tracing::warn!(%method, path = ?request.target.as_str(), %client, %problem, "refused a purge");
            Action::Answer(local::bad_purge(&problem))
        }
    }
}
