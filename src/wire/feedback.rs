//! What a reader tells an origin about the path between them, so that the origin can pace itself.

use serde::{Deserialize, Serialize};

/// Marks an origin's request for feedback, and comes back unchanged. Both numbers wrap around.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// The origin's clock.
    pub micros: u32,
    /// How many bytes of records it had sent.
    pub sent: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Feedback {
    pub stamp: Stamp,
    /// How long the request lay in the reader's socket.
    pub waited_micros: u32,
    /// How many datagrams of records were lost on their way to the reader, from any member. It wraps around.
    pub lost: u16,
    /// How often that loss has leapt above its usual level. It wraps around.
    pub surges: u8,
}
