//! The frames in a datagram. Each is a length, a type and the type's fields.
//!
//! The order of variants and fields is the wire format: add at the end, and never reorder.

use serde::{Deserialize, Serialize};

use super::{
    Age, Call, DropReason, Entry, Feedback, Greeting, Holding, InterestPart, Mark, Piece, Profile, Pull,
    Query, QueryAnswer, Refusals, Relayed, RequestPart, Seat, SenderId, Stamp, decode, encode_onto,
    encoded_len,
};

/// Types from here on belong to later releases, and are skipped.
pub const KNOWN_TYPES: u8 = 56;
const RECORD_TYPE: u8 = 0;
const STRIPED_TYPE: u8 = 29;
const LENGTH_BYTES: usize = 2;
/// The most that a frame adds to its record.
pub const MAX_CARRIER_BYTES: usize = LENGTH_BYTES + 1 + 1 + 1 + 6;
/// A striped record needs more than that only if it is over 16 s old. It is then left to repair if it does not fit.
const MAX_PREFIX_BYTES: usize = MAX_CARRIER_BYTES + 4;
/// The most that a frame adds to the items of its one list.
pub const MAX_LIST_FRAME_BYTES: usize = LENGTH_BYTES + 1 + 1 + 3;
/// The parts that a table is cut into for comparing.
pub const BUCKETS: usize = 32;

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
pub struct Carrier {
    pub route: Route,
    pub hops: u8,
    pub age: Age,
    /// Set for a push along a tree, which travels as [`Frame::Striped`].
    #[serde(skip)]
    pub branch: Option<Branch>,
}

/// The members that the receiver of a striped record is to pass it on to. An *arc* begins behind the receiver, and ends
/// before the position given, which is a little-endian number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

/// The last record known of a sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub sender: SenderId,
    pub mark: Mark,
    /// At most the record's true age.
    pub age: Age,
}

/// A set that nodes keep alike by comparing hashes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Table {
    Members,
    Heads,
    /// The final heads of senders that are long gone.
    Tombstones,
}

/// Asks for records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Nack {
    pub sender: SenderId,
    pub nonce: u32,
    pub route: Route,
    /// How long the asking node has been up: it is owed nothing older.
    pub uptime: Age,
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

/// Where a stream stood at some time in the past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Past {
    pub mark: Mark,
    /// The age of the record that ends at `mark`.
    pub age: Age,
    /// False if the answering node lacks the next record, which may be older than asked for too.
    pub exact: bool,
}

/// A reader's report to an origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Credit {
    /// It has delivered up to this index,
    pub delivered: u64,
    /// holds all records up to this one,
    pub held: u64,
    /// and has room for this many bytes after the delivered ones.
    pub window: u32,
}

/// A report that one node collects from all.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Topic {
    Survey(u64),
    Snapshot(u64),
}

/// Part of a report.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub topic: Topic,
    /// The CRC of the whole report, which tells versions of it apart.
    pub crc: u32,
    pub total: u32,
    pub offset: u32,
    pub bytes: bytes::Bytes,
}

/// Part of the reliable byte stream between two voters.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    /// Raised when the sender gives up on what it had queued, and starts again at offset 0.
    pub session: u32,
    pub offset: u64,
    pub bytes: bytes::Bytes,
}

/// Everything that one node can say to another.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Frame {
    Record(Carrier),
    Greeting(Greeting),
    Ping(u32),
    Ack(u32),
    /// Asks to ping `target` and to pass its answer on.
    PingFor {
        target: SenderId,
        nonce: u32,
    },
    /// Changes of the roster, to be passed on.
    Rumors(Vec<Entry>),
    /// Part of the roster.
    Members(Vec<Entry>),
    /// One hash for each [`Table`].
    Summary([[u8; 4]; 3]),
    /// Asks for the rows in the buckets that differ; with `mutual`, for the other side's hashes too.
    Compare {
        table: Table,
        mutual: bool,
        hashes: Box<[[u8; 4]; BUCKETS]>,
    },
    /// Heads that moved lately. The receiver answers with those it knows better.
    News(Vec<Head>),
    Heads(Vec<Head>),
    Tombstones(Vec<Head>),
    Nack(Nack),
    Answer(Answer),
    /// Asks where a stream stood `age` ago.
    AskPast {
        sender: SenderId,
        nonce: u32,
        age: Age,
    },
    TellPast {
        sender: SenderId,
        nonce: u32,
        past: Option<Past>,
    },
    /// Announces records that are too bulky to push.
    Offer(Head),
    /// Asks for a credit, and names the asking origin's head.
    Poll(Head),
    Credit(Credit),
    AskPage {
        topic: Topic,
        offset: u32,
    },
    Page(Page),
    Segment(Segment),
    /// All bytes of a voter's session before `offset` have arrived.
    Received {
        session: u32,
        offset: u64,
    },
    /// The next three do for the members' profiles what `Summary`, `Compare` and `Members` do for
    /// the roster. The first release would find a new [`Table`] malformed, but skips new frames.
    ProfileSummary([u8; 4]),
    CompareProfiles {
        mutual: bool,
        hashes: Box<[[u8; 4]; BUCKETS]>,
    },
    Profiles(Vec<Profile>),
    Relayed(Relayed),
    /// Asks a relay to push every record to the sender for a few seconds, whatever the rings say.
    PushToMe,
    /// Tests whether datagrams of `size` bytes cross a path both ways. It and its answer are padded to that.
    Echo {
        size: u16,
        is_answer: bool,
    },
    /// A record that is pushed along a tree. Its bytes fill the rest of the frame.
    Striped {
        hops: u8,
        age: Age,
        branch: Branch,
    },
    /// How many datagrams with records the sender has sent to the receiver before this one: little-endian, and
    /// wrapping around.
    Tally([u8; 2]),
    AskFeedback(Stamp),
    Feedback(Feedback),
    /// Tells a reader that it alone is holding an origin back, and should fetch records at its own pace.
    FallBehind,
    Interests(InterestPart),
    /// The sender's copy of the receiver's interests is current up to this revision.
    InterestAck(u64),
    Query(Query),
    QueryAnswer(QueryAnswer),
    /// The next three do for the watermarks what `Summary`, `Compare` and `Heads` do for the heads.
    WatermarkSummary([u8; 4]),
    CompareWatermarks {
        mutual: bool,
        hashes: Box<[[u8; 4]; BUCKETS]>,
    },
    Watermarks(Vec<Head>),
    AskHistory(RequestPart),
    Pull(Pull),
    Piece(Piece),
    /// The asker wants no more of this session.
    StopUpload(u32),
    /// The sender has no such session, or no room for it.
    NoUpload(u32),
    /// The name of the sender's cluster, of which the header has only a hash. It comes with a first greeting and with the
    /// refusal of one, so that both sides of a mismatch can tell their operators.
    Cluster(String),
    /// The next four do for the count what `Summary`, `Compare`, `Members` and `Rumors` do for the roster.
    CountSummary {
        sum: [u8; 4],
        call: Call,
    },
    CompareCount {
        mutual: bool,
        hashes: Box<[[u8; 4]; BUCKETS]>,
    },
    Seats(Vec<Seat>),
    SeatRumors(Vec<Seat>),
    /// Asks how much the receiver has of the stream whose head this is, which is the asker's own.
    AskHolding(Head),
    Holding(Holding),
    /// Asks an origin which of its requests, from this block on, it has answered with "no responders".
    AskRefusals {
        nonce: u32,
        block: u64,
    },
    Refusals(Refusals),
    /// Asks to be greeted at this port of the address that it comes from, which is not its sender's usual one.
    Knock {
        port: u16,
    },
}

impl Frame {
    /// Whether the receiver is expected to answer, so that silence casts doubt on the path to it.
    pub fn is_question(&self) -> bool {
        matches!(
            self,
            Self::Nack(_)
                | Self::AskPast { .. }
                | Self::Poll(_)
                | Self::AskPage { .. }
                | Self::Segment(_)
                | Self::AskFeedback(_)
                | Self::Query(_)
                | Self::AskHistory(_)
                | Self::Pull(_)
                | Self::CountSummary { call: Call::Ask(_), .. }
                | Self::AskHolding(_)
                | Self::AskRefusals { .. }
        )
    }

    /// Whether it answers one of those.
    pub fn is_answer(&self) -> bool {
        matches!(
            self,
            Self::Answer(_)
                | Self::TellPast { .. }
                | Self::Credit(_)
                | Self::Page(_)
                | Self::Received { .. }
                | Self::Feedback(_)
                | Self::QueryAnswer(_)
                | Self::Piece(_)
                | Self::NoUpload(_)
                | Self::CountSummary { call: Call::Answer(_), .. }
                | Self::Holding(_)
                | Self::Refusals(_)
        )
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
        let fields = match carrier.branch {
            None => postcard::to_slice(&(RECORD_TYPE, carrier), room),
            Some(branch) => postcard::to_slice(&(STRIPED_TYPE, carrier.hops, carrier.age, branch), room),
        };
        let fields = fields.expect("a carrier fits its prefix").len();
        bytes[..LENGTH_BYTES].copy_from_slice(&((fields + record_len) as u16).to_le_bytes());
        Self { bytes, len: (LENGTH_BYTES + fields) as u8 }
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

/// A frame that could not be read. Those after it are lost too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

impl From<Malformed> for DropReason {
    fn from(Malformed: Malformed) -> Self {
        Self::Malformed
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
            (&STRIPED_TYPE, fields) => {
                let ((hops, age, branch), record) = postcard::take_from_bytes(fields).ok()?;
                Some((Carrier { route: Route::Push, hops, age, branch: Some(branch) }, record))
            }
            _ => None,
        }
    }

    pub fn decode(self) -> Result<Frame, Malformed> {
        decode(self.0).ok_or(Malformed)
    }
}

/// Splits a datagram into its frames.
pub fn frames(mut bytes: &[u8]) -> impl Iterator<Item = Result<RawFrame<'_>, Malformed>> {
    std::iter::from_fn(move || {
        loop {
            let (length, rest) = std::mem::take(&mut bytes).split_first_chunk()?;
            let Some((frame, rest)) = rest.split_at_checked(u16::from_le_bytes(*length).into()) else {
                return Some(Err(Malformed));
            };
            // An empty frame begins the padding.
            let is_known = *frame.first()? < KNOWN_TYPES;
            bytes = rest;
            if is_known {
                return Some(Ok(RawFrame(frame)));
            }
        }
    })
}

/// The sender and index of a record, without reading the rest: all that a duplicate is worth.
pub fn record_id(record: &[u8]) -> Option<(SenderId, u64)> {
    decode::<(SenderId, Mark)>(record).map(|(sender, after)| (sender, after.index + 1))
}
