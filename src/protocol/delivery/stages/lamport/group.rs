//! Under Lamport order: which run of which node has each rank of the group.
//!
//! A restarted member has a new sender id and a clock at 0. So each member publishes its *view*, the list of the
//! runs that it knows, whenever that changes. Two rules follow:
//!
//! - A new run sends no message until every view lists it. Its clock is then past all that was delivered without it.
//! - The run that it replaces is closed once every view has said so, and has said how much of it that member
//!   holds. All then agree on its last message, and stop waiting to hear from it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use crate::{
    protocol::{
        delivery::{hold_back::HoldBack, loss::Skip, stages::stage::Facts, start::Hint},
        log::Stream,
        monitor::{Monitor, Subject},
        outbox::Sizes,
        output::Event,
        peers::Peer,
        settings::Settings,
        time::Time,
        warning::{Fatal, Warning},
    },
    wire::{
        Age, Control, Head, Listing, Mark, SenderId, Standing, View, {self},
    },
};

/// A run that the roster has not heard of for this long is not running.
const UNKNOWN_TIME: Duration = Duration::from_secs(10);
/// A closed run is remembered for this long after another member last took it for open.
const LINGER: Duration = Duration::from_secs(10);
/// How far two datings of a start may differ.
const DATING_ERROR: Duration = Duration::from_millis(200);
const MAX_RUNS: usize = 4096;
const MAX_VIEW_PAUSE: Duration = Duration::from_secs(2);
/// What a view needs besides its listings.
const VIEW_OVERHEAD: usize = 12;

struct Run {
    rank: u16,
    standing: Standing,
    /// The Lamport time up to which it was heard. The log closes a stream that is silent for long, so it is kept here
    /// too.
    heard: u64,
    since: Time,
    /// When a view last listed it as not closed.
    last_open: Time,
    /// Whether it has ever sent a view.
    has_sent_view: bool,
    /// Whether it has sent one since any of its records were lost. A lost view may have named a run that the group must
    /// wait for.
    has_current_view: bool,
    /// The index of its head when it was last asked for a view because of such a loss.
    asked_through: u64,
    /// Whether one of its views has listed this node.
    knows_me: bool,
    /// Who has said that it is replaced.
    confirmed_by: BTreeSet<SenderId>,
}

impl Run {
    fn new(rank: u16, now: Time) -> Self {
        Self {
            rank,
            standing: Standing::Active,
            heard: 0,
            since: now,
            last_open: Time::LONG_AGO,
            has_sent_view: false,
            has_current_view: false,
            asked_through: 0,
            knows_me: false,
            confirmed_by: BTreeSet::new(),
        }
    }
}

pub struct Group {
    me: SenderId,
    /// Sorted. A member's rank is its position here.
    names: Vec<String>,
    crc: u32,
    /// The room in a record for a view.
    room: usize,
    runs: BTreeMap<SenderId, Run>,
    is_view_due: bool,
    /// Each view can make all the others answer, so the pause doubles while they keep falling due.
    next_view: Time,
    view_pause: Duration,
    /// Whether the next view asks for the others'.
    asks: bool,
    is_known_to_all: bool,
}

impl Group {
    pub fn new(settings: &Settings, me: SenderId, now: Time) -> Self {
        let mut names = settings.group.clone();
        names.sort();
        let rank = names.binary_search(&settings.name).expect("the settings were checked") as u16;
        Self {
            me,
            is_known_to_all: names.len() == 1,
            crc: crc32fast::hash(&wire::encode(&names)),
            names,
            room: Sizes::new(settings.mtu).body - VIEW_OVERHEAD,
            runs: BTreeMap::from([(
                me,
                Run { has_current_view: true, knows_me: true, ..Run::new(rank, now) },
            )]),
            is_view_due: true,
            next_view: now,
            view_pause: Duration::ZERO,
            asks: false,
        }
    }

    pub fn name(&self, rank: u16) -> &str {
        &self.names[usize::from(rank)]
    }

    /// Whether this node may send messages.
    pub fn is_known_to_all(&self) -> bool {
        self.is_known_to_all
    }

    pub fn deadline(&self) -> Time {
        if self.is_view_due { self.next_view } else { Time::NEVER }
    }

    fn active(&self) -> impl Iterator<Item = (&SenderId, &Run)> {
        self.runs.iter().filter(|(_, run)| run.standing == Standing::Active)
    }

    /// The ranks from which no active run has been heard.
    fn vacancies(&self) -> impl Iterator<Item = u16> {
        let filled: BTreeSet<_> =
            self.active().filter(|(_, run)| run.has_current_view).map(|(_, run)| run.rank).collect();
        (0..self.names.len() as u16).filter(move |rank| !filled.contains(rank))
    }

    /// The ranks whose views must still list this node before it may send.
    pub fn unaware_of_me(&self) -> impl Iterator<Item = u16> {
        self.active().filter(|(_, run)| !self.is_known_to_all && !run.knows_me).map(|(_, run)| run.rank)
    }

    /// The ranks that delivery depends on, each with the time up to which it has been heard.
    pub fn heard(&self, hold_back: &HoldBack) -> impl Iterator<Item = (u16, u64)> {
        let others = self.runs.iter().filter(|(id, _)| **id != self.me).filter_map(|(&id, run)| {
            let is_over =
                run.standing == Standing::Closed && hold_back.log.get(id).is_none_or(Stream::is_complete);
            (!is_over).then(|| (run.rank, hold_back.heard(id).max(run.heard)))
        });
        others.chain(self.vacancies().map(|rank| (rank, 0)))
    }

    /// Only the other members can hold records of a closed run. Without this, all delivery would stand still
    /// for the whole search time whenever a member died with its last records.
    pub fn denials_needed(&self, sender: SenderId) -> Option<usize> {
        self.runs.get(&sender).filter(|run| run.standing == Standing::Closed).map(|_| self.names.len() - 1)
    }

    /// Notes that a stream has changed. A run with something to deliver or to fetch is listed even if no view
    /// has named it, as when all who knew it have restarted: the others must wait for it too.
    pub fn notice(&mut self, Facts { clock, peers, hold_back }: Facts<'_>, sender: SenderId) {
        let Some(stream) = hold_back.log.get(sender) else { return };
        if let Some(run) = self.runs.get_mut(&sender) {
            run.heard = run.heard.max(hold_back.heard(sender));
        } else if (hold_back.next(sender).is_some() || !stream.is_complete())
            && self.runs.len() < MAX_RUNS
            && let Some(Ok(rank)) = peers.roster.get(sender).map(|peer| self.names.binary_search(&peer.name))
        {
            self.runs
                .insert(sender, Run { heard: hold_back.heard(sender), ..Run::new(rank as u16, clock.now) });
            self.is_view_due = true;
        }
    }

    /// Records are gone, and a view may have been among them. The view that is asked for will be later than all the
    /// records that are known now, so it serves for the other holes among those too.
    pub fn note_lost_records(&mut self, skip: &Skip) {
        if let Some(run) = self.runs.get_mut(&skip.sender) {
            if skip.to.index <= run.asked_through {
                return;
            }
            (run.has_current_view, run.asked_through) = (false, skip.head.index);
        }
        (self.is_view_due, self.asks) = (true, true);
    }

    /// Takes in a view that was published at `date`. Returns the heads in it.
    pub fn handle_view(
        &mut self,
        facts: Facts<'_>,
        monitor: &mut Monitor,
        from: SenderId,
        view: &View,
        date: Time,
    ) -> Vec<Hint> {
        let (now, mut hints) = (facts.clock.now, Vec::new());
        if view.group != self.crc {
            monitor
                .warn_of(now, Subject::OtherList, || Warning::OtherGroup(facts.peers.roster.name_of(from)));
            return hints;
        }
        for &Listing { head, rank, standing } in &view.runs {
            let has_room = self.runs.len() < MAX_RUNS || self.runs.contains_key(&head.sender);
            if usize::from(rank) >= self.names.len() || !has_room {
                continue;
            }
            hints.push(Hint::of(head, date, from));
            let run = self.runs.entry(head.sender).or_insert_with(|| {
                self.is_view_due |= standing != Standing::Closed;
                Run::new(rank, now)
            });
            self.is_view_due |= standing == Standing::Replaced && run.standing != Standing::Replaced;
            run.standing = run.standing.max(standing);
            if standing != Standing::Closed {
                run.last_open = now;
            }
            if standing != Standing::Active {
                run.confirmed_by.insert(from);
            }
        }
        if let Some(run) = self.runs.get_mut(&from) {
            self.is_view_due |= view.asks || !run.has_sent_view;
            (run.has_sent_view, run.has_current_view) = (true, true);
            run.knows_me |= view.runs.iter().any(|listing| listing.head.sender == self.me);
        }
        self.review(facts, monitor);
        hints
    }

    /// Draws the conclusions from the views and the roster.
    fn review(&mut self, facts: Facts<'_>, monitor: &mut Monitor) {
        let replaced = self.active().filter(|&(&id, run)| self.has_successor(facts, id, run));
        for id in replaced.map(|(&id, _)| id).collect::<Vec<_>>() {
            self.runs.entry(id).and_modify(|run| run.standing = Standing::Replaced);
            self.is_view_due = true;
        }
        if let Some(own) = self.runs.get(&self.me).filter(|own| own.standing != Standing::Active) {
            monitor.emit(Event::Fatal(Fatal::ReplacedInGroup(self.name(own.rank).into())));
        }
        if self.vacancies().next().is_some() {
            return;
        }
        let others: Vec<_> = self.active().map(|(&id, _)| id).filter(|&id| id != self.me).collect();
        self.is_known_to_all = self.is_known_to_all || self.active().all(|(_, run)| run.knows_me);
        for run in self.runs.values_mut().filter(|run| run.standing != Standing::Active) {
            // This node's own view must be out too, or the others would not learn how much it holds.
            if others.iter().all(|other| run.confirmed_by.contains(other)) && !self.is_view_due {
                run.standing = Standing::Closed;
            }
        }
    }

    /// Whether a run has stopped, and a later one of the same rank is live.
    fn has_successor(&self, Facts { clock, peers, .. }: Facts<'_>, id: SenderId, run: &Run) -> bool {
        let known = peers.roster.get(id);
        let is_gone = known.map_or(clock.watched(run.since) >= UNKNOWN_TIME, |peer| !peer.state.is_live());
        // If two runs started within moments of each other, their dates cannot tell which is the later. Nor does it
        // help that one is taken for dead, since that may be the later one, across a partition. So in such a case a run
        // is replaced only once it has been gone for a while.
        let follows = |old: &Peer, new: &Peer| match clock.watched(old.since) >= UNKNOWN_TIME {
            true => old.started < new.started + DATING_ERROR,
            false => old.started + DATING_ERROR < new.started,
        };
        let is_later = |new: &Peer| new.state.is_live() && known.is_none_or(|old| follows(old, new));
        is_gone
            && self
                .active()
                .any(|(&id, other)| other.rank == run.rank && peers.roster.get(id).is_some_and(is_later))
    }

    /// This node's view, if it has changed since the last. A long one takes several records.
    pub fn take_view(&mut self, facts: Facts<'_>, monitor: &mut Monitor) -> Vec<Control> {
        let now = facts.clock.now;
        if now < self.deadline() {
            return Vec::new();
        }
        let doubled =
            if now < self.next_view + self.view_pause { self.view_pause * 2 } else { Duration::ZERO };
        self.view_pause = doubled.max(facts.peers.push_time()).min(MAX_VIEW_PAUSE);
        (self.is_view_due, self.next_view) = (false, now + self.view_pause);
        let listing = |(&sender, run): (&SenderId, &Run)| {
            let unheard = Head { sender, mark: Mark::default(), age: Age::default() };
            Listing {
                head: facts.hold_back.log.head(now, sender).unwrap_or(unheard),
                rank: run.rank,
                standing: run.standing,
            }
        };
        let (own, others): (Vec<_>, Vec<_>) =
            self.runs.iter().map(listing).partition(|run| run.head.sender == self.me);
        let mut parts = wire::split_to_fit(others, self.room - wire::encoded_len(&own));
        parts.resize_with(parts.len().max(1), Vec::new);
        self.review(facts, monitor);
        let (group, asks) = (self.crc, std::mem::take(&mut self.asks));
        parts
            .into_iter()
            .map(|part| Control::View(View { group, asks, runs: [&own[..], &part].concat() }))
            .collect()
    }

    pub fn sweep(&mut self, facts: Facts<'_>, monitor: &mut Monitor) {
        let now = facts.clock.now;
        self.runs.retain(|&id, run| {
            run.standing != Standing::Closed
                || facts.hold_back.log.get(id).is_some()
                || now.since(run.last_open) < LINGER
        });
        // With the whole group up, only a view that never came can keep a replaced run open.
        let is_stuck =
            |run: &Run| run.standing == Standing::Replaced && now.since(run.last_open) > MAX_VIEW_PAUSE;
        let lacks_view = self.runs.values().any(is_stuck)
            && self.active().all(|(&id, _)| facts.peers.roster.is_live(id))
            && self.vacancies().next().is_none();
        // The view that was asked for may be lost too. Nothing shows that while the record before it waits for a view.
        let is_unanswered = self.active().any(|(&id, run)| {
            run.asked_through > 0 && !run.has_current_view && facts.peers.roster.is_live(id)
        });
        if lacks_view || is_unanswered {
            (self.is_view_due, self.asks) = (true, true);
        }
        self.review(facts, monitor);
    }
}
