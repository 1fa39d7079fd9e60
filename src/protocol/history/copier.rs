//! Fills this node's archive with what the peers have and it lacks, so that the history outlasts any one of them.
//!
//! A *round* first finds where each stream begins that fits here, and then fetches from there to the ends. A node with a disk
//! makes one whenever it may have missed something. One without does so only while what it has missed can still be in a peer's retention.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::debug;

use super::{
    archive::Lane,
    disk::Disk,
    ends::Ends,
    fetch::{Fetch, Fetched, Goal, MAX_FETCH_BYTES, Piece},
    sources::Sources,
};
use crate::{
    protocol::{
        delivery::{Delivered, Entry},
        diagnosis::Standstill,
        log::Stored,
        settings::Settings,
        time::{Clock, Time},
    },
    wire::{Mark, SenderId, Tier},
};

/// A node is ready after so long, whatever is left to copy. A disk takes longer, and more depends on it.
const READY_WITHOUT_DISK: Duration = Duration::from_secs(30);
const READY_WITH_DISK: Duration = Duration::from_secs(600);
/// What it has queued for the archive must leave room for new messages.
const MAX_UNWRITTEN_BYTES: usize = 4 << 20;
const PIECES_PER_TURN: usize = 128;

enum Phase {
    Idle,
    /// With where each stream begins, and where it ends.
    Seeking(Fetch, FxHashMap<SenderId, (Mark, Mark)>),
    Copying(Fetch),
    /// Until the archive has passed this barrier.
    Writing(u64),
}

pub struct Copier {
    on_disk: bool,
    /// It wants nothing older, and no more bytes.
    since: Time,
    bytes: u64,
    max_unwritten: usize,
    phase: Phase,
    /// Whether another round is to follow, and a peer to ask first in it.
    pub is_due: bool,
    pub first_peer: Option<SenderId>,
    /// Whether the node has just heard of messages from before its start.
    pub has_heard_of_older: bool,
    /// The records of the last turn that fill holes of the log too.
    pub for_log: Vec<Stored>,
    /// How many rounds have begun, and how many have ended.
    pub begun: u64,
    pub ended: u64,
    /// The node is ready once this round has ended, or else at this time.
    awaited_round: u64,
    ready_by: Time,
    /// None begins later.
    until: Time,
    /// When the cluster was founded, as far as this node knew at the last look.
    founded: Option<Time>,
    /// When the members were asked for the ends that the latest round goes up to.
    asked: Time,
}

impl Copier {
    pub fn new(settings: &Settings, now: Time) -> Self {
        let on_disk = settings.retain_disk > 0;
        Self {
            on_disk,
            since: if on_disk { Time::LONG_AGO } else { now - settings.retain.max(settings.replay) },
            bytes: settings.archive_bytes(),
            max_unwritten: MAX_UNWRITTEN_BYTES.min(settings.retain_bytes / 4),
            phase: Phase::Idle,
            is_due: true,
            first_peer: None,
            has_heard_of_older: false,
            for_log: Vec::new(),
            begun: 0,
            ended: 0,
            awaited_round: 1,
            until: if on_disk { Time::NEVER } else { now + settings.retain.max(settings.replay) },
            founded: None,
            asked: Time::LONG_AGO,
            ready_by: now + if on_disk { READY_WITH_DISK } else { READY_WITHOUT_DISK },
        }
    }

    fn fetch(&self) -> Option<&Fetch> {
        if let Phase::Seeking(fetch, _) | Phase::Copying(fetch) = &self.phase { Some(fetch) } else { None }
    }

    pub fn is_copying(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    /// Whether the node may be called ready. That is taken back only if it meets an older cluster.
    pub fn is_ready(&self, now: Time) -> bool {
        now >= self.ready_by || self.ended >= self.awaited_round
    }

    /// Whether the latest round takes in all that it wants of a member that this node has `met` then.
    pub fn covers(&self, now: Time, met: Time) -> bool {
        self.asked >= met || now >= self.until
    }

    pub fn is_stalled(&self, clock: &Clock) -> bool {
        self.fetch().is_some_and(|fetch| Standstill { place: 0, since: fetch.last_progress }.is_stall(clock))
    }

    pub fn deadline(&self, now: Time) -> Time {
        self.fetch().map_or(Time::NEVER, |fetch| fetch.deadline(now))
    }

    /// A round begins only if the ends `are_known`, which is costly to tell. Returns whether there is more to do at once.
    pub fn advance(&mut self, sources: &mut Sources<'_>, ends: &Ends, are_known: &impl Fn() -> bool) -> bool {
        let has_joined = std::mem::replace(&mut self.founded, sources.peers.founded) != self.founded
            && self.founded < Some(sources.env.clock.started);
        if (std::mem::take(&mut self.has_heard_of_older) && !sources.peers.is_certain) || has_joined {
            // The cluster is older than this node, which may have thought itself the first.
            (self.is_due, self.awaited_round) = (true, self.begun + 1);
        }
        let has_more = (0..PIECES_PER_TURN).all(|_| self.step(sources, ends, are_known));
        let is_in_trouble = !disk(sources).is_writable || !disk(sources).is_readable;

        if is_in_trouble || self.is_stalled(&sources.env.clock) {
            self.ready_by = Time::LONG_AGO;
        }
        has_more
    }

    /// Returns whether another could follow at once.
    fn step(&mut self, sources: &mut Sources<'_>, ends: &Ends, are_known: &impl Fn() -> bool) -> bool {
        let (evicted, unwritten) = (disk(sources).extent.evicted, disk(sources).unwritten_bytes());
        match &mut self.phase {
            Phase::Idle => {
                self.is_due &= self.begun < self.awaited_round || sources.env.clock.now < self.until;
                if !self.is_due || !are_known() || !disk(sources).is_writable {
                    return false;
                }
                let mut fetch = Fetch::new(Goal::CopyStart(self.since.max(evicted), self.bytes), sources);
                let mut ranges = FxHashMap::default();
                for (sender, end) in ends.with_claims() {
                    fetch.add(sender, Mark::default(), end);
                    ranges.entry(sender).or_insert((Mark::default(), end));
                }
                (fetch.first_peer, self.asked) = (self.first_peer.take(), ends.last_round());
                debug!(streams = ranges.len(), "history: a copy begins");
                (self.phase, self.is_due, self.begun) =
                    (Phase::Seeking(fetch, ranges), false, self.begun + 1);
            }
            Phase::Seeking(fetch, ranges) => match fetch.poll(sources, MAX_FETCH_BYTES) {
                Fetched::Piece(Piece::Passed(sender, start)) => {
                    _ = ranges.entry(sender).and_modify(|range| range.0 = start)
                }
                Fetched::Piece(_) | Fetched::Yield => {}
                Fetched::Wait => return false,
                Fetched::Done => {
                    let mut copy = Fetch::new(Goal::Copy { on_disk: self.on_disk }, sources);
                    ranges.iter().for_each(|(&sender, &(start, end))| copy.add(sender, start, end));
                    copy.first_peer = fetch.first_peer;
                    self.phase = Phase::Copying(copy);
                }
            },
            Phase::Copying(_) if unwritten >= self.max_unwritten && disk(sources).is_busy() => return false,
            Phase::Copying(fetch) => match fetch.poll(sources, MAX_FETCH_BYTES / 2) {
                Fetched::Piece(Piece::Record(found, tier)) => {
                    sources.env.monitor.counters.backfilled += found.record.header.kind.messages();
                    self.for_log.extend(for_log(sources, &found, tier));
                    disk(sources).append(Lane::Copy, Entry::Record(found));
                }
                Fetched::Piece(_) | Fetched::Yield => {}
                Fetched::Wait => return false,
                Fetched::Done => self.phase = Phase::Writing(disk(sources).barrier()),
            },
            Phase::Writing(barrier) if !disk(sources).has_passed(*barrier) => return false,
            Phase::Writing(_) => {
                debug!("history: the copy ends");
                (self.phase, self.ended) = (Phase::Idle, self.ended + 1);
            }
        }
        true
    }
}

/// A copied record, if it fills a hole of the log. Its date may show that it is older than this node.
fn for_log(sources: &Sources<'_>, found: &Delivered, tier: Tier) -> Option<Stored> {
    let (log, index) = (&sources.hold_back.log, found.record.index());
    let stream = log.get(found.record.header.sender)?;
    (stream.is_started() && index <= stream.head.index && !stream.has_seen(index)).then_some(())?;
    let stored = log.date_anew(sources.env.clock.now, found.record.clone());
    // No date in a retention rests on a wall clock. It has come in milliseconds, rounded down.
    let date = if tier == Tier::Retention { stored.date.min(found.date.plus_millis(1)) } else { stored.date };
    Some(Stored { date, repaired: true, ..stored })
}

fn disk<'a>(sources: &'a mut Sources<'_>) -> &'a mut Disk {
    sources.disk.as_mut().expect("only a node with an archive copies")
}
