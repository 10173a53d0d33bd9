//! The last ten minutes of traffic, so that the dashboard's charts are full when it opens.

use std::collections::VecDeque;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;
use serde::Serialize;

use super::reply::{self, Reply};
use super::report::Report;
use crate::telemetry::Served;

pub(super) const INTERVAL: Duration = Duration::from_secs(2);
const MOMENTS: usize = 301;

/// Requests since the start, at one time.
#[derive(Serialize)]
struct Moment {
    time: f64,
    cached: u64,
    fetched: u64,
    passed: u64,
    failed: u64,
}

#[derive(Default)]
pub(super) struct History(Mutex<VecDeque<Moment>>);

impl History {
    pub(super) fn add(&self, report: &Report) {
        let only = |result| report.requests(|served| served == result);
        let (cached, fetched) = (report.requests(Served::spared_origin), only(Served::Miss));
        let mut moments = self.0.lock();
        if moments.len() == MOMENTS {
            moments.pop_front();
        }
        moments.push_back(Moment {
            time: report.time,
            cached,
            fetched,
            passed: only(Served::Pass),
            failed: only(Served::Error),
        });
    }

    pub(super) fn respond(&self, report: Report) -> Reply {
        #[derive(Serialize)]
        struct Stats<'a> {
            #[serde(flatten)]
            report: Report,
            history: &'a VecDeque<Moment>,
        }
        reply::json(StatusCode::OK, &Stats { report, history: &self.0.lock() })
    }
}
