//! Total order, as every node follows it: the cuts that the voters agree on are one more stream,
//! and name the stretches of records to deliver.
//!
//! The order is causal by construction: what a node delivers is in a cut, so whatever it sends
//! afterwards can only be in a later one.

mod cut;
mod resync;
mod symptoms;
mod unknown_senders;

pub use self::resync::MAX_TOMBSTONES_ORDERED;
use self::{
    cut::OpenCut,
    resync::Resync,
    unknown_senders::{Ruling, UnknownSenders},
};
use super::stage::{Facts, PassOver, Stage, Step};
use crate::{
    protocol::{
        delivery::{
            hold_back::HoldBack,
            loss::{Cause, Skip},
            start::Hint,
        },
        log::Stored,
        monitor::Monitor,
        settings::Settings,
        symptom::{Participants, Symptom},
        time::Time,
    },
    wire::{Age, Control, Head, Record, SenderId, Stretch},
};

pub struct Total {
    voters: Vec<String>,
    /// What is left of the current cut.
    cut: OpenCut,
    unknown_senders: UnknownSenders,
    resync: Resync,
    /// Whether cuts after the current one are lost.
    has_lost_cuts: bool,
}

impl Total {
    /// A voter has found the cuts up to `inherited` on its disk.
    pub fn new(settings: &Settings, inherited: u64) -> Self {
        Self {
            voters: settings.voters.clone(),
            cut: OpenCut::default(),
            unknown_senders: UnknownSenders::new(inherited),
            resync: Resync::new(settings),
            has_lost_cuts: false,
        }
    }

    /// The stream whose next record the sequence needs, be it here or not.
    fn awaited(&self) -> Option<SenderId> {
        self.cut.stretches.front().map(|stretch| stretch.sender)
    }
}

impl Stage for Total {
    fn next(&mut self, facts: Facts<'_>) -> Step {
        let hold_back = facts.hold_back;
        while let Some(&Stretch { sender, from, to, .. }) = self.cut.stretches.front() {
            match self.unknown_senders.rule(facts, &self.voters, &self.cut) {
                Ruling::TooEarly => return Step::Wait,
                Ruling::Seek(hints) => return Step::Need(hints),
                Ruling::GoOn => {}
            }
            let is_open = hold_back.log.get(sender).is_some();
            if is_open && hold_back.delivered(sender).index < to.index {
                let Some(next) = hold_back.next(sender) else { return Step::Wait };
                // Records before the stretch were ordered by cuts that this node lost, or that came before its
                // start. Only their own dates say which, so they are fetched too, and passed over one by one.
                if next.record.index() <= from.index {
                    return Step::PassOver(PassOver {
                        sender,
                        through: next.checkpoint(),
                        cause: Cause::TurnMissed,
                    });
                }
                self.unknown_senders.note_delivery(&facts.peers.roster, sender);
                return Step::Deliver(sender);
            }
            if is_open {
                self.resync.note_in_step(sender);
            }
            self.unknown_senders.note_stretch_done();
            self.cut.stretches.pop_front();
        }
        if std::mem::take(&mut self.has_lost_cuts) {
            self.resync.note_lost_cuts();
        }
        hold_back.next(SenderId::CUTS).map_or(Step::Wait, |_| Step::Consume(SenderId::CUTS))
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
        let hint = |&Stretch { sender, to: mark, age, .. }| {
            Hint::of(Head { sender, mark, age }, date, informant.unwrap_or(sender))
        };
        let is_dated = |stretch: &&Stretch| stretch.from != stretch.to && stretch.age != Age::UNKNOWN;
        stretches.iter().filter(|stretch| cut::is_of_a_node(stretch)).filter(is_dated).map(hint).collect()
    }

    /// Turns rise with the cut's number, and within a cut as its stretches are used up. A cut fits one datagram, so it
    /// has far fewer than 1024 stretches, and its turns stay above those of the cut before it.
    fn turn(&self, _: &Record) -> u64 {
        self.cut.number.saturating_add(1).saturating_mul(1024).saturating_sub(self.cut.stretches.len() as u64)
    }

    fn note_taken(&mut self, _: &HoldBack, stored: &Stored) {
        if stored.record.header.sender == SenderId::CUTS {
            self.cut = OpenCut::new(stored);
        }
    }

    fn note_skip(&mut self, skip: &Skip) {
        self.has_lost_cuts |= skip.sender == SenderId::CUTS;
    }

    fn denials_needed(&self, sender: SenderId) -> Option<usize> {
        self.unknown_senders.denials_needed(sender)
    }

    fn sweep(&mut self, facts: Facts<'_>, _: &mut Monitor) -> Vec<PassOver> {
        self.unknown_senders.sweep(&facts.hold_back.log);
        self.resync.sweep(facts, self.awaited())
    }

    fn take_controls(&mut self, _: Facts<'_>, _: &mut Monitor) -> Vec<Control> {
        std::mem::take(&mut self.resync.is_due).then_some(Control::Resync).into_iter().collect()
    }

    fn deadline(&self) -> Time {
        if self.resync.is_due { Time::LONG_AGO } else { Time::NEVER }
    }

    fn describe_waits(
        &self,
        Facts { hold_back, .. }: Facts<'_>,
        next_of: &dyn Fn(SenderId) -> String,
    ) -> Vec<String> {
        let is_unordered = |(sender, _)| sender != SenderId::CUTS && hold_back.next(sender).is_some();
        match self.awaited() {
            Some(sender) => vec![format!("{}, which is next in the order", next_of(sender))],
            None if hold_back.log.iter().any(is_unordered) => {
                vec![format!(
                    "a majority of the voters ({}) to order what has arrived",
                    self.voters.join(", ")
                )]
            }
            None => Vec::new(),
        }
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
