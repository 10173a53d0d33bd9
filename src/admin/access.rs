//! Who may use `/api/`.

use std::net::IpAddr;

use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderValue, Request, StatusCode};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::reply::{self, Reply};
use crate::rules::list::split_once;
use crate::rules::url::{host_of, normalise_authority};

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Denial {
    Token,
    NotLocal,
    ForeignHost,
    ForeignOrigin,
}

/// Without a token, a web page must not get in either: not by a form or script from another
/// origin, and not by pointing its own name at 127.0.0.1.
pub(super) fn check<B>(
    request: &Request<B>,
    peer: IpAddr,
    token: Option<&str>,
) -> Result<(), Denial> {
    let require = |holds: bool, denial| if holds { Ok(()) } else { Err(denial) };
    let headers = request.headers();
    if let Some(token) = token {
        return require(
            headers.get(AUTHORIZATION).is_some_and(|line| bears(line, token)),
            Denial::Token,
        );
    }
    require(peer.is_loopback(), Denial::NotLocal)?;
    let fields = headers.get_all(HOST).into_iter().map(|line| line.to_str().unwrap_or_default());
    let names: Vec<&str> = request
        .uri()
        .authority()
        .map(|in_target| in_target.as_str())
        .into_iter()
        .chain(fields)
        .collect();
    require(!names.is_empty() && names.iter().all(|name| is_loopback(name)), Denial::ForeignHost)?;
    let own = format!("http://{}", names[0]);
    require(
        headers
            .get_all(ORIGIN)
            .iter()
            .all(|line| line.as_bytes().eq_ignore_ascii_case(own.as_bytes())),
        Denial::ForeignOrigin,
    )
}

/// Compares digests, so that the time taken says nothing even about the token's length.
fn bears(line: &HeaderValue, token: &str) -> bool {
    split_once(line.as_bytes(), b' ').is_some_and(|(scheme, given)| {
        scheme.eq_ignore_ascii_case(b"bearer")
            && Sha256::digest(given.trim_ascii())[..].ct_eq(&Sha256::digest(token)[..]).into()
    })
}

fn is_loopback(authority: &str) -> bool {
    normalise_authority(authority, false).is_some_and(|authority| {
        let host = host_of(&authority).trim_matches(['[', ']']);
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    })
}

impl Denial {
    pub(super) fn reply(self) -> Reply {
        let why = match self {
            Self::Token => {
                let mut reply = reply::error(
                    StatusCode::UNAUTHORIZED,
                    "send the admin token as Authorization: Bearer",
                );
                reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
                return reply;
            }
            Self::NotLocal => "answers only this machine",
            Self::ForeignHost => "answers only at localhost or a loopback address",
            Self::ForeignOrigin => "does not answer pages from other origins",
        };
        reply::error(StatusCode::FORBIDDEN, &format!("without admin.token, the API {why}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_machine_needs_the_token() {
        let request = Request::get("/api/stats")
            .header(HOST, "localhost")
            .header(AUTHORIZATION, "Bearer t")
            .body(())
            .unwrap();
        let remote = IpAddr::from([192, 0, 2, 1]);
        assert_eq!(
            (check(&request, remote, None), check(&request, remote, Some("t"))),
            (Err(Denial::NotLocal), Ok(()))
        );
    }
}
