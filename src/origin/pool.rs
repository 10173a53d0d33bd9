//! The open connections to one address. A socket belongs to the runtime that opened it, so they
//! are kept by stripe: a worker thread takes back those that it put there.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::Instant;

use super::connection::{Connection, Link};
use super::failure::AttemptError;
use super::http2::Http2;
use crate::stripe::Striped;

/// Idle HTTP/1 connections that each thread keeps, and for how long.
const MAX_IDLE: usize = 256;
const MAX_IDLE_TIME: Duration = Duration::from_secs(30);
/// Servers close idle connections after two seconds or more, so a younger one is safe even for
/// a request that could not be sent again.
const SAFE_IDLE_TIME: Duration = Duration::from_millis(1500);
/// A connection takes no new request after this, so that a change of address is noticed.
const MAX_LIFETIME: Duration = Duration::from_secs(60);

/// Which idle HTTP/1 connections a request will take.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PoolUse {
    Any,
    Recent,
    Never,
}

/// Set when the attempt to open a connection is over, to its error if it had one.
type Opening = Arc<SetOnce<Option<AttemptError>>>;

#[derive(Default)]
struct Connections {
    /// The most recently used is last.
    idle: VecDeque<Box<Connection>>,
    /// `max_requests` bounds these, since one is added only when all are full.
    http2: Vec<Arc<Http2>>,
    opening: Vec<Opening>,
}

impl Connections {
    fn forget_spent_http2(&mut self, now: Instant) {
        self.http2.retain(|shared| now - shared.opened < MAX_LIFETIME && shared.takes_requests());
    }
}

pub(super) struct Pool {
    threads: Striped<Mutex<Connections>>,
    /// How many requests the last connection could take at once. One if it was HTTP/1.
    requests_per_connection: AtomicUsize,
}

impl Pool {
    pub(super) fn new() -> Self {
        // Until a server has said, its requests wait for one connection.
        Self { threads: Striped::default(), requests_per_connection: AtomicUsize::new(usize::MAX) }
    }

    pub(super) fn take(
        &self,
        reuse: PoolUse,
        http1_only: bool,
        now: Instant,
    ) -> Option<Box<Connection>> {
        let max_idle_time = match reuse {
            PoolUse::Any => MAX_IDLE_TIME,
            PoolUse::Recent => SAFE_IDLE_TIME,
            PoolUse::Never => Duration::ZERO,
        };
        loop {
            let mut connection = {
                let mut local = self.threads.local().lock();
                if !http1_only && !local.http2.is_empty() {
                    local.forget_spent_http2(now);
                    return local.http2.iter().find_map(Http2::free_slot).map(Connection::http2);
                }
                local.idle.pop_back_if(|idle| now - idle.last_used < max_idle_time)?
            };
            // A request that can be repeated skips the check: trying the connection costs less.
            if reuse == PoolUse::Any || connection.is_reusable() {
                return Some(connection);
            }
        }
    }

    /// Gets a place on a connection that may turn out to be HTTP/2. A burst of requests opens only
    /// as many as it needs, and the others wait for those. The caller bounds the wait.
    pub(super) async fn share(
        &self,
        reuse: PoolUse,
        open: impl Future<Output = Result<Box<Connection>, AttemptError>>,
    ) -> Result<Box<Connection>, AttemptError> {
        loop {
            if let Some(connection) = self.take(reuse, false, Instant::now()) {
                return Ok(connection);
            }
            let Some(opening) = self.opening_with_room() else { break };
            if let Some(error) = opening.wait().await {
                return Err(error.clone());
            }
        }
        let opener = Opener::new(self.threads.local());
        let connection = open.await.inspect_err(|error| opener.fail(error))?;
        let room = match &connection.link {
            Link::Http1(_) => 1,
            Link::Http2(slot) => {
                opener.connections.lock().http2.push(Arc::clone(slot.connection()));
                slot.connection().stream_limit()
            }
        };
        self.requests_per_connection.store(room, Relaxed);
        Ok(connection)
    }

    /// Its holders are the list, and each request that is counting on it.
    fn opening_with_room(&self) -> Option<Opening> {
        let (local, room) =
            (self.threads.local().lock(), self.requests_per_connection.load(Relaxed));
        local.opening.iter().find(|opening| Arc::strong_count(opening) - 1 < room).cloned()
    }

    /// Keeps an HTTP/1 connection whose exchange is over, if it is good for another.
    pub(super) fn put_back(&self, mut connection: Box<Connection>) {
        connection.last_used = Instant::now();
        let young = connection.last_used - connection.opened < MAX_LIFETIME;
        if young && !connection.is_http2() && connection.is_reusable() {
            let mut local = self.threads.local().lock();
            local.idle.push_back(connection);
            let surplus = if local.idle.len() > MAX_IDLE { local.idle.pop_front() } else { None };
            drop(local);
            drop(surplus);
        }
    }

    /// Closes the idle connections that are too old, or that the server has closed.
    pub(super) fn close_idle(&self) {
        let now = Instant::now();
        for connections in self.threads.iter() {
            let mut connections = connections.lock();
            connections.forget_spent_http2(now);
            let spent = |idle: &mut Box<Connection>| {
                now - idle.last_used > MAX_IDLE_TIME || !idle.is_reusable()
            };
            let closing: Vec<_> =
                std::iter::from_fn(|| connections.idle.pop_front_if(spent)).collect();
            drop(connections);
            drop(closing);
        }
    }
}

/// Held by the request that opens a connection. Those who wait look again when it is dropped.
struct Opener<'a> {
    connections: &'a Mutex<Connections>,
    opening: Opening,
}

impl<'a> Opener<'a> {
    fn new(connections: &'a Mutex<Connections>) -> Self {
        let opening = Opening::default();
        connections.lock().opening.push(Arc::clone(&opening));
        Self { connections, opening }
    }

    fn fail(&self, error: &AttemptError) {
        self.opening.set(Some(error.clone())).ok();
    }
}

impl Drop for Opener<'_> {
    fn drop(&mut self) {
        self.connections.lock().opening.retain(|other| !Arc::ptr_eq(other, &self.opening));
        self.opening.set(None).ok();
    }
}
