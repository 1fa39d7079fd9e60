//! The interface between delivery and an order.

use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        delivery::{
            hold_back::HoldBack,
            loss::{Cause, Skip},
            start::Hint,
        },
        log::{Checkpoint, Stored},
        monitor::Monitor,
        peers::Peers,
        symptom::{Participants, Symptom},
        time::{Clock, Time},
    },
    wire::{Control, Head, Mark, Record, SenderId, Standings},
};

/// All that a stage may look at. It can change none of it.
#[derive(Clone, Copy)]
pub struct Facts<'a> {
    pub clock: &'a Clock,
    pub peers: &'a Peers,
    pub hold_back: &'a HoldBack,
}

/// What is to happen next.
pub enum Step {
    /// Hand this stream's next record to the application.
    Deliver(SenderId),
    /// Hand this record to the application, and leave its stream's cursor where it is. Only for a stage that
    /// never says `Need` or `PassOver`.
    DeliverEarly(Stored),
    /// Move this stream's cursor past its next record, which is not for the application or has gone to it early.
    Consume(SenderId),
    /// These records exist, and the order waits for them. Have repair look for them.
    Need(Vec<Hint>),
    PassOver(PassOver),
    /// The streams stood at these marks after the cut of this number, the last before this node's first turn.
    Begin(u64, FxHashMap<SenderId, Mark>),
    /// Nothing can be done until something changes.
    Wait,
}

/// Records that can have no turn in the order. The application sees a gap.
pub struct PassOver {
    pub sender: SenderId,
    pub through: Checkpoint,
    pub cause: Cause,
}

/// An order of delivery. It holds no records: it picks among those at the cursors.
///
/// Only `next` is required. The other methods tell a stage what has happened, or let it send records of its own.
pub trait Stage {
    /// The next step. This is called again and again until it delivers or waits, so a `Need` must not be repeated,
    /// and a `PassOver` must move a cursor. A `Deliver` may be put off in favour of a gap, so it counts only at
    /// `note_taken`.
    fn next(&mut self, facts: Facts<'_>) -> Step;

    /// A step that must not wait for the application, and delivers nothing.
    fn prepare(&mut self, _: Facts<'_>) -> Option<Step> {
        None
    }

    /// A record is about to enter the log, perhaps beyond a hole.
    fn note_stored(&mut self, _record: &Record) {}

    /// A control record, published at `date`, has entered the log. Returns what it shows of other streams.
    fn handle_control(
        &mut self,
        _: Facts<'_>,
        _: &mut Monitor,
        _from: SenderId,
        _: &Control,
        _date: Time,
    ) -> Vec<Hint> {
        Vec::new()
    }

    /// A stream's start, head or `held` has moved.
    fn notice(&mut self, _: Facts<'_>, _sender: SenderId) {}

    /// Where the record that `next` has just named stands in the common sequence, if the order has one. Every node must
    /// give the same answer, and it must never fall from one record with messages to the next.
    fn turn(&self, _record: &Record) -> u64 {
        0
    }

    /// A cursor has moved past this record, by `Deliver` or `Consume`.
    fn note_taken(&mut self, _: &HoldBack, _: &Stored) {}

    /// The application has got a message of this sender's.
    fn note_message(&mut self, _sender: SenderId) {}

    /// Records have been given up, by this stage's `PassOver` or for another cause.
    fn note_skip(&mut self, _: &Skip) {}

    /// How many live members must say that they lack one of a sender's records before it is given up. `None` if a
    /// holder may be out of reach, so that the usual search applies.
    fn denials_needed(&self, _sender: SenderId) -> Option<usize> {
        None
    }

    /// How far a stream is known to have had its turn, if voters decide what is lost beyond that.
    fn ordered_through(&self, _sender: SenderId) -> Option<Mark> {
        None
    }

    /// The cut for which, or for a later one, it needs a checkpoint.
    fn wanted_standings(&self) -> Option<u64> {
        None
    }

    fn note_standings(&mut self, _: Standings) {}

    /// A checkpoint for another node, if it has come as far as that cut.
    fn standings(&self, _cut: u64) -> Option<Standings> {
        None
    }

    /// Called about once a second, to forget what is over and to notice what is stuck.
    fn sweep(&mut self, _: Facts<'_>, _: &mut Monitor) {}

    /// Whether this node's messages may enter its stream yet.
    fn may_send(&self) -> bool {
        true
    }

    /// What this node's next record depends on.
    fn take_deps(&mut self, _: &Clock, _: &HoldBack) -> Vec<Head> {
        Vec::new()
    }

    /// The records that this node must send now, whatever flow control says.
    fn take_controls(&mut self, _: Facts<'_>, _: &mut Monitor) -> Vec<Control> {
        Vec::new()
    }

    /// When `take_controls` is next due.
    fn deadline(&self) -> Time {
        Time::NEVER
    }

    /// What the order waits for, in words. `next_of` names a sender's next message.
    fn describe_waits(&self, _: Facts<'_>, _next_of: &dyn Fn(SenderId) -> String) -> Vec<String> {
        Vec::new()
    }

    /// Whom an operator should look at if such a wait lasts.
    fn depends_on(&self) -> Participants {
        Participants::Members
    }

    /// What an operator should look into, if it lasts.
    fn symptoms(&self, _: Facts<'_>) -> Vec<Symptom> {
        Vec::new()
    }
}
