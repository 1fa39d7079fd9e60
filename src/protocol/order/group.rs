//! Under Lamport order: which run of which node sits in each place of the group.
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
        Event, Time,
        context::{Context, split_to_fit},
        store::Store,
        warnings::Subject,
    },
    wire::{self, Control, Seat, SenderId, Standing},
};

/// A run that the roster has not heard of for this long is not running.
const UNKNOWN_TIME: Duration = Duration::from_secs(10);
const MAX_SEATS: usize = 4096;
/// What a roll needs besides its seats.
const ROLL_OVERHEAD: usize = 12;

pub struct Occupant {
    pub place: u16,
    pub standing: Standing,
    since: Time,
    /// Whether a whole roll of its has come, and whether one listed this node.
    rolled: bool,
    knows_me: bool,
    /// Who has said that it is replaced.
    mourners: BTreeSet<SenderId>,
}

pub struct Group {
    /// Sorted.
    names: Vec<String>,
    crc: u32,
    pub seats: BTreeMap<SenderId, Occupant>,
    /// Nodes outside the group whose roll has been answered.
    listeners: BTreeSet<SenderId>,
    roll_due: bool,
    admitted: bool,
}

impl Group {
    pub fn new(cx: &Context) -> Self {
        let mut names = cx.settings.group.clone();
        names.sort();
        let crc = crc32fast::hash(&wire::encode(&names));
        let mut group = Self {
            names,
            crc,
            seats: BTreeMap::new(),
            listeners: BTreeSet::new(),
            roll_due: true,
            admitted: false,
        };
        if let Ok(place) = group.names.binary_search(&cx.settings.name) {
            let occupant = Occupant { rolled: true, knows_me: true, ..Occupant::new(place as u16, cx.now) };
            group.seats.insert(cx.id, occupant);
        }
        group.admitted = group.names.len() == 1 && group.seats.len() == 1;
        group
    }

    pub fn name(&self, place: u16) -> &str {
        &self.names[usize::from(place)]
    }

    /// Whether this node may send messages.
    pub fn is_admitted(&self) -> bool {
        self.admitted
    }

    pub fn is_roll_due(&self) -> bool {
        self.roll_due
    }

    fn active(&self) -> impl Iterator<Item = (&SenderId, &Occupant)> {
        self.seats.iter().filter(|(_, seat)| seat.standing == Standing::Active)
    }

    /// The places from which no active run has been heard.
    pub fn vacancies(&self) -> impl Iterator<Item = u16> {
        let filled: BTreeSet<_> =
            self.active().filter(|(_, seat)| seat.rolled).map(|(_, seat)| seat.place).collect();
        (0..self.names.len() as u16).filter(move |place| !filled.contains(place))
    }

    pub fn handle_roll(
        &mut self,
        cx: &mut Context,
        store: &mut Store,
        from: SenderId,
        crc: u32,
        seats: &[Seat],
        last: bool,
    ) {
        if crc != self.crc {
            let name = cx.name_of(from);
            return cx.warn(Subject::OtherList, || {
                format!("{name} has another --group; give every node the same list")
            });
        }
        for seat in seats.iter().filter(|seat| usize::from(seat.place) < self.names.len()) {
            if self.seats.len() >= MAX_SEATS && !self.seats.contains_key(&seat.sender) {
                continue;
            }
            store.note_head(cx, seat.sender, seat.head, cx.now, from);
            let occupant = self.seats.entry(seat.sender).or_insert_with(|| {
                self.roll_due |= seat.standing != Standing::Closed;
                Occupant::new(seat.place, cx.now)
            });
            self.roll_due |= occupant.standing == Standing::Active && seat.standing == Standing::Replaced;
            occupant.standing = occupant.standing.max(seat.standing);
            if seat.standing != Standing::Active {
                occupant.mourners.insert(from);
            }
        }
        let lists_me = seats.iter().any(|seat| seat.sender == cx.id);
        match self.seats.get_mut(&from) {
            Some(occupant) => {
                self.roll_due |= last && !occupant.rolled;
                occupant.rolled |= last;
                occupant.knows_me |= lists_me;
            }
            None => self.roll_due |= self.listeners.len() < MAX_SEATS && self.listeners.insert(from),
        }
        self.review(cx, store);
    }

    /// Draws the conclusions from the rolls and the roster.
    pub fn review(&mut self, cx: &mut Context, store: &mut Store) {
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
        self.admitted |= self.seats.contains_key(&cx.id) && self.active().all(|(_, seat)| seat.knows_me);
        for (&id, seat) in self.seats.iter_mut().filter(|(_, seat)| seat.standing != Standing::Active) {
            if others.iter().all(|other| seat.mourners.contains(other)) && !self.roll_due {
                seat.standing = Standing::Closed;
            }
            if let Some(stream) = store.get_mut(id) {
                stream.orphaned = seat.standing == Standing::Closed;
            }
        }
    }

    fn has_successor(&self, cx: &Context, id: SenderId, seat: &Occupant) -> bool {
        let known = cx.roster.get(id);
        let is_gone = known.map_or(cx.watched(seat.since) >= UNKNOWN_TIME, |peer| !peer.state.is_live());
        let is_successor = |other: &SenderId| {
            cx.roster
                .get(*other)
                .is_some_and(|new| new.state.is_live() && known.is_none_or(|old| old.born < new.born))
        };
        is_gone && self.active().any(|(other, rival)| rival.place == seat.place && is_successor(other))
    }

    /// This node's roll, if its view has changed since the last.
    pub fn take_roll(&mut self, cx: &mut Context, store: &mut Store) -> Vec<Control> {
        if !std::mem::take(&mut self.roll_due) {
            return Vec::new();
        }
        let seat = |(&sender, occupant): (&SenderId, &Occupant)| {
            let head = store.get(sender).map(|stream| stream.head).unwrap_or_default();
            Seat { sender, place: occupant.place, standing: occupant.standing, head }
        };
        // Its own seat goes first, so that readers know whose the rest is.
        let own = self.seats.get_key_value(&cx.id);
        let seats = own.into_iter().chain(self.seats.iter().filter(|(id, _)| **id != cx.id)).map(seat);
        let mut parts = split_to_fit(seats, cx.body_room() - ROLL_OVERHEAD);
        parts.resize_with(parts.len().max(1), Vec::new);
        self.review(cx, store);
        let count = parts.len();
        parts
            .into_iter()
            .enumerate()
            .map(|(at, seats)| Control::Roll { group: self.crc, seats, last: at + 1 == count })
            .collect()
    }

    pub fn sweep(&mut self, cx: &mut Context, store: &mut Store) {
        self.seats.retain(|&id, seat| seat.standing != Standing::Closed || store.get(id).is_some());
        self.listeners.retain(|&id| store.get(id).is_some());
        self.review(cx, store);
    }
}

impl Occupant {
    fn new(place: u16, now: Time) -> Self {
        Self {
            place,
            standing: Standing::Active,
            since: now,
            rolled: false,
            knows_me: false,
            mourners: BTreeSet::new(),
        }
    }
}
