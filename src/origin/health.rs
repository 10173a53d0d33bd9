//! Whether a server, or one of its addresses, is up: judged from real requests and from probes.

use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::{AttemptError, Fate};

/// Failures in a row that mark it down. A failure to connect is enough on its own.
const MAX_FAILURES: u32 = 3;
/// Failed health checks in a row that mark it down. One success brings it back.
const MAX_FAILED_PROBES: u32 = 2;
/// How long a server that failed is passed over before requests try it again.
const FAIL_TIMEOUT: Duration = Duration::from_secs(5);
/// One that failed requests, and not connections, needs this long without a failure before a new
/// connection counts as a sign of health.
const RECOVERY_TIME: Duration = Duration::from_secs(15);

#[derive(Default)]
pub(super) struct Health {
    failures: AtomicU32,
    last_failure: Mutex<Option<(Instant, Fate)>>,
    failed_probes: AtomicU32,
}

impl Health {
    pub(super) fn is_up(&self) -> bool {
        self.failures.load(Ordering::Relaxed) < MAX_FAILURES && !self.fails_probes()
    }

    pub(super) fn fails_probes(&self) -> bool {
        self.failed_probes.load(Ordering::Relaxed) >= MAX_FAILED_PROBES
    }

    pub(super) fn may_try(&self) -> bool {
        let may_have_recovered =
            || self.last_failure.lock().is_none_or(|(time, _)| time.elapsed() > FAIL_TIMEOUT);
        self.is_up() || (!self.fails_probes() && may_have_recovered())
    }

    /// Whether it is down, and accepting a connection would be enough to bring it back.
    pub(super) fn awaits_connection(&self, now: Instant) -> bool {
        let is_due = |(time, fate)| fate == Fate::Unsent || now - time > RECOVERY_TIME;
        // Probes alone may have marked it down, without any failed request.
        !self.is_up() && self.last_failure.lock().is_none_or(is_due)
    }

    pub(super) fn probed(&self, passed: bool) {
        let count = |failed: u32| if passed { 0 } else { failed.saturating_add(1) };
        self.failed_probes.update(Ordering::Relaxed, Ordering::Relaxed, count);
    }

    /// Returns whether that brings it back.
    pub(super) fn succeeded(&self) -> bool {
        self.failures.load(Ordering::Relaxed) > 0
            && self.failures.swap(0, Ordering::Relaxed) >= MAX_FAILURES
    }

    /// Returns whether that marks it down.
    pub(super) fn failed(&self, error: &AttemptError) -> bool {
        let more = match error.fate {
            _ if error.failure.is_clients_fault() => return false,
            Fate::Unsent => MAX_FAILURES,
            Fate::Sent => 1,
            Fate::StaleConnection | Fate::GoneAway | Fate::StreamRefused | Fate::NeedsHttp1 => {
                return false;
            }
        };
        *self.last_failure.lock() = Some((Instant::now(), error.fate));
        let before = self
            .failures
            .update(Ordering::Relaxed, Ordering::Relaxed, |n| MAX_FAILURES.min(n + more));
        before < MAX_FAILURES && before + more >= MAX_FAILURES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_that_only_probes_marked_down_is_probed_again() {
        let health = Health::default();
        (0..MAX_FAILED_PROBES).for_each(|_| health.probed(false));
        assert!(!health.may_try() && health.awaits_connection(Instant::now()));
        health.probed(true);
        assert!(health.is_up() && !health.awaits_connection(Instant::now()));
    }
}
