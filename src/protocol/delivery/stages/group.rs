//! Under Lamport order: which run of which node sits in each rank of the group.
//!
//! A restarted member has a new sender id and a clock at 0. Members publish a *roll* whenever their
//! view changes. The newcomer sends no message until every roll lists it, so its clock is past all
//! that was delivered without it; and the old run is closed once every roll has said what its
//! sender holds of it, so all agree on its last message.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    protocol::{
        context::{Context, split_to_fit},
        log::{Log, Stream},
        output::Event,
        time::Time,
        warnings::Subject,
    },
    wire::{self, Age, Control, Head, Listing, Mark, SenderId, Standing, View},
};

/// A run that the roster has not heard of for this long is not running.
const UNKNOWN_TIME: Duration = Duration::from_secs(10);
/// A closed seat is kept while others may still ask about it.
const LINGER: Duration = Duration::from_secs(10);
const MAX_SEATS: usize = 4096;
const MAX_ROLL_PAUSE: Duration = Duration::from_secs(2);
/// What a roll needs besides its seats.
const ROLL_OVERHEAD: usize = 12;

pub struct Occupant {
    pub rank: u16,
    pub standing: Standing,
    /// How far it was heard, which outlasts its stream if it is silent for long.
    pub heard: u64,
    since: Time,
    /// When a roll last listed it as not closed.
    last_open: Time,
    /// Whether a roll of its has come: ever, and since any of its records were lost.
    greeted: bool,
    rolled: bool,
    /// Whether a roll of its has listed this node.
    knows_me: bool,
    /// Who has said that it is replaced.
    mourners: BTreeSet<SenderId>,
}

pub struct Group {
    /// Sorted.
    names: Vec<String>,
    crc: u32,
    pub seats: BTreeMap<SenderId, Occupant>,
    roll_due: bool,
    /// Each roll can make all the others answer, so the pause doubles while they keep falling due.
    next_roll: Time,
    roll_pause: Duration,
    /// Whether the next roll asks for the others'.
    asks: bool,
    admitted: bool,
}

impl Group {
    pub fn new(cx: &Context) -> Self {
        let mut names = cx.settings.group.clone();
        names.sort();
        let crc = crc32fast::hash(&wire::encode(&names));
        let rank = names.binary_search(&cx.settings.name).expect("the settings were checked") as u16;
        let me = Occupant { rolled: true, knows_me: true, ..Occupant::new(rank, cx.now) };
        Self {
            admitted: names.len() == 1,
            names,
            crc,
            seats: BTreeMap::from([(cx.id, me)]),
            roll_due: true,
            next_roll: cx.now,
            roll_pause: Duration::ZERO,
            asks: false,
        }
    }

    pub fn name(&self, rank: u16) -> &str {
        &self.names[usize::from(rank)]
    }

    /// Whether this node may send messages.
    pub fn is_admitted(&self) -> bool {
        self.admitted
    }

    pub fn deadline(&self) -> Time {
        if self.roll_due { self.next_roll } else { Time::NEVER }
    }

    fn active(&self) -> impl Iterator<Item = (&SenderId, &Occupant)> {
        self.seats.iter().filter(|(_, seat)| seat.standing == Standing::Active)
    }

    /// The ranks from which no active run has been heard.
    pub fn vacancies(&self) -> impl Iterator<Item = u16> {
        let filled: BTreeSet<_> =
            self.active().filter(|(_, seat)| seat.rolled).map(|(_, seat)| seat.rank).collect();
        (0..self.names.len() as u16).filter(move |rank| !filled.contains(rank))
    }

    /// Notes that a stream has changed. A run with something to deliver or to fetch gets a seat even if
    /// no roll lists it, as when all who knew it have restarted: the others must wait for it too.
    pub fn notice(&mut self, cx: &Context, sender: SenderId, stream: &Stream) {
        if let Some(seat) = self.seats.get_mut(&sender) {
            seat.heard = seat.heard.max(stream.heard());
        } else if (stream.next().is_some() || !stream.is_complete())
            && self.seats.len() < MAX_SEATS
            && let Some(Ok(rank)) = cx.roster.get(sender).map(|peer| self.names.binary_search(&peer.name))
        {
            self.seats
                .insert(sender, Occupant { heard: stream.heard(), ..Occupant::new(rank as u16, cx.now) });
            self.roll_due = true;
        }
    }

    /// Records of `sender` are gone, and a roll may have been among them.
    pub fn note_lost_records(&mut self, sender: SenderId) {
        self.seats.entry(sender).and_modify(|seat| seat.rolled = false);
        (self.roll_due, self.asks) = (true, true);
    }

    pub fn handle_roll(&mut self, cx: &mut Context, log: &mut Log, from: SenderId, roll: &View, date: Time) {
        let View { group, asks, runs: ref seats } = *roll;
        if group != self.crc {
            let name = cx.name_of(from);
            return cx.warn(Subject::OtherList, || {
                format!("{name} has another --group; give every node the same list")
            });
        }
        for seat in seats.iter().filter(|seat| usize::from(seat.rank) < self.names.len()) {
            if self.seats.len() >= MAX_SEATS && !self.seats.contains_key(&seat.head.sender) {
                continue;
            }
            log.note_head(cx, seat.head.sender, seat.head.mark, date - seat.head.age.span(), from);
            let occupant = self.seats.entry(seat.head.sender).or_insert_with(|| {
                self.roll_due |= seat.standing != Standing::Closed;
                Occupant::new(seat.rank, cx.now)
            });
            self.roll_due |= seat.standing == Standing::Replaced && occupant.standing != Standing::Replaced;
            occupant.standing = occupant.standing.max(seat.standing);
            if seat.standing != Standing::Closed {
                occupant.last_open = cx.now;
            }
            if seat.standing != Standing::Active {
                occupant.mourners.insert(from);
            }
        }
        let lists_me = seats.iter().any(|seat| seat.head.sender == cx.id);
        if let Some(occupant) = self.seats.get_mut(&from) {
            self.roll_due |= asks || !occupant.greeted;
            (occupant.greeted, occupant.rolled) = (true, true);
            occupant.knows_me |= lists_me;
        }
        self.review(cx, log);
    }

    /// Draws the conclusions from the rolls and the roster.
    pub fn review(&mut self, cx: &mut Context, log: &mut Log) {
        let replaced: Vec<_> = self
            .active()
            .filter(|&(&id, seat)| self.has_successor(cx, id, seat))
            .map(|(&id, _)| id)
            .collect();
        for id in replaced {
            self.seats.entry(id).and_modify(|seat| seat.standing = Standing::Replaced);
            self.roll_due = true;
        }
        if self.seats.get(&cx.id).is_some_and(|me| me.standing != Standing::Active) {
            let name = &cx.settings.name;
            cx.emit(Event::Fatal(format!(
                "another node has taken the place of {name:?} in the group; give each its own --name"
            )));
        }
        if self.vacancies().next().is_some() {
            return;
        }
        let others: Vec<_> = self.active().map(|(&id, _)| id).filter(|&id| id != cx.id).collect();
        self.admitted = self.admitted || self.active().all(|(_, seat)| seat.knows_me);
        for (&id, seat) in self.seats.iter_mut().filter(|(_, seat)| seat.standing != Standing::Active) {
            if others.iter().all(|other| seat.mourners.contains(other)) && !self.roll_due {
                seat.standing = Standing::Closed;
            }
            if let Some(stream) = log.get_mut(id) {
                stream.heirs = (seat.standing == Standing::Closed).then_some(self.names.len() - 1);
            }
        }
    }

    fn has_successor(&self, cx: &Context, id: SenderId, seat: &Occupant) -> bool {
        let known = cx.roster.get(id);
        let is_gone = known.map_or(cx.watched(seat.since) >= UNKNOWN_TIME, |peer| !peer.state.is_live());
        let is_successor = |other: &SenderId| {
            cx.roster
                .get(*other)
                .is_some_and(|new| new.state.is_live() && known.is_none_or(|old| old.started < new.started))
        };
        is_gone && self.active().any(|(other, rival)| rival.rank == seat.rank && is_successor(other))
    }

    /// This node's roll, if its view has changed since the last.
    pub fn take_roll(&mut self, cx: &mut Context, log: &mut Log) -> Vec<Control> {
        if cx.now < self.deadline() {
            return Vec::new();
        }
        let doubled =
            if cx.now < self.next_roll + self.roll_pause { self.roll_pause * 2 } else { Duration::ZERO };
        self.roll_pause = doubled.max(cx.push_time()).min(MAX_ROLL_PAUSE);
        (self.roll_due, self.next_roll) = (false, cx.now + self.roll_pause);
        let seat = |(&sender, occupant): (&SenderId, &Occupant)| {
            let head =
                log.head(cx, sender).unwrap_or(Head { sender, mark: Mark::default(), age: Age::default() });
            Listing { head, rank: occupant.rank, standing: occupant.standing }
        };
        let (own, others): (Vec<_>, Vec<_>) =
            self.seats.iter().map(seat).partition(|seat| seat.head.sender == cx.id);
        let mut parts = split_to_fit(others, cx.body_room() - ROLL_OVERHEAD - wire::encoded_len(&own));
        parts.resize_with(parts.len().max(1), Vec::new);
        self.review(cx, log);
        let asks = std::mem::take(&mut self.asks);
        parts
            .into_iter()
            .map(|part| Control::View(View { group: self.crc, asks, runs: [&own[..], &part].concat() }))
            .collect()
    }

    pub fn sweep(&mut self, cx: &mut Context, log: &mut Log) {
        self.seats.retain(|&id, seat| {
            seat.standing != Standing::Closed
                || log.get(id).is_some()
                || cx.now.since(seat.last_open) < LINGER
        });
        // With the whole group up, only a roll that never came can keep a replaced run open.
        let is_stuck = |seat: &Occupant| {
            seat.standing == Standing::Replaced && cx.now.since(seat.last_open) > MAX_ROLL_PAUSE
        };
        if self.seats.values().any(is_stuck)
            && self.active().all(|(&id, _)| cx.roster.is_live(id))
            && self.vacancies().next().is_none()
        {
            (self.roll_due, self.asks) = (true, true);
        }
        self.review(cx, log);
    }
}

impl Occupant {
    fn new(rank: u16, now: Time) -> Self {
        Self {
            rank,
            standing: Standing::Active,
            heard: 0,
            since: now,
            last_open: Time::LONG_AGO,
            greeted: false,
            rolled: false,
            knows_me: false,
            mourners: BTreeSet::new(),
        }
    }
}
