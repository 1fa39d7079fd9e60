//! The log, with a cursor in each stream. What lies beyond the cursors is the hold-back buffer.
//!
//! ```text
//!   evicted | retained | waiting for their turn | holes, and records beyond them |
//!                  delivered                  held                             head
//! ```

use rustc_hash::FxHashMap;
use tracing::debug;

use super::entry::{Delivered, Entry};
use crate::{
    protocol::{
        log::{Checkpoint, Log, Stored, Stream},
        peers::Peers,
        settings::Settings,
        time::Time,
    },
    wire::{Mark, Record, SenderId},
};

/// With the hold-back buffer full, a quarter more is open to records this close to their cursor.
const NEAR_CURSOR: u64 = 64;

/// The last record that was delivered or passed over.
#[derive(Clone, Copy)]
struct Cursor {
    at: Checkpoint,
    lamport_time: u64,
}

pub struct HoldBack {
    pub log: Log,
    /// What the cursors have passed, until the history takes it.
    pub passed: Vec<Entry>,
    /// One for each open stream.
    cursors: FxHashMap<SenderId, Cursor>,
    max_waiting_bytes: usize,
}

impl HoldBack {
    pub fn new(settings: &Settings) -> Self {
        Self {
            log: Log::new(settings.retain, settings.retain_bytes),
            passed: Vec::new(),
            cursors: FxHashMap::default(),
            max_waiting_bytes: settings.hold_bytes,
        }
    }

    /// Where a sender's cursor stands, with the date of the record before it, or later.
    pub fn cursor(&self, sender: SenderId) -> Option<Checkpoint> {
        self.cursors.get(&sender).map(|cursor| cursor.at).or_else(|| self.log.tombstones().get(sender))
    }

    /// Everything of a sender's up to here has been delivered or passed over.
    pub fn delivered(&self, sender: SenderId) -> Mark {
        self.cursor(sender).map_or_else(Mark::default, |cursor| cursor.mark)
    }

    /// A sender's cursor, if messages wait behind it.
    pub fn coming_after(&self, sender: SenderId) -> Option<Mark> {
        let cursor = self.delivered(sender);
        (self.log.get(sender)?.head.messages > cursor.messages).then_some(cursor)
    }

    /// The record that is next in its stream, if it is here.
    pub fn next(&self, sender: SenderId) -> Option<&Stored> {
        let stream = self.log.get(sender).filter(|stream| stream.is_started())?;
        stream.get(self.cursors.get(&sender)?.at.mark.index + 1)
    }

    /// The Lamport time up to which a sender has been heard without a hole.
    pub fn heard(&self, sender: SenderId) -> u64 {
        let last = self.log.get(sender).and_then(|stream| stream.records().next_back());
        let passed = self.cursors.get(&sender).map_or(0, |cursor| cursor.lamport_time);
        last.map_or(passed, |last| last.record.last_time().max(passed))
    }

    /// The last index of a stream that there is room for.
    pub fn room_through(&self, sender: SenderId) -> u64 {
        let limit = self.max_waiting_bytes;
        match self.log.waiting_bytes() {
            waiting if waiting < limit => u64::MAX,
            waiting if waiting < limit + limit / 4 => self.delivered(sender).index + NEAR_CURSOR,
            // The next record always gets in. Otherwise a buffer full of later ones would wait for it for ever.
            _ => self.delivered(sender).index + 1,
        }
    }

    /// Moves a cursor past the next record, which is retained from now on. It has no `turn` if it is passed over.
    pub(super) fn take(
        &mut self,
        now: Time,
        sender: SenderId,
        turn: impl FnOnce(&Record) -> Option<u64>,
    ) -> Option<Stored> {
        let (cursor, held) = self.cursors.get_mut(&sender).zip(self.log.get(sender).map(Stream::held))?;
        let stored = self.log.record_mut(sender, cursor.at.mark.index + 1)?;
        assert!(stored.record.index() <= held.index, "no record is delivered from beyond a hole");
        stored.turn = turn(&stored.record);
        let stored = stored.clone();
        self.passed.extend(stored.turn.map(|_| Entry::Record(Delivered::of(&stored))));
        *cursor = Cursor {
            at: stored.checkpoint(),
            lamport_time: cursor.lamport_time.max(stored.record.last_time()),
        };
        self.log.release(now, &stored);
        Some(stored)
    }

    /// Gives a sender a stream, which goes on from its tombstone if it has one.
    pub(super) fn open(&mut self, now: Time, sender: SenderId) {
        self.cursors.insert(sender, Cursor { at: Checkpoint::BEGINNING, lamport_time: 0 });
        if let Some(end) = self.log.open(now, sender) {
            self.raise_start(now, sender, end);
        }
    }

    /// Moves the start mark of a stream of which nothing has been delivered, if `to` is later.
    pub(super) fn raise_start(&mut self, now: Time, sender: SenderId, to: Checkpoint) {
        if let Some(cursor) =
            self.cursors.get_mut(&sender).filter(|cursor| cursor.at.mark.index < to.mark.index)
        {
            debug!(%sender, through_message = to.mark.messages, date = %to.date, "start: this is older than the node");
            cursor.at = to;
            self.log.raise_start(now, sender, to);
            self.passed.push(Entry::Hole(sender, to));
        }
    }

    /// Moves a cursor that has no next record to `to`, past whatever is missing.
    pub(super) fn jump(&mut self, now: Time, sender: SenderId, to: Checkpoint) {
        let Some((cursor, stream)) = self.cursors.get_mut(&sender).zip(self.log.get(sender)) else { return };
        assert_eq!(
            cursor.at.mark.index,
            stream.held().index,
            "no record may be left waiting behind a cursor"
        );
        cursor.at = to;
        self.log.raise_head(now, sender, to, None);
        self.log.jump(now, sender, to.mark);
    }

    /// Lets old records go, and closes the streams that have nothing left to do. Due about once a second.
    pub(super) fn sweep(&mut self, now: Time, peers: &Peers) {
        self.log.count_copies(now);
        // Nobody else has had a chance at what a node accepted before it found the cluster.
        let Some(met_cluster) = peers.met_cluster else { return };
        self.log.expire(now, met_cluster);

        let has_departed =
            |sender| sender != SenderId::CUTS && sender != peers.me && !peers.roster.is_live(sender);
        for sender in self.log.close_spent(now, has_departed) {
            self.cursors.remove(&sender);
        }
        self.cursors.shrink_to(self.cursors.len() * 4);
        assert!(self.log.iter().all(|(sender, stream)| {
            self.delivered(sender).index <= stream.held().index && stream.held().index <= stream.head.index
        }));
    }
}
