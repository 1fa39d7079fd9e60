//! The records that are kept only so that others can fetch them, in the order in which they will go.

use std::{collections::VecDeque, time::Duration};

use crate::{protocol::time::Time, wire::SenderId};

/// By then the copies of a record have all come in, and are counted.
const SETTLE_TIME: Duration = Duration::from_secs(1);

/// A retained record.
#[derive(Clone, Copy)]
pub struct Kept {
    pub sender: SenderId,
    pub index: u64,
    pub since: Time,
    /// The cost of all the records that were retained before it, since the start.
    pub offset: u64,
}

#[derive(Default)]
pub struct Retention {
    kept: VecDeque<Kept>,
    /// How many at the front have had their copies counted.
    counted: usize,
}

impl Retention {
    pub fn push(&mut self, kept: Kept) {
        self.kept.push_back(kept);
    }

    pub fn oldest(&self) -> Option<Kept> {
        self.kept.front().copied()
    }

    /// The oldest that has been retained no earlier than `time`.
    pub fn first_since(&self, time: Time) -> Option<Kept> {
        self.kept.get(self.kept.partition_point(|kept| kept.since < time)).copied()
    }

    /// Takes out the oldest, and says whether its copies have been counted.
    pub fn pop(&mut self) -> Option<(Kept, bool)> {
        let (kept, is_counted) = (self.kept.pop_front()?, self.counted > 0);
        self.counted -= usize::from(is_counted);

        Some((kept, is_counted))
    }

    /// The next record whose copies are due to be counted.
    pub fn poll_settled(&mut self, now: Time) -> Option<Kept> {
        let kept = *self.kept.get(self.counted).filter(|kept| now.since(kept.since) >= SETTLE_TIME)?;
        self.counted += 1;
        Some(kept)
    }

    pub fn shrink(&mut self) {
        self.kept.shrink_to(self.kept.len() * 4);
    }
}
