//! Per-thread copies of hot state, so that cores do not contend for one cache line.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

/// One for each core and some for the threads that are not workers; a power of two.
static STRIPES: LazyLock<usize> = LazyLock::new(|| {
    (std::thread::available_parallelism().map_or(1, usize::from) + 1).next_power_of_two()
});

static THREADS_SEEN: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static THREAD_NUMBER: usize = THREADS_SEEN.fetch_add(1, Ordering::Relaxed);
}

/// Gives this thread its stripe now. Threads that do so in turn get different stripes.
pub(crate) fn claim() {
    THREAD_NUMBER.with(|_| ());
}

/// Keeps a value on cache lines of its own. Processors fetch lines in pairs, hence 128.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

/// Several `T`s, of which each thread always uses the same. Threads may share one.
pub(crate) struct Striped<T>(Box<[Padded<T>]>);

impl<T> Striped<T> {
    pub(crate) fn local(&self) -> &T {
        &self.0[THREAD_NUMBER.with(|number| number & (self.0.len() - 1))].0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|padded| &padded.0)
    }
}

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..*STRIPES).map(|_| Padded::default()).collect())
    }
}
