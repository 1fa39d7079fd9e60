//! Where this node's share of each stream starts. No other file decides that.
//!
//! A node is owed what was published after it started. Nodes share no clock, so every record carries its age,
//! and a node dates it by its own clock. A stream delivers nothing in order until it has started. Whichever of
//! these the node learns first decides:
//!
//! | What the node learns | The stream starts |
//! |---|---|
//! | The stream was open here before | where it ended then |
//! | The sender started after this node, or its first record is owed | at its beginning |
//! | A [`Hint`] names a record that is too old to be owed | after that record |
//! | A peer knows where the stream stood when this node started | there |
//! | The peers were asked, and none is sure | at their best guess |
//! | The search is hopeless | at its beginning; without repair, at the first record that came |
//! | For the leader and the stream of cuts: no peer has said | where its ledger begins |
//!
//! It never starts after a record that has been handed over out of turn. A start that is too early costs only
//! the fetching: [`Starts::should_hand_over`] still keeps the old records back.

use std::time::Duration;

use rustc_hash::FxHashMap;
use tracing::debug;

use super::{hold_back::HoldBack, tail::Hole};
use crate::{
    protocol::{
        log::{Checkpoint, Log, Stored, Stream},
        monitor::{Monitor, Subject},
        peers::{Peers, Roster},
        repair::{StartQuestion, StartSearch},
        settings::Settings,
        table::SUMMARY_INTERVAL,
        time::Time,
    },
    wire::{Head, Header, Mark, SenderId},
};

/// A node takes what was published this long before its start as well, because ages are not exact.
pub const START_MARGIN: Duration = Duration::from_millis(500);
/// How far two datings of one event may differ.
pub(super) const DATING_ERROR: Duration = Duration::from_millis(200);
/// The most open streams. Senders outside the roster get a smaller share, so that they cannot crowd members out.
pub const MAX_STREAMS: usize = 32_768;
const MAX_STREAMS_FOR_UNKNOWN: usize = 8_192;

/// Word that a stream has come at least this far.
#[derive(Clone, Copy, Debug)]
pub struct Hint {
    pub sender: SenderId,
    pub reached: Checkpoint,
    /// Who said so, and so is likely to have the records.
    pub informant: SenderId,
}

impl Hint {
    /// The hint in a head whose age counts from `told`.
    pub fn of(head: Head, told: Time, informant: SenderId) -> Self {
        Self { sender: head.sender, reached: Checkpoint::at(head.mark, told - head.age.span()), informant }
    }
}

/// What the leader's ledger says about where the stream of cuts could start.
pub struct LedgerFacts {
    /// The index before the oldest cut that the leader can still supply.
    pub before_oldest: u64,
    /// Whether the cuts name a sender that is still live, so that they cannot all be from before a restart.
    pub is_current: bool,
    /// Whether the leader found cuts on its disk.
    pub is_inherited: bool,
}

pub struct Starts {
    /// What was published before this is not handed over.
    wanted_since: Time,
    has_repair: bool,
    /// For each sender, the first record that was young enough to hand over. It outlives the stream, or a
    /// sender that is back from the dead could lose records without a gap.
    first_handed_over: FxHashMap<SenderId, u64>,
    /// For streams that have not started, the mark before the earliest record that was handed over out of turn.
    earliest_taken: FxHashMap<SenderId, Mark>,
}

impl Starts {
    pub fn new(settings: &Settings, started: Time) -> Self {
        Self {
            wanted_since: started - START_MARGIN,
            has_repair: settings.repair,
            first_handed_over: FxHashMap::default(),
            earliest_taken: FxHashMap::default(),
        }
    }

    /// What was published before this need not even be fetched. It is earlier than `wanted_since`. Otherwise a
    /// message could be skipped by one dating, while its cause is owed by another and comes after its effects.
    pub fn skippable_before(&self) -> Time {
        self.wanted_since - DATING_ERROR
    }

    /// What repair is to ask about a stream that has not started.
    pub fn question(&self) -> StartQuestion {
        StartQuestion { date: self.skippable_before(), tolerance: START_MARGIN }
    }

    /// Whether a record up to `index` has been handed over. From then on, nothing is passed over in silence.
    pub fn has_handed_over(&self, sender: SenderId, index: u64) -> bool {
        self.first_handed_over.get(&sender).is_some_and(|&first| first <= index)
    }

    /// Whether a record is to be handed over: it is from this node's time, or follows one that was.
    /// The first such record of each stream is remembered.
    pub fn should_hand_over(&mut self, stored: &Stored) -> bool {
        let (sender, index) = (stored.record.header.sender, stored.record.index());
        if self.has_handed_over(sender, index) {
            return true;
        }
        let is_recent = stored.date >= self.wanted_since;
        if is_recent {
            self.first_handed_over.insert(sender, index);
        }
        is_recent
    }

    /// Notes a record that was taken out of turn. Its stream must not start after it, or the records between
    /// it and the start would be lost without a gap.
    pub fn note_early(&mut self, log: &Log, stored: &Stored) {
        let Header { sender, after, .. } = stored.record.header;
        if log.get(sender).is_some_and(|stream| !stream.is_started()) {
            self.earliest_taken.entry(sender).and_modify(|mark| *mark = after.min(*mark)).or_insert(after);
        }
    }

    /// Makes a record's stream ready for it. Returns false if the record is not wanted.
    pub fn note_record(
        &mut self,
        now: Time,
        monitor: &mut Monitor,
        peers: &Peers,
        hold_back: &mut HoldBack,
        stored: &Stored,
        from: SenderId,
    ) -> bool {
        let sender = stored.record.header.sender;
        if !hold_back.log.is_news(sender, stored.checkpoint())
            || !self.open(now, monitor, &peers.roster, hold_back, sender)
        {
            return false;
        }
        hold_back.log.raise_head(
            now,
            sender,
            stored.checkpoint(),
            Some(from).filter(|&from| from != peers.me),
        );
        if stored.record.index() == 1 && stored.date >= self.wanted_since {
            self.start(now, hold_back, sender, Checkpoint::BEGINNING);
        }
        true
    }

    /// Takes in a hint. Returns true if it shows that the stream was started too early: nothing up to the
    /// hint is owed, and some of that is still missing.
    pub fn note_head(
        &mut self,
        now: Time,
        monitor: &mut Monitor,
        peers: &Peers,
        hold_back: &mut HoldBack,
        hint: Hint,
    ) -> bool {
        let Hint { sender, reached, informant } = hint;
        if sender == peers.me
            || !hold_back.log.is_news(sender, reached)
            || !self.open(now, monitor, &peers.roster, hold_back, sender)
        {
            return false;
        }
        hold_back.log.raise_head(now, sender, reached, Some(informant));
        if reached.date >= self.skippable_before() {
            return false;
        }
        self.start(now, hold_back, sender, reached);
        let is_missing =
            hold_back.log.get(sender).is_some_and(|stream| stream.held().index < reached.mark.index);
        is_missing && !self.has_handed_over(sender, reached.mark.index)
    }

    /// Takes in where a stream ended, if all of it is from before this node's time. Such a stream is never
    /// opened: a newcomer to an old cluster hears of more of them than there is room for. Returns whether it was so.
    pub fn note_tombstone(
        &self,
        me: SenderId,
        hold_back: &mut HoldBack,
        Hint { sender, reached, .. }: Hint,
    ) -> bool {
        let log = &mut hold_back.log;
        let is_unknown = log.get(sender).is_none() && sender != me && sender > SenderId::CUTS;
        let is_old = is_unknown && reached.date < self.skippable_before() && log.is_news(sender, reached);
        if is_old {
            log.set_tombstone(sender, reached);
            hold_back.tail.note_hole(log, Hole::open(sender, reached));
        }
        is_old
    }

    /// Where to start a stream although no peer is sure, or `None` while the search should go on.
    pub fn guess(
        &self,
        now: Time,
        peers: &Peers,
        stream: &Stream,
        search: &StartSearch,
        is_hopeless: bool,
    ) -> Option<Checkpoint> {
        let best = search.lower_bound.filter(|_| search.candidates.have_enough_denied(peers));
        // A gap that is too wide is better than a silent loss. But without repair, what the push has not
        // brought is never owed.
        let last_resort =
            if self.has_repair { Checkpoint::BEGINNING } else { Checkpoint::at(stream.hole_end(), now) };
        best.or(is_hopeless.then_some(last_resort))
    }

    /// The leader starts the stream of cuts by its ledger, since after a restart of all voters no peer can say
    /// where it starts. Unless its ledger has every cut that can be owed, it first gives the peers time to tell
    /// of the stream, and if they do, it waits while repair `awaits_answers` from them.
    pub fn start_cuts(
        &mut self,
        now: Time,
        monitor: &mut Monitor,
        peers: &Peers,
        hold_back: &mut HoldBack,
        ledger: LedgerFacts,
        awaits_answers: bool,
    ) {
        let LedgerFacts { before_oldest: index, is_current, is_inherited } = ledger;
        let has_asked =
            !awaits_answers && peers.met_cluster.is_some_and(|met| now.since(met) >= SUMMARY_INTERVAL);
        if has_asked || (index == 0 && (is_current || !is_inherited)) {
            // Others take this date for an answer. Of a running cluster, the forgotten cuts may be recent.
            let date = if index > 0 && is_current { self.skippable_before() } else { Time::LONG_AGO };
            self.open(now, monitor, &peers.roster, hold_back, SenderId::CUTS);
            self.start(now, hold_back, SenderId::CUTS, Checkpoint::at(Mark { index, messages: 0 }, date));
        }
    }

    /// Has a stream start after `at`. Only the first call counts.
    pub fn start(&mut self, now: Time, hold_back: &mut HoldBack, sender: SenderId, at: Checkpoint) {
        if hold_back.log.get(sender).is_none_or(Stream::is_started) {
            return;
        }
        let mark = self.earliest_taken.remove(&sender).map_or(at.mark, |earliest| earliest.min(at.mark));
        debug!(%sender, after_message = mark.messages, "start: the stream begins");
        hold_back.log.start(sender, Checkpoint { mark, ..at });
        hold_back.log.raise_head(now, sender, at, None);
        hold_back.jump(now, sender, mark);
        hold_back.tail.note_hole(&hold_back.log, Hole::open(sender, Checkpoint { mark, ..at }));
    }

    /// Makes sure that the sender has a stream, unless there are too many.
    fn open(
        &mut self,
        now: Time,
        monitor: &mut Monitor,
        roster: &Roster,
        hold_back: &mut HoldBack,
        sender: SenderId,
    ) -> bool {
        if hold_back.log.get(sender).is_some() {
            return true;
        }
        let member = roster.get(sender);
        let limit =
            if member.is_some() || sender == SenderId::CUTS { MAX_STREAMS } else { MAX_STREAMS_FOR_UNKNOWN };
        if hold_back.log.iter().len() >= limit || sender == SenderId::ANYONE {
            let text = || format!("{limit} senders have open streams; ignoring more for now");
            monitor.warn(now, Subject::StreamsFull, text);
            return false;
        }
        if let Some(end) = hold_back.log.open(now, sender) {
            self.start(now, hold_back, sender, end);
        } else if member.is_some_and(|member| member.started >= self.wanted_since) {
            self.start(now, hold_back, sender, Checkpoint::BEGINNING);
        }
        true
    }

    /// Forgets the senders that the log has forgotten.
    pub fn sweep(&mut self, log: &Log) {
        if self.first_handed_over.len() > log.iter().len() + log.tombstones().count() {
            self.first_handed_over
                .retain(|&sender, _| log.get(sender).is_some() || log.tombstones().get(sender).is_some());
        }
    }
}
