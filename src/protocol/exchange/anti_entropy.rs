//! Compares the tables with a random peer's, which finds any difference however it came about.
//!
//! ```text
//!   a                              b
//!   |-- Summary: a hash a table -->|
//!   |<-- Compare: 32 hashes -------|   for each table whose hash differs
//!   |-- Rows, Compare ------------>|   the rows in the buckets that differ
//!   |<-- Rows ---------------------|
//! ```
use std::time::Duration;

use rand::{Rng, RngExt};

use super::Tables;
use crate::{
    protocol::{
        env::Env,
        outbox::{Outbox, Path},
        peers::Peers,
        table::SUMMARY_INTERVAL,
        time::Time,
    },
    wire::{BUCKETS, Frame, Hash, SenderId, TableId},
};

/// A hash that shows a difference leads to no second comparison for this long for each live member. Otherwise all the
/// answers to one roll call would each begin one.
const PAUSE_PER_MEMBER: Duration = Duration::from_micros(100);

pub struct AntiEntropy {
    /// Without repair, nobody needs to know how far the streams have come.
    has_repair: bool,
    last_summary: Time,
    /// A peer to compare with ahead of time, and when.
    partner: Option<(SenderId, Time)>,
    next_comparison: Time,
    /// Set while something waits for what the peers know. The tables are then compared four times as often.
    pub is_eager: bool,
}

impl AntiEntropy {
    pub fn new(has_repair: bool, now: Time, rng: &mut impl Rng) -> Self {
        let last_summary = now - SUMMARY_INTERVAL.mul_f64(rng.random());
        Self { has_repair, last_summary, partner: None, next_comparison: now, is_eager: false }
    }

    pub fn deadline(&self) -> Time {
        let regular = self.last_summary + SUMMARY_INTERVAL / if self.is_eager { 4 } else { 1 };
        self.partner.map_or(regular, |(_, due)| due.min(regular))
    }

    /// Compares with a peer by the time `due`, because it has just turned up or has more to tell.
    pub fn compare_by(&mut self, peer: SenderId, due: Time) {
        self.partner = Some((peer, self.partner.map_or(due, |(_, earlier)| earlier.min(due))));
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, tables: &Tables<'_>) {
        if env.clock.now < self.deadline() {
            return;
        }
        self.last_summary = env.clock.now;
        let partner = self.partner.take().map(|(peer, _)| peer);
        if let Some(peer) = partner.or_else(|| peers.pick_partner(&mut env.rng, &env.outbox)) {
            env.outbox.send(peers.roster.path(peer), &Frame::Summary(tables.summary()));
        }
    }

    /// Whether this node needs the rows of a table.
    pub fn keeps(&self, id: TableId) -> bool {
        self.has_repair || matches!(id, TableId::Members | TableId::Seats)
    }

    pub fn handle_summary(&self, outbox: &mut Outbox, tables: &Tables<'_>, from: Path, theirs: &[Hash]) {
        let ours = tables.summary();
        for (id, (ours, theirs)) in TableId::ALL.into_iter().zip(ours.iter().zip(theirs)) {
            if ours != theirs && self.keeps(id) {
                send_hashes(outbox, tables, from, id, true);
            }
        }
    }

    /// Notes that a member has shown another hash of a table than this node has.
    pub fn note_difference(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        tables: &Tables<'_>,
        member: Path,
        id: TableId,
    ) {
        if env.clock.now >= self.next_comparison {
            self.next_comparison = env.clock.now + PAUSE_PER_MEMBER * peers.roster.live_count() as u32;
            send_hashes(&mut env.outbox, tables, member, id, true);
        }
    }

    pub fn handle_compare(
        env: &mut Env,
        tables: &Tables<'_>,
        from: Path,
        id: TableId,
        mutual: bool,
        theirs: &[Hash; BUCKETS],
    ) {
        let Some(table) = tables.get(id) else { return };
        let keys = table.buckets().keys_that_differ(&mut env.rng, table.keys(), theirs);
        env.outbox.send_rows(from, table.rows(id, env.clock.now, &keys));
        if mutual {
            send_hashes(&mut env.outbox, tables, from, id, false);
        }
    }
}

fn send_hashes(outbox: &mut Outbox, tables: &Tables<'_>, to: Path, id: TableId, mutual: bool) {
    if let Some(table) = tables.get(id) {
        outbox.send(to, &Frame::Compare { table: id, mutual, hashes: Box::new(table.buckets().hashes()) });
    }
}
