//! Lamport order: by (time, sender), once every member of the group has been heard at or past that
//! time. Any record counts as being heard, so acknowledgements ride along where they can.

use std::{collections::BTreeSet, time::Duration};

use super::group::Group;
use crate::{
    clock::{LamportTime, Stamp},
    protocol::{
        context::Context,
        log::{Checkpoint, Log},
        time::Time,
    },
    wire::{Control, Kind, Record, SenderId, Standing},
};

/// One acknowledgement covers all that came within this time.
const ACK_SPACING: Duration = Duration::from_millis(5);

pub struct Lamport {
    pub group: Group,
    /// Streams that may have a record at their cursor.
    pending: BTreeSet<SenderId>,
    last: Stamp<SenderId>,
    /// The latest time that others wait to hear this node pass, and the latest it has spoken at.
    awaited: u64,
    spoken: u64,
    next_ack: Time,
    /// All have been heard up to here. It is worked out again only when a record is later.
    horizon: u64,
}

impl Lamport {
    pub fn new(cx: &Context) -> Self {
        Self {
            group: Group::new(cx),
            pending: BTreeSet::new(),
            last: Stamp { time: LamportTime(0), node: SenderId::ANYONE },
            awaited: 0,
            spoken: 0,
            next_ack: cx.now,
            horizon: 0,
        }
    }

    pub fn notice(&mut self, cx: &Context, log: &Log, sender: SenderId) {
        if let Some(stream) = log.get(sender) {
            self.group.notice(cx, sender, stream);
        }
        self.pending.insert(sender);
        self.horizon = 0;
    }

    pub fn note_stored(&mut self, cx: &Context, record: &Record) {
        if record.header.sender == cx.id {
            self.spoken = record.last_time();
        } else if is_ordered(record) {
            self.awaited = self.awaited.max(record.header.time);
        }
    }

    pub fn deadline(&self) -> Time {
        self.group.deadline().min(self.ack_deadline())
    }

    fn ack_deadline(&self) -> Time {
        if self.awaited > self.spoken { self.next_ack } else { Time::NEVER }
    }

    /// The records that this node must send now, whatever flow control says.
    pub fn take_controls(&mut self, cx: &mut Context, log: &mut Log) -> Vec<Control> {
        let mut controls = self.group.take_roll(cx, log);
        if controls.is_empty() && cx.now >= self.ack_deadline() {
            self.next_ack = cx.now + ACK_SPACING;
            controls.push(Control::Empty);
        }
        controls
    }

    /// A stream whose next record may be delivered.
    pub fn next(&mut self, cx: &mut Context, log: &mut Log) -> Option<SenderId> {
        loop {
            self.pending.retain(|&sender| log.next(sender).is_some());
            let records = self.pending.iter().filter_map(|&sender| log.next(sender)).map(|next| &next.record);
            let record = records.min_by_key(|record| is_ordered(record).then(|| stamp(record)))?;
            let (stamp, end) = (stamp(record), record.end());
            if !is_ordered(record) {
                return Some(stamp.node);
            }
            if stamp.time.0 > self.horizon {
                self.horizon = self.heard(cx, log).map(|(_, time)| time).min().unwrap_or(u64::MAX);
            }
            if stamp.time.0 > self.horizon {
                return None;
            }
            if stamp >= self.last {
                self.last = stamp;
                return Some(stamp.node);
            }
            // The last word of a closed run, too late to be in order.
            log.skip(cx, stamp.node, Checkpoint::at(end, cx.now));
        }
    }

    /// The ranks that delivery depends on, each with the time up to which it has been heard.
    fn heard(&self, cx: &Context, log: &Log) -> impl Iterator<Item = (u16, u64)> {
        let others = self.group.seats.iter().filter(|(id, _)| **id != cx.id).filter_map(|(&id, seat)| {
            let stream = log.get(id);
            let done = seat.standing == Standing::Closed && stream.is_none_or(|stream| stream.is_complete());
            (!done).then(|| (seat.rank, stream.map_or(0, |stream| stream.heard()).max(seat.heard)))
        });
        others.chain(self.group.vacancies().map(|rank| (rank, 0)))
    }

    /// The names of the members that hold up delivery, or this node's first message.
    pub fn laggards(&self, cx: &Context, log: &Log) -> BTreeSet<&str> {
        let records = self.pending.iter().filter_map(|&sender| log.next(sender)).map(|next| &next.record);
        let needed =
            records.filter(|record| is_ordered(record)).map(|record| record.header.time).min().unwrap_or(1);
        self.heard(cx, log)
            .filter(|&(_, time)| time < needed)
            .map(|(rank, _)| self.group.name(rank))
            .collect()
    }
}

fn stamp(record: &Record) -> Stamp<SenderId> {
    Stamp { time: LamportTime(record.header.time), node: record.header.sender }
}

/// Records that nobody sees need no place in the order, and so no acknowledgement.
fn is_ordered(record: &Record) -> bool {
    record.header.kind != Kind::Control || matches!(record.control(), Some(Control::Marker(_)))
}
