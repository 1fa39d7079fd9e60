//! Frames on a detour: they cross other members, since their sender has no working path to their receiver.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::SenderId;

/// With this many, half of the largest frame still fits the smallest datagram.
pub const MAX_RELAYS: usize = 24;
/// The most that a [`Relayed`] frame adds to its bytes and its relays' ids.
const FIXED_BYTES: usize = 2 + 1 + 8 + 8 + 1 + 4 + 2;

/// What the bytes of a [`Relayed`] are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cargo {
    Whole,
    /// The halves of a frame that leaves no room for the list of relays. The number pairs them.
    FirstHalf(u16),
    SecondHalf(u16),
    /// A ping in search of a detour. If the last relay has no path to the receiver either, it adds its own
    /// detour to the list. If it has none, and the sender `insists`, it looks for one.
    Scout {
        insists: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Relayed {
    pub from: SenderId,
    pub to: SenderId,
    /// The members between the two, in the order in which they are crossed.
    pub relays: Vec<SenderId>,
    pub cargo: Cargo,
    pub bytes: Bytes,
}

impl Relayed {
    /// The most that the frame adds to its bytes.
    pub fn overhead(relays: usize) -> usize {
        FIXED_BYTES + relays * size_of::<SenderId>()
    }

    /// Whom `relay` passes it on to. If a list names a relay twice, the later place counts, so none makes a circle.
    pub fn next_after(&self, relay: SenderId) -> Option<SenderId> {
        let place = self.relays.iter().rposition(|&listed| listed == relay)?;
        Some(self.relays.get(place + 1).copied().unwrap_or(self.to))
    }
}
