//! The frames of the link, which carries messages to one peer reliably and in order.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The most that a [`Segment`]'s frame adds to its bytes.
pub const MAX_SEGMENT_FRAME_BYTES: usize = 2 + 1 + 2 + 10 + 10 + 1 + 5 + 2;
/// No more segments follow the first that has not arrived. So the bits of a [`Receipt`] fit the smallest datagram.
pub const MAX_SEGMENTS_AHEAD: usize = 2048;

/// What a channel is for, which decides what its messages are.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Service {
    /// The voters' notes.
    Votes,
    /// [`InterestPage`](super::InterestPage)s.
    Interests,
    /// A [`Response`](super::Response) that is too long for a datagram.
    Responses,
    /// A number and a [`Query`](super::Query). An empty message asks whether the session still stands.
    HistoryRequests,
    /// [`HistoryReply`](super::HistoryReply)s.
    History,
    #[serde(other)]
    Unknown,
}

/// One session of one channel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SessionId {
    pub service: Service,
    pub channel: u8,
    /// A later session has a higher one, and ends the earlier.
    pub serial: u64,
}

/// Joined together, a session's segments are its messages, each behind a length of four bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub session: SessionId,
    pub number: u64,
    /// Whether the sender has had a receipt. A receiver that does not know the session has then lost part of it.
    pub is_established: bool,
    /// The sender's clock in microseconds. It wraps around.
    pub stamp: u32,
    pub bytes: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub session: SessionId,
    /// `None` if the receiver has ended the session.
    pub progress: Option<Received>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Received {
    /// The number of the first segment that has not arrived.
    pub next: u64,
    /// From that segment on, a bit for each that has, beginning with the lowest bit.
    pub later: Bytes,
    /// How many more bytes the receiver has room for.
    pub room: u32,
    /// The latest stamp that has arrived, and the time since then.
    pub stamp: u32,
    pub waited_micros: u32,
}
