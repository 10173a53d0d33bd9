//! Sending this node's purges, in order, until Redis has taken them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use redis::RedisResult;
use redis::aio::MultiplexedConnection;

use super::message::Message;
use super::{Fleet, Member, RETRY_PAUSE, Unsent};

const BATCH: usize = 256;

pub(super) async fn run(fleet: Arc<Fleet>, member: Arc<impl Member>) {
    let (mut connection, mut owes) = (None, member.owed_purges());
    if owes {
        fleet.enqueue(Message::doubt(fleet.node), None);
    }
    loop {
        let mut batch: Vec<Unsent> = {
            let mut unsent = fleet.unsent.lock();
            let count = unsent.len().min(BATCH);
            fleet.being_sent.store(count as u64, Relaxed);
            unsent.drain(..count).collect()
        };
        if batch.is_empty() {
            if std::mem::take(&mut owes) {
                member.save_owes_purges(false);
            }
            fleet.has_unsent.notified().await;
            continue;
        }
        // A batch may arrive twice, which does no harm.
        while let was_open = connection.is_some()
            && let Err(error) = send(&fleet, &mut connection, &batch).await
        {
            // A connection that Redis closed while it was idle says nothing about Redis now.
            if !was_open {
                if !std::mem::replace(&mut owes, true) {
                    member.save_owes_purges(true);
                }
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

/// Leaves no connection behind after an error.
async fn send(
    fleet: &Fleet,
    kept: &mut Option<MultiplexedConnection>,
    batch: &[Unsent],
) -> RedisResult<()> {
    let mut connection = match kept.take() {
        Some(connection) => connection,
        None => fleet.connect().await?,
    };
    let mut pipeline = redis::pipe();
    for unsent in batch {
        pipeline.add_command(fleet.append(&unsent.message));
    }
    pipeline.query_async::<Vec<String>>(&mut connection).await?;
    *kept = Some(connection);
    Ok(())
}
