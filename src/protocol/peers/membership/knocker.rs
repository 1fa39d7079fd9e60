//! Gets through to a node behind a NAT that still sends this node's datagrams to the inner address of an earlier run.
//!
//! A NAT keeps such an entry for as long as it is used, and calls do use it. A *knock* leaves from a new port, so it gets
//! a new entry. The node then calls back, which opens a way that works in both directions.

use std::net::SocketAddr;

use super::seeker::INTERVAL;
use crate::{
    protocol::{env::Env, peers::known::Peers, time::Time},
    wire::Frame,
};

/// Each knock costs the NAT an entry, and one knock is enough. So about this many members take part in a round.
const KNOCKERS: usize = 8;
/// So large that a whole challenge may be sent in answer.
const KNOCK_BYTES: usize = 48;

pub struct Knocker {
    next: Time,
    round: u64,
}

impl Knocker {
    /// A plain call gets the first try.
    pub fn new(now: Time) -> Self {
        Self { next: now + INTERVAL, round: 0 }
    }

    pub fn hurry(&mut self, now: Time) {
        self.next = now;
    }

    /// Knocks at one of the `silent` addresses, if it is this node's turn.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, silent: &[SocketAddr]) {
        let Some(me) = peers.roster.get(peers.me).filter(|_| env.clock.now >= self.next) else { return };
        (self.next, self.round) = (env.clock.now + INTERVAL, self.round + 1);
        let period = peers.roster.live_count().div_ceil(KNOCKERS).max(1) as u64;
        let turn = me.id.0.wrapping_add(self.round);
        if turn.is_multiple_of(period) && !silent.is_empty() {
            let mut frames = Frame::Knock { port: me.addr.port() }.to_padded_bytes(KNOCK_BYTES);
            frames.extend(env.outbox.codec.cluster_frame());
            env.outbox.knock = Some((silent[(turn / period % silent.len() as u64) as usize], frames));
        }
    }
}
