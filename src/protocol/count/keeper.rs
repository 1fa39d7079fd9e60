//! One node's copy of the count: the changes that it makes by itself, and how it stays like the others' copies.

use std::time::Duration;

use tracing::debug;

use super::{
    chair::{Chair, retired},
    majority::Electorate,
    seats::{SeatKey, Seats, key_of},
    stored::StoredCount,
};
use crate::{
    protocol::{
        env::Env,
        names,
        outbox::Outbox,
        peers::{Peers, Roster, Rumors},
        settings::Settings,
        symptom::Symptom,
        table::Table,
        time::Time,
    },
    wire::{MemberState, Rows, Seat, SeatState, SenderId, TableId},
};

/// Work that goes through the whole table waits this long for each seat before it is done again.
const PAUSE_PER_SEAT: Duration = Duration::from_micros(100);

/// Whether every member that may have a subscriber is live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attendance {
    Full,
    /// This node has yet to meet some.
    Unsure,
    Short,
}

pub struct Count {
    cluster: String,
    voters: Vec<String>,
    is_edge: bool,
    name: String,
    key: SeatKey,
    has_durables: bool,
    has_disk: bool,
    seats: Seats,
    pub chair: Chair,
    rumors: Rumors,
    /// What the last review went by: the roster's version, the table's revision, and `Peers::is_stranded`.
    reviewed: (u64, u64, bool),
    is_review_due: bool,
    /// Whether the passing of time may call for a change.
    is_unsettled: bool,
    next_review: Time,

    stored_revision: u64,
}

/// Changes.
impl Count {
    pub fn new(settings: &Settings) -> Self {
        Self {
            cluster: settings.cluster.clone(),
            voters: settings.voters.clone(),
            is_edge: settings.edge,
            name: settings.name.clone(),
            key: key_of(&settings.name),
            has_durables: false,
            has_disk: settings.retain_disk > 0,
            seats: Seats::default(),
            chair: Chair::new(settings),
            rumors: Rumors::default(),
            reviewed: Default::default(),
            is_review_due: false,
            is_unsettled: false,
            next_review: Time::LONG_AGO,

            stored_revision: 0,
        }
    }

    /// Takes over what an earlier run has stored, unless that was in another cluster.
    pub fn restore(&mut self, StoredCount { cluster, owner, seats }: StoredCount) {
        if cluster != self.cluster {
            return;
        }
        seats.into_iter().for_each(|seat| _ = self.seats.merge(seat));
        // A container may get another name at every start. The seat goes with the directory, or the node would wait
        // for its own earlier runs.
        if let Some(seat) =
            self.seats.get(key_of(&owner)).filter(|_| self.seats.get(self.key).is_none()).cloned()
        {
            self.write(self.seats.moved(&seat, SeatState::Dropped));
            self.write(Seat { name: self.name.clone(), ..seat });
        }
    }

    /// The count, if it has changed since the last call.
    pub fn poll_store(&mut self) -> Option<StoredCount> {
        // A review bounds how often that happens.
        (std::mem::replace(&mut self.stored_revision, self.reviewed.1) != self.reviewed.1).then(|| {
            StoredCount {
                cluster: self.cluster.clone(),
                owner: self.name.clone(),
                seats: self.seats.keys().into_iter().filter_map(|key| self.seats.get(key).cloned()).collect(),
            }
        })
    }

    pub fn deadline(&self) -> Time {
        let review = if self.is_review_due { self.next_review } else { Time::NEVER };
        review.min(self.chair.deadline()).min(self.rumors.deadline())
    }

    /// Due about once a second.
    pub fn sweep(&mut self) {
        self.is_review_due |= self.is_unsettled;
    }

    pub fn set_has_durables(&mut self, has_durables: bool) {
        self.is_review_due |= std::mem::replace(&mut self.has_durables, has_durables) != has_durables;
    }

    /// Returns the dead runs that an operator has had forgotten, and that are still in the roster.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers) -> Vec<SenderId> {
        let facts = |seats: &Seats| (peers.roster.version(), seats.revision, peers.is_stranded);
        let mut forgotten = Vec::new();
        if (self.is_review_due || self.reviewed != facts(&self.seats)) && env.clock.now >= self.next_review {
            self.seat_absent_disks(&peers.roster);
            self.note_goodbyes(&peers.roster);
            self.take_own_seat(peers);
            forgotten = self.forgotten_runs(&peers.roster);
            let electorate = Electorate { voters: &self.voters, seats: &self.seats, roster: &peers.roster };
            self.is_unsettled = self.chair.review(&env.clock, peers, &electorate);
            if self.reviewed.1 != self.seats.revision {
                self.rumors.hurry();
            }
            (self.reviewed, self.is_review_due) = (facts(&self.seats), false);
            self.next_review = env.clock.now + self.pause();
        }
        // News goes ahead of a roll call, so that its answers can agree.
        let seats = &self.seats;
        self.rumors.advance(env, peers, TableId::Seats, seats);
        let electorate = Electorate { voters: &self.voters, seats, roster: &peers.roster };
        self.chair.advance(env, peers, &electorate).into_iter().for_each(|seat| self.write(seat));
        self.is_review_due |= self.reviewed != facts(&self.seats);
        forgotten
    }

    fn pause(&self) -> Duration {
        PAUSE_PER_SEAT * self.seats.taken().len() as u32
    }

    fn write(&mut self, seat: Seat) {
        debug!(name = seat.name, state = ?seat.state, version = seat.version, "count: changing a seat");
        self.seats.merge(seat).into_iter().for_each(|key| self.rumors.start(key));
    }

    /// A member may be gone before its seat has come, and readers must wait for its disk all the same. So this makes the
    /// row that it began with. None that it has written itself is lower.
    fn seat_absent_disks(&mut self, roster: &Roster) {
        for peer in roster.iter().filter(|peer| !peer.state.is_live() && peer.traits().has_disk) {
            if !self.has_seat(&peer.name) {
                self.seats.merge(Seat {
                    name: peer.name.clone(),
                    version: 0,
                    state: if peer.traits().is_edge { SeatState::Aside } else { SeatState::Waiting },
                    has_durables: false,
                    has_disk: true,
                    epoch: 0,
                    run: peer.id,
                });
            }
        }
    }

    fn note_goodbyes(&mut self, roster: &Roster) {
        let after_goodbye = |seat: &Seat| {
            let peer = roster.get(seat.run).filter(|peer| peer.state == MemberState::Left)?;
            // Without a disk, its durable subscriptions have ended with it.

            let after = Seat { has_durables: seat.has_durables && peer.traits().has_disk, ..seat.clone() };
            let state = match seat.state {
                SeatState::Counted | SeatState::Left => SeatState::Left,
                _ => retired(&after),
            };
            (state != seat.state).then(|| self.seats.moved(&after, state))
        };
        let changes = Vec::from_iter(self.seats.taken().filter_map(after_goodbye));
        changes.into_iter().for_each(|seat| self.write(seat));
    }

    fn take_own_seat(&mut self, peers: &Peers) {
        let old = self.seats.get(self.key);
        // Of two live nodes with one name, one does without.
        if old.is_some_and(|old| old.run != peers.me && peers.roster.is_live(old.run)) {
            return;
        }
        let state = match old.map(|old| old.state) {
            _ if self.is_edge => SeatState::Aside,
            Some(SeatState::Counted | SeatState::Left) => SeatState::Counted,
            _ => SeatState::Waiting,
        };
        let (run, has_durables) = (peers.me, self.has_durables);
        if old.is_none_or(|old| (old.state, old.run, old.has_durables) != (state, run, has_durables)) {
            let version = old.map_or(0, |old| old.version.saturating_add(1));
            self.write(Seat {
                name: self.name.clone(),
                version,
                state,
                has_durables,
                has_disk: self.has_disk,
                epoch: 0,
                run,
            });
        }
    }

    fn forgotten_runs(&self, roster: &Roster) -> Vec<SenderId> {
        let is_forgotten =
            |name| self.seats.get(key_of(name)).is_some_and(|seat| seat.state == SeatState::Forgotten);
        let dead = roster.iter().filter(|peer| peer.state == MemberState::Dead);
        dead.filter(|peer| is_forgotten(&peer.name)).map(|peer| peer.id).collect()
    }

    pub fn has_seat(&self, name: &str) -> bool {
        self.seats.get(key_of(name)).is_some()
    }

    /// Gives up a seat on an operator's word. One is made for that if its own has never come.
    pub fn forget(&mut self, name: &str) {
        let (state, run) = (SeatState::Forgotten, SenderId::ANYONE);
        let unseen = Seat {
            name: name.into(),
            version: 0,
            state,
            has_durables: false,
            has_disk: false,
            epoch: 0,
            run,
        };
        self.write(self.seats.moved(self.seats.get(key_of(name)).unwrap_or(&unseen), state));
    }
}

/// What follows from it.
impl Count {
    pub fn electorate<'a>(&'a self, roster: &'a Roster) -> Electorate<'a> {
        Electorate { voters: &self.voters, seats: &self.seats, roster }
    }

    pub fn table(&self) -> &impl Table {
        &self.seats
    }

    /// The same on nodes that have the same count.
    pub fn summary(&self) -> [u8; 4] {
        self.seats.buckets().summary()
    }

    /// The seats of the members that may have a subscriber, and are not live.
    pub fn empty_seats(&self, roster: &Roster) -> impl Iterator<Item = &Seat> {
        let has_ended = |seat: &Seat| {
            (seat.state == SeatState::Left && !seat.has_durables) || seat.state == SeatState::Shelved
        };
        self.seats.taken().filter(move |seat| !roster.is_live(seat.run) && !has_ended(seat))
    }

    /// The seats of the members that keep a history on disk, and are not live.
    pub fn absent_disks(&self, roster: &Roster) -> impl Iterator<Item = &Seat> {
        self.seats.taken().filter(|seat| seat.has_disk && !roster.is_live(seat.run))
    }

    /// The names of both kinds.
    pub fn absent(&self, roster: &Roster) -> Vec<String> {
        let mut names = names::sorted(
            self.empty_seats(roster).chain(self.absent_disks(roster)).map(|seat| seat.name.clone()),
        );
        names.dedup();
        names
    }

    pub fn attendance(&self, peers: &Peers) -> Attendance {
        let judge = |seat: &Seat| match peers.roster.get(seat.run) {
            None if !seat.has_durables => Attendance::Unsure,
            _ => Attendance::Short,
        };
        let own = if peers.is_stranded { Attendance::Unsure } else { Attendance::Full };
        self.empty_seats(&peers.roster).map(judge).fold(own, Attendance::max)
    }

    pub fn symptom(&self, outbox: &Outbox, peers: &Peers) -> Option<Symptom> {
        let electorate = self.electorate(&peers.roster);
        let is_there = |id| peers.roster.is_live(id) && peers.is_reachable(outbox, id);
        match peers.is_stranded {
            true => Some(Symptom::Stranded),
            false => electorate.lack_of_majority(is_there).map(Symptom::Minority),
        }
    }
}

/// What the others say of it.
impl Count {
    /// Returns whether any of them was news. What a node says of its own seat is passed on as a rumor too.
    pub fn merge(&mut self, from: SenderId, rows: &Rows) -> bool {
        let before = self.seats.revision;
        for seat in rows.decode::<Seat>() {
            let is_rumor = rows.are_rumors || seat.run == from;
            self.chair.is_sponsor |= (seat.run, seat.state) == (from, SeatState::Waiting);
            self.seats.merge(seat).filter(|_| is_rumor).into_iter().for_each(|key| self.rumors.start(key));
        }
        self.seats.revision != before
    }
}
