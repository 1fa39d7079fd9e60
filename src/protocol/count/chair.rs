//! The changes of the count that need a majority. One member, the chair, makes them.
//!
//! Every node works out who that is from its own roster. A chair may have crashed unnoticed, so two deputies step in if a
//! change stays due. A newcomer's seed does not wait for them, so that the newcomer counts within a few round trips: until
//! then, the crash of one of two members would leave no majority. If several act at once, each still needs a majority, and their changes merge.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{majority::Electorate, seats::Seats};
use crate::{
    protocol::{
        env::Env,
        peers::Peers,
        roll_call::{Pace, RollCall},
        settings::Settings,
        time::{Clock, Time},
    },
    wire::{Question, Seat, SeatState, SenderId},
};

const DEPUTIES: usize = 2;
/// With more newcomers than this, the seeds leave them to the chair, or all would call the roll at once.
const FEW_NEWCOMERS: usize = 4;
/// After a roll call that has changed nothing, and before each deputy's turn.
const PAUSE: Duration = Duration::from_millis(250);

/// Silence can cost a member its seat, so it gets some time.
const PACE: Pace = Pace { min_pause: Pace::PATIENT.min_pause, tries: 4, ..Pace::QUICK };

pub struct Chair {
    /// For how long an absent member is counted, and for how long its disk and its durable subscriptions are expected back.
    counted_time: Duration,
    durables_time: Duration,
    /// Since when the run in each seat has not been live here.
    absent: FxHashMap<SenderId, Time>,
    /// Whether a newcomer that waits has brought its seat here itself.
    pub is_sponsor: bool,
    /// The roll call under way, and the members that were live at its start.
    call: Option<(RollCall, Vec<SenderId>)>,
    /// `NEVER` unless a change is due, and it is for this node to make.
    next_call: Time,
    not_before: Time,
}

/// The state of a seat whose member has gone.
pub fn retired(seat: &Seat) -> SeatState {
    match seat {
        Seat { has_durables: true, .. } => SeatState::Aside,
        Seat { has_disk: true, .. } => SeatState::Shelved,
        _ => SeatState::Dropped,
    }
}

impl Chair {
    pub fn new(settings: &Settings) -> Self {
        Self {
            counted_time: settings.retain,
            durables_time: settings.disk_search,
            absent: FxHashMap::default(),
            is_sponsor: false,
            call: None,
            next_call: Time::NEVER,
            not_before: Time::LONG_AGO,
        }
    }

    pub fn deadline(&self) -> Time {
        self.call.as_ref().map_or(self.next_call, |(call, _)| call.deadline())
    }

    /// Notes who is absent, and plans a roll call if a change is due and this node has the chair. Returns whether one may
    /// become due through time alone.
    pub fn review(&mut self, clock: &Clock, peers: &Peers, electorate: &Electorate<'_>) -> bool {
        let (now, seats, is_live) = (clock.now, electorate.seats, |id| peers.roster.is_live(id));
        let since = |seat: &Seat| (seat.run, self.absent.get(&seat.run).copied().unwrap_or(now));
        self.absent = seats.taken().filter(|seat| !is_live(seat.run)).map(since).collect();

        let newcomers = seats.in_state(SeatState::Waiting).filter(|seat| is_live(seat.run)).count();
        let has_newcomers = newcomers > 0;
        self.is_sponsor &= (1..=FEW_NEWCOMERS).contains(&newcomers);
        // A node that has yet to find its cluster must not found a count of its own.
        let is_due = !peers.is_stranded && (has_newcomers || self.expired(clock, seats).next().is_some());
        let ranks = seats.taken().filter(|seat| is_live(seat.run));
        let ranks = ranks.map(|seat| (seat.state != SeatState::Counted, seat.state, seat.run));
        let own = ranks.clone().find(|&(.., run)| run == peers.me).filter(|_| is_due);
        let count_ahead = |own: (bool, SeatState, SenderId)| match own.1 {
            SeatState::Counted if self.is_sponsor => 0,
            _ => ranks.filter(|&other| other < own).count(),
        };
        self.next_call = match own.map(count_ahead) {
            Some(ahead @ ..=DEPUTIES) if electorate.has_majority(is_live) => {
                self.next_call.min(self.not_before.max(now + PAUSE * ahead as u32))
            }
            _ => Time::NEVER,
        };
        has_newcomers || !self.absent.is_empty()
    }

    /// Notes a member's reply to the roll call. It `agrees` if it has the same count as this node.
    pub fn handle_reply(&mut self, now: Time, from: SenderId, nonce: u32, agrees: bool) {
        if let Some((call, _)) = self.call.as_mut().filter(|(call, _)| call.nonce == nonce) {
            call.note_reply(now, from, agrees);
        }
    }

    /// Goes on with the roll call, and returns the changes once it has found a majority.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, electorate: &Electorate<'_>) -> Vec<Seat> {
        let seats = electorate.seats;
        if self.call.is_none() && env.clock.now >= self.next_call {
            self.call = Some((RollCall::new(env, PACE), peers.others().collect()));
        }
        let is_over = |(call, members): &mut (RollCall, Vec<SenderId>)| {
            env.clock.now >= call.deadline()
                && call.ask(env, peers, members.iter().copied(), Question::Presence).is_none()
        };
        let Some((call, _)) = self.call.take_if(is_over) else {
            return Vec::new();
        };
        // Another chair may have made the change meanwhile, and then no further call is planned.
        self.not_before = env.clock.now + PAUSE;
        self.next_call = self.next_call.max(self.not_before);
        let agreed = |id| id == peers.me || call.is_done(id);
        // A run that this node has yet to hear of is not known to be down.
        let is_missed =
            |run| call.is_silent(run) || peers.roster.get(run).is_some_and(|peer| !peer.state.is_live());
        // A member that has not agreed to the founding of a count may know of one that exists.
        let is_founding = seats.in_state(SeatState::Counted).next().is_none();
        let is_stale = env.clock.woke > call.began;
        if is_stale || !electorate.has_majority(agreed) || (is_founding && !peers.others().all(agreed)) {
            return Vec::new();
        }

        let admitted = seats.in_state(SeatState::Waiting).filter(|seat| agreed(seat.run));
        // Each newcomer replaces a silent member, or nodes that crash one by one would soon outnumber their successors.
        // One that was only slow asks to be admitted again.
        let mut silent = Vec::from_iter(
            seats.taken().filter(|seat| seat.state <= SeatState::Counted && is_missed(seat.run)),
        );
        silent.sort_by_key(|seat| self.absent.get(&seat.run).copied().unwrap_or(Time::NEVER));
        silent.truncate(admitted.clone().count());
        let changes = admitted
            .map(|seat| seats.moved(seat, SeatState::Counted))
            .chain(silent.into_iter().map(|seat| seats.moved(seat, SeatState::Aside)))
            .chain(self.expired(&env.clock, seats));
        let changes = Vec::from_iter(changes);
        if !changes.is_empty() {
            (self.next_call, self.not_before) = (Time::NEVER, Time::LONG_AGO);
        }
        changes
    }

    /// What becomes of the seats that have been empty for long enough.
    fn expired<'a>(&'a self, clock: &'a Clock, seats: &'a Seats) -> impl Iterator<Item = Seat> + 'a {
        // Two majorities still share a member if one more returns unadmitted. So the latest to leave may.
        let latest = seats.in_state(SeatState::Left).map(|seat| (seat.epoch, seat.run)).max();
        seats.taken().filter_map(move |seat| {
            let away = clock.watched(*self.absent.get(&seat.run)?);
            let state = match seat.state {
                _ if (seat.has_durables || seat.has_disk)
                    && away >= self.durables_time.max(self.counted_time) =>
                {
                    SeatState::Dropped
                }
                SeatState::Shelved => seat.state,
                SeatState::Left if latest != Some((seat.epoch, seat.run)) => retired(seat),
                _ if away >= self.counted_time => retired(seat),
                state => state,
            };
            (state != seat.state).then(|| seats.moved(seat, state))
        })
    }
}
