//! Total order, as every node follows it: the cuts that the voters agree on are one more stream,
//! and name the stretches of records to deliver.
//!
//! The order is causal by construction: what a node delivers is in a cut, so whatever it sends
//! afterwards can only be in a later one.

mod sequence;
mod symptoms;

use rustc_hash::FxHashMap;

use self::sequence::{Item, Sequence, TURNS_PER_CUT};
use super::stage::{Facts, PassOver, Stage, Step};
use crate::{
    protocol::{
        delivery::{hold_back::HoldBack, loss::Cause, start::Hint},
        log::{Checkpoint, Stored, Stream},
        monitor::Monitor,
        settings::Settings,
        symptom::{Participants, Symptom},
        time::Time,
    },
    wire::{Control, Mark, Record, SenderId, Standings, Stretch},
};

pub struct Total {
    voters: Vec<String>,
    sequence: Sequence,
    /// Where the streams stood before this node's first cut, once that is known.
    first_marks: Option<FxHashMap<SenderId, Mark>>,
    /// The streams that may have yet to pass their first marks. Their gaps come before all that follows.
    unpassed: Vec<(SenderId, Mark)>,
    /// The cut before the first. It may move on until one has been read.
    start: u64,
    /// How far the cuts that have come name each open stream, be they read or not.
    named: FxHashMap<SenderId, Mark>,
    /// Whether a stream has been asked for, for the next stretch. If that opened none, the log has no room for it, and
    /// the stretch is left out.
    has_sought: bool,
}

impl Total {
    pub fn new(settings: &Settings) -> Self {
        Self {
            voters: settings.voters.clone(),
            sequence: Sequence::default(),
            first_marks: None,
            unpassed: Vec::new(),
            start: 0,
            named: FxHashMap::default(),
            has_sought: false,
        }
    }

    /// The stream whose next record the sequence needs, be it here or not.
    fn awaited(&self) -> Option<SenderId> {
        let Some(Item::Stretch { stretch, .. }) = self.sequence.front() else { return None };
        Some(stretch.sender)
    }

    /// The next step within a stretch, unless that is done.
    fn step_in(
        &mut self,
        Facts { clock, peers, hold_back }: Facts<'_>,
        Stretch { sender, from, to, is_lost }: Stretch,
    ) -> Option<Step> {
        let (cursor, stream) = (hold_back.delivered(sender), hold_back.log.get(sender));
        let (end, cause) = if is_lost { (to, Cause::Decided) } else { (from, Cause::TurnMissed) };
        Some(match stream {
            _ if cursor.index >= to.index => return None,
            None if std::mem::replace(&mut self.has_sought, true) => return None,
            None => {
                Step::Need(vec![Hint { sender, reached: Checkpoint::at(to, clock.now), informant: peers.me }])
            }
            Some(stream) if !stream.is_started() => Step::Wait,
            // No cut can take this node's own stream past its end, unless it is not this cluster's.
            Some(stream) if sender == peers.me && to.index > stream.head.index => return None,
            Some(_) if cursor.index < end.index => {
                Step::PassOver(PassOver { sender, through: Checkpoint::at(end, clock.now), cause })
            }
            Some(_) => hold_back.next(sender).map_or(Step::Wait, |_| Step::Deliver(sender)),
        })
    }

    fn read_on(&self, hold_back: &HoldBack) -> Option<Step> {
        hold_back
            .next(SenderId::CUTS)
            .filter(|_| self.sequence.wants_cuts())
            .map(|_| Step::Consume(SenderId::CUTS))
    }
}

/// The voters keep their lineage in a stretch under a reserved id. It names no records.
fn of_nodes(stretches: &[Stretch]) -> impl Iterator<Item = Stretch> {
    stretches.iter().copied().filter(|stretch| stretch.sender > SenderId::CUTS)
}

impl Stage for Total {
    /// Finds out where the streams stood before this node's first cut.
    fn prepare(&mut self, Facts { hold_back, .. }: Facts<'_>) -> Option<Step> {
        let start =
            hold_back.log.get(SenderId::CUTS).filter(|cuts| cuts.is_started())?.start_mark().mark.index;
        if std::mem::replace(&mut self.start, start) != start {
            self.first_marks = None;
        }
        self.sequence.note_cursor(hold_back.delivered(SenderId::CUTS).index);
        self.first_marks.is_none().then_some(())?;
        let is_from_beginning = start == 0;
        // Cuts after the start mark may be lost, and then the marks may take in what those named.
        let cut = self.sequence.last_missing;
        let Some(marks) = is_from_beginning.then(FxHashMap::default).or_else(|| self.sequence.close_break())
        else {
            return self.read_on(hold_back);
        };
        self.unpassed = marks.iter().map(|(&sender, &mark)| (sender, mark)).collect();
        Some(Step::Begin(cut, self.first_marks.insert(marks).clone()))
    }

    fn next(&mut self, facts: Facts<'_>) -> Step {
        let hold_back = facts.hold_back;
        if let Some(step) = self.prepare(facts) {
            return step;
        }
        self.unpassed.retain(|&(sender, mark)| {
            hold_back
                .log
                .get(sender)
                .is_some_and(|stream| hold_back.delivered(sender) < mark.min(stream.head))
        });
        while let Some(first_marks) = self.first_marks.as_ref().filter(|_| self.unpassed.is_empty()) {
            if let Some(Item::Stretch { stretch, .. }) = self.sequence.front() {
                match self.step_in(facts, stretch) {
                    Some(step) => return step,
                    None => (self.has_sought, ()) = (false, self.sequence.pop_stretch()),
                }
            } else if let Some(marks) = self.sequence.close_break() {
                self.sequence.miss_turns(
                    marks.into_iter().filter(|(sender, mark)| Some(mark) > first_marks.get(sender)),
                );
            } else {
                return self.read_on(hold_back).unwrap_or(Step::Wait);
            }
        }
        Step::Wait
    }

    /// A cut shows how far its senders have come, so repair can begin before delivery has reached that cut.
    fn handle_control(
        &mut self,
        facts: Facts<'_>,
        _: &mut Monitor,
        from: SenderId,
        control: &Control,
        date: Time,
    ) -> Vec<Hint> {
        let (SenderId::CUTS, Control::Cut(stretches)) = (from, control) else { return Vec::new() };
        let informant = facts.hold_back.log.get(SenderId::CUTS).and_then(|cuts| cuts.informant);
        let hint = |Stretch { sender, to, .. }| {
            self.named.entry(sender).and_modify(|named| *named = to.max(*named)).or_insert(to);
            Hint { sender, reached: Checkpoint::at(to, date), informant: informant.unwrap_or(sender) }
        };
        of_nodes(stretches).filter(|stretch| stretch.from != stretch.to).map(hint).collect()
    }

    fn turn(&self, record: &Record) -> u64 {
        match self.sequence.front() {
            Some(Item::Stretch { turn, .. }) => turn,
            _ => record.index().saturating_mul(TURNS_PER_CUT),
        }
    }

    fn note_taken(&mut self, _: &HoldBack, Stored { record, .. }: &Stored) {
        if record.header.sender == SenderId::CUTS {
            let stretches =
                if let Some(Control::Cut(stretches)) = record.control() { stretches } else { Vec::new() };
            self.sequence.read_cut(record.index(), &Vec::from_iter(of_nodes(&stretches)));
        }
    }

    fn ordered_through(&self, sender: SenderId) -> Option<Mark> {
        (sender != SenderId::CUTS).then(|| self.named.get(&sender).copied().unwrap_or_default())
    }

    fn wanted_standings(&self) -> Option<u64> {
        self.sequence.wanted_standings()
    }

    fn note_standings(&mut self, standings: Standings) {
        self.sequence.note_standings(standings);
    }

    fn standings(&self, cut: u64) -> Option<Standings> {
        self.first_marks.as_ref().and(self.sequence.standings(cut))
    }

    fn sweep(&mut self, facts: Facts<'_>, _: &mut Monitor) {
        self.named.retain(|&sender, _| facts.hold_back.log.get(sender).is_some());
    }

    fn describe_waits(
        &self,
        Facts { hold_back, .. }: Facts<'_>,
        next_of: &dyn Fn(SenderId) -> String,
    ) -> Vec<String> {
        let is_unordered = |(sender, stream): (_, &Stream)| {
            sender != SenderId::CUTS && stream.get(hold_back.delivered(sender).index + 1).is_some()
        };
        let what = match self.sequence.front() {
            Some(Item::Stretch { stretch, .. }) => {
                format!("{}, which is next in the order", next_of(stretch.sender))
            }
            Some(Item::Break(_)) => {
                "a member to say what was in the voters' decisions that this node has missed".into()
            }
            None if hold_back.log.iter().any(is_unordered) => {
                format!("a majority of the voters ({}) to order what has arrived", self.voters.join(", "))
            }
            None => return Vec::new(),
        };
        vec![what]
    }

    fn depends_on(&self) -> Participants {
        Participants::Voters
    }

    fn symptoms(&self, facts: Facts<'_>) -> Vec<Symptom> {
        // A cut that waits for a record, or for the application, is no fault of the voters.
        let stalled =
            self.awaited().is_none().then(|| symptoms::stalled_order(facts, &self.voters)).flatten();
        symptoms::missing_voters(&facts.peers.roster, &self.voters).into_iter().chain(stalled).collect()
    }
}
