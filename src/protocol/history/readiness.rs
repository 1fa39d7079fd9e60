//! How well a young node knows its cluster. Until it does, "nobody has it" or "nobody knows that sender" means little.

use std::time::Duration;

use crate::protocol::{
    log::Log,
    peers::Peers,
    settings::Order,
    time::{Clock, Time},
};

/// A newcomer compares notes with its seed at once, which takes about this long unless something is lost.
const SETTLE_TIME: Duration = Duration::from_millis(250);
/// By then anti-entropy has made up for losses, and the members have found a node that has no seeds to call.
const INFORM_TIME: Duration = Duration::from_secs(3);
/// A node that learns of more departed senders than this in a second is still being told the cluster's past.
const MAX_NEW_SENDERS: usize = 64;

#[derive(Default)]
pub struct Readiness {
    /// When it met its first peer, or was last told much.
    last_news: Option<Time>,
    departed_senders: usize,
    is_settled: bool,
    is_informed: bool,
}

impl Readiness {
    /// Whether it is likely to know where all the streams stand. Nothing is read before, so that a first cursor is whole.
    pub fn is_settled(&self) -> bool {
        self.is_settled
    }

    /// Whether it can be sure.
    pub fn is_informed(&self) -> bool {
        self.is_informed
    }

    pub fn review(&mut self, clock: &Clock, peers: &Peers, log: &Log, order: Order) {
        if self.is_informed {
            return;
        }
        if peers.roster.live_count() > 1 {
            self.last_news.get_or_insert(clock.now);
        }
        let known_for =
            peers.met_cluster.map_or(Duration::ZERO, |met| clock.watched(self.last_news.unwrap_or(met)));
        self.is_informed = known_for >= INFORM_TIME;
        // The messages of a sender that is heard of late are read late. Turns show that, but nothing shows a cause that is late.
        let may_hurry = order != Order::Causal;
        self.is_settled = self.is_settled
            || clock.now >= clock.started + INFORM_TIME
            || (may_hurry
                && known_for >= SETTLE_TIME.max(peers.rtt.timeout() * 3)
                && log.iter().all(|(_, stream)| stream.is_started()));
    }

    /// Due about once a second.
    pub fn note_senders(&mut self, now: Time, departed: usize) {
        if departed > std::mem::replace(&mut self.departed_senders, departed) + MAX_NEW_SENDERS {
            self.last_news = self.last_news.map(|_| now);
        }
    }
}
