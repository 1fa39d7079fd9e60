//! One scrape in Prometheus's text format.

use std::fmt;

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet, prometheus_text},
    metrics::MetricType,
    registry::Registry,
};

use super::{Histogram, Scale};

type Text = &'static str;

#[derive(Debug)]
enum Values {
    One(u64),
    ByLabel(Text, Vec<(Text, u64)>),
    Buckets { sum: f64, count: u64, buckets: Vec<(f64, u64)> },
}

/// Metrics as they stand at one moment. Names get the prefix `rumord_`.
#[derive(Debug, Default)]
pub struct Exposition(Vec<(Text, Text, MetricType, Values)>);

impl Exposition {
    /// Adds a counter. Its name gets the suffix `_total`.
    pub fn counter(&mut self, name: Text, help: Text, value: u64) {
        self.0.push((name, help, MetricType::Counter, Values::One(value)));
    }

    /// Adds one counter for each value of a label.
    pub fn counters(&mut self, name: Text, help: Text, label: Text, values: Vec<(Text, u64)>) {
        self.0.push((name, help, MetricType::Counter, Values::ByLabel(label, values)));
    }

    /// Adds a gauge.
    pub fn gauge(&mut self, name: Text, help: Text, value: u64) {
        self.0.push((name, help, MetricType::Gauge, Values::One(value)));
    }

    /// Adds one gauge for each value of a label.
    pub fn gauges(&mut self, name: Text, help: Text, label: Text, values: Vec<(Text, u64)>) {
        self.0.push((name, help, MetricType::Gauge, Values::ByLabel(label, values)));
    }

    /// Adds a histogram. Microseconds are shown as seconds.
    pub fn histogram(&mut self, name: Text, help: Text, histogram: &Histogram, scale: Scale) {
        let per_unit = if scale == Scale::Micros { 1e6 } else { 1.0 };
        let bounds = scale.bounds();
        let buckets =
            bounds.iter().map(|&bound| bound as f64 / per_unit).zip(histogram.buckets(&bounds)).collect();
        let values = Values::Buckets { sum: histogram.sum() / per_unit, count: histogram.count(), buckets };
        self.0.push((name, help, MetricType::Histogram, values));
    }

    /// The text for `/metrics`.
    pub fn render(self) -> String {
        let mut registry = Registry::with_prefix("rumord");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).expect("a String takes any text");
        text
    }
}

impl Collector for Exposition {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for (name, help, kind, values) in &self.0 {
            let mut metric = encoder.encode_descriptor(name, help, None, *kind)?;
            let number = |metric: &mut prometheus_client::encoding::MetricEncoder, value: &u64| match kind {
                MetricType::Counter => metric.encode_counter::<NoLabelSet, _, u64>(value, None),
                _ => metric.encode_gauge(value),
            };
            match values {
                Values::One(value) => number(&mut metric, value)?,
                Values::ByLabel(label, values) => {
                    for (text, value) in values {
                        number(&mut metric.encode_family(&[(*label, *text)])?, value)?;
                    }
                }
                Values::Buckets { sum, count, buckets } => {
                    metric.encode_histogram::<NoLabelSet>(*sum, *count, buckets, None)?;
                }
            }
        }
        Ok(())
    }
}
