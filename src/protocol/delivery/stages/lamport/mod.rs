//! Lamport order: by (time, sender), once every member of the group has been heard at or past that
//! time. Any record counts as being heard, so acknowledgements ride along where they can.

mod group;

use std::{collections::BTreeSet, time::Duration};

use self::group::Group;
use super::stage::{Facts, PassOver, Stage, Step};
use crate::{
    clock::{LamportTime, Stamp},
    protocol::{
        delivery::{
            hold_back::HoldBack,
            loss::{Cause, Skip},
            start::Hint,
        },
        log::Stored,
        monitor::Monitor,
        settings::Settings,
        symptom::Participants,
        time::Time,
    },
    wire::{Control, Kind, Record, SenderId},
};

/// One acknowledgement covers all that came within this time.
const ACK_SPACING: Duration = Duration::from_millis(5);
/// A node that has lost messages does not know how late they were, so it cannot acknowledge them. It asks for the
/// others' views instead, which are later still, and acknowledges those. That waits this long, so that one record
/// serves for a whole round of views. One for each could overflow the retention, lose more, and so never end.
const VIEW_ACK_DELAY: Duration = Duration::from_millis(500);

pub struct Lamport {
    me: SenderId,
    group: Group,
    /// Streams that may have a record at their cursor.
    pending: BTreeSet<SenderId>,
    /// The last record in the order so far.
    last: Stamp<SenderId>,
    /// The latest Lamport time of another member's message. The others can deliver it only once this node has sent a
    /// record with a time as late.
    awaited: u64,
    /// The Lamport time of this node's latest record.
    spoken: u64,
    next_ack: Time,
    /// When to acknowledge the views that have come since this node's latest record.
    view_ack: Time,
    /// Every member has been heard up to this time. A stream's times only rise, so no earlier message can still come
    /// from a run that the group waits for. It is worked out again only when a record is later.
    horizon: u64,
}

impl Lamport {
    pub fn new(settings: &Settings, me: SenderId, now: Time) -> Self {
        Self {
            me,
            group: Group::new(settings, me, now),
            pending: BTreeSet::new(),
            last: Stamp { time: LamportTime(0), node: SenderId::ANYONE },
            awaited: 0,
            spoken: 0,
            next_ack: now,
            view_ack: Time::NEVER,
            horizon: 0,
        }
    }

    fn ack_deadline(&self) -> Time {
        if self.awaited > self.spoken { self.next_ack.min(self.view_ack) } else { self.view_ack }
    }

    fn next_records<'a>(&self, hold_back: &'a HoldBack) -> impl Iterator<Item = &'a Stored> {
        self.pending.iter().filter_map(|&sender| hold_back.next(sender))
    }
}

impl Stage for Lamport {
    fn next(&mut self, Facts { hold_back, .. }: Facts<'_>) -> Step {
        self.pending.retain(|&sender| hold_back.next(sender).is_some());
        let key = |next: &&Stored| is_ordered(&next.record).then(|| stamp(&next.record));
        let Some(next) = self.next_records(hold_back).min_by_key(key) else { return Step::Wait };
        let stamp = stamp(&next.record);
        if !is_ordered(&next.record) {
            return Step::Deliver(stamp.node);
        }
        if stamp.time.0 > self.horizon {
            self.horizon = self.group.heard(hold_back).map(|(_, time)| time).min().unwrap_or(u64::MAX);
        }
        if stamp.time.0 > self.horizon {
            return Step::Wait;
        }
        if stamp < self.last {
            // It is from a closed run, and turned up after the group had agreed on that run's end.
            return Step::PassOver(PassOver {
                sender: stamp.node,
                through: next.checkpoint(),
                cause: Cause::TooLate,
            });
        }
        self.last = stamp;
        Step::Deliver(stamp.node)
    }

    fn turn(&self, record: &Record) -> u64 {
        record.header.time
    }

    fn note_stored(&mut self, record: &Record) {
        if record.header.sender == self.me {
            (self.spoken, self.view_ack) = (record.last_time(), Time::NEVER);
        } else if is_ordered(record) {
            self.awaited = self.awaited.max(record.header.time);
        }
    }

    fn handle_control(
        &mut self,
        facts: Facts<'_>,
        monitor: &mut Monitor,
        from: SenderId,
        control: &Control,
        date: Time,
    ) -> Vec<Hint> {
        match control {
            Control::View(view) if from != self.me => {
                self.view_ack = self.view_ack.min(facts.clock.now + VIEW_ACK_DELAY);
                self.group.handle_view(facts, monitor, from, view, date)
            }
            _ => Vec::new(),
        }
    }

    fn notice(&mut self, facts: Facts<'_>, sender: SenderId) {
        self.group.notice(facts, sender);
        self.pending.insert(sender);
        self.horizon = 0;
    }

    fn note_skip(&mut self, skip: &Skip) {
        self.group.note_lost_records(skip);
    }

    fn denials_needed(&self, sender: SenderId) -> Option<usize> {
        self.group.denials_needed(sender)
    }

    fn sweep(&mut self, facts: Facts<'_>, monitor: &mut Monitor) {
        self.group.sweep(facts, monitor);
    }

    fn may_send(&self) -> bool {
        self.group.is_known_to_all()
    }

    fn take_controls(&mut self, facts: Facts<'_>, monitor: &mut Monitor) -> Vec<Control> {
        let (now, mut controls) = (facts.clock.now, self.group.take_view(facts, monitor));
        if controls.is_empty() && now >= self.ack_deadline() {
            self.next_ack = now + ACK_SPACING;
            controls.push(Control::Empty);
        }
        controls
    }

    fn deadline(&self) -> Time {
        self.group.deadline().min(self.ack_deadline())
    }

    /// Names the members that hold up delivery, or this node's first message.
    fn describe_waits(
        &self,
        Facts { hold_back, peers, .. }: Facts<'_>,
        _: &dyn Fn(SenderId) -> String,
    ) -> Vec<String> {
        let ordered = self.next_records(hold_back).filter(|next| is_ordered(&next.record));
        let needed = ordered.map(|next| next.record.header.time).min().unwrap_or(1);
        let laggards = self.group.heard(hold_back).filter(|&(_, time)| time < needed);
        let ranks = laggards.map(|(rank, _)| rank).chain(self.group.unaware_of_me());
        let names = ranks.map(|rank| self.group.name(rank));
        // Those that are down come first: a live member may be silent only because it waits for them too.
        let live: BTreeSet<_> = peers.roster.live().iter().map(|&id| peers.roster.name_of(id)).collect();
        let names: BTreeSet<_> = names.map(|name| (live.contains(name), name)).collect();
        names.into_iter().map(|(_, name)| format!("word from {name}, a member of the group")).collect()
    }

    fn depends_on(&self) -> Participants {
        Participants::Group
    }
}

fn stamp(record: &Record) -> Stamp<SenderId> {
    Stamp { time: LamportTime(record.header.time), node: record.header.sender }
}

/// Records that nobody sees need no turn in the order.
fn is_ordered(record: &Record) -> bool {
    record.header.kind != Kind::Control || matches!(record.control(), Some(Control::Marker(_)))
}
