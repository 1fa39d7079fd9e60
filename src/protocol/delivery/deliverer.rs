//! Takes records into the log, and hands them out as the stage says.

use std::collections::VecDeque;

use super::{
    assembler::{Assembler, Assembly},
    hold_back::HoldBack,
    loss::{Cause, Losses, Unfinished, has_left_orphans},
    stages::{self, Facts, PassOver, Stage, Step},
    stalls::{self, Stalls, Wait},
    start::{Hint, LedgerFacts, Starts},
};
use crate::{
    protocol::{
        env::Env,
        log::{Checkpoint, Log, Stored},
        monitor::Monitor,
        output::{Batch, Gap},
        peers::Peers,
        repair::{Repair, Search, StartQuestion},
        settings::Settings,
        symptom::{OrderWait, Symptom},
        time::{Clock, Time},
    },
    wire::{Control, Head, Kind, Mark, Messages, Record, SenderId},
};

const MAX_WAITS_DESCRIBED: usize = 20;

/// The next thing in order.
pub enum Output {
    Batch(Batch),
    Gap(Gap),
    /// A snapshot's marker from a sender that had sent this many messages before it.
    Marker {
        sender: SenderId,
        snapshot: u64,
        sent: u64,
    },
}

pub struct Deliverer {
    pub hold_back: HoldBack,
    starts: Starts,
    losses: Losses,
    stage: Box<dyn Stage + Send>,
    assembler: Assembler,
    stalls: Stalls,
    /// Control records that have just been stored, with their dates. They are acted on wherever the cursor is.
    controls: VecDeque<(Record, Time)>,
}

/// What comes in.
impl Deliverer {
    /// A voter has found the cuts up to `inherited_cuts` on its disk.
    pub fn new(settings: &Settings, me: SenderId, now: Time, inherited_cuts: u64) -> Self {
        Self {
            hold_back: HoldBack::new(settings),
            starts: Starts::new(settings, now),
            losses: Losses::new(settings),
            stage: stages::new(settings, me, now, inherited_cuts),
            assembler: Assembler::default(),
            stalls: Stalls::new(now),
            controls: VecDeque::new(),
        }
    }

    pub fn log(&self) -> &Log {
        &self.hold_back.log
    }

    pub fn start_question(&self) -> StartQuestion {
        self.starts.question()
    }

    /// Takes in a record from `from` and returns it, unless it is a duplicate or finds no room.
    pub fn store(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &Peers,
        stored: Stored,
        from: SenderId,
    ) -> Option<&mut Stored> {
        let (sender, index) = (stored.record.header.sender, stored.record.index());
        let is_wanted =
            self.starts.note_record(clock.now, monitor, peers, &mut self.hold_back, &stored, from);
        if !is_wanted || self.log().get(sender)?.has_seen(index) {
            return None;
        }
        if from != peers.me && index > self.hold_back.room_through(sender) {
            monitor.counters.shed += 1;
            // Its date may be the only sign that the hole before it is too old to be owed.
            self.note_heads(
                clock,
                monitor,
                peers,
                [Hint { sender, reached: stored.checkpoint(), informant: from }],
            );
            return None;
        }
        if stored.record.header.kind == Kind::Control {
            self.controls.push_back((stored.record.clone(), stored.date));
        }
        self.stage.note_stored(&stored.record);
        self.hold_back.log.insert(clock.now, stored)
    }

    pub fn note_heads(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &Peers,
        hints: impl IntoIterator<Item = Hint>,
    ) {
        let Self { hold_back, starts, losses, .. } = self;
        for hint in hints {
            if starts.note_head(clock.now, monitor, peers, hold_back, hint) {
                losses.skip(clock, starts, hold_back, hint.sender, hint.reached, Cause::BeforeStart);
            }
        }
    }

    /// Learns where the stream of a sender who is long gone ended.
    pub fn note_tombstone(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers, end: Hint) {
        if !self.starts.note_tombstone(peers.me, &mut self.hold_back, end) {
            self.note_heads(clock, monitor, peers, [end]);
        }
    }

    /// Learns from a peer that is sure of it where a stream stood when this node started.
    pub fn note_past(&mut self, now: Time, sender: SenderId, past: Checkpoint) {
        self.starts.start(now, &mut self.hold_back, sender, past);
    }

    /// Learns from this node's own ledger, if it is the leader, how far back the cuts go.
    pub fn note_ledger(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &Peers,
        repair: &Repair,
        ledger: LedgerFacts,
    ) {
        let awaits_answers = repair.awaits_answers(peers, SenderId::CUTS);
        self.starts.start_cuts(clock.now, monitor, peers, &mut self.hold_back, ledger, awaits_answers);
    }

    /// Shows the stage the control records that have been stored. Returns whether one asks the leader to resync.
    pub fn handle_controls(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) -> bool {
        let mut is_resync_asked = false;
        while let Some((record, date)) = self.controls.pop_front() {
            let Some(control) = record.control() else { continue };
            is_resync_asked |= control == Control::Resync;
            let facts = Facts { clock, peers, hold_back: &self.hold_back };
            let hints = self.stage.handle_control(facts, monitor, record.header.sender, &control, date);
            self.note_heads(clock, monitor, peers, hints);
        }
        is_resync_asked
    }

    /// A stream whose start, head or `held` has moved. The stage has been told.
    pub fn poll_changed(&mut self, clock: &Clock, peers: &Peers) -> Option<SenderId> {
        let sender = self.hold_back.log.poll_changed()?;
        self.stage.notice(Facts { clock, peers, hold_back: &self.hold_back }, sender);
        Some(sender)
    }

    /// Runs the repair jobs that are due. Each first has its search ended, if the time for that has come.
    pub fn run_repair(&mut self, env: &mut Env, peers: &mut Peers, repair: &mut Repair) {
        let now = env.clock.now;
        if now < repair.deadline() {
            return;
        }
        for sender in repair.begin_round(now, peers, self.log()) {
            while self.end_search(&env.clock, peers, repair, sender) {}
            repair.ask(env, peers, self.log(), sender, self.hold_back.room_through(sender));
        }
        repair.end_round(env, peers, self.log(), |sender| self.hold_back.room_through(sender));
    }

    /// Makes do without what a stream lacks first, if `start` or `loss` says so. Returns whether it did.
    fn end_search(&mut self, clock: &Clock, peers: &Peers, repair: &mut Repair, sender: SenderId) -> bool {
        let Self { hold_back, starts, losses, stage, .. } = self;
        let overdue = repair.overdue(sender);
        let Some((search, stream)) =
            repair.search(clock.now, &hold_back.log, sender).zip(hold_back.log.get(sender))
        else {
            return false;
        };
        let is_hopeless =
            losses.review_search(clock, peers, stream, search, overdue, stage.denials_needed(sender));
        match search {
            Search::Hole(hole) => losses.give_up_hole(clock, peers, starts, hold_back, hole, is_hopeless),
            Search::Start(start) => {
                let Some(guess) = starts.guess(clock.now, peers, stream, start, is_hopeless) else {
                    return false;
                };
                starts.start(clock.now, hold_back, sender, guess);
                *search = Search::Hole(start.go_on_after(guess.mark));
                true
            }
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) {
        let Self { hold_back, starts, losses, stage, assembler, .. } = self;
        hold_back.sweep(clock.now, peers);
        starts.sweep(&hold_back.log);
        losses.sweep(&hold_back.log, &peers.roster);
        for (sender, seq) in assembler.abandon_closed(&hold_back.log) {
            losses.give_up_message(sender, seq, Unfinished::SenderGone);
        }
        for PassOver { sender, through, cause } in stage.sweep(Facts { clock, peers, hold_back }, monitor) {
            losses.skip(clock, starts, hold_back, sender, through, cause);
        }
        self.seek_unfinished(clock.now, peers);
    }

    /// A gone sender may have stopped in the middle of a large message, which leaves no hole. So the next part is
    /// taken to exist. The search for it then finds the rest, or ends in a gap as for any orphan.
    fn seek_unfinished(&mut self, now: Time, peers: &Peers) {
        // A skip that has yet to be reported may have ended such a search already.
        for sender in self.assembler.senders().filter(|_| !self.losses.has_skips()) {
            let Some(Checkpoint { mark, date }) = self.hold_back.cursor(sender) else { continue };
            if has_left_orphans(&peers.roster, sender) {
                let next_part = Checkpoint::at(Mark { index: mark.index + 1, ..mark }, date);
                self.hold_back.log.raise_head(now, sender, next_part, None);
            }
        }
    }
}

/// What goes out to the application.
impl Deliverer {
    /// The next thing in order.
    pub fn poll(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) -> Option<Output> {
        let now = clock.now;
        loop {
            if let Some(gap) = self.poll_gap() {
                self.stalls.served.insert(gap.sender);
                return Some(Output::Gap(gap));
            }
            let step = self.next_step(clock, monitor, peers);
            // A gap goes before whatever follows it. The stage names the same `Deliver` again afterwards.
            if self.losses.has_skips() {
                assert!(!matches!(step, Step::DeliverEarly(_)), "the record would be lost");
                continue;
            }
            let stored = match step {
                Step::Deliver(sender) => self.take(now, sender)?,
                Step::DeliverEarly(stored) => {
                    self.starts.note_early(&self.hold_back.log, &stored);
                    self.hold_back.log.note_early(&stored);
                    stored
                }
                _ => {
                    self.stalls.drained = now;
                    return None;
                }
            };

            if self.starts.should_hand_over(&stored)
                && let Some(output) = self.unpack(now, &stored)
            {
                return Some(output);
            }
        }
    }

    fn poll_gap(&mut self) -> Option<Gap> {
        if let Some(gap) = self.losses.poll_unfinished() {
            return Some(gap);
        }
        loop {
            let skip = self.losses.poll_skip()?;
            self.stage.note_skip(&skip);
            if let Some(gap) = skip.gap(self.assembler.abandon(skip.sender)) {
                return Some(gap);
            }
        }
    }

    /// Carries out the stage's steps, up to the first that delivers or waits.
    fn next_step(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) -> Step {
        loop {
            match self.stage.next(Facts { clock, peers, hold_back: &self.hold_back }) {
                Step::Consume(sender) => drop(self.take(clock.now, sender)),
                Step::Need(hints) => self.note_heads(clock, monitor, peers, hints),
                Step::PassOver(PassOver { sender, through, cause }) => {
                    self.losses.skip(clock, &self.starts, &mut self.hold_back, sender, through, cause);
                }
                step @ (Step::Deliver(_) | Step::DeliverEarly(_) | Step::Wait) => return step,
            }
        }
    }

    fn take(&mut self, now: Time, sender: SenderId) -> Option<Stored> {
        let stored = self.hold_back.take(now, sender);
        assert!(stored.is_some(), "a stage names only a stream whose next record is here");
        stored.inspect(|stored| {
            self.hold_back.tail.note_taken(&self.hold_back.log, stored, self.stage.turn(&stored.record));
            self.stage.note_taken(&self.hold_back, stored);
        })
    }

    /// What a record gives the application.
    fn unpack(&mut self, now: Time, stored: &Stored) -> Option<Output> {
        let header = stored.record.header;
        let sender = header.sender;
        let (first, messages) = match header.kind {
            Kind::Messages(_) => (header, stored.record.messages()?),
            Kind::Fragment { .. } => match self.assembler.add(&stored.record) {
                Assembly::Pending => return None,
                Assembly::Whole(first, message) => (first, Messages::one(message)),
                Assembly::Dropped(seq) => {
                    self.losses.give_up_message(sender, seq, Unfinished::NoRoom);
                    return None;
                }
            },
            Kind::Control => {
                let Control::Marker(snapshot) = stored.record.control()? else { return None };
                return Some(Output::Marker { sender, snapshot, sent: header.after.messages });
            }
        };
        self.stage.note_message(sender);
        // Without order, messages from beyond a hole go on coming while the one in it is stuck.
        if header.after.index <= self.hold_back.delivered(sender).index {
            self.stalls.served.insert(sender);
        }
        Some(Output::Batch(Batch {
            sender,
            first_seq: first.after.messages + 1,
            first_time: header.time,
            published_micros: first.published_micros,
            turn: 0,
            hops: stored.hops,
            published: stored.date,
            is_repaired: stored.repaired,
            waited: now.since(stored.arrived),
            messages,
        }))
    }
}

/// What the stage asks of this node as a sender.
impl Deliverer {
    pub fn may_send(&self) -> bool {
        self.stage.may_send()
    }

    /// When `take_controls` is next due.
    pub fn deadline(&self) -> Time {
        self.stage.deadline()
    }

    pub fn take_deps(&mut self, clock: &Clock) -> Vec<Head> {
        self.stage.take_deps(clock, &self.hold_back)
    }

    pub fn take_controls(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) -> Vec<Control> {
        self.stage.take_controls(Facts { clock, peers, hold_back: &self.hold_back }, monitor)
    }
}

/// What the operator is told.
impl Deliverer {
    pub fn assembling_bytes(&self) -> usize {
        self.assembler.bytes()
    }

    /// How many messages of a sender are wholly behind its cursor.
    pub fn delivered_messages(&self, sender: SenderId) -> u64 {
        self.assembler.whole_messages(sender, self.hold_back.delivered(sender).messages)
    }

    pub fn symptoms(&self, clock: &Clock, peers: &Peers) -> Vec<Symptom> {
        self.stage.symptoms(Facts { clock, peers, hold_back: &self.hold_back })
    }

    /// Due about once a second.
    pub fn find_stall(&mut self, clock: &Clock, peers: &Peers) -> Option<Symptom> {
        let facts = Facts { clock, peers, hold_back: &self.hold_back };
        Some(match self.stalls.sweep(facts, &self.assembler, &self.losses)? {
            Wait::Application => Symptom::SlowApplication,
            Wait::Record(sender) => stalls::missing_record(facts, sender, self.describe_lack(peers, sender)),
            Wait::Order => Symptom::HeldByOrder(self.order_wait(clock, peers)),
        })
    }

    /// What the messages that the stage holds back wait for.
    pub fn order_wait(&self, clock: &Clock, peers: &Peers) -> OrderWait {
        OrderWait {
            what: self.describe_waits(clock, peers).into_iter().next(),
            depends_on: self.stage.depends_on(),
        }
    }

    /// Says in words what delivery waits for.
    pub fn describe_waits(&self, clock: &Clock, peers: &Peers) -> Vec<String> {
        let next_of = |sender| {
            format!("message {} of {}", self.delivered_messages(sender) + 1, peers.roster.name_of(sender))
        };
        let mut lines =
            self.stage.describe_waits(Facts { clock, peers, hold_back: &self.hold_back }, &next_of);
        let incomplete = self.log().iter().filter(|(_, stream)| !stream.is_complete());
        let mut incomplete: Vec<_> = incomplete.map(|(sender, _)| sender).take(MAX_WAITS_DESCRIBED).collect();
        incomplete.sort();
        lines.extend(incomplete.into_iter().map(|sender| self.describe_lack(peers, sender)));
        lines.truncate(MAX_WAITS_DESCRIBED);
        lines
    }

    /// What a stream lacks first.
    fn describe_lack(&self, peers: &Peers, sender: SenderId) -> String {
        let name = peers.roster.name_of(sender);
        match self.log().get(sender).filter(|stream| stream.is_started()) {
            _ if sender == SenderId::CUTS => "a decision of the voters that has not arrived".into(),
            Some(_) if self.assembler.is_assembling(sender) && self.hold_back.next(sender).is_none() => {
                format!("the rest of message {} of {name}", self.delivered_messages(sender) + 1)
            }
            Some(stream) => {
                format!("message {} of {name}, which has not arrived", stream.held().messages + 1)
            }
            None => format!("a peer to say where the messages of {name} begin for this node"),
        }
    }
}
