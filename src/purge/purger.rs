//! Applying a purge here, on disk and in the fleet, whoever asks for it.

mod neighbours;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use parking_lot::Mutex;

use super::link::Link;
use super::purged::Purged;
use super::selector::{Mode, Purge, PurgeBatch, PurgeKind, Selector};
use super::spellings;
use crate::clock::Clock;
use crate::detached::Detached;
use crate::label::Labelled;
use crate::rules::Timestamp;
use crate::telemetry::Tally;

/// How far a purge's record must have got before its caller goes on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Durability {
    /// It will be written before any later one.
    Queued,
    /// It survives the process.
    Written,
    /// It survives a power cut.
    Synced,
}

/// What a purge did to this node's cache.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Swept {
    pub objects: u64,
    /// The purge's number in the [`super::PurgeLog`].
    pub sequence: u64,
}

/// This node's objects, in memory and on disk.
pub(crate) trait LocalCache: Send + Sync + 'static {
    /// A purge by prefix or of everything takes time in the number of objects stored.
    fn sweep(&self, purge: &Purge, now: Timestamp) -> Swept;

    /// The other URLs under which a reply to `url` is stored, by its `No-Vary-Search`.
    fn shared_urls(&self, url: &str) -> Vec<String>;

    /// Makes a purge outlive the process. Returns whether it got as far as `until`.
    fn journal(
        &self,
        purge: Purge,
        swept: Swept,
        time: Timestamp,
        until: Durability,
    ) -> impl Future<Output = bool> + Send;
}

/// The other nodes of the fleet. A purge that cannot be sent now is sent later.
pub(crate) trait OtherNodes: Send + Sync + 'static {
    /// Returns whether the purge has been sent.
    fn publish(&self, batch: &PurgeBatch) -> impl Future<Output = bool> + Send;

    /// Like `publish`, but does not wait if the last attempt to send failed.
    fn publish_or_queue(&self, batch: &PurgeBatch) -> impl Future<Output = ()> + Send;
}

/// Gives the keys under which the present routes may have stored a URL.
type StoredForms = Box<dyn Fn(&str) -> Vec<String> + Send + Sync>;

pub(crate) struct Purger<C, F> {
    cache: Arc<C>,
    pub fleet: Option<Arc<F>>,
    /// By [`super::Neighbour`].
    links: Mutex<[Option<Arc<Link>>; 2]>,
    stored_forms: StoredForms,
    clock: Clock,
    /// Whether any reply has had tags, and whether any had tags that old nodes do not see.
    has_seen_tags: AtomicBool,
    has_tags_unknown_to_old_nodes: AtomicBool,
    pub purges: Tally<PurgeKind>,
    pub invalidations: AtomicU64,
    pub objects: AtomicU64,
}

impl<C: LocalCache, F: OtherNodes> Purger<C, F> {
    pub(crate) fn new(
        cache: Arc<C>,
        fleet: Option<Arc<F>>,
        stored_forms: StoredForms,
        clock: Clock,
    ) -> Self {
        Self {
            cache,
            fleet,
            stored_forms,
            clock,
            links: Mutex::default(),
            has_seen_tags: false.into(),
            has_tags_unknown_to_old_nodes: false.into(),
            purges: Tally::default(),
            invalidations: 0.into(),
            objects: 0.into(),
        }
    }

    /// A purge by tag makes old nodes of the fleet purge everything, unless the site's replies have
    /// shown that they see its tags.
    pub(crate) fn note_tags(&self, are_unknown_to_old_nodes: bool) {
        self.has_tags_unknown_to_old_nodes.fetch_or(are_unknown_to_old_nodes, Ordering::Relaxed);
        self.has_seen_tags.store(true, Ordering::Relaxed);
    }

    /// For an operator's or an application's purge. It is finished even if the caller goes away, or
    /// the journal might never hear of it. `who` is for the log.
    pub(crate) fn purge(
        self: &Arc<Self>,
        mut batch: PurgeBatch,
        who: String,
    ) -> impl Future<Output = Purged> + Send + use<C, F> {
        let purger = Arc::clone(self);
        if purger.has_tags_unknown_to_old_nodes.load(Ordering::Relaxed)
            || !purger.has_seen_tags.load(Ordering::Relaxed)
        {
            batch.widen_for_old_nodes();
        }
        Detached::new(async move {
            let Some(first) = batch.purges.first() else { return Purged::NOTHING };
            batch.purges.iter().for_each(|purge| purger.purges.add(purge.selector.kind(), 1));
            let publish = async {
                match &purger.fleet {
                    Some(fleet) => fleet.publish(&batch).await,
                    None => true,
                }
            };
            let (here, cluster_reached) =
                tokio::join!(purger.purge_here(&batch.purges, Durability::Synced), publish);
            let (kind, soft) = (first.selector.kind().label(), first.mode == Mode::Expire);
            let what = batch.describe();
            tracing::info!(
                kind,
                what,
                who,
                soft,
                objects = here.objects,
                durable = here.durable,
                "purged"
            );
            Purged { cluster_reached, ..here }
        })
    }

    /// For an unsafe request, which waits for the journal's write but not for its sync. Returns
    /// the purge's number.
    pub(crate) async fn invalidate(&self, purge: Purge, for_old_nodes: Option<Purge>) -> u64 {
        self.invalidations.fetch_add(1, Ordering::Relaxed);
        let publish = async {
            if let Some(fleet) = &self.fleet {
                fleet
                    .publish_or_queue(&PurgeBatch { purges: vec![purge.clone()], for_old_nodes })
                    .await;
            }
        };
        let ((swept, _), ()) =
            tokio::join!(self.with_shared_copies(purge.clone(), Durability::Written), publish);
        self.relay(&[purge], Durability::Written, None).await;
        swept.sequence
    }

    /// On this node alone. During an upgrade that is more than one process.
    pub(crate) async fn purge_here(&self, purges: &[Purge], until: Durability) -> Purged {
        let purged = self.purge_in_process(purges, until).await;
        Purged {
            durable: self.relay(purges, until, None).await.unwrap_or(purged.durable),
            ..purged
        }
    }

    /// Under every spelling. The journal keeps its order, so only the last record is waited for.
    pub(crate) async fn purge_in_process(&self, purges: &[Purge], until: Durability) -> Purged {
        let spell = |purge: &Purge| {
            let mode = purge.mode;
            spellings::of(&purge.selector, &self.stored_forms)
                .into_iter()
                .map(move |selector| Purge { selector, mode })
        };
        let spelled: Vec<Purge> = purges.iter().flat_map(spell).collect();
        let (mut purged, count) = (Purged::NOTHING, spelled.len());
        for (position, purge) in spelled.into_iter().enumerate() {
            let until = if position + 1 == count { until } else { Durability::Queued };
            let (swept, durable) = self.with_shared_copies(purge, until).await;
            purged = purged.and(&Purged { objects: swept.objects, durable, ..Purged::NOTHING });
        }
        purged
    }

    /// Shared copies are looked for only once the purge is in the log, which keeps out new ones.
    async fn with_shared_copies(&self, purge: Purge, until: Durability) -> (Swept, bool) {
        let (mut swept, mut durable) = self.sweep_and_journal(purge.clone(), until).await;
        let Selector::Url(url) = &purge.selector else { return (swept, durable) };
        for selector in self.cache.shared_urls(url).into_iter().map(Selector::Url) {
            let (more, is_durable) =
                self.sweep_and_journal(Purge { selector, ..purge }, until).await;
            (swept.objects, durable) = (swept.objects + more.objects, durable && is_durable);
        }
        (swept, durable)
    }

    /// Also says whether the purge is durable. A long sweep runs on a blocking thread.
    async fn sweep_and_journal(&self, purge: Purge, until: Durability) -> (Swept, bool) {
        let now = self.clock.now();
        let swept = if purge.selector.is_quick() {
            self.cache.sweep(&purge, now)
        } else {
            let (cache, purge) = (Arc::clone(&self.cache), purge.clone());
            match tokio::task::spawn_blocking(move || cache.sweep(&purge, now)).await {
                Ok(swept) => swept,
                // The runtime is shutting down, or the sweep panicked. Never claim success.
                Err(error) => std::panic::resume_unwind(Box::new(error)),
            }
        };
        self.objects.fetch_add(swept.objects, Ordering::Relaxed);
        (swept, self.cache.journal(purge, swept, now, until).await)
    }
}
