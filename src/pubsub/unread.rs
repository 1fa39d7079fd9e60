//! The queue of what a subscriber has yet to read, for NATS clients and for the library alike.
//!
//! It copies no message. An entry holds a batch and says which of its messages are for the subscriber, so any number of
//! slow subscribers keep a batch only once. Between the messages stand *notes*, such as a `PONG` or a gap.

use std::{collections::VecDeque, mem, ptr};

use super::envelope::Envelope;
use crate::{protocol::Batch, wire::Group};

/// Keeps a batch alive, along with whatever the subscriber needs to read it.
pub trait BatchHandle {
    fn batch(&self) -> &Batch;
    /// The memory that the batch takes.
    fn bytes(&self) -> usize;
}

pub enum Queued<H, N> {
    Messages(Selection<H>),
    /// With the memory that it takes.
    Note(N, usize),
}

/// Some messages of one batch, for one subscription.
pub struct Selection<H> {
    pub handle: H,
    /// Set if the messages are jobs of a queue group.
    pub group: Option<Group>,
    /// Bit `n` stands for the message at index `first + n`.
    first: u32,
    bits: u64,
    /// The size of the batch, or 0 if the entry before this one has counted that.
    batch_bytes: u32,
}

impl<H: BatchHandle> Selection<H> {
    /// Visits each message with its index in the batch, encoded and decoded. An iterator measured slower.
    #[inline]
    pub fn for_each(&self, mut visit: impl FnMut(usize, &[u8], Envelope<'_>)) {
        let mut bits = self.bits;
        for (index, bytes) in self.handle.batch().messages.iter().enumerate() {
            if index >= self.first as usize {
                if bits & 1 == 1 {
                    visit(index, bytes, Envelope::decode(bytes).expect("it was decoded when it was routed"));
                }
                bits >>= 1;
                if bits == 0 {
                    return;
                }
            }
        }
    }

    fn jobs(&self) -> usize {
        self.group.map_or(0, |_| self.bits.count_ones() as usize)
    }
}

pub struct Unread<H, N> {
    entries: VecDeque<Queued<H, N>>,
    batch_bytes: usize,
    note_bytes: usize,
    jobs: usize,
}

impl<H, N> Default for Unread<H, N> {
    fn default() -> Self {
        Self { entries: VecDeque::new(), batch_bytes: 0, note_bytes: 0, jobs: 0 }
    }
}

impl<H: BatchHandle, N> Unread<H, N> {
    /// With a growing queue's spare room.
    const ENTRY_BYTES: usize = 2 * size_of::<Queued<H, N>>();

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The memory that it keeps in use, shared or not.
    pub fn bytes(&self) -> usize {
        self.own_bytes() + self.batch_bytes
    }

    /// The same without the batches, which other subscribers may hold too.
    pub fn own_bytes(&self) -> usize {
        self.entries.len() * Self::ENTRY_BYTES + self.note_bytes
    }

    pub fn note_bytes(&self) -> usize {
        self.note_bytes
    }

    /// How many of its messages are for queue groups.
    pub fn jobs(&self) -> usize {
        self.jobs
    }

    /// Adds the message at `index` of a batch, and returns the memory that this took.
    ///
    /// It joins the last entry if it can, and `is_same_subscription` says so. Otherwise `hold` makes the next handle.
    #[inline]
    pub fn push_message(
        &mut self,
        (batch, index): (&Batch, usize),
        group: Option<Group>,
        is_same_subscription: impl FnOnce(&H) -> bool,
        hold: impl FnOnce() -> H,
    ) -> usize {
        let (index, mut is_counted) = (index as u32, false);
        self.jobs += usize::from(group.is_some());
        if let Some(Queued::Messages(last)) = self.entries.back_mut()
            && ptr::eq(last.handle.batch().messages.bytes(), batch.messages.bytes())
        {
            // Messages are read in the order of their bits, so only a higher bit than all others may be set.
            let bit = index.checked_sub(last.first).and_then(|offset| 1u64.checked_shl(offset)).unwrap_or(0);
            if bit > last.bits && last.group == group && is_same_subscription(&last.handle) {
                last.bits |= bit;
                return 0;
            }
            is_counted = true;
        }
        let handle = hold();
        let batch_bytes = if is_counted { 0 } else { handle.bytes() as u32 };
        self.batch_bytes += batch_bytes as usize;
        self.entries.push_back(Queued::Messages(Selection {
            handle,
            group,
            first: index,
            bits: 1,
            batch_bytes,
        }));
        Self::ENTRY_BYTES
    }

    pub fn push_note(&mut self, note: N, bytes: usize) {
        self.note_bytes += bytes;
        self.entries.push_back(Queued::Note(note, bytes));
    }

    /// The last entry, to be made `more` bytes larger, if it is a note of less than `limit` bytes.
    pub fn grow_last_note(&mut self, more: usize, limit: usize) -> Option<&mut N> {
        match self.entries.back_mut()? {
            Queued::Note(note, bytes) if *bytes < limit => {
                *bytes += more;
                self.note_bytes += more;
                Some(note)
            }
            _ => None,
        }
    }

    /// Moves all of `other` behind its own entries.
    pub fn append(&mut self, other: &mut Self) {
        self.entries.append(&mut other.entries);
        self.batch_bytes += mem::take(&mut other.batch_bytes);
        self.note_bytes += mem::take(&mut other.note_bytes);
        self.jobs += mem::take(&mut other.jobs);
    }

    pub fn pop(&mut self) -> Option<Queued<H, N>> {
        let entry = self.entries.pop_front()?;
        match &entry {
            Queued::Messages(selection) => {
                self.batch_bytes -= selection.batch_bytes as usize;
                self.jobs -= selection.jobs();
            }
            Queued::Note(_, bytes) => self.note_bytes -= bytes,
        }
        Some(entry)
    }

    pub fn notes(&self) -> impl Iterator<Item = &N> {
        self.entries
            .iter()
            .filter_map(|entry| if let Queued::Note(note, _) = entry { Some(note) } else { None })
    }

    pub fn handles_mut(&mut self) -> impl Iterator<Item = &mut H> {
        self.entries.iter_mut().filter_map(|entry| match entry {
            Queued::Messages(selection) => Some(&mut selection.handle),
            Queued::Note(..) => None,
        })
    }

    /// Offers the `most` oldest jobs to `takes`, and forgets those that it has taken.
    pub fn recall(&mut self, most: usize, mut takes: impl FnMut(Group, Envelope<'_>) -> bool) {
        let mut left = most.min(self.jobs);
        if left == 0 {
            return;
        }
        self.entries.retain_mut(|entry| {
            let Queued::Messages(selection @ Selection { group: Some(_), .. }) = entry else { return true };
            if left == 0 {
                return true;
            }
            let mut taken = 0u64;
            selection.for_each(|index, _, job| {
                let is_taken = left > 0 && selection.group.is_some_and(|group| takes(group, job));
                taken |= u64::from(is_taken) << (index - selection.first as usize);
                left = left.saturating_sub(1);
            });
            self.jobs -= taken.count_ones() as usize;
            selection.bits &= !taken;
            if selection.bits == 0 {
                self.batch_bytes -= selection.batch_bytes as usize;
            }
            selection.bits != 0
        });
    }

    /// Gives spare memory back.
    pub fn shrink(&mut self) {
        self.entries.shrink_to_fit();
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::protocol::{Core, Delivery, Now, Settings};

    /// The number is that of a subscription.
    impl BatchHandle for (Batch, u8) {
        fn batch(&self) -> &Batch {
            &self.0
        }

        fn bytes(&self) -> usize {
            self.0.messages.bytes().len()
        }
    }

    /// A batch of more messages than one entry can select. The payload of each is its index.
    fn batch() -> Batch {
        let now = Now::default();
        let mut core = Core::new(Settings::new("a", ([127, 0, 0, 1], 1).into()), [0; 32], now).unwrap();
        let mut hub = crate::pubsub::Hub::new(&core, now.time);
        for index in 0..100u8 {
            hub.publish(&mut core, now, &Envelope::plain(b"a", &[index])).unwrap();
        }
        core.advance(now);
        match core.poll_delivery(now) {
            Some(Delivery::Batch(batch)) if batch.messages.len() == 100 => batch,
            _ => panic!("the messages are not in one batch"),
        }
    }

    proptest! {
        #[test]
        fn it_reads_like_a_plain_list_and_ends_with_nothing_counted(
            mut pushed in prop::collection::vec((0..100u8, 0..3u8), 0..200),
            is_sorted: bool,
            most in 0..80usize,
        ) {
            if is_sorted {
                pushed.sort_by_key(|&(index, subscription)| (subscription, index));
            }
            let (batch, mut unread) = (batch(), Unread::default());
            // Subscription 0 is in a group, and 2 stands for a note.
            for &(index, to) in &pushed {
                let group = (to == 0).then(|| Group::named(b"w"));
                match to {
                    2 => unread.push_note(index, 7),
                    _ => _ = unread.push_message((&batch, index.into()), group, |last: &(_, u8)| last.1 == to, || (batch.clone(), to)),
                }
            }
            unread.recall(most, |_, job| job.payload()[0] % 2 == 0);
            let mut offers = 0..most;
            pushed.retain(|&(index, to)| !(to == 0 && offers.next().is_some() && index % 2 == 0));
            prop_assert_eq!(unread.jobs(), pushed.iter().filter(|&&(_, to)| to == 0).count());

            let mut read = Vec::new();
            while let Some(entry) = unread.pop() {
                match entry {
                    Queued::Note(index, _) => read.push((index, 2)),
                    Queued::Messages(some) => some.for_each(|_, _, one| read.push((one.payload()[0], some.handle.1))),
                }
            }
            prop_assert_eq!((read, unread.bytes(), unread.jobs()), (pushed, 0, 0));
        }
    }
}
