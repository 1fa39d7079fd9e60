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
        delivery::HoldBack,
        log::{Checkpoint, Log, Stored, Stream},
        peers::shuffle_at,
        time::{Clock, Time},
    },
    wire::{Control, Header, Kind, Mark, Nack, Record, SenderId, Spares, Standings},
};

impl Voter {
    /// If this voter leads, and has yet to follow the cuts: the last before those that name a sender that the log knows, and the last of
    /// all. It says so once those that others have proposed are settled.
    pub fn earlier_cuts(&self, clock: &Clock, log: &Log) -> Option<(u64, Checkpoint)> {
        if !self.leads()
            || log.get(SenderId::CUTS).is_some_and(Stream::is_started)
            || !self.consensus.may_propose()
        {
            return None;
        }
        let state = self.state.lock();
        let index = state.ledger.last();
        let is_current = |cut: &&Cut| cut.stretches.iter().any(|stretch| log.get(stretch.sender).is_some());
        let last_old =
            state.ledger.recent().find(is_current).map_or(index, |first| first.number.saturating_sub(1));
        self.is_binding(&state)
            .then(|| (last_old, Checkpoint::at(Mark { index, messages: 0 }, self.decided_by(clock, index))))
    }

    /// The ledger as a checkpoint, if it has come as far as that cut.
    pub fn standings(&self, cut: u64) -> Option<Standings> {
        let state = self.state.lock();
        (self.is_binding(&state) && state.ledger.last() >= cut).then(|| Standings {
            cut: state.ledger.last(),
            marks: state.ledger.ordered().into_iter().collect(),
        })
    }

    fn decided_by(&self, clock: &Clock, cut: u64) -> Time {
        if cut <= self.inherited { clock.started - Duration::from_millis(1) } else { clock.now }
    }

    /// The cuts that were decided since the last call, and that the stream lacks.
    pub fn decided_cuts(&mut self, clock: &Clock, hold_back: &HoldBack) -> Vec<Stored> {
        let (leads, log, state) = (self.leads(), &hold_back.log, self.state.lock());
        let last = state.ledger.last();
        let cuts = log.get(SenderId::CUTS).filter(|cuts| cuts.is_started());
        let Some(cuts) = cuts.filter(|_| last != self.published && self.is_binding(&state)) else {
            return Vec::new();
        };
        let previous = std::mem::replace(&mut self.published, last);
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

    /// The first cuts, from the beginning of a request on, that this voter has only in its ledger. After a
    /// restart they may be nowhere else.
    pub fn rebuild_cuts(&self, clock: &Clock, log: &Log, request: &Nack) -> Vec<Stored> {
        let (SenderId::CUTS, Some(&(first, count))) = (request.sender, request.ranges.first()) else {
            return Vec::new();
        };
        let (state, stream) = (self.state.lock(), log.get(SenderId::CUTS));
        let from_first = state.ledger.recent().skip_while(|cut| cut.number < first);
        let lacking = |cut: &&Cut| stream.is_none_or(|stream| stream.get(cut.number).is_none());
        from_first
            .filter(|_| self.is_binding(&state))
            .take_while(lacking)
            .take(count.try_into().unwrap_or(usize::MAX))
            .map(|cut| self.dated(clock, log, cut))
            .collect()
    }

    fn dated(&self, clock: &Clock, log: &Log, cut: &Cut) -> Stored {
        let made = self.decided_by(clock, cut.number);
        let date = log.get(SenderId::CUTS).map_or(made, |cuts| cuts.latest_date(cut.number).min(made));
        Stored::new(cut_record(clock, self.ring_period, cut), date, clock.now)
    }

    /// An applicant's ledger may be another cluster's, and a single voter's word counts once it is on disk.
    fn is_binding(&self, state: &State) -> bool {
        self.claimants.role != Role::Applicant && (state.voters.len() > 1 || state.version <= self.stored)
    }
}

fn cut_record(clock: &Clock, ring_period: Duration, cut: &Cut) -> Record {
    let header = Header {
        sender: SenderId::CUTS,
        after: Mark { index: cut.number.saturating_sub(1), messages: 0 },
        time: 0,
        shuffle: shuffle_at(clock.wall_micros, ring_period),
        published_micros: clock.wall_micros,
        kind: Kind::Control,
    };
    Record::new(header, &[], &Control::Cut(cut.stretches.clone()).to_bytes(), &mut Spares::default())
}
