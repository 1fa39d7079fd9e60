//! Turns the ledger's decided cuts into records of the stream of cuts.

use std::time::Duration;

use super::{
    ledger::Cut,
    note::Role,
    state::State,
    voter::{MAX_PROPOSALS, Voter},
};
use crate::{
    protocol::{
        delivery::{HoldBack, LedgerFacts},
        log::{Log, Stored, Stream},
        peers::{Roster, shuffle_at},
        table::SUMMARY_INTERVAL,
        time::Clock,
    },
    wire::{Age, Control, Header, Kind, Mark, Nack, Record, SenderId, Spares, Stretch},
};

impl Voter {
    /// If this voter leads and has cuts to publish, but the stream of cuts has not started: what its ledger says.
    pub fn ledger_facts(&self, roster: &Roster, log: &Log) -> Option<LedgerFacts> {
        if !self.leads() || log.get(SenderId::CUTS).is_some_and(Stream::is_started) {
            return None;
        }
        let state = self.state.lock();
        self.has_unpublished(&state).then(|| LedgerFacts {
            before_oldest: state.ledger.recent().next().map_or(0, |oldest| oldest.number.saturating_sub(1)),
            is_current: state.ledger.ordered().keys().any(|&sender| roster.is_live(sender)),
            is_inherited: self.inherited > 0,
        })
    }

    fn has_unpublished(&self, state: &State) -> bool {
        state.ledger.last() != self.published && self.is_binding(state)
    }

    /// The cuts that were decided since the last call, and that the stream lacks.
    pub fn decided_cuts(&mut self, clock: &Clock, hold_back: &HoldBack) -> Vec<Stored> {
        let (leads, log, state) = (self.leads(), &hold_back.log, self.state.lock());
        let last = state.ledger.last();
        if !self.has_unpublished(&state)
            || (leads && !log.get(SenderId::CUTS).is_some_and(Stream::is_started))
        {
            return Vec::new();
        }
        // A follower that is catching up cannot tell how old the cuts are, and leaves them to gossip.
        let previous = std::mem::replace(&mut self.published, last);
        let is_fresh = last - previous.min(last) <= MAX_PROPOSALS as u64
            && clock.now.since(clock.woke) >= SUMMARY_INTERVAL;
        let Some(cuts) = log.get(SenderId::CUTS).filter(|_| leads || is_fresh) else { return Vec::new() };
        let missing = state.ledger.recent().filter(|cut| cut.number > previous && !cuts.has_seen(cut.number));
        let mut missing = missing.peekable();
        let room = hold_back.room_through(SenderId::CUTS);
        let fitting = std::iter::from_fn(|| missing.next_if(|cut| cut.number <= room)).take(MAX_PROPOSALS);
        let made = fitting.map(|cut| self.dated(clock, log, cut)).collect();
        // What there is no room for yet, a follower fetches later, and the leader publishes later.
        if let Some(left) = missing.next().filter(|_| leads) {
            self.published = left.number - 1;
        }
        made
    }

    /// The cuts at the beginning of a request that this voter has only in its ledger. After a
    /// restart they may be nowhere else.
    pub fn rebuild_cuts(&self, clock: &Clock, log: &Log, request: &Nack) -> Vec<Stored> {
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
            .map(|cut| self.dated(clock, log, cut))
            .collect()
    }

    fn dated(&self, clock: &Clock, log: &Log, cut: &Cut) -> Stored {
        let made =
            if cut.number <= self.inherited { clock.started - Duration::from_millis(1) } else { clock.now };
        let date = log.get(SenderId::CUTS).map_or(made, |cuts| cuts.latest_date(cut.number).min(made));
        Stored::new(cut_record(clock, self.ring_period, log, cut), date, clock.now)
    }

    /// An applicant's ledger may be another cluster's, and a single voter's word counts once it is on disk.
    fn is_binding(&self, state: &State) -> bool {
        self.claimants.role != Role::Applicant && (state.voters.len() > 1 || state.version <= self.stored)
    }
}

fn cut_record(clock: &Clock, ring_period: Duration, log: &Log, cut: &Cut) -> Record {
    let header = Header {
        sender: SenderId::CUTS,
        after: Mark { index: cut.number.saturating_sub(1), messages: 0 },
        time: 0,
        shuffle: shuffle_at(clock.wall_micros, ring_period),
        published_micros: clock.wall_micros,
        kind: Kind::Control,
    };
    let is_known = |sender| log.get(sender).is_some() || log.tombstones().get(sender).is_some();
    let dated = |&stretch: &Stretch| {
        if is_known(stretch.sender) { stretch } else { Stretch { age: Age::UNKNOWN, ..stretch } }
    };
    Record::new(
        header,
        &[],
        &Control::Cut(cut.stretches.iter().map(dated).collect()).to_bytes(),
        &mut Spares::default(),
    )
}
