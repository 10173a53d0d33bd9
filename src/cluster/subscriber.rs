//! Applying the other nodes' purges, and noticing when some can no longer be had.
//!
//! A node's position is the id of the last entry that it has dealt with. Redis trims a stream from
//! its oldest end, so as long as that entry is still there, every later one is too.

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
}

pub(super) async fn run(fleet: Arc<Fleet>, member: Arc<impl Member>) {
    let mut subscriber = Subscriber { position: member.saved_position(), fleet, member };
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

impl<M: Member> Subscriber<M> {
    async fn follow(&mut self) -> RedisResult<Infallible> {
        let mut connection = self.fleet.connect().await?;
        let stream = self.fleet.options.stream.clone();
        loop {
            let position = match &self.position {
                Some(position) => position.clone(),
                None => self.start_afresh(&mut connection).await?,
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
            let has_all = entries.len() < BATCH;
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
        self.member.save_position(&last).await;
        self.position = Some(last);
    }

    /// Takes the stream's end as our position, and only then doubts all that we hold, so that
    /// every purge is covered by the one or the other.
    async fn start_afresh(
        &mut self,
        connection: &mut MultiplexedConnection,
    ) -> RedisResult<String> {
        let position = match self.end_of_stream(connection, "XREVRANGE", ["+", "-"]).await? {
            Some(last) => last,
            None => {
                self.fleet.append(&Message::marker(self.fleet.node)).query_async(connection).await?
            }
        };
        self.member.apply(distrust_all()).await;
        self.member.save_position(&position).await;
        Ok(self.position.insert(position).clone())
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
        if self.end_of_stream(connection, "XRANGE", ["-", position]).await?.is_some() {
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
    async fn end_of_stream(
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
