//! The frames in a datagram. Each is a length, a type and the type's fields.
//!
//! The order of variants and fields is the wire format: add at the end, and never reorder.

use serde::{Deserialize, Serialize};

use super::{
    Ack, Age, BUCKETS, DropReason, Feedback, Greeting, Hash, Head, Mark, Question, Receipt, Relayed,
    Response, Rows, Segment, SenderId, Stamp, TableId, decode, decode_extensible, encode_onto, encoded_len,
};

/// Types from here on belong to later releases, and are skipped.
pub const KNOWN_TYPES: u8 = 23;
/// A later release gives a frame a type from here on if a node that skipped it would go wrong.
pub const FIRST_ESSENTIAL_TYPE: u8 = 0x80;
const RECORD_TYPE: u8 = 0;
const LENGTH_BYTES: usize = 2;
/// The most that a frame adds to its record.
pub const MAX_CARRIER_BYTES: usize = LENGTH_BYTES + 1 + 1 + 1 + 6;
/// A striped record needs more than that only if it is over 16 s old. It is then left to repair if it does not fit.
const MAX_PREFIX_BYTES: usize = MAX_CARRIER_BYTES + 4;
/// What a frame adds to its fields.
pub const FRAME_BYTES: usize = LENGTH_BYTES + 1;

/// Why a copy of a record was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Route {
    /// The sender saw it for the first time.
    Push,
    /// The receiver missed the push and asked for it.
    Repair,
    /// The receiver took up an offer.
    Fetch,
}

/// What changes about a record from hop to hop. The record's bytes fill the rest of the frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "(Way, u8, Age)", into = "(Way, u8, Age)")]
pub struct Carrier {
    pub route: Route,
    pub hops: u8,
    pub age: Age,
    /// Set for a push along a tree.
    pub branch: Option<Branch>,
}

/// A route and a branch in one byte, since every record has them.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) enum Way {
    Push,
    Repair,
    Fetch,
    Leaf,
    Members([u8; 4]),
    Zones([u8; 4]),
    Shortcut,
}

impl From<Carrier> for (Way, u8, Age) {
    #[inline]
    fn from(Carrier { route, hops, age, branch }: Carrier) -> Self {
        let way = match (branch, route) {
            (None, Route::Push) => Way::Push,
            (None, Route::Repair) => Way::Repair,
            (None, Route::Fetch) => Way::Fetch,
            (Some(Branch::Leaf), _) => Way::Leaf,
            (Some(Branch::Members(end)), _) => Way::Members(end),
            (Some(Branch::Zones(end)), _) => Way::Zones(end),
            (Some(Branch::Shortcut), _) => Way::Shortcut,
        };
        (way, hops, age)
    }
}

impl From<(Way, u8, Age)> for Carrier {
    #[inline]
    fn from((way, hops, age): (Way, u8, Age)) -> Self {
        let (route, branch) = match way {
            Way::Push => (Route::Push, None),
            Way::Repair => (Route::Repair, None),
            Way::Fetch => (Route::Fetch, None),
            Way::Leaf => (Route::Push, Some(Branch::Leaf)),
            Way::Members(end) => (Route::Push, Some(Branch::Members(end))),
            Way::Zones(end) => (Route::Push, Some(Branch::Zones(end))),
            Way::Shortcut => (Route::Push, Some(Branch::Shortcut)),
        };
        Self { route, hops, age, branch }
    }
}

/// The members that the receiver of a striped record is to pass it on to. An *arc* begins behind the receiver, and ends
/// before the position given, which is a little-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Branch {
    /// None.
    Leaf,
    /// An arc of the relays in its zone.
    Members([u8; 4]),
    /// Its whole zone, and an arc of the zones.
    Zones([u8; 4]),
    /// None yet. The record has come ahead of its push, which the receiver passes on as usual.
    Shortcut,
}

/// Asks for records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nack {
    pub sender: SenderId,
    pub nonce: u32,
    pub route: Route,
    /// The most records to send: the first that the receiver has in the ranges.
    pub limit: u16,
    /// First indexes and counts.
    pub ranges: Vec<(u64, u64)>,
}

/// Goes with the records that a request brought.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Answer {
    pub sender: SenderId,
    pub nonce: u32,
    /// How many were sent.
    pub sent: u16,
    /// Where the records begin that the answering node has from the first one asked for on.
    pub holds_after: Option<Mark>,
    /// If the first record asked for has left retention: the last that went with it, and its age.
    pub expired: Option<(Mark, Age)>,
}

/// Everything that one node can say to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    Record(Carrier),

    // Meeting.
    Greeting(Greeting),
    /// The name of the sender's cluster, of which the header has only a hash. It comes with a first greeting and with the
    /// refusal of one, so that both sides of a mismatch can tell their operators.
    Cluster(String),
    /// Asks to be greeted at this port of the address that it comes from, which is not its sender's usual one.
    Knock {
        port: u16,
    },

    // Members and paths.
    Ping(u32),
    Ack(Ack),
    /// Tests whether datagrams of `size` bytes cross a path. It is padded to that, and so is its answer up to the base size.
    Echo {
        size: u16,
        is_answer: bool,
    },
    Relayed(Relayed),
    /// Asks a relay to push every record to the sender for a few seconds, whatever the rings say.
    PushToMe,

    // Tables.
    /// A hash for each table, in the order of [`TableId`].
    Summary(Vec<Hash>),
    /// Asks for the rows in the buckets that differ; with `mutual`, for the other side's hashes too.
    Compare {
        table: TableId,
        mutual: bool,
        hashes: Box<[Hash; BUCKETS]>,
    },
    Rows(Rows),

    // Repair.
    /// Announces records that are too bulky to push.
    Offer(Head),
    Nack(Nack),
    Answer(Answer),

    // Flow control.
    /// How many datagrams with records the sender has sent to the receiver before this one: little-endian, and
    /// wrapping around.
    Tally([u8; 2]),
    AskFeedback(Stamp),
    Feedback(Feedback),
    /// Tells a reader that it alone is holding an origin back, and should fetch records at its own pace.
    FallBehind,

    // The link.
    Segment(Segment),
    Receipt(Receipt),

    // Roll calls.
    Ask {
        nonce: u32,
        question: Question,
    },
    Response(Response),
}

impl Frame {
    /// Whether the receiver is expected to answer, so that silence casts doubt on the path to it.
    pub fn is_question(&self) -> bool {
        matches!(self, Self::Nack(_) | Self::AskFeedback(_) | Self::Segment(_) | Self::Ask { .. })
    }

    /// Whether it answers one of those.
    pub fn is_answer(&self) -> bool {
        matches!(self, Self::Answer(_) | Self::Feedback(_) | Self::Receipt(_) | Self::Response(_))
    }

    /// The frame with its length in front.
    pub fn to_bytes(&self) -> Vec<u8> {
        self.to_padded_bytes(0)
    }

    /// The same, with zeros after its fields to make it `least` bytes long.
    pub fn to_padded_bytes(&self, least: usize) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(least.max(LENGTH_BYTES + encoded_len(self)));
        bytes.resize(LENGTH_BYTES, 0);
        let mut bytes = encode_onto(self, bytes);
        bytes.resize(bytes.len().max(least), 0);
        let length = u16::try_from(bytes.len() - LENGTH_BYTES).expect("a frame fits a datagram");
        bytes[..LENGTH_BYTES].copy_from_slice(&length.to_le_bytes());
        bytes
    }
}

/// The start of a record's frame, kept apart so that the record itself is shared between peers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Prefix {
    bytes: [u8; MAX_PREFIX_BYTES],
    len: u8,
}

impl Prefix {
    pub fn new(carrier: Carrier, record_len: usize) -> Self {
        let mut bytes = [0; MAX_PREFIX_BYTES];
        let room = &mut bytes[LENGTH_BYTES..];
        let fields =
            postcard::to_slice(&(RECORD_TYPE, carrier), room).expect("a carrier fits its prefix").len();
        bytes[..LENGTH_BYTES].copy_from_slice(&((fields + record_len) as u16).to_le_bytes());
        Self { bytes, len: (LENGTH_BYTES + fields) as u8 }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// Why a frame could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Malformed,
    /// It is from a later release, and must not be skipped.
    Essential,
}

impl From<Unreadable> for DropReason {
    fn from(unreadable: Unreadable) -> Self {
        match unreadable {
            Unreadable::Malformed => Self::Malformed,
            Unreadable::Essential => Self::Version,
        }
    }
}

/// A frame of a known type, not decoded yet.
#[derive(Clone, Copy, Debug)]
pub struct RawFrame<'a>(&'a [u8]);

impl<'a> RawFrame<'a> {
    /// The carrier and the record, if it is a sound frame with one. Nearly all are, and this
    /// is much cheaper than [`decode`](Self::decode).
    #[inline]
    pub fn record(self) -> Option<(Carrier, &'a [u8])> {
        match self.0.split_first()? {
            (&RECORD_TYPE, fields) => postcard::take_from_bytes(fields).ok(),
            _ => None,
        }
    }

    pub fn decode(self) -> Result<Frame, Unreadable> {
        decode_extensible(self.0).ok_or(Unreadable::Malformed)
    }
}

/// Splits a datagram into its frames.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Result<RawFrame<'_>, Unreadable>> {
    std::iter::from_fn(move || {
        loop {
            let (length, rest) = std::mem::take(&mut bytes).split_first_chunk()?;
            let Some((frame, rest)) = rest.split_at_checked(u16::from_le_bytes(*length).into()) else {
                return Some(Err(Unreadable::Malformed));
            };
            // An empty frame begins the padding.
            let kind = *frame.first()?;
            bytes = rest;
            match kind {
                ..KNOWN_TYPES => return Some(Ok(RawFrame(frame))),
                FIRST_ESSENTIAL_TYPE.. => return Some(Err(Unreadable::Essential)),
                _ => {}
            }
        }
    })
}

/// The sender and index of a record, without reading the rest: all that a duplicate is worth.
pub fn record_id(record: &[u8]) -> Option<(SenderId, u64)> {
    decode::<(SenderId, Mark)>(record).map(|(sender, after)| (sender, after.index + 1))
}
