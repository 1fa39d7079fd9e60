//! Takes records into the log, and hands them out as the stage says.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use super::{
    assembler::{Assembler, Assembly},
    hold_back::HoldBack,
    loss::{Cause, Losses, Unfinished, has_left_orphans},
    stages::{self, Facts, PassOver, Stage, Step},
    stalls::{self, Stalls, Wait},
    start::{Hint, Starts},
};
use crate::{
    protocol::{
        env::Env,
        log::{Checkpoint, Log, Stored},
        monitor::Monitor,
        output::{Batch, Gap},
        peers::Peers,
        repair::Repair,
        settings::Settings,
        symptom::{OrderWait, Symptom},
        time::{Clock, Time},
    },
    wire::{Age, Control, Head, Kind, Mark, Past, Record, SenderId, Standings},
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
    pub fn new(settings: &Settings, me: SenderId, now: Time, is_roster_fixed: bool) -> Self {
        Self {
            hold_back: HoldBack::new(settings),
            starts: Starts::new(settings, is_roster_fixed),
            losses: Losses::new(settings),
            stage: stages::new(settings, me, now),
            assembler: Assembler::default(),
            stalls: Stalls::new(now),
            controls: VecDeque::new(),
        }
    }

    pub fn log(&self) -> &Log {
        &self.hold_back.log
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
        let hint = Hint { sender, reached: stored.checkpoint(), informant: from };
        if !self.starts.note_head(clock, monitor, peers, &mut self.hold_back, hint)
            || self.log().get(sender)?.has_seen(index)
        {
            return None;
        }
        if from != peers.me && index > self.hold_back.room_through(sender) {
            monitor.counters.shed += 1;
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
        for hint in hints.into_iter().filter(|hint| hint.sender != peers.me) {
            self.starts.note_head(clock, monitor, peers, &mut self.hold_back, hint);
        }
    }

    /// Learns where the stream of a sender who is long gone ended.
    pub fn note_tombstone(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers, end: Hint) {
        if end.sender != peers.me && !self.starts.note_tombstone(clock, &mut self.hold_back, end) {
            self.note_heads(clock, monitor, peers, [end]);
        }
    }

    /// Takes in a member's word on how far a stream had come when this node started.
    pub fn handle_past(&mut self, env: &mut Env, peers: &Peers, from: SenderId, nonce: u32, past: Past) {
        self.starts.handle_reply(env, peers, &mut self.hold_back, from, nonce, past);
    }

    pub fn reply_to_newcomer(&self, clock: &Clock, peers: &Peers, sender: SenderId, age: Age) -> Past {
        self.starts.reply(clock, peers, self.log(), sender, age)
    }

    /// As [`Starts::note_ledger`].
    pub fn note_ledger(&mut self, env: &mut Env, peers: &Peers, cuts: (u64, Checkpoint)) {
        self.starts.note_ledger(env, peers, &mut self.hold_back, cuts);
    }

    /// The cut for which, or for a later one, the order needs a checkpoint.
    pub fn wanted_standings(&self) -> Option<u64> {
        self.stage.wanted_standings()
    }

    /// This node's checkpoint, if it has come as far as that cut.
    pub fn standings(&self, cut: u64) -> Option<Standings> {
        self.stage.standings(cut)
    }

    pub fn note_standings(&mut self, standings: Standings) {
        self.stage.note_standings(standings);
    }

    /// Takes in where the streams end on this node's disk. The numbers of cuts mean nothing once the voters have started afresh.
    pub fn note_stored(&mut self, ends: &[(SenderId, Checkpoint)]) {
        let of_nodes = ends.iter().filter(|&&(sender, _)| sender != SenderId::CUTS);
        self.starts.stored.extend(of_nodes.map(|&(sender, end)| (sender, end.mark)));
    }

    /// Whether start marks are being settled just now.
    pub fn is_starting(&self) -> bool {
        let is_reading_ahead =
            self.lacks_first_marks() && self.log().get(SenderId::CUTS).is_some_and(|cuts| cuts.is_started());
        is_reading_ahead || self.starts.is_calling(self.log())
    }

    /// Under total order: where the streams stood before this node's first cut, once that is known.
    pub fn first_marks(&self) -> Option<&FxHashMap<SenderId, Mark>> {
        self.starts.first_marks().flatten()
    }

    /// Whether the order is total, and those marks are yet to come.
    pub fn lacks_first_marks(&self) -> bool {
        self.starts.first_marks() == Some(None)
    }

    /// Settles start marks. That must not wait for the application, since repair begins only then.
    pub fn settle_starts(&mut self, env: &mut Env, peers: &Peers) {
        self.starts.advance(env, peers, &mut self.hold_back);
        while let Some(step) =
            self.stage.prepare(Facts { clock: &env.clock, peers, hold_back: &self.hold_back })
        {
            let left = self.carry_out(&env.clock, &mut env.monitor, peers, step);
            assert!(left.is_none(), "a stage delivers only when it is asked to");
        }
    }

    /// Shows the stage the control records that have been stored.
    pub fn handle_controls(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) {
        while let Some((record, date)) = self.controls.pop_front() {
            let Some(control) = record.control() else { continue };
            let facts = Facts { clock, peers, hold_back: &self.hold_back };
            let hints = self.stage.handle_control(facts, monitor, record.header.sender, &control, date);
            self.note_heads(clock, monitor, peers, hints);
        }
    }

    /// A stream whose start, head or `held` has moved. The stage has been told.
    pub fn poll_changed(&mut self, clock: &Clock, peers: &Peers) -> Option<SenderId> {
        let sender = self.hold_back.log.poll_changed()?;
        self.starts.notice(clock, &mut self.hold_back, sender);
        while let Some((sender, mark)) = self.starts.missed_turns.pop() {
            self.skip(
                clock,
                PassOver { sender, through: Checkpoint::at(mark, clock.now), cause: Cause::TurnMissed },
            );
        }
        self.stage.notice(Facts { clock, peers, hold_back: &self.hold_back }, sender);
        Some(sender)
    }

    /// Runs the repair jobs that are due. Each first has its search ended, if the time for that has come.
    ///
    /// If this node `leads` the voters, it returns the holes that they are to give up.
    pub fn run_repair(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        repair: &mut Repair,
        leads: bool,
    ) -> Vec<(SenderId, Mark)> {
        let (now, mut for_voters) = (env.clock.now, Vec::new());
        if now < repair.deadline() {
            return for_voters;
        }
        for sender in repair.begin_round(now, peers, self.log()) {
            while let Some(lost) = self.end_search(&env.clock, peers, repair, sender, leads) {
                if matches!(lost.cause, Cause::Decided) {
                    for_voters.push((sender, lost.through.mark));
                    break;
                }
                self.skip(&env.clock, lost);
            }
            repair.ask(env, peers, self.log(), sender, self.hold_back.room_through(sender));
        }
        repair.end_round(env, peers, self.log(), |sender| self.hold_back.room_through(sender));
        for_voters
    }

    /// What a stream lacks first, if it is to do without that.
    fn end_search(
        &mut self,
        clock: &Clock,
        peers: &Peers,
        repair: &mut Repair,
        sender: SenderId,
        leads: bool,
    ) -> Option<PassOver> {
        let Self { hold_back, starts, losses, stage, .. } = self;
        let overdue = repair.overdue(sender);
        let (search, stream) =
            repair.search(clock.now, &hold_back.log, sender).zip(hold_back.log.get(sender))?;
        let ordered = stage.ordered_through(sender);
        let is_for_voters = ordered.is_some_and(|ordered| ordered.index < search.index);
        let is_hopeless = (leads || !is_for_voters)
            && losses.review_search(clock, peers, stream, search, overdue, stage.denials_needed(sender));
        let (end, cause) = losses.verdict(clock, peers, hold_back, search, is_hopeless)?;
        let (mark, cause) = match cause {
            // A peer lets go only of records that have had their turn.
            Cause::Expired => (end.mark, cause),
            _ if is_for_voters => (end.mark, Cause::Decided),
            _ => (ordered.into_iter().fold(end.mark, Mark::min), cause),
        };
        starts.may_lose(sender).then_some(PassOver { sender, through: Checkpoint { mark, ..end }, cause })
    }

    fn skip(&mut self, clock: &Clock, PassOver { sender, through, cause }: PassOver) {
        self.starts.note_loss(clock, &mut self.hold_back, sender, through);
        self.losses.skip(clock.now, &mut self.hold_back, sender, through, cause);
    }

    /// Due about once a second.
    pub fn sweep(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers) {
        let Self { hold_back, starts, losses, stage, assembler, .. } = self;
        hold_back.sweep(clock.now, peers);
        starts.sweep(&hold_back.log, &peers.roster);
        losses.sweep(&hold_back.log, &peers.roster);
        for (sender, seq) in assembler.abandon_closed(&hold_back.log) {
            losses.give_up_message(sender, seq, Unfinished::SenderGone);
        }
        stage.sweep(Facts { clock, peers, hold_back }, monitor);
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
                    self.starts.note_early(stored.record.header);
                    self.hold_back.log.note_early(&stored);
                    stored
                }
                _ => {
                    self.stalls.drained = now;
                    return None;
                }
            };

            if let Some(output) = self.unpack(now, &stored) {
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
            let step = self.stage.next(Facts { clock, peers, hold_back: &self.hold_back });
            if let Some(step) = self.carry_out(clock, monitor, peers, step) {
                return step;
            }
        }
    }

    /// Gives the step back if it delivers or waits.
    fn carry_out(&mut self, clock: &Clock, monitor: &mut Monitor, peers: &Peers, step: Step) -> Option<Step> {
        match step {
            Step::Consume(sender) => drop(self.take(clock.now, sender)),
            Step::Need(hints) => self.note_heads(clock, monitor, peers, hints),
            Step::PassOver(lost) => self.skip(clock, lost),
            Step::Begin(cut, marks) => self.starts.note_first_marks(clock, &mut self.hold_back, cut, marks),
            Step::Deliver(_) | Step::DeliverEarly(_) | Step::Wait => return Some(step),
        }
        None
    }

    fn take(&mut self, now: Time, sender: SenderId) -> Option<Stored> {
        let stored = self.hold_back.take(now, sender, |record| Some(self.stage.turn(record)));
        self.starts.note_begun(sender);
        assert!(stored.is_some(), "a stage names only a stream whose next record is here");
        stored.inspect(|stored| self.stage.note_taken(&self.hold_back, stored))
    }

    /// What a record gives the application.
    fn unpack(&mut self, now: Time, stored: &Stored) -> Option<Output> {
        let header = stored.record.header;
        let sender = header.sender;
        let (first, messages) = match header.kind {
            Kind::Messages(_) => (header, stored.record.messages()?),
            Kind::Fragment { .. } => match self.assembler.add(&stored.record) {
                Assembly::Pending => return None,
                Assembly::Whole(whole) => whole.join(),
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

    /// When `take_controls` or `settle_starts` is next due.
    pub fn deadline(&self) -> Time {
        self.stage.deadline().min(self.starts.deadline())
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
