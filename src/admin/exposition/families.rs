//! Families of metrics from plain numbers, without a registry of live values.

use std::fmt;

use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric, NoLabelSet};
use prometheus_client::metrics::MetricType;
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;

use crate::admin::report::Counts;
use crate::telemetry::Distribution;

pub(super) type Labels<'a> = Vec<(&'static str, &'a str)>;

/// Writes one family a call. The encoder adds `_total` to a counter's name.
pub(super) struct Families<'a>(pub DescriptorEncoder<'a>);

impl Families<'_> {
    pub(super) fn family<'a, M: EncodeMetric>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, M)>,
    ) -> fmt::Result {
        let mut series = series.into_iter().peekable();
        let Some((_, first)) = series.peek() else { return Ok(()) };
        let mut encoder = self.0.encode_descriptor(name, help, None, first.metric_type())?;
        while let Some((labels, metric)) = series.next_if(|(labels, _)| !labels.is_empty()) {
            metric.encode(encoder.encode_family(&labels)?)?;
        }
        series.next().map_or(Ok(()), |(_, unlabelled)| unlabelled.encode(encoder))
    }

    pub(super) fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, u64)>,
    ) -> fmt::Result {
        self.family(
            name,
            help,
            series.into_iter().map(|(labels, count)| (labels, ConstCounter::new(count))),
        )
    }

    pub(super) fn counter(&mut self, name: &str, help: &str, count: u64) -> fmt::Result {
        self.counters(name, help, [(vec![], count)])
    }

    pub(super) fn gauges<'a>(
        &mut self,
        name: &str,
        help: &str,
        series: impl IntoIterator<Item = (Labels<'a>, u64)>,
    ) -> fmt::Result {
        self.family(
            name,
            help,
            series.into_iter().map(|(labels, value)| (labels, ConstGauge::new(value))),
        )
    }

    /// Leaves the family out if there is no value.
    pub(super) fn gauge(
        &mut self,
        name: &str,
        help: &str,
        value: impl Into<Option<u64>>,
    ) -> fmt::Result {
        self.gauges(name, help, value.into().map(|value| (vec![], value)))
    }
}

/// One series for each count, under `outer` and its own label.
pub(super) fn split<'a>(
    outer: &[(&'static str, &'a str)],
    label: &'static str,
    counts: &Counts,
) -> Vec<(Labels<'a>, u64)> {
    counts.iter().map(|(&value, &count)| ([outer, &[(label, value)]].concat(), count)).collect()
}

impl EncodeMetric for &Distribution {
    fn encode(&self, mut encoder: prometheus_client::encoding::MetricEncoder<'_>) -> fmt::Result {
        let buckets: Vec<(f64, u64)> =
            self.bounds.into_iter().chain([f64::INFINITY]).zip(self.counts).collect();
        encoder.encode_histogram::<NoLabelSet>(
            self.seconds,
            self.counts.iter().sum(),
            &buckets,
            None,
        )
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Histogram
    }
}
