//! Carries an experiment out.

use std::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use rustc_hash::FxHashMap;

use super::{
    checker::{self, Terms},
    experiment::Experiment,
    history::MessageId,
    report::{Costs, Report},
    world::World,
};
use crate::protocol::{Order, Time};

/// Repair that has not finished this long after the last delivery is taken to have failed.
const PATIENCE: Duration = Duration::from_secs(60);

impl Experiment {
    /// Runs a checked experiment. `progress` hears what share of it is done.
    pub fn run(&self, mut progress: impl FnMut(f64)) -> Report {
        let mut world = self.form_cluster();
        let crashed = self.share_of_nodes(self.crashed);
        for run in (self.spared()..self.nodes).sample(&mut world.rng, crashed) {
            world.crash(run);
        }
        world.network.sides =
            (0..self.nodes).map(|node| u8::from(node < self.share_of_nodes(self.partition.0))).collect();
        world.network.sides.shuffle(&mut world.rng);

        let expected = ((self.nodes - crashed) * self.messages) as u64;
        let mut pushes = Pushes::default();
        pushes.collect(&mut world);
        let (began, before) = (world.now, Costs::of(&world));
        let healed = began + self.partition.1;
        let run_to = |world: &mut World, end: Time| {
            if healed <= end {
                world.run_for(healed.since(world.now));
                world.network.heal();
            }
            world.run_for(end.since(world.now));
        };
        let queueing =
            if self.conditions.bandwidth.is_some() { Duration::from_millis(200) } else { Duration::ZERO };
        // No wave pauses for this long.
        let step = (self.conditions.longest_delay() + self.conditions.jitter) * 4
            + queueing
            + Duration::from_millis(10);
        let (mut sent, mut last_change) = (0, began);
        loop {
            let (end, before) = (world.now + step, (world.deliveries, pushes.total));
            while sent < self.messages
                && let due = began + Duration::from_secs_f64(sent as f64 / self.rate)
                && due < end
            {
                run_to(&mut world, due);
                world.publish(sent % self.senders, [self.payload]);
                sent += 1;
            }
            run_to(&mut world, end);
            progress(world.deliveries as f64 / expected as f64);
            if world.deliveries == before.0 {
                pushes.collect(&mut world);
            }
            if (world.deliveries, pushes.total) != before || sent < self.messages {
                last_change = world.now;
                continue;
            }
            let is_sent = || {
                world.is_all_accepted() && world.running().all(|(_, core)| core.gauges().queued_bytes == 0)
            };
            if world.deliveries == expected
                || (!self.repair && is_sent())
                || world.now > last_change.max(healed) + PATIENCE
            {
                break;
            }
        }
        // An outage may outlast the retention; a gap then lowers the reach, and breaks no promise.
        let violations = checker::check(
            &world.history,
            Terms { order: self.order, reliable: self.repair, gaps_allowed: true },
        );
        Report::new(self, &world, &pushes.reached(), Costs::of(&world).since(before), &violations)
    }

    fn form_cluster(&self) -> World {
        let mut world = World::new(self.seed, self.conditions);
        world.keeps_details = false;
        if self.membership {
            for node in 0..self.nodes {
                world.start(self.settings(node), &[0]);
            }
            let formed =
                |world: &mut World| world.running().all(|(_, core)| core.gauges().members[0] == self.nodes);
            world.run_until(PATIENCE, Duration::from_millis(500), formed);
        } else {
            world.start_fixed((0..self.nodes).map(|node| self.settings(node)).collect());
        }
        if matches!(self.order, Order::Total | Order::Lamport) {
            // Time to elect a leader, or to exchange views.
            world.run_for(Duration::from_secs(3));
        }
        world
    }
}

/// For each message and node, how many of the message's records the push has brought.
#[derive(Default)]
struct Pushes {
    records: FxHashMap<MessageId, Vec<u16>>,
    total: usize,
}

impl Pushes {
    fn collect(&mut self, world: &mut World) {
        let nodes = world.runs.len();
        for run in 0..nodes {
            for header in world.runs[run].core.as_mut().map(|core| core.take_pushed()).unwrap_or_default() {
                let Some((origin, seqs)) = world.run_of(header.sender).zip(header.seqs()) else { continue };
                for seq in seqs {
                    let message = MessageId { origin: origin as u32, seq: seq as u32 };
                    self.records.entry(message).or_insert_with(|| vec![0; nodes])[run] += 1;
                }
                self.total += 1;
            }
        }
    }

    /// How many other nodes got all of each message.
    fn reached(&self) -> FxHashMap<MessageId, usize> {
        let count = |(&message, records): (&MessageId, &Vec<u16>)| {
            let whole = records[message.origin as usize];
            (message, records.iter().filter(|&&count| count == whole).count() - 1)
        };
        self.records.iter().map(count).collect()
    }
}
