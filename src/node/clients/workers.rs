//! Watches the clients that are in queue groups: how busy they are, which jobs are known to have reached them, and which
//! can go to another member.
//!
//! The socket of a frozen process still takes bytes. So a client that has been given jobs is sent a `PING` now and then,
//! and its `PONG` *proves* the jobs before that.

use std::{mem, net::SocketAddr, time::Duration};

use crate::{
    protocol::{Peering, Time},
    pubsub::{
        Backlog, Hub, Recall,
        engine::{ClientId, Gauge, REVIEW_INTERVAL, Subscriber},
    },
    wire::Workload,
};

/// A job that has been unproven for so long leads to a `PING`, and a client that has not answered after as long again is silent.
const PROOF_TIME: Duration = Duration::from_secs(1);
/// What the kernel may hold for a worker and not have sent. It would take megabytes, which could not be recalled.
pub const MAX_UNSENT_BYTES: u32 = 64 << 10;

struct JobPing {
    /// Which of the connection's `PING`s it is, and how many jobs had been written before it.
    number: u64,
    jobs: u64,
    sent: Time,
}

/// What a review needs to know of the connection.
pub struct ConnectionFacts {
    pub id: ClientId,
    /// Whether the node keeps its input waiting, in which a `PONG` may be.
    pub is_held: bool,
    pub is_dismissed: bool,
}

/// Any client's part in queue groups.
#[derive(Default)]
pub struct ClientWorker {
    gauge: Gauge,
    pings: u64,
    pongs: u64,
    probe: Option<JobPing>,
    proven_jobs: u64,
    unproven_since: Option<Time>,
    is_silent: bool,
    /// Whether it was in no group at the last review.
    has_left: bool,
    /// Whether it has asked for a certain number of jobs. It would wait for ever for one that was recalled.
    pub has_limit: bool,
    /// Whether it had left its groups when it closed the connection, and whether the connection was reset, which a
    /// close with unread bytes causes.
    pub has_hung_up_in_order: bool,
    pub was_reset: bool,
    pub has_had_jobs: bool,
    /// Whether it is in the list of those to review.
    is_watched: bool,
}

/// The workers that need looking at.
#[derive(Default)]
pub struct ClientWorkers {
    /// The slots of those that have jobs, unwritten or unproven, or are busy.
    watched: Vec<usize>,
    next_review: Time,
    /// What is left of those whose connections have ended.
    ended: Vec<(ClientWorker, Backlog, SocketAddr)>,
}

impl ClientWorkers {
    #[inline]
    pub fn note_job(&mut self, slot: usize, worker: &mut ClientWorker) {
        if !mem::replace(&mut worker.is_watched, true) {
            worker.has_had_jobs = true;
            self.watched.push(slot);
        }
    }

    pub fn note_ended(&mut self, slot: usize, worker: ClientWorker, backlog: Backlog, peer: SocketAddr) {
        if worker.has_had_jobs {
            self.watched.retain(|&watched| watched != slot);
            self.ended.push((worker, backlog, peer));
        }
    }

    pub fn has_ended_ones(&self) -> bool {
        !self.ended.is_empty()
    }

    pub fn deadline(&self) -> Time {
        match self.watched.is_empty() {
            _ if self.has_ended_ones() => Time::LONG_AGO,
            true => Time::NEVER,
            false => self.next_review,
        }
    }

    /// `review` calls [`ClientWorker::review`] for a slot.
    pub fn review(
        &mut self,
        hub: &mut Hub,
        peering: &Peering<'_>,
        mut review: impl FnMut(usize, &mut Hub) -> bool,
    ) {
        self.ended.drain(..).for_each(|(worker, backlog, peer)| worker.settle(backlog, peer, hub, peering));
        if peering.now() >= self.deadline() {
            self.next_review = peering.now() + REVIEW_INTERVAL;
            self.watched.retain(|&slot| review(slot, hub));
        }
    }
}

impl ClientWorker {
    /// Every `PING` must be sent through this, since a `PONG` does not say which it answers.
    pub fn ping(&mut self, backlog: &mut Backlog) {
        self.pings += 1;
        backlog.send(b"PING\r\n");
    }

    pub fn note_pong(&mut self) {
        self.pongs = self.pings.min(self.pongs + 1);
        if let Some(probe) = self.probe.take_if(|probe| probe.number <= self.pongs) {
            (self.proven_jobs, self.is_silent) = (probe.jobs, false);
        }
    }

    /// Returns whether it is still to be watched.
    pub fn review(
        &mut self,
        backlog: &mut Backlog,
        ConnectionFacts { id, is_held, is_dismissed }: ConnectionFacts,
        hub: &mut Hub,
        peering: &Peering<'_>,
    ) -> bool {
        let (now, subscriber) = (peering.now(), Subscriber::Client(id));
        let is_unproven = !is_dismissed && backlog.written_jobs() > self.proven_jobs;
        match &mut self.probe {
            Some(probe) if is_held => probe.sent = now,
            Some(probe) => self.is_silent |= peering.watched(probe.sent) >= PROOF_TIME,
            None if is_unproven && now >= *self.unproven_since.get_or_insert(now) + PROOF_TIME => {
                self.ping(backlog);
                self.probe = Some(JobPing { number: self.pings, jobs: backlog.written_jobs(), sent: now });
                self.unproven_since = None;
            }
            None => {}
        }
        let load = self.gauge.review(now, if backlog.is_blocked { backlog.len() } else { 0 }, self.is_silent);
        hub.engine.table.set_load(subscriber, load);

        let (has_left, relief) =
            (!hub.engine.table.is_worker(subscriber), self.gauge.relief(now, backlog.waiting_jobs()));
        let has_just_left = !mem::replace(&mut self.has_left, has_left) && has_left;
        if is_dismissed || !self.has_limit {
            let why = if has_left { Recall::Left } else { Recall::Relief };
            let most = if has_just_left { usize::MAX } else { relief };
            backlog.recall(most, |group, job| hub.recall(peering, why, group, job));
        }
        backlog.drain_dropped_jobs(|group, job| _ = hub.recall(peering, Recall::Gone, group, job));
        self.is_watched = is_unproven || backlog.has_jobs() || (load != Workload::Free && !has_left);
        self.is_watched
    }

    /// Deals with the jobs of a connection that has ended.
    fn settle(self, mut backlog: Backlog, peer: SocketAddr, hub: &mut Hub, peering: &Peering<'_>) {
        backlog.clear();
        backlog.drain_dropped_jobs(|group, job| _ = hub.recall(peering, Recall::Gone, group, job));
        if self.was_reset || !self.has_hung_up_in_order {
            hub.note_in_doubt(backlog.written_jobs() - self.proven_jobs, || {
                format!("the client at {peer} went without showing that it had them")
            });
        }
    }
}
