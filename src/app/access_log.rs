//! Opening the access log, at start and at each reload.

use std::sync::Arc;

use super::error::{Cause, StartError};
use crate::admin::SharedCounters;
use crate::telemetry::{AccessLog, AccessTarget, LogFormat};

pub(super) fn open_access_log(
    target: &AccessTarget,
    format: LogFormat,
    counters: &SharedCounters,
) -> Result<Option<Arc<AccessLog>>, StartError> {
    let opened = AccessLog::open(target, format, &counters.dropped_log_lines);
    opened.map(|log| log.map(Arc::new)).map_err(|error| {
        let target = match target {
            AccessTarget::File(path) => path.display().to_string(),
            _ => "the stream".into(),
        };
        StartError(Cause::AccessLog { target, error })
    })
}
