//! Where a stream stood at times whose records are gone, for newcomers who ask where to begin.

use std::time::Duration;

use crate::{protocol::time::Time, wire::Mark};

const RESOLUTION: Duration = Duration::from_millis(50);
const MAX_CHECKPOINTS: usize = 32;

/// A position in a stream, with the date of the record that ends there.
///
/// A date is never too early: it comes from ages, which leave out only the time on the network. So "published by then"
/// is a fact, and "published after then" is not.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    pub mark: Mark,
    pub date: Time,
}

impl Checkpoint {
    /// Before a stream's first record.
    pub const BEGINNING: Self = Self::at(Mark { index: 0, messages: 0 }, Time::LONG_AGO);

    pub const fn at(mark: Mark, date: Time) -> Self {
        Self { mark, date }
    }
}

/// Oldest first. The first and the last are exact; those between thin out with age.
pub struct Checkpoints(Vec<Checkpoint>);

impl Checkpoints {
    pub fn starting_at(first: Checkpoint) -> Self {
        Self(vec![first])
    }

    pub fn first(&self) -> Checkpoint {
        self.0[0]
    }

    pub fn last(&self) -> Checkpoint {
        self.0[self.0.len() - 1]
    }

    pub fn push(&mut self, next: Checkpoint) {
        if let [.., before, last] = &mut self.0[..]
            && next.date.since(before.date) < RESOLUTION
        {
            *last = next;
            return;
        }
        if self.0.len() == MAX_CHECKPOINTS {
            // Drop the one whose neighbours are closest together for their age.
            let loss = |at: &usize| {
                let (older, newer) = (self.0[at - 1].date, self.0[at + 1].date);
                newer.since(older).as_micros() * 1024 / (next.date.since(newer) + RESOLUTION).as_micros()
            };
            self.0.remove((1..MAX_CHECKPOINTS - 1).min_by_key(loss).unwrap_or(1));
        }
        self.0.push(next);
    }

    /// The first checkpoint at or after record `index`.
    pub fn reaching(&self, index: u64) -> Option<Checkpoint> {
        self.0.iter().find(|checkpoint| checkpoint.mark.index >= index).copied()
    }

    /// The last checkpoint that is not later than `date`.
    pub fn at(&self, date: Time) -> Option<Checkpoint> {
        self.0.iter().rfind(|checkpoint| checkpoint.date <= date).copied()
    }
}
