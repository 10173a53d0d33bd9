//! The diagnostic log: tracing events on standard error, written off the request path.

use std::io::{self, IsTerminal, Write};
use std::sync::Arc;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Layer, fmt};

use super::LogFormat;
use super::queue::LineQueue;

/// Dropping it writes the events that are still queued.
pub(crate) struct Diagnostics(Arc<LineQueue>);

impl Drop for Diagnostics {
    fn drop(&mut self) {
        self.0.flush();
    }
}

/// The subscriber writes each event in one call.
struct EventWriter(Arc<LineQueue>);

impl Write for EventWriter {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        self.0.push(|line| line.extend_from_slice(event));
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Installs the process's subscriber. A program that embeds the library brings its own.
pub(crate) fn start_diagnostics(format: LogFormat, level: LevelFilter) -> io::Result<Diagnostics> {
    let queue = Arc::new(LineQueue::start(io::stderr(), Arc::default())?);
    let shared = Arc::clone(&queue);
    let layer =
        fmt::layer().with_target(false).with_writer(move || EventWriter(Arc::clone(&shared)));
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let layer = match format {
        LogFormat::Text => layer.with_ansi(colour).boxed(),
        LogFormat::Json => layer.json().flatten_event(true).boxed(),
    };
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), level);
    tracing_subscriber::registry().with(layer).with(ours).try_init().map_err(io::Error::other)?;
    Ok(Diagnostics(queue))
}
