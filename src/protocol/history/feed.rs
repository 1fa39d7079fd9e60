//! What this node has delivered, on its way into the history's ends and to the readers that have caught up.
//!
//! With a disk that works, nothing leaves before it is durable. So what any reader has seen outlives a crash of all nodes,
//! and the others can still have it.

use std::{collections::VecDeque, time::Duration};

use super::ends::Ends;
use crate::{
    protocol::{
        delivery::{Assembler, Assembly, Delivered, Deliverer, Entry},
        log::{Log, cost},
        output::Batch,
        time::Time,
    },
    wire::{Header, Kind, Messages, SenderId},
};

#[derive(Default)]
pub struct Feed {
    queue: VecDeque<Entry>,
    /// How many entries have left it.
    first: u64,
    pub bytes: usize,
    pub holes: usize,
    assembler: Assembler,
}

pub enum Fed {
    Batch(Batch),
    /// The ends are about to move past messages that are in no batch.
    Break,
    Nothing,
}

fn size(entry: &Entry) -> usize {
    if let Entry::Record(delivered) = entry { cost(&delivered.record) } else { size_of::<Entry>() }
}

impl Feed {
    /// Whether the start marks that this node knows of have come through, and so reached the ends or their claims.
    pub fn has_start_marks(&self, deliverer: &Deliverer) -> bool {
        !deliverer.is_starting() && self.holes == 0 && deliverer.hold_back.passed.is_empty()
    }

    /// How many entries have come.
    pub fn end(&self) -> u64 {
        self.first + self.queue.len() as u64
    }

    #[inline]
    pub fn push(&mut self, entry: Entry) {
        self.bytes += size(&entry);
        self.holes += usize::from(matches!(entry, Entry::Hole(..)));
        self.queue.push_back(entry);
    }

    /// Whether there is an entry, if so many are `durable`.
    pub fn has_more(&self, durable: u64) -> bool {
        self.first < durable.min(self.end())
    }

    pub fn is_assembling(&self, sender: SenderId) -> bool {
        self.assembler.is_assembling(sender)
    }

    /// Moves the ends past the next entry. With `has_readers`, it makes a batch, and leaves an entry that is a break where
    /// it is.
    #[inline]
    pub fn step(&mut self, now: Time, ends: &mut Ends, has_readers: bool) -> Fed {
        let Some(next) = self.queue.front() else { return Fed::Nothing };
        // A sender that this node delivers was not so old after all.
        let was_passed_over = !ends.passed_over.is_empty()
            && matches!(next, Entry::Record(_))
            && ends.passed_over.remove(&next.sender());
        let is_break = || match next {
            Entry::Hole(..) => true,
            Entry::Record(Delivered { record, .. }) => {
                // An end that has jumped may lie within a large message, and then counts it already.
                matches!(record.header.kind, Kind::Fragment { first: false, .. })
                    && (!self.is_assembling(next.sender())
                        || record.end().messages <= ends.mark(next.sender()).messages)
            }
        };
        if has_readers
            && (was_passed_over || (is_break() && next.end().mark.index > ends.mark(next.sender()).index))
        {
            return Fed::Break;
        }
        let entry = self.queue.pop_front().expect("it was just looked at");
        let (sender, end) = (entry.sender(), entry.end());
        (self.first, self.bytes) = (self.first + 1, self.bytes - size(&entry));
        let Entry::Record(delivered) = entry else {
            self.holes -= 1;
            self.assembler.abandon(sender);
            ends.claim(now, sender, end);
            return Fed::Nothing;
        };
        let assembly = self.assembler.add(&delivered.record);
        if let Assembly::Dropped(_) = assembly {
            ends.claim(now, sender, end);
            return Fed::Nothing;
        }
        // A control may be delivered without waiting for its turn, so it settles no claim.
        if delivered.record.header.kind == Kind::Control && ends.is_claimed(sender) {
            return Fed::Nothing;
        }
        // An end stays before a large message until that is whole.
        let is_whole =
            matches!(delivered.record.header.kind, Kind::Messages(_)) || !self.is_assembling(sender);
        if !is_whole || !ends.raise(sender, end) || !has_readers {
            return Fed::Nothing;
        }
        batch_of(&delivered, assembly).map_or(Fed::Nothing, Fed::Batch)
    }

    pub fn sweep(&mut self, log: &Log) {
        self.assembler.abandon_closed(log);
        self.queue.shrink_to(self.queue.len() * 4);
    }
}

/// The messages that a record has, or that an assembler has completed with it.
#[inline]
pub fn batch_of(Delivered { record, turn, .. }: &Delivered, assembly: Assembly) -> Option<Batch> {
    let (first, messages): (Header, Messages) = match assembly {
        Assembly::Whole(whole) => whole.join(),
        _ => (record.header, record.messages()?),
    };
    Some(Batch {
        published: Time::LONG_AGO,
        is_repaired: false,
        sender: first.sender,
        first_seq: first.after.messages + 1,
        first_time: record.header.time,
        published_micros: first.published_micros,
        turn: *turn,
        hops: 0,
        waited: Duration::ZERO,
        messages,
    })
}
