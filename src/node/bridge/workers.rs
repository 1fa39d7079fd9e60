//! Watches the library's members of queue groups, and takes back the jobs that they leave unread.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use super::channel::Channel;
use crate::{
    protocol::{Peering, Time},
    pubsub::{
        Hub, Recall,
        engine::{Gauge, REVIEW_INTERVAL, Subscriber},
    },
    sync::lock,
    wire::Workload,
};

/// A member is silent once it has left a job unread for so long, and until it asks for the next.
const SILENT_AFTER: Duration = Duration::from_secs(2);

struct LibraryWorker {
    channel: Arc<Channel>,
    gauge: Gauge,
    /// When it last asked for an event, or had none to ask for.
    last_seen: Time,
    is_silent: bool,
}

#[derive(Default)]
pub struct LibraryWorkers {
    /// By their numbers. Each stays until the application drops it, also if its subscription ends sooner.
    workers: BTreeMap<u64, LibraryWorker>,
    /// Those that have jobs or are busy.
    watched: BTreeSet<u64>,
    next_review: Time,
}

impl LibraryWorkers {
    pub fn add(&mut self, channel: Arc<Channel>) {
        let worker =
            LibraryWorker { channel, gauge: Gauge::default(), last_seen: Time::NEVER, is_silent: false };
        self.workers.insert(worker.channel.id, worker);
    }

    /// Notes that a subscription has been given messages, has ended, or has been dropped.
    pub fn watch(&mut self, id: u64) {
        if self.workers.contains_key(&id) {
            self.watched.insert(id);
        }
    }

    pub fn deadline(&self) -> Time {
        if self.watched.is_empty() { Time::NEVER } else { self.next_review }
    }

    pub fn review(&mut self, hub: &mut Hub, peering: &Peering<'_>) {
        if peering.now() < self.deadline() {
            return;
        }
        self.next_review = peering.now() + REVIEW_INTERVAL;
        self.watched.retain(|id| {
            let worker = self.workers.get_mut(id).expect("only workers are watched");
            if hub.engine.table.is_worker(Subscriber::Library(*id)) {
                return worker.review(hub, peering);
            }
            let is_dropped = lock(&worker.channel.queue).is_dropped;
            worker.recall(hub, peering, if is_dropped { Recall::Gone } else { Recall::Left }, usize::MAX);
            if is_dropped {
                self.workers.remove(id);
            }
            false
        });
    }
}

impl LibraryWorker {
    /// Returns whether it is still to be watched.
    fn review(&mut self, hub: &mut Hub, peering: &Peering<'_>) -> bool {
        let (now, bytes) = (peering.now(), self.channel.bytes.load(Relaxed));
        let mut queue = lock(&self.channel.queue);
        let (has_asked, jobs) = (mem::take(&mut queue.has_asked), queue.unread.jobs());
        drop(queue);
        self.last_seen = if has_asked || bytes == 0 { Time::NEVER } else { self.last_seen.min(now) };
        self.is_silent = !has_asked && (self.is_silent || now.since(self.last_seen) >= SILENT_AFTER);
        let load = self.gauge.review(now, bytes, self.is_silent);
        hub.engine.table.set_load(Subscriber::Library(self.channel.id), load);
        let most = self.gauge.relief(now, jobs);
        self.recall(hub, peering, Recall::Relief, most);
        bytes > 0 || load != Workload::Free
    }

    /// Offers the `most` oldest jobs to the other members. The lock keeps the application from reading them meanwhile.
    fn recall(&self, hub: &mut Hub, peering: &Peering<'_>, why: Recall, most: usize) {
        let unread = &mut lock(&self.channel.queue).unread;
        let before = unread.bytes();
        unread.recall(most, |group, job| hub.recall(peering, why, group, job));
        self.channel.bytes.fetch_sub(before - unread.bytes(), Relaxed);
    }
}
