//! How far each sender's stream goes on any member's disk, as of that member's start.
//!
//! After a restart of the whole cluster that is all that anybody knows of the earlier senders, and one disk may have more
//! of a stream than the others. The table spreads by anti-entropy. It is kept apart from the log's heads and tombstones:
//! its dates bridge an outage by the wall clock, which must never decide what a plain subscriber is owed.

use std::time::Duration;

use crate::{
    protocol::{
        env::Env,
        log::{Checkpoint, Tombstones},
        peers::{Peers, Roster},
        repair::SUMMARY_INTERVAL,
        time::Time,
    },
    wire::{BUCKETS, Frame, SenderId},
};

const EAGER_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Watermarks {
    pub table: Tombstones,
    last_summary: Time,
}

impl Watermarks {
    /// Returns whether that was news.
    pub fn raise(&mut self, sender: SenderId, end: Checkpoint) -> bool {
        let is_news = sender > SenderId::CUTS
            && end.date > self.table.horizon()
            && end.mark.index > self.table.get(sender).map_or(0, |known| known.mark.index);
        if is_news {
            self.table.insert(sender, end);
        }
        is_news
    }

    /// A cluster without disks has an empty table, and says nothing of it unless a node `is_eager` to be sure.
    pub fn deadline(&self, is_eager: bool) -> Time {
        match self.table.count() {
            _ if is_eager => self.last_summary + EAGER_INTERVAL,
            0 => Time::NEVER,
            _ => self.last_summary + SUMMARY_INTERVAL,
        }
    }

    pub fn send_summary(&mut self, env: &mut Env, peers: &Peers) {
        self.last_summary = env.clock.now;
        let path = peers.pick(&mut env.rng).and_then(|peer| peers.roster.path(peer));
        env.outbox.send(path, &Frame::WatermarkSummary(self.table.buckets().summary()));
    }

    pub fn handle_summary(&self, env: &mut Env, roster: &Roster, from: SenderId, theirs: [u8; 4]) {
        if self.table.buckets().summary() != theirs {
            self.send_hashes(env, roster, from, true);
        }
    }

    fn send_hashes(&self, env: &mut Env, roster: &Roster, to: SenderId, mutual: bool) {
        let hashes = Box::new(self.table.buckets().hashes());
        env.outbox.send(roster.path(to), &Frame::CompareWatermarks { mutual, hashes });
    }

    pub fn handle_compare(
        &self,
        env: &mut Env,
        roster: &Roster,
        from: SenderId,
        mutual: bool,
        theirs: &[[u8; 4]; BUCKETS],
    ) {
        let heads = self.table.rows_that_differ(&mut env.rng, &env.clock, theirs);
        env.outbox.send_list(roster.path(from), heads, Frame::Watermarks);
        if mutual {
            self.send_hashes(env, roster, from, false);
        }
    }
}
