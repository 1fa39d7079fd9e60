//! The figures of one experiment.

use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{
    checker::Violation,
    experiment::Experiment,
    history::{Act, MessageId},
    world::World,
};
use crate::{
    metrics::{Estimate, Histogram, Histograms, Quantiles},
    protocol::{Counters, Order, Spread, Time},
};

const VIOLATIONS_SHOWN: usize = 5;

/// What an experiment was, and what it gave. Its fields are the keys of `rumord sim --json`.
#[derive(Clone, Serialize)]
pub struct Report {
    pub nodes: usize,
    pub live_nodes: usize,
    pub messages: usize,
    pub fanout: usize,
    pub loss: f64,
    pub spread: Spread,
    pub order: Order,
    pub repair: bool,
    pub membership_simulated: bool,
    pub seed: u64,
    pub push_reach: f64,
    pub theory_push_reach: Option<f64>,
    pub reach: f64,
    pub all_reached: f64,
    pub intervals: Intervals,
    pub latency_ms: Quantiles,
    pub hops: Quantiles,
    pub copies_per_delivery: f64,
    pub bytes_per_delivery: f64,
    pub zones: usize,
    /// The bytes sent between zones, over the bytes of the payloads.
    pub copies_between_zones: f64,
    /// Payload bytes a second at each node, from the first message to the last delivery.
    pub throughput_bytes_per_s: f64,
    /// That as a share of a host's link, if it has a limit.
    pub link_share: Option<f64>,
    /// The share of datagrams that full queues dropped.
    pub overflowed: f64,
    /// The bytes that the first sender received, over those that it sent. If it is the only one, they are all control.
    pub first_sender_in_over_out: f64,
    pub violations: usize,
    pub violation_examples: Vec<String>,
    #[serde(skip)]
    pub histograms: Histograms,
}

/// 95% confidence intervals, with a message as the sample.
#[derive(Clone, Serialize)]
pub struct Intervals {
    pub push_reach: Estimate,
    pub reach: Estimate,
    pub all_reached: Estimate,
    pub mean_latency_ms: Estimate,
    pub mean_hops: Estimate,
}

/// What a cluster has spent.
#[derive(Clone, Copy)]
pub(super) struct Costs {
    duplicates: u64,
    bytes: u64,
    crossed_bytes: u64,
    datagrams: u64,
    overflowed: u64,
    first_sender_in: u64,
    first_sender_out: u64,
}

impl Costs {
    pub fn of(world: &World) -> Self {
        let over = |nodes, count: fn(&Counters) -> u64| {
            world.running().take(nodes).map(|(_, core)| count(core.counters())).sum()
        };
        let traffic = world.links.traffic;
        Self {
            duplicates: over(usize::MAX, |counters| counters.duplicates),
            bytes: over(usize::MAX, |counters| counters.bytes_sent),
            crossed_bytes: traffic.crossed_bytes,
            datagrams: traffic.datagrams,
            overflowed: traffic.overflowed,
            first_sender_in: over(1, |counters| counters.bytes_received),
            first_sender_out: over(1, |counters| counters.bytes_sent),
        }
    }

    pub fn since(self, before: Self) -> Self {
        Self {
            duplicates: self.duplicates - before.duplicates,
            bytes: self.bytes - before.bytes,
            crossed_bytes: self.crossed_bytes - before.crossed_bytes,
            datagrams: self.datagrams - before.datagrams,
            overflowed: self.overflowed - before.overflowed,
            first_sender_in: self.first_sender_in - before.first_sender_in,
            first_sender_out: self.first_sender_out - before.first_sender_out,
        }
    }
}

/// What the other nodes made of one message.
#[derive(Clone, Copy, Default)]
struct Fate {
    reached: usize,
    micros: u64,
    hops: u64,
}

impl Report {
    pub(super) fn new(
        experiment: &Experiment,
        world: &World,
        pushed: &FxHashMap<MessageId, usize>,
        costs: Costs,
        violations: &[Violation],
    ) -> Self {
        let Experiment { nodes, senders, messages, fanout, spread, order, repair, seed, .. } = *experiment;
        let history = &world.history;
        let published: Vec<Vec<_>> =
            history.diaries[..senders].iter().map(|diary| diary.publishing_times().collect()).collect();
        // The senders took turns.
        let id = |number: usize| MessageId {
            origin: (number % senders) as u32,
            seq: (number / senders + 1) as u32,
        };
        let mut fates = vec![Fate::default(); messages];
        let (mut latency_micros, mut hop_counts) = (Histogram::new(), Histogram::new());
        let mut last_delivery = Time::LONG_AGO;
        for (run, diary) in history.diaries.iter().enumerate() {
            for &(at, act) in &diary.acts {
                if let Act::Delivered { message, hops, intact: true, .. } = act
                    && let (origin, earlier) = (message.origin as usize, message.seq as usize - 1)
                    && origin != run
                {
                    let micros = at.since(published[origin][earlier]).as_micros() as u64;
                    last_delivery = last_delivery.max(at);
                    latency_micros.record(micros, 1);
                    hop_counts.record(hops.into(), 1);
                    let fate = &mut fates[earlier * senders + origin];
                    *fate = Fate {
                        reached: fate.reached + 1,
                        micros: fate.micros + micros,
                        hops: fate.hops + u64::from(hops),
                    };
                }
            }
        }

        let live_nodes = history.diaries.iter().filter(|diary| diary.stopped.is_none()).count();
        let share = |reached: usize| reached as f64 / (live_nodes - 1) as f64;
        let mean = |total: fn(&Fate) -> f64| {
            let means: Vec<_> = fates
                .iter()
                .filter(|fate| fate.reached > 0)
                .map(|fate| total(fate) / fate.reached as f64)
                .collect();
            Estimate::of_amounts(&means)
        };
        let pushed: Vec<_> =
            (0..messages).map(|number| share(pushed.get(&id(number)).copied().unwrap_or(0))).collect();
        let intervals = Intervals {
            push_reach: Estimate::of_shares(&pushed),
            reach: Estimate::of_shares(&fates.iter().map(|fate| share(fate.reached)).collect::<Vec<_>>()),
            all_reached: Estimate::wilson(
                fates.iter().filter(|fate| fate.reached == live_nodes - 1).count(),
                messages,
            ),
            mean_latency_ms: mean(|fate| fate.micros as f64 / 1000.0),
            mean_hops: mean(|fate| fate.hops as f64),
        };
        let deliveries = latency_micros.count();
        let ratio = |part: u64, whole: u64| if whole == 0 { 0.0 } else { part as f64 / whole as f64 };
        let micros = published[0].first().map_or(0, |&first| last_delivery.since(first).as_micros() as u64);
        let throughput =
            1e6 * ratio(deliveries * experiment.payload as u64, micros) / (live_nodes - 1) as f64;
        Self {
            nodes,
            live_nodes,
            messages,
            fanout,
            loss: experiment.conditions.loss,
            spread,
            order,
            repair,
            membership_simulated: experiment.membership,
            seed,
            push_reach: intervals.push_reach.value,
            theory_push_reach: theory(experiment),
            reach: intervals.reach.value,
            all_reached: intervals.all_reached.value,
            intervals,
            latency_ms: Quantiles::of(&latency_micros, 1000.0),
            hops: Quantiles::of(&hop_counts, 1.0),
            copies_per_delivery: ratio(deliveries + costs.duplicates, deliveries),
            bytes_per_delivery: ratio(costs.bytes, deliveries),
            zones: experiment.conditions.zones,
            copies_between_zones: ratio(costs.crossed_bytes, (messages * experiment.payload) as u64),
            throughput_bytes_per_s: throughput,
            link_share: experiment.conditions.bandwidth.map(|bits| throughput * 8.0 / bits as f64),
            overflowed: ratio(costs.overflowed, costs.datagrams),
            first_sender_in_over_out: ratio(costs.first_sender_in, costs.first_sender_out),
            violations: violations.len(),
            violation_examples: violations.iter().take(VIOLATIONS_SHOWN).map(ToString::to_string).collect(),
            histograms: Histograms { latency_micros, hops: hop_counts, fanout: world.fanouts.clone() },
        }
    }
}

/// The push's reach in a large cluster, where a formula for it is known.
fn theory(experiment: &Experiment) -> Option<f64> {
    let Experiment { fanout, conditions, crashed, .. } = *experiment;
    let one_datagram = experiment.payload <= 1000;
    let plain = experiment.partition.0 == 0.0
        && conditions.bandwidth.is_none()
        && conditions.burst == 1.0
        && one_datagram;
    let arrives = 1.0 - conditions.loss;
    match experiment.spread {
        _ if !plain => None,
        Spread::Direct => Some(arrives),
        Spread::Independent => {
            // The larger root of r = 1 - exp(-f r), approached from above.
            let effective = fanout as f64 * arrives * (1.0 - crashed);
            Some(if effective <= 1.0 {
                0.0
            } else {
                (0..10_000).fold(1.0, |reach: f64, _| 1.0 - (-effective * reach).exp())
            })
        }
        Spread::Auto | Spread::Rings | Spread::Eager => {
            (conditions.loss == 0.0 && crashed == 0.0).then_some(1.0)
        }
    }
}
