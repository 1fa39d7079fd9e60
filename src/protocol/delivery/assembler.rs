//! Puts large messages together again from consecutive records.

use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        log::{Log, cost},
        settings::MAX_MESSAGE_BYTES,
    },
    wire::{Header, Kind, Messages, Record, SenderId},
};

/// Over all senders. A message that would pass it becomes a gap.
const MAX_BYTES: usize = 128 << 20;

pub struct Parts {
    first: Header,
    /// Joined only at the end, when their size is known.
    records: Vec<Record>,
    len: usize,
}

impl Parts {
    /// The message, with the header of its first record.
    pub fn join(self) -> (Header, Messages) {
        (self.first, Messages::one(self.records.iter().map(Record::body).collect::<Vec<_>>().concat().into()))
    }
}

/// What became of a fragment.
pub enum Assembly {
    /// More must follow, or the message's beginning was never here.
    Pending,
    Whole(Parts),
    /// There was no room for the message with this sequence number.
    Dropped(u64),
}

#[derive(Default)]
pub struct Assembler {
    partial: FxHashMap<SenderId, Parts>,
    bytes: usize,
}

impl Assembler {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_assembling(&self, sender: SenderId) -> bool {
        self.partial.contains_key(&sender)
    }

    /// How many of a sender's messages are whole, of the `begun` ones that are behind its cursor.
    pub fn whole_messages(&self, sender: SenderId, begun: u64) -> u64 {
        begun.saturating_sub(self.is_assembling(sender).into())
    }

    /// The senders that have an unfinished message.
    pub fn senders(&self) -> impl Iterator<Item = SenderId> {
        self.partial.keys().copied()
    }

    pub fn add(&mut self, record: &Record) -> Assembly {
        let (sender, body) = (record.header.sender, record.body());
        let Kind::Fragment { first, last, .. } = record.header.kind else { return Assembly::Pending };
        if first {
            self.abandon(sender);
            self.partial.insert(sender, Parts { first: record.header, records: Vec::new(), len: 0 });
        }
        let Some(partial) = self.partial.get_mut(&sender) else { return Assembly::Pending };
        if partial.len + body.len() > MAX_MESSAGE_BYTES || self.bytes + cost(record) > MAX_BYTES {
            return self.abandon(sender).map_or(Assembly::Pending, Assembly::Dropped);
        }
        partial.records.push(record.clone());
        partial.len += body.len();
        self.bytes += cost(record);
        last.then(|| self.remove(sender)).flatten().map_or(Assembly::Pending, Assembly::Whole)
    }

    /// Drops a sender's unfinished message, and returns its sequence number.
    pub fn abandon(&mut self, sender: SenderId) -> Option<u64> {
        self.remove(sender).map(|partial| partial.first.after.messages + 1)
    }

    fn remove(&mut self, sender: SenderId) -> Option<Parts> {
        self.partial
            .remove(&sender)
            .inspect(|partial| self.bytes -= partial.records.iter().map(cost).sum::<usize>())
    }

    /// Drops the unfinished messages of the streams that the log has closed, and returns which they were.
    pub fn abandon_closed(&mut self, log: &Log) -> Vec<(SenderId, u64)> {
        let closed: Vec<_> = self.senders().filter(|&sender| log.get(sender).is_none()).collect();
        closed.into_iter().filter_map(|sender| Some((sender, self.abandon(sender)?))).collect()
    }
}
