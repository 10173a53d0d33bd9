//! Sending this node's purges, in order, until Redis has taken them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use redis::RedisResult;
use redis::aio::MultiplexedConnection;

use super::message::Message;
use super::{Fleet, Member, PUBLISH_TIMEOUT, RETRY_PAUSE, Unsent};

const BATCH: usize = 256;
const KEEP_ALIVE: Duration = Duration::from_secs(1);

struct Connection {
    redis: MultiplexedConnection,
    /// [`Fleet::server_changes`] when it was opened.
    server_changes: u64,
}

/// A Redis that hangs fails only long after the callers have stopped waiting, so unsent purges are
/// recorded as soon as sending is slow.
async fn record_unsent_if_slow<T>(member: &impl Member, sending: impl Future<Output = T>) -> T {
    let mut sending = std::pin::pin!(sending);
    match tokio::time::timeout(PUBLISH_TIMEOUT / 2, &mut sending).await {
        Ok(outcome) => outcome,
        Err(_) => {
            member.set_has_unsent_purges(true);
            sending.await
        }
    }
}

pub(super) async fn run(fleet: Arc<Fleet>, member: Arc<impl Member>) {
    let mut connection = None;
    // The last run's unsent purges are lost, so the other nodes must revalidate everything.
    if member.has_unsent_purges() {
        fleet.enqueue(Message::distrust_all(fleet.node), None);
    }
    loop {
        let mut batch: Vec<Unsent> = {
            let mut unsent = fleet.unsent.lock();
            let count = unsent.len().min(BATCH);
            fleet.being_sent.store(count as u64, Relaxed);
            unsent.drain(..count).collect()
        };
        if batch.is_empty() {
            member.set_has_unsent_purges(false);
            if tokio::time::timeout(KEEP_ALIVE, fleet.has_unsent.notified()).await.is_err() {
                keep_alive(&fleet, &mut connection).await;
            }
            continue;
        }
        // A batch may arrive twice, which does no harm.
        while let was_open = connection.is_some()
            && let Err(error) =
                record_unsent_if_slow(&*member, send(&fleet, &mut connection, &batch)).await
        {
            // A connection that Redis closed while it was idle says nothing about Redis now.
            if !was_open {
                member.set_has_unsent_purges(true);
                batch.iter_mut().for_each(|unsent| unsent.taken = None);
                if !fleet.publishing_fails.swap(true, Relaxed) {
                    tracing::warn!(redis = %fleet.options.redis, %error, "cannot send purges to the fleet; they are kept for later");
                }
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
        fleet.publishing_fails.store(false, Relaxed);
        fleet.sent.fetch_add(batch.len() as u64, Relaxed);
        batch.into_iter().filter_map(|unsent| unsent.taken).for_each(|taken| _ = taken.send(()));
    }
}

/// Drops a connection that has died, so that the next purge does not wait to find that out. Any
/// answer shows life, even a refusal.
async fn keep_alive(fleet: &Fleet, kept: &mut Option<Connection>) {
    if let Some(mut connection) = take_current(fleet, kept) {
        let ping = redis::cmd("PING");
        let answer =
            tokio::time::timeout(PUBLISH_TIMEOUT / 2, ping.exec_async(&mut connection.redis));
        let is_alive =
            answer.await.is_ok_and(|pong| pong.err().is_none_or(|error| error.code().is_some()));
        *kept = is_alive.then_some(connection);
    }
}

fn take_current(fleet: &Fleet, kept: &mut Option<Connection>) -> Option<Connection> {
    kept.take().filter(|connection| connection.server_changes == fleet.server_changes.load(Relaxed))
}

/// Leaves no connection behind after an error.
async fn send(fleet: &Fleet, kept: &mut Option<Connection>, batch: &[Unsent]) -> RedisResult<()> {
    let mut connection = match take_current(fleet, kept) {
        Some(connection) => connection,
        None => Connection {
            server_changes: fleet.server_changes.load(Relaxed),
            redis: fleet.connect().await?,
        },
    };
    let mut pipeline = redis::pipe();
    for unsent in batch {
        pipeline.add_command(fleet.append(&unsent.message));
    }
    pipeline.query_async::<Vec<String>>(&mut connection.redis).await?;
    *kept = Some(connection);
    Ok(())
}
