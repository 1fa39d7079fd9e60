//! Records: what an origin encodes once, and every other node relays and retains as it is.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Control, Head, MAX_COUNTER, Mark, Messages, Rank, SenderId, Spares, decode, encode, encode_onto,
    messages::holds_exactly,
};

/// The longest header without dependencies, and with the count of a full list of them.
pub const MAX_HEADER_BYTES: usize = 8 + 9 + 9 + 9 + 5 + 10 + 4 + 2;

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
    /// The mark just before this record.
    pub after: Mark,
    /// The Lamport time of its first message.
    pub time: u64,
    /// Picks the rings that it travels on.
    pub shuffle: u32,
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
#[derive(Clone, Debug)]
pub struct Record {
    pub header: Header,
    /// May be a little longer than the record.
    buffer: Arc<[u8]>,
    deps_at: u16,
    body_at: u16,
    len: u16,
}

impl Record {
    /// The dependencies and the body must fit a datagram.
    pub fn new(header: Header, deps: &[Head], body: &[u8], spares: &mut Spares) -> Self {
        let head = encode(&header);
        let deps_at = head.len() as u16;
        let head = encode_onto(deps, head);
        let (body_at, len) = (head.len() as u16, (head.len() + body.len()) as u16);
        Self { header, buffer: spares.fill(&[&head, body]), deps_at, body_at, len }
    }

    /// Copies the record, so that keeping it pins no receive buffer.
    pub fn parse(bytes: &[u8], spares: &mut Spares) -> Option<Self> {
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
        let (deps_at, body_at, len) = (offset(deps)?, offset(body)?, offset(&[])?);
        Some(Self { header, buffer: spares.fill(&[bytes]), deps_at, body_at, len })
    }

    /// Leaves its buffer to a later record.
    pub fn recycle(self, spares: &mut Spares) {
        spares.keep(self.buffer);
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.len.into()]
    }

    /// A buffer that begins with its bytes.
    pub fn share(&self) -> Arc<[u8]> {
        Arc::clone(&self.buffer)
    }

    pub fn index(&self) -> u64 {
        self.header.after.index + 1
    }

    /// The mark just after this record.
    pub fn end(&self) -> Mark {
        Mark { index: self.index(), messages: self.header.after.messages + self.header.kind.messages() }
    }

    /// The Lamport time of its last message.
    pub fn last_time(&self) -> u64 {
        self.header.time + self.header.kind.messages().saturating_sub(1)
    }

    pub fn rank(&self, turn: u64) -> Rank {
        Rank { turn, time: self.header.time, sender: self.header.sender }
    }

    pub fn is_bulk(&self) -> bool {
        matches!(self.header.kind, Kind::Fragment { bulk: true, .. })
    }

    /// What its origin had delivered since its previous record. The ages count from its own date.
    pub fn deps(&self) -> Vec<Head> {
        decode(&self.bytes()[self.deps_at.into()..]).unwrap_or_default()
    }

    pub fn body(&self) -> &[u8] {
        &self.bytes()[self.body_at.into()..]
    }

    pub fn messages(&self) -> Option<Messages> {
        let Kind::Messages(count) = self.header.kind else { return None };
        Some(Messages::packed(self.share(), self.body_at, self.len, count))
    }

    /// `None` also for a control that only a later release knows.
    pub fn control(&self) -> Option<Control> {
        (self.header.kind == Kind::Control).then(|| decode(self.body()))?
    }
}
