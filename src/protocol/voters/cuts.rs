//! Turns the ledger's decided cuts into records of the stream of cuts.

use std::time::Duration;

use super::{MAX_PROPOSALS, Voter, ledger::Cut, note::Role, state::State};
use crate::{
    protocol::{
        context::Context,
        log::{Checkpoint, Log, Stored, Stream},
        time::Time,
    },
    wire::{Age, Control, Header, Kind, Mark, Nack, Record, SenderId, Stretch},
};

/// By then a voter has heard from its peers whether they know of any cuts.
const DIGEST_TIME: Duration = Duration::from_secs(1);

impl Voter {
    /// The cuts that were decided since the last call, and that the stream lacks.
    pub(super) fn decided_cuts(&mut self, cx: &mut Context, log: &mut Log) -> Vec<Stored> {
        let leads = self.leads();
        let state = self.state.lock();
        let last = state.ledger.last();
        if last == self.published
            || !self.is_binding(&state)
            || (leads && !self.start_stream(cx, log, &state))
        {
            return Vec::new();
        }
        // A follower that is catching up cannot tell how old the cuts are, and leaves them to gossip.
        let previous = std::mem::replace(&mut self.published, last);
        let is_fresh =
            last - previous.min(last) <= MAX_PROPOSALS as u64 && cx.now.since(cx.woke) >= DIGEST_TIME;
        let Some(cuts) = log.get(SenderId::CUTS).filter(|_| leads || is_fresh) else { return Vec::new() };
        let missing = state.ledger.recent().filter(|cut| cut.number > previous && !cuts.has_seen(cut.number));
        let mut missing = missing.peekable();
        let room = log.room_through(cx, cuts);
        let fitting = std::iter::from_fn(|| missing.next_if(|cut| cut.number <= room)).take(MAX_PROPOSALS);
        let made = fitting.map(|cut| self.dated(cx, log, cut)).collect();
        // What there is no room for yet, a follower fetches later, and the leader publishes later.
        if let Some(left) = missing.next().filter(|_| leads) {
            self.published = left.number - 1;
        }
        made
    }

    /// The cuts at the beginning of a request that this voter has only in its ledger. After a
    /// restart they may be nowhere else.
    pub fn rebuild_cuts(&self, cx: &Context, log: &Log, request: &Nack) -> Vec<Stored> {
        let (SenderId::CUTS, Some(&(first, count))) = (request.sender, request.ranges.first()) else {
            return Vec::new();
        };
        let (state, stream) = (self.state.lock(), log.get(SenderId::CUTS));
        let from_first = state.ledger.recent().skip_while(|cut| cut.number != first);
        let lacking = |cut: &&Cut| {
            cut.number - first < count && stream.is_none_or(|stream| stream.get(cut.number).is_none())
        };
        from_first
            .filter(|_| self.is_binding(&state))
            .take_while(lacking)
            .map(|cut| self.dated(cx, log, cut))
            .collect()
    }

    fn dated(&self, cx: &Context, log: &Log, cut: &Cut) -> Stored {
        let made = if cut.number <= self.inherited { cx.started - Duration::from_millis(1) } else { cx.now };
        let date = log.get(SenderId::CUTS).map_or(made, |cuts| cuts.latest_date(cut.number).min(made));
        Stored::new(cut_record(cx, log, cut), date, cx.now)
    }

    /// An applicant's ledger may be another cluster's, and a single voter's word counts once it is on disk.
    fn is_binding(&self, state: &State) -> bool {
        self.claimants.role != Role::Applicant && (state.voters.len() > 1 || state.version <= self.stored)
    }

    /// If no peer can say where the cuts begin, the leader lets them begin with the oldest that is
    /// still whole. Returns false while the peers may yet say.
    fn start_stream(&self, cx: &mut Context, log: &mut Log, state: &State) -> bool {
        if log.get(SenderId::CUTS).is_some_and(Stream::is_started) {
            return true;
        }
        let index = state.ledger.recent().next().map_or(0, |oldest| oldest.number.saturating_sub(1));
        let is_current = state.ledger.ordered().keys().any(|&sender| cx.roster.is_live(sender));
        let has_asked = cx.met_cluster.is_some_and(|met| cx.now.since(met) >= DIGEST_TIME);
        if !(has_asked || (index == 0 && (is_current || self.inherited == 0))) {
            return false;
        }
        let date = if index > 0 && is_current { cx.skippable_before() } else { Time::LONG_AGO };
        log.open(cx, SenderId::CUTS);
        log.start(cx, SenderId::CUTS, Checkpoint::at(Mark { index, messages: 0 }, date));
        true
    }
}

fn cut_record(cx: &Context, log: &Log, cut: &Cut) -> Record {
    let header = Header {
        sender: SenderId::CUTS,
        after: Mark { index: cut.number.saturating_sub(1), messages: 0 },
        time: 0,
        shuffle: cx.shuffle(),
        published_micros: cx.wall_micros,
        kind: Kind::Control,
    };
    let is_known = |sender| log.get(sender).is_some() || log.tombstones().get(sender).is_some();
    let dated = |&stretch: &Stretch| {
        if is_known(stretch.sender) { stretch } else { Stretch { age: Age::UNKNOWN, ..stretch } }
    };
    Record::new(header, &[], &Control::Cut(cut.stretches.iter().map(dated).collect()).to_bytes())
}
