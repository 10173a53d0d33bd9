//! The wall clock that freshness is judged by. Timeouts use the runtime's clock instead.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::SystemTime;

use crate::rules::Timestamp;

/// The system's time by default; a test can substitute one that moves only when told to.
#[derive(Clone, Default)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    pub(crate) fn now(&self) -> Timestamp {
        match &self.0 {
            Some(millis) => Timestamp(millis.load(Ordering::Relaxed)),
            None => SystemTime::now().into(),
        }
    }
}

#[cfg(feature = "internals")]
impl Clock {
    /// A clock that stands at `time`.
    pub fn stopped_at(time: SystemTime) -> Self {
        Self(Some(Arc::new(AtomicI64::new(Timestamp::from(time).0))))
    }

    /// Moves a stopped clock on.
    pub fn advance(&self, by: std::time::Duration) {
        if let Some(millis) = &self.0 {
            millis.fetch_add(by.as_millis() as i64, Ordering::Relaxed);
        }
    }

    /// The time that it shows.
    pub fn time(&self) -> SystemTime {
        self.now().into()
    }
}
