//! Applying the other nodes' purges, and noticing when some can no longer be had.
//!
//! A node's position is the id of the last entry that it has dealt with. Redis trims a stream from
//! its oldest end, so as long as that entry is still there, every later one is too. That does not
//! hold across a restart or a failover, which can lose the newest end. So a saved position also
//! names the server's run.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use redis::RedisResult;
use redis::aio::MultiplexedConnection;

use super::message::{Message, distrust_all};
use super::{Fleet, Member, RETRY_PAUSE};

const BATCH: usize = 512;
const BLOCK_MILLISECONDS: u64 = 1000;

type Entries = Vec<(String, Vec<Vec<u8>>)>;

struct Subscriber<M> {
    fleet: Arc<Fleet>,
    member: Arc<M>,
    position: Option<String>,
    /// The run of the Redis server in which we got there.
    run_id: String,
}

pub(super) async fn run(fleet: Arc<Fleet>, member: Arc<impl Member>) {
    let saved = member.saved_position().unwrap_or_default();
    let (position, run_id) = saved.split_once(' ').unzip();
    let mut subscriber = Subscriber {
        position: position.map(Into::into),
        run_id: run_id.unwrap_or_default().into(),
        fleet,
        member,
    };
    let mut is_first_try = true;
    loop {
        let Err(error) = subscriber.follow().await;
        subscriber.fall_behind();
        subscriber.member.set_in_sync(false);
        if subscriber.fleet.connected.swap(false, Relaxed) || is_first_try {
            tracing::warn!(redis = %subscriber.fleet.options.redis, %error, "cannot hear the fleet's purges; serving on, and trying again");
        }
        is_first_try = false;
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// Empty if the server will not say.
async fn run_id(connection: &mut MultiplexedConnection) -> RedisResult<String> {
    match redis::cmd("INFO").arg("server").query_async::<redis::InfoDict>(connection).await {
        Ok(info) => Ok(info.get("run_id").unwrap_or_default()),
        Err(error) if matches!(error.code(), Some("NOPERM" | "ERR")) => Ok(String::new()),
        Err(error) => Err(error),
    }
}

impl<M: Member> Subscriber<M> {
    async fn follow(&mut self) -> RedisResult<Infallible> {
        let mut connection = self.fleet.connect().await?;
        let (stream, run_id) = (self.fleet.options.stream.clone(), run_id(&mut connection).await?);
        loop {
            let position = match &self.position {
                Some(position) => position.clone(),
                None => self.start_afresh(&mut connection, &run_id).await?,
            };
            let mut range = redis::cmd("XRANGE");
            let entries: Entries = range
                .arg(&stream)
                .arg(&position)
                .arg("+")
                .arg("COUNT")
                .arg(BATCH)
                .query_async(&mut connection)
                .await?;
            if !self.fleet.connected.swap(true, Relaxed) {
                tracing::info!(redis = %self.fleet.options.redis, "following the fleet's purges");
            }
            if entries.first().is_none_or(|(id, _)| *id != position) {
                self.note_gap(&mut connection, &position).await?;
                continue;
            }
            if self.run_id != run_id {
                self.fleet.gaps.fetch_add(1, Relaxed);
                tracing::warn!(
                    "Redis has restarted and may have lost purges; everything stored will be revalidated before use"
                );
                self.doubt_all_up_to(&position, &run_id).await;
            }
            let has_all = entries.len() < BATCH;
            if !has_all {
                self.member.set_in_sync(false);
            }
            self.apply(entries).await;
            if has_all {
                *self.fleet.behind_since.lock() = None;
                self.member.set_in_sync(true);
                let mut wait = redis::cmd("XREAD");
                wait.arg("COUNT")
                    .arg(1)
                    .arg("BLOCK")
                    .arg(BLOCK_MILLISECONDS)
                    .arg("STREAMS")
                    .arg(&stream)
                    .arg(&self.position);
                wait.query_async::<redis::Value>(&mut connection).await?;
            }
        }
    }

    /// `entries` starts with the one at our position.
    async fn apply(&mut self, entries: Entries) {
        let Some((last, _)) = entries.last().filter(|_| entries.len() > 1).cloned() else { return };
        self.fall_behind();
        let messages = entries.iter().skip(1).map(|(_, fields)| Message::decode(fields));
        let purges: Vec<_> = messages
            .filter(|message| message.node != self.fleet.node)
            .filter_map(Message::into_purge)
            .collect();
        for purge in purges {
            self.member.apply(purge).await;
            self.fleet.received.fetch_add(1, Relaxed);
        }
        self.move_to(last).await;
    }

    async fn move_to(&mut self, position: String) {
        self.member.save_position(&format!("{position} {}", self.run_id)).await;
        self.position = Some(position);
    }

    async fn doubt_all_up_to(&mut self, position: &str, run_id: &str) {
        self.member.apply(distrust_all()).await;
        self.run_id = run_id.into();
        self.move_to(position.into()).await;
    }

    /// Takes the stream's end as our position, and only then doubts all that we hold, so that
    /// every purge is covered by the one or the other.
    async fn start_afresh(
        &mut self,
        connection: &mut MultiplexedConnection,
        run_id: &str,
    ) -> RedisResult<String> {
        let position = match self.first_id(connection, "XREVRANGE", ["+", "-"]).await? {
            Some(last) => last,
            None => {
                self.fleet.append(&Message::marker(self.fleet.node)).query_async(connection).await?
            }
        };
        self.doubt_all_up_to(&position, run_id).await;
        Ok(position)
    }

    async fn note_gap(
        &mut self,
        connection: &mut MultiplexedConnection,
        position: &str,
    ) -> RedisResult<()> {
        self.fall_behind();
        self.member.set_in_sync(false);
        // If older entries outlived ours, Redis has gone back to an earlier state. A node whose
        // position lies before that cannot see the loss, so it is told.
        if self.first_id(connection, "XRANGE", ["-", position]).await?.is_some() {
            self.fleet.enqueue(Message::doubt(self.fleet.node), None);
        }
        self.fleet.gaps.fetch_add(1, Relaxed);
        tracing::warn!(
            "the fleet's stream was trimmed or lost; everything stored will be revalidated before use"
        );
        self.position = None;
        Ok(())
    }

    /// The first id that a range command gives.
    async fn first_id(
        &self,
        connection: &mut MultiplexedConnection,
        command: &str,
        range: [&str; 2],
    ) -> RedisResult<Option<String>> {
        let mut command = redis::cmd(command);
        let entries: Entries = command
            .arg(&self.fleet.options.stream)
            .arg(&range)
            .arg("COUNT")
            .arg(1)
            .query_async(connection)
            .await?;
        Ok(entries.into_iter().next().map(|(id, _)| id))
    }

    fn fall_behind(&self) {
        self.fleet.behind_since.lock().get_or_insert_with(Instant::now);
    }
}
