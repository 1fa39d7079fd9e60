//! The reasons for which the checker lets a gap pass. Each is a line in docs/guarantees.md.

use std::fmt;

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Excuse {
    /// The message had left retention before the node had a fair chance to fetch it.
    Expired,
    /// All who had it stopped before the node had a fair chance, or it was never sent in full.
    HoldersDied,
    /// The node would have had a fair chance, but for its full hold-back buffer.
    HoldBackFull,
    /// The gap reaches back before the node's start, since nobody in reach could date the messages.
    Undated,
    /// A voter restarted before the node had got any cut, so it took the message's cut for one of an earlier life of the cluster.
    TakenForRestart,
    /// Under Lamport order, a crashed member's last message had not reached the node when the group went on.
    LastWord,
    /// Under causal order, a message overtook a cause that only lost messages named.
    UnheardCause,
    /// The origin was gone, and the node had never heard of those who held the message.
    UnknownHolder,
    /// The last snapshot failed, since its markers overflowed the retention before all had them.
    LostMarker,
}

impl Excuse {
    /// The share of a campaign's seeds that may need it: about twice what was measured. An excuse
    /// that is needed more often is hiding a fault.
    pub fn allowed_rate(self) -> f64 {
        match self {
            Self::Expired => 0.06,
            Self::HoldersDied => 0.1,
            Self::Undated => 0.007,
            Self::LastWord => 0.0015,
            Self::HoldBackFull => 0.001,
            Self::TakenForRestart | Self::UnheardCause | Self::UnknownHolder => 0.0005,
            Self::LostMarker => 0.0001,
        }
    }

    /// Whether `used` of so many `seeds` is more than the allowed rate, beyond what chance explains.
    pub fn is_overused(self, used: usize, seeds: u64) -> bool {
        let allowed = self.allowed_rate() * seeds as f64;
        used as f64 > allowed + 2.0 * allowed.sqrt() + 1.0
    }
}

impl fmt::Display for Excuse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Expired => "a gap after an outage that outlasted retention",
            Self::HoldersDied => "a gap after the death of all holders",
            Self::HoldBackFull => "a gap behind a full hold-back buffer",
            Self::Undated => "a gap that reaches back before the start",
            Self::TakenForRestart => "a gap after voters restarted out of sight",
            Self::LastWord => "a Lamport group that went on without a crashed member's last message",
            Self::UnheardCause => "a cause overtaken, since only lost messages named it",
            Self::UnknownHolder => "a gap for a gone origin's message, which only unknown nodes held",
            Self::LostMarker => "a snapshot whose markers overflowed the retention",
        })
    }
}
