//! The PURGE method on the public port.

use std::sync::Arc;

use http::{HeaderMap, StatusCode};

use super::deliver::Reply;
use super::outcome::Outcome;
use super::refusal::Refusal;
use super::{Proxy, Purged};
use crate::cache::Purge;
use crate::rules::tags;

/// What a PURGE request for `url` asks for, in the dialects that CMS plug-ins send.
pub(super) fn requested(url: &str, headers: &HeaderMap) -> Result<Vec<Purge>, Refusal> {
    let is = |name: &str, value: &str| {
        headers.get(name).is_some_and(|line| line.as_bytes().eq_ignore_ascii_case(value.as_bytes()))
    };
    let tags = tags::of(headers);
    let purges = if !tags.is_empty() {
        tags.iter().map(|tag| Purge::tag(&String::from_utf8_lossy(tag))).collect()
    } else if is("x-purge-method", "regex") {
        let prefix =
            url.strip_suffix(".*").filter(|prefix| !prefix.contains(['*', '(', '[', '\\', '|']));
        Purge::prefix(prefix.ok_or(Refusal::BadPurge)?).map(|purge| vec![purge])
    } else {
        url.strip_suffix('*')
            .map_or_else(|| Purge::url(url), Purge::prefix)
            .map(|purge| vec![purge])
    };
    let soft = is("soft-purge", "1") || is("fastly-soft-purge", "1");
    Ok(purges
        .map_err(|_| Refusal::BadPurge)?
        .into_iter()
        .map(|purge| purge.soft_if(soft))
        .collect())
}

pub(super) async fn answer(proxy: Arc<Proxy>, purges: Vec<Purge>) -> Reply {
    let mut purged = Purged::NOTHING;
    for purge in purges {
        purged = purged.and(&proxy.purge(purge).await);
    }
    let outcome = Outcome::Local { detail: "purge" };
    match purged.shortfall() {
        Some(shortfall) => Reply::text(StatusCode::SERVICE_UNAVAILABLE, &shortfall, outcome),
        None => Reply::text(StatusCode::OK, &format!("purged {}", purged.objects), outcome),
    }
}
