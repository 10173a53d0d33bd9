//! Carrying out purges, whoever asks: the admin port, the PURGE method or an unsafe request.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderMap, StatusCode};

use super::Proxy;
use super::deliver::Reply;
use super::outcome::Outcome;
use super::refusal::Refusal;
use crate::cache::{Cache, Purge, PurgeKind, Selector, Swept};
use crate::clock::Clock;
use crate::label::Labelled;
use crate::rules::tags;
use crate::rules::url::as_clients_send;
use crate::telemetry::Tally;

/// What a purge achieved.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Purged {
    /// Objects that this node removed or made stale.
    #[serde(rename = "purged")]
    pub objects: u64,
}

pub(crate) struct Purger {
    cache: Arc<Cache>,
    clock: Clock,
    pub purges: Tally<PurgeKind>,
    pub invalidations: AtomicU64,
    pub objects: AtomicU64,
}

impl Purger {
    pub(crate) fn new(cache: Arc<Cache>, clock: Clock) -> Self {
        Self { cache, clock, purges: Tally::default(), invalidations: 0.into(), objects: 0.into() }
    }

    /// For an unsafe request. Returns the purge's number.
    pub(super) async fn invalidate(&self, purge: Purge) -> u64 {
        self.invalidations.fetch_add(1, Ordering::Relaxed);
        self.sweep(purge).await.sequence
    }

    /// A long sweep runs beside the workers, and finishes even if its caller goes away.
    async fn sweep(&self, purge: Purge) -> Swept {
        let (cache, now) = (Arc::clone(&self.cache), self.clock.now());
        let swept = match purge.selector.is_quick() {
            true => cache.purge(&purge, now),
            false => match tokio::task::spawn_blocking(move || cache.purge(&purge, now)).await {
                Ok(swept) => swept,
                // The runtime is shutting down, or the sweep panicked. Never claim success.
                Err(error) => std::panic::resume_unwind(Box::new(error)),
            },
        };
        self.objects.fetch_add(swept.objects, Ordering::Relaxed);
        swept
    }
}

impl Proxy {
    pub(crate) async fn purge(&self, purge: Purge) -> Purged {
        self.purger.purges.add(purge.selector.kind(), 1);
        let mut purged = Purged::default();
        for selector in self.stored_forms(&purge.selector) {
            purged.objects += self.purger.sweep(Purge { selector, ..purge }).await.objects;
        }
        let (kind, soft) = (purge.selector.kind().label(), purge.soft);
        tracing::info!(kind, soft, objects = purged.objects, "purged");
        purged
    }

    /// A URL may have been typed with accents that clients escape, in either letter case, and its route may store it
    /// without some parameters. A bare path may be on any route.
    fn stored_forms(&self, selector: &Selector) -> Vec<Selector> {
        let site = self.site.load();
        let spellings = |text: &String| {
            let escaped = as_clients_send(text);
            [
                text.clone(),
                with_escapes(&escaped, str::to_ascii_uppercase),
                with_escapes(&escaped, str::to_ascii_lowercase),
            ]
        };
        let forms: BTreeSet<Selector> = match selector {
            Selector::Url(text) => spellings(text)
                .iter()
                .flat_map(|text| site.stored_forms(text))
                .map(Selector::Url)
                .collect(),
            Selector::Prefix(text) => spellings(text).map(Selector::Prefix).into(),
            other => [other.clone()].into(),
        };
        forms.into_iter().collect()
    }
}

fn with_escapes(text: &str, case: fn(&str) -> String) -> String {
    let mut parts = text.split('%');
    let start = parts.next().unwrap_or_default().to_owned();
    parts.fold(start, |text, part| {
        let (digits, rest) = part.split_at_checked(2).unwrap_or(("", part));
        format!("{text}%{}{rest}", case(digits))
    })
}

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
        .map(|purge| Purge { soft, ..purge })
        .collect())
}

pub(super) async fn by_method(proxy: Arc<Proxy>, purges: Vec<Purge>) -> Reply {
    let mut objects = 0;
    for purge in purges {
        objects += proxy.purge(purge).await.objects;
    }
    Reply::text(StatusCode::OK, &format!("purged {objects}"), Outcome::Local { detail: "purge" })
}
