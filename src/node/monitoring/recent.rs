//! The last few minutes in figures, so that the live page shows an incident that began before anybody opened it.

use std::{collections::VecDeque, mem, time::Duration};

use serde::Serialize;
use serde_json::{Map, Value, json};

use crate::{
    metrics::Histogram,
    protocol::{Core, Counters, Time},
    wire::DropReason,
};

const SPAN: Duration = Duration::from_secs(300);
const INTERVAL: Duration = Duration::from_secs(2);

/// The counters at one moment, and the latency since the reading before.
#[derive(Serialize)]
struct Datapoint {
    #[serde(skip)]
    at: Time,
    #[serde(skip)]
    drops: Vec<(&'static str, u64)>,
    published: u64,
    delivered: u64,
    repaired: u64,
    gap_messages: u64,
    datagrams_received: u64,
    datagrams_lost: u64,
    lag: u64,
    p50_micros: Option<u64>,
    p99_micros: Option<u64>,
}

#[derive(Default)]
pub struct Recent {
    /// Since the last reading.
    pub latency: Histogram,
    readings: VecDeque<Datapoint>,
}

/// The dropped datagrams since the start, by reason.
pub fn drops(counters: &Counters, injected: u64) -> Vec<(&'static str, u64)> {
    DropReason::ALL
        .map(DropReason::label)
        .into_iter()
        .zip(counters.dropped)
        .chain([("injected", injected)])
        .collect()
}

impl Recent {
    /// Due about once a second.
    pub fn take_reading(&mut self, now: Time, core: &Core, injected_drops: u64) {
        if self.readings.back().is_some_and(|last| now < last.at + INTERVAL) {
            return;
        }
        let (latency, counters) = (mem::take(&mut self.latency), core.counters());
        let quantile = |share| (latency.count() > 0).then(|| latency.quantile(share));
        self.readings.retain(|reading| now < reading.at + SPAN);
        self.readings.push_back(Datapoint {
            at: now,
            drops: drops(counters, injected_drops),
            published: counters.published,
            delivered: counters.delivered,
            repaired: counters.repaired,
            gap_messages: counters.gap_messages,
            datagrams_received: counters.datagrams_received,
            datagrams_lost: counters.datagrams_lost,
            lag: core.gauges().lag,
            p50_micros: quantile(0.5),
            p99_micros: quantile(0.99),
        });
    }

    /// The body of `/recent`.
    pub fn to_json(&self, now: Time) -> Value {
        #[derive(Serialize)]
        struct Dated<'a> {
            seconds_ago: f64,
            #[serde(flatten)]
            reading: &'a Datapoint,
        }
        let readings = self
            .readings
            .iter()
            .map(|reading| Dated { seconds_ago: now.since(reading.at).as_secs_f64(), reading });
        let ends = self.readings.front().zip(self.readings.back());
        let pairs = ends.into_iter().flat_map(|(first, last)| first.drops.iter().zip(&last.drops));
        let dropped: Map<_, _> =
            pairs.map(|(&(reason, then), (_, now))| (reason.into(), (now - then).into())).collect();
        json!({ "readings": Vec::from_iter(readings), "dropped": dropped })
    }
}
