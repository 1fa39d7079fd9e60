//! Observations for the histograms, until the caller takes them.

use std::collections::VecDeque;

/// Beyond this many, the oldest go.
const MAX_UNREAD: usize = 1 << 16;

/// One observation for a histogram, and the number of messages that it stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sample {
    /// First-seen messages were sent to this many peers.
    Fanout {
        /// The peers.
        peers: u32,
        /// The weight.
        messages: u64,
    },
    /// This many copies of others' messages had arrived a second after their delivery.
    Copies {
        /// The copies.
        copies: u32,
        /// The weight.
        messages: u64,
    },
}

impl Sample {
    /// Adds the weight of `next`, if that is the same observation. Under load most are.
    fn absorb(&mut self, next: Self) -> bool {
        match (self, next) {
            (Self::Fanout { peers: value, messages }, Self::Fanout { peers: same, messages: more })
            | (Self::Copies { copies: value, messages }, Self::Copies { copies: same, messages: more })
                if *value == same =>
            {
                *messages += more;
                true
            }
            _ => false,
        }
    }
}

#[derive(Default)]
pub struct Samples(VecDeque<Sample>);

impl Samples {
    pub fn push(&mut self, sample: Sample) {
        if self.0.back_mut().is_some_and(|last| last.absorb(sample)) {
            return;
        }
        if self.0.len() == MAX_UNREAD {
            self.0.pop_front();
        }
        self.0.push_back(sample);
    }

    pub fn pop(&mut self) -> Option<Sample> {
        self.0.pop_front()
    }
}
