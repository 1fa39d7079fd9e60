//! Records: what an origin encodes once, and every other node relays and retains as it is.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Age, Head, MAX_COUNTER, Mark, SenderId, decode, encode, encode_onto, encoded_len};

/// The longest header without dependencies, and with the count of a full list of them.
pub const MAX_HEADER_BYTES: usize = 8 + 9 + 9 + 9 + 5 + 10 + 4 + 2;
const LENGTH_BYTES: usize = 2;

/// What a record's body is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    /// This many whole messages, each behind its length.
    Messages(u16),
    /// Part of one message. The parts of a `bulk` one are offered, not pushed.
    Fragment { first: bool, last: bool, bulk: bool },
    /// A [`Control`].
    Control,
}

impl Kind {
    /// How many messages begin in such a record.
    pub fn messages(self) -> u64 {
        match self {
            Self::Messages(count) => count.into(),
            Self::Fragment { first, .. } => first.into(),
            Self::Control => 0,
        }
    }
}

/// The fixed fields of a record. Its causal dependencies and its body follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Header {
    pub sender: SenderId,
    /// The place in the stream just before this record.
    pub after: Mark,
    /// The Lamport time of its first message.
    pub time: u64,
    /// Picks the rings that it travels on.
    pub seed: u32,
    /// The origin's wall clock, for latency figures only.
    pub published_micros: u64,
    pub kind: Kind,
}

impl Header {
    /// The sequence numbers of the messages that the record holds, in whole or in part.
    pub fn seqs(&self) -> Option<std::ops::RangeInclusive<u64>> {
        let last = self.after.messages + self.kind.messages();
        (self.kind != Kind::Control).then(|| last.min(self.after.messages + 1)..=last)
    }
}

/// A record that was checked in full.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub header: Header,
    bytes: Bytes,
    deps_at: u16,
    body_at: u16,
}

impl Record {
    pub fn new(header: Header, deps: &[Head], body: &[u8]) -> Self {
        let deps_at = encoded_len(&header);
        let body_at = deps_at + encoded_len(deps);
        // The exact capacity lets `Bytes` take the buffer as it is, with nothing hidden behind it.
        let mut bytes = encode_onto(&(header, deps), Vec::with_capacity(body_at + body.len()));
        bytes.extend_from_slice(body);
        Self { header, bytes: bytes.into(), deps_at: deps_at as u16, body_at: body_at as u16 }
    }

    /// Copies the record, so that keeping it pins no receive buffer.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (header, deps): (Header, _) = postcard::take_from_bytes(bytes).ok()?;
        let (_, body): (Vec<Head>, _) = postcard::take_from_bytes(deps).ok()?;
        let sound = match header.kind {
            Kind::Messages(count) => count > 0 && holds_exactly(body, count),
            Kind::Fragment { .. } | Kind::Control => true,
        };
        if !sound || header.time > MAX_COUNTER || header.sender == SenderId::ANYONE {
            return None;
        }
        let offset = |rest: &[u8]| u16::try_from(bytes.len() - rest.len()).ok();
        Some(Self {
            header,
            deps_at: offset(deps)?,
            body_at: offset(body)?,
            bytes: Bytes::copy_from_slice(bytes),
        })
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn index(&self) -> u64 {
        self.header.after.index + 1
    }

    /// The place in the stream just after this record.
    pub fn end(&self) -> Mark {
        Mark { index: self.index(), messages: self.header.after.messages + self.header.kind.messages() }
    }

    /// The Lamport time of its last message.
    pub fn last_time(&self) -> u64 {
        self.header.time + self.header.kind.messages().saturating_sub(1)
    }

    pub fn is_bulk(&self) -> bool {
        matches!(self.header.kind, Kind::Fragment { bulk: true, .. })
    }

    /// What its origin had delivered since its previous record. The ages count from its own date.
    pub fn deps(&self) -> Vec<Head> {
        decode(&self.bytes[self.deps_at.into()..]).unwrap_or_default()
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes[self.body_at.into()..]
    }

    pub fn messages(&self) -> Option<Messages> {
        let Kind::Messages(count) = self.header.kind else { return None };
        Some(Messages { bytes: self.bytes.slice(usize::from(self.body_at)..), packed: Some(count) })
    }

    /// `None` also for a control that only a later release knows.
    pub fn control(&self) -> Option<Control> {
        (self.header.kind == Kind::Control).then(|| decode(self.body()))?
    }
}

fn split_message(packed: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = packed.split_first_chunk()?;
    rest.split_at_checked(u16::from_le_bytes(*length).into())
}

fn holds_exactly(packed: &[u8], count: u16) -> bool {
    (0..count).try_fold(packed, |rest, _| Some(split_message(rest)?.1)).is_some_and(<[u8]>::is_empty)
}

/// One or more messages in one shared buffer.
#[derive(Clone, Debug)]
pub struct Messages {
    bytes: Bytes,
    /// How many stand behind their lengths. `None` if the buffer is one message.
    packed: Option<u16>,
}

#[expect(clippy::len_without_is_empty, reason = "there is always at least one")]
impl Messages {
    /// A single message.
    pub fn one(bytes: Bytes) -> Self {
        Self { bytes, packed: None }
    }

    /// The room that a message takes in a record's body.
    pub fn packed_len(message_len: usize) -> usize {
        LENGTH_BYTES + message_len
    }

    /// Appends the message made of `parts` to a record's body.
    pub fn pack(body: &mut Vec<u8>, parts: &[&[u8]]) {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        body.extend_from_slice(&(length as u16).to_le_bytes());
        parts.iter().for_each(|part| body.extend_from_slice(part));
    }

    /// How many there are.
    pub fn len(&self) -> usize {
        self.packed.map_or(1, usize::from)
    }

    /// The buffer that they are slices of.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Each message, in order.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut rest = &self.bytes[..];
        (0..self.len()).map_while(move |_| {
            let message;
            (message, rest) = if self.packed.is_some() { split_message(rest)? } else { (rest, &[][..]) };
            Some(message)
        })
    }
}

/// A record for the protocol itself. Subscribers never see one, and it takes no sequence number.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Control {
    /// Carries only its header: dependencies, or a Lamport time.
    Empty,
    /// One of a reach measurement's probes.
    Probe { survey: u64, number: u16 },
    /// Its sender has recorded its part of this snapshot.
    Marker(u64),
    /// Under Lamport order: who is in the group, as its sender knows it.
    Roll(Roll),
    /// Under total order: asks the leader to say where every stream stands.
    Resync,
    /// Under total order: the next stretch of the sequence.
    Cut(Vec<Run>),
}

impl Control {
    pub fn to_bytes(&self) -> Vec<u8> {
        encode(self)
    }
}

/// Consecutive records of one sender. An empty run only says where the stream stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run {
    pub sender: SenderId,
    pub from: Mark,
    pub to: Mark,
    /// The age of its last record, counted from the cut's date.
    pub age: Age,
}

/// Part of a list of the runs of group members. Every part names its sender's own seat.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roll {
    /// The CRC of the group's names.
    pub group: u32,
    /// Whether its sender has lost others' rolls, and needs new ones.
    pub asks: bool,

    pub seats: Vec<Seat>,
}

/// One run of a node under Lamport order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// The run and its last record known, whose age counts from the roll's date.
    pub head: Head,
    /// Its name's place in the sorted group.
    pub place: u16,
    pub standing: Standing,
}

/// How far the group is with replacing one run of a member by the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Standing {
    /// The group waits for it.
    Active,
    /// It has a successor; the group is finding out what it sent.
    Replaced,
    /// All have said what they hold of it.
    Closed,
}
