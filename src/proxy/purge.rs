//! Carrying out purges, whoever asks: the admin port, the PURGE method or an unsafe request.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::Proxy;
use super::detached::Detached;
use crate::cache::disk::Durability;
use crate::cache::{Cache, Mode, Purge, PurgeKind, Selector, Swept};
use crate::clock::Clock;
use crate::cluster::{Fleet, Member};
use crate::label::Labelled;
use crate::rules::url::as_clients_send;
use crate::telemetry::Tally;

/// What a purge achieved. It has always taken effect in the running proxy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Purged {
    /// Objects that this node removed or made stale.
    pub objects: u64,
    /// False if it could not be recorded on disk, so that a restart might bring objects back.
    pub durable: bool,
    /// False if Redis could not be told. The node goes on trying for as long as it runs.
    pub cluster_reached: bool,
}

impl Purged {
    pub(super) const NOTHING: Self = Self { objects: 0, durable: true, cluster_reached: true };

    pub(super) fn and(self, other: &Self) -> Self {
        Self {
            objects: self.objects + other.objects,
            durable: self.durable && other.durable,
            cluster_reached: self.cluster_reached && other.cluster_reached,
        }
    }

    /// What the caller must be told, if anything went wrong.
    pub(crate) fn shortfall(&self) -> Option<String> {
        let problems = [
            (
                self.durable,
                "it is not durable: the disk's journal cannot be written, so a restart could bring objects back",
            ),
            (
                self.cluster_reached,
                "the fleet was not reached: Redis is unavailable, and this node will keep trying",
            ),
        ];
        let problems: Vec<&str> =
            problems.iter().filter(|(fine, _)| !fine).map(|&(_, problem)| problem).collect();
        (!problems.is_empty()).then(|| {
            format!("purged {} on this node, but {}", self.objects, problems.join("; and "))
        })
    }
}

pub(crate) struct Purger {
    cache: Arc<Cache>,
    clock: Clock,
    pub fleet: Option<Arc<Fleet>>,
    pub purges: Tally<PurgeKind>,
    pub invalidations: AtomicU64,
    pub objects: AtomicU64,
}

impl Purger {
    pub(crate) fn new(cache: Arc<Cache>, clock: Clock, fleet: Option<Arc<Fleet>>) -> Self {
        Self {
            cache,
            clock,
            fleet,
            purges: Tally::default(),
            invalidations: 0.into(),
            objects: 0.into(),
        }
    }

    /// For an unsafe request, which waits for the journal's write but not for its sync. Returns
    /// the purge's number.
    pub(super) async fn invalidate(&self, purge: Purge) -> u64 {
        self.invalidations.fetch_add(1, Ordering::Relaxed);
        let tell_fleet = async {
            match &self.fleet {
                // Nobody would hear of the failure, so the visitor is not kept waiting for it.
                Some(fleet) if fleet.is_refusing() => fleet.post(&purge),
                _ => _ = self.tell_fleet(&purge).await,
            }
        };
        let ((swept, _), ()) =
            tokio::join!(self.carry_out(purge.clone(), Durability::Written), tell_fleet);
        swept.sequence
    }

    async fn tell_fleet(&self, purge: &Purge) -> bool {
        match &self.fleet {
            Some(fleet) => fleet.publish(purge).await,
            None => true,
        }
    }

    /// Also says whether the purge is durable. A long sweep runs beside the workers.
    async fn carry_out(&self, purge: Purge, until: Durability) -> (Swept, bool) {
        let now = self.clock.now();
        let swept = if purge.selector.is_quick() {
            self.cache.purge(&purge, now)
        } else {
            let (cache, purge) = (Arc::clone(&self.cache), purge.clone());
            match tokio::task::spawn_blocking(move || cache.purge(&purge, now)).await {
                Ok(swept) => swept,
                // The runtime is shutting down, or the sweep panicked. Never claim success.
                Err(error) => std::panic::resume_unwind(Box::new(error)),
            }
        };
        self.objects.fetch_add(swept.objects, Ordering::Relaxed);
        (swept, self.cache.journal(purge, swept, now, until).await)
    }
}

impl Member for Proxy {
    async fn apply(&self, purge: Purge) {
        self.purge_here(&purge, Durability::Queued).await;
    }

    fn saved_position(&self) -> Option<String> {
        self.cache.disk.as_ref()?.fleet_position()
    }

    async fn save_position(&self, position: &str) {
        if let Some(disk) = &self.cache.disk {
            disk.set_fleet_position(position).await;
        }
    }

    fn owed_purges(&self) -> bool {
        self.cache.disk.as_ref().is_some_and(|disk| disk.owed_fleet())
    }

    fn save_owes_purges(&self, owes: bool) {
        self.cache.disk.iter().for_each(|disk| disk.set_owes_fleet(owes));
    }

    fn set_in_sync(&self, in_sync: bool) {
        self.cache.disk.iter().for_each(|disk| disk.set_in_sync(in_sync));
    }
}

impl Proxy {
    /// Seen through even if the caller goes away, or the journal might never hear of it.
    pub(crate) async fn purge(self: &Arc<Self>, purge: Purge) -> Purged {
        let proxy = Arc::clone(self);
        Detached::new(async move {
            proxy.purger.purges.add(purge.selector.kind(), 1);
            let (here, cluster_reached) = tokio::join!(
                proxy.purge_here(&purge, Durability::Synced),
                proxy.purger.tell_fleet(&purge)
            );
            let (kind, soft) = (purge.selector.kind().label(), purge.mode == Mode::Expire);
            tracing::info!(kind, soft, objects = here.objects, durable = here.durable, "purged");
            Purged { cluster_reached, ..here }
        })
        .await
    }

    async fn purge_here(&self, purge: &Purge, until: Durability) -> Purged {
        let mut purged = Purged::NOTHING;
        for selector in self.stored_forms(&purge.selector) {
            let (swept, durable) = self.purger.carry_out(Purge { selector, ..*purge }, until).await;
            purged = purged.and(&Purged { objects: swept.objects, durable, ..Purged::NOTHING });
        }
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
