//! Frames that wait to be sent, and their packing into bursts of equally long datagrams.
//!
//! A frame for a member always goes to its address. If the member has a detour, a copy goes that way too. So a path
//! that was taken for broken by mistake costs only traffic.

use std::{
    collections::VecDeque,
    hash::{Hash, Hasher},
    net::SocketAddr,
    sync::Arc,
};

use bytes::Bytes;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    congestion::Outflow,
    detour::{Detour, Halves},
    output::Transmit,
    settings::DEFAULT_MTU,
};
use crate::wire::{self, Cargo, Carrier, Codec, Frame, Prefix, Record, Relayed, Rows, SenderId};

/// The kernel's limits for one send with segmentation offload.
const MAX_SEGMENTS: usize = 64;
const MAX_BURST_BYTES: usize = 65_000;
/// Beyond this, records are dropped and left to repair.
const MAX_BYTES_FOR_RECORDS: usize = 16 << 20;
/// Other frames have room of their own on top, so that records cannot crowd them out.
const MAX_BYTES: usize = MAX_BYTES_FOR_RECORDS + (4 << 20);
/// What a queued frame costs besides its bytes.
const PARCEL_OVERHEAD: usize = 64;

/// How many bytes fit where.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// The largest datagram.
    pub mtu: usize,
    /// The largest datagram that every path must carry. Larger ones go only where they are known to pass.
    pub base: usize,
    /// The largest frame. Beyond the default size a datagram takes more frames, not larger ones, so that
    /// any node can relay any record.
    pub frame: usize,
    /// The largest record.
    pub record: usize,
    /// The room in a record for its dependencies and its body.
    pub body: usize,
}

impl Sizes {
    pub fn new(mtu: usize) -> Self {
        let base = mtu.min(DEFAULT_MTU);
        let frame = base - wire::MAX_OVERHEAD;
        let record = frame - wire::MAX_CARRIER_BYTES;
        Self { mtu, base, frame, record, body: record - wire::MAX_HEADER_BYTES }
    }
}

/// An address, and the run of a node that is expected there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    pub addr: SocketAddr,
    pub id: SenderId,
}

impl Hash for Path {
    /// A run has one address at a time, and hashing it for every record would cost more than the rest.
    fn hash<H: Hasher>(&self, state: &mut H) {
        if self.id == SenderId::ANYONE { self.addr.hash(state) } else { self.id.hash(state) }
    }
}

/// What waits to be sent.
#[derive(Clone)]
pub enum Parcel {
    Frames(Vec<u8>),
    /// A record's frame. Its bytes are the first `len` of `buffer`, which all its copies share.
    Record {
        prefix: Prefix,
        buffer: Arc<[u8]>,
        len: usize,
    },
}

impl Parcel {
    pub fn of_record(carrier: Carrier, record: &Record) -> Self {
        let len = record.bytes().len();
        Self::Record { prefix: Prefix::new(carrier, len), buffer: record.share(), len }
    }

    fn parts(&self) -> [&[u8]; 2] {
        match self {
            Self::Frames(frames) => [frames, &[]],
            Self::Record { prefix, buffer, len } => [prefix.as_bytes(), &buffer[..*len]],
        }
    }

    fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }
}

#[derive(Default)]
struct Lane {
    parcels: VecDeque<Parcel>,
    /// How many at the front go before all records.
    urgent: usize,
}

/// Where in its lane a parcel goes.
#[derive(Clone, Copy)]
enum Place {
    BeforeRecords,
    Last,
}

pub struct Outbox {
    me: SenderId,
    pub codec: Codec,
    pub sizes: Sizes,
    pub detours: FxHashMap<SenderId, Detour>,
    pub halves: Halves,
    /// The members to which datagrams above the base size are known to pass. `None` if paths are not checked.
    pub wide_paths: Option<FxHashSet<SenderId>>,
    /// For whoever checks paths to take: the members that were asked a question, and those for which more was
    /// queued than a datagram of the base size holds, if the `mtu` is larger.
    pub asked: Vec<SenderId>,
    pub crowded: Vec<SenderId>,
    pub outflow: Outflow,
    /// Frames that are to leave from a new port, and their address.
    pub knock: Option<(SocketAddr, Vec<u8>)>,
    lanes: FxHashMap<Path, Lane>,
    /// The keys of `lanes`, each once. They take turns.
    turns: VecDeque<Path>,
    /// Frames that get a datagram to themselves.
    singles: VecDeque<(Path, Vec<u8>)>,
    version_probes: Vec<(SocketAddr, u8)>,
    bytes: usize,
}

impl Outbox {
    pub fn new(me: SenderId, codec: Codec, mtu: usize) -> Self {
        Self {
            me,
            codec,
            sizes: Sizes::new(mtu),
            detours: FxHashMap::default(),
            halves: Halves::default(),
            wide_paths: None,
            asked: Vec::new(),
            crowded: Vec::new(),
            outflow: Outflow::default(),
            knock: None,
            lanes: FxHashMap::default(),
            turns: VecDeque::new(),
            singles: VecDeque::new(),
            version_probes: Vec::new(),
            bytes: 0,
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.bytes
    }

    /// Queues a frame ahead of the records for that path. A node that is not in the roster has no path, and
    /// gets nothing.
    pub fn send(&mut self, path: impl Into<Option<Path>>, frame: &Frame) {
        let Some(path) = path.into() else { return };
        self.asked.extend(frame.is_question().then_some(path.id));
        self.queue_with_detour(path, Parcel::Frames(frame.to_bytes()), Place::BeforeRecords);
    }

    /// Queues rows in as many frames as it takes to keep each within a datagram.
    pub fn send_rows(&mut self, path: impl Into<Option<Path>>, Rows { table, are_rumors, rows }: Rows) {
        let path = path.into();
        for rows in wire::split_to_fit(rows, self.sizes.frame - wire::MAX_ROWS_FRAME_BYTES) {
            self.send(path, &Frame::Rows(Rows { table, are_rumors, rows }));
        }
    }

    /// Queues a frame behind the records for that path.
    pub fn send_last(&mut self, path: Path, frame: &Frame) {
        self.queue_with_detour(path, Parcel::Frames(frame.to_bytes()), Place::Last);
    }

    /// Queues a frame that is as bulky as a record, and gives way as those do.
    pub fn send_bulk(&mut self, path: Path, frame: &Frame) {
        self.send_record(path, Parcel::Frames(frame.to_bytes()));
    }

    /// Queues a record that was asked for, and returns whether there was room.
    pub fn send_record(&mut self, path: Path, parcel: Parcel) -> bool {
        self.bytes < MAX_BYTES_FOR_RECORDS && self.queue_with_detour(path, parcel, Place::Last)
    }

    /// Queues a record that was not asked for, and returns whether there was room. It takes no detour: the relays
    /// push it on themselves.
    pub fn push_record(&mut self, path: Path, parcel: Parcel) -> bool {
        self.bytes < MAX_BYTES_FOR_RECORDS && self.queue(path, parcel, Place::Last)
    }

    /// Queues frames for this address only, ahead of the records.
    pub fn send_directly(&mut self, path: Path, frames: Vec<u8>) {
        self.queue(path, Parcel::Frames(frames), Place::BeforeRecords);
    }

    /// Queues a frame for this address only, in a datagram of its own that is padded to `size` bytes. So its fate
    /// says something about the path, and not about the size of what it travelled with.
    pub fn send_singly(&mut self, path: impl Into<Option<Path>>, frame: &Frame, size: usize) {
        debug_assert!(size <= self.sizes.mtu);
        if let Some(path) = path.into().filter(|_| self.bytes < MAX_BYTES) {
            let frame = frame.to_padded_bytes(size.saturating_sub(self.codec.overhead()));
            self.bytes += frame.len() + PARCEL_OVERHEAD;
            self.singles.push_back((path, frame));
        }
    }

    /// Has a node of another wire `version` show itself, if there is one at `addr`.
    pub fn send_version_probe(&mut self, addr: SocketAddr, version: u8) {
        if self.version_probes.len() < MAX_SEGMENTS && !self.version_probes.contains(&(addr, version)) {
            self.version_probes.push((addr, version));
        }
    }

    /// Queues a short frame for this detour only.
    pub fn send_along(&mut self, detour: &Detour, to: SenderId, cargo: Cargo, frame: &Frame) {
        self.queue_cargo(detour, to, (cargo, frame.to_bytes().into()), Place::BeforeRecords);
    }

    /// Queues another member's frames for the next on their detour. They keep their order, and give way as records do.
    pub fn pass_on(&mut self, path: Path, relayed: Relayed) {
        self.push_record(path, Parcel::Frames(Frame::Relayed(relayed).to_bytes()));
    }

    fn queue_with_detour(&mut self, path: Path, parcel: Parcel, place: Place) -> bool {
        if let Some(detour) = self.detours.get(&path.id).cloned() {
            let room = self.sizes.frame - Relayed::overhead(detour.relays.len());
            for cargo in self.halves.split(parcel.parts().concat().into(), room) {
                self.queue_cargo(&detour, path.id, cargo, place);
            }
        }
        self.queue(path, parcel, place)
    }

    fn queue_cargo(&mut self, detour: &Detour, to: SenderId, (cargo, bytes): (Cargo, Bytes), place: Place) {
        let frame =
            Frame::Relayed(Relayed { from: self.me, to, relays: detour.relays.clone(), cargo, bytes });
        self.queue(Path { addr: detour.addr, id: detour.relays[0] }, Parcel::Frames(frame.to_bytes()), place);
    }

    fn queue(&mut self, path: Path, parcel: Parcel, place: Place) -> bool {
        if self.bytes >= MAX_BYTES || parcel.len() > self.sizes.base - self.codec.overhead() {
            return false;
        }
        self.bytes += parcel.len() + PARCEL_OVERHEAD;
        let lane = self.lanes.entry(path).or_insert_with(|| {
            self.turns.push_back(path);
            Lane::default()
        });
        match place {
            Place::Last => lane.parcels.push_back(parcel),
            Place::BeforeRecords => {
                lane.parcels.insert(lane.urgent, parcel);
                lane.urgent += 1;
            }
        }
        true
    }

    /// Fills `buffer` with the next path's datagrams.
    pub fn poll(&mut self, buffer: &mut Vec<u8>) -> Option<Transmit> {
        buffer.clear();
        if let Some((path, frame)) = self.singles.pop_front() {
            self.bytes -= frame.len() + PARCEL_OVERHEAD;
            self.codec.wrap(path.id, buffer, |out| out.extend(frame));
            return Some(Transmit { to: path.addr, segment_size: buffer.len() });
        }
        let Some(path) = self.turns.pop_front() else {
            let (to, version) = self.version_probes.pop()?;
            self.codec.wrap_version_probe(version, buffer);
            return Some(Transmit { to, segment_size: buffer.len() });
        };
        let lane = self.lanes.get_mut(&path)?;
        if lane.urgent < lane.parcels.len()
            && let Some(tally) = self.outflow.take_tally(path.id)
        {
            let tally = Parcel::Frames(tally.to_bytes());
            self.bytes += tally.len() + PARCEL_OVERHEAD;
            lane.parcels.push_front(tally);
            lane.urgent += 1;
        }
        let is_wide = self.wide_paths.as_ref().is_none_or(|wide| wide.contains(&path.id));
        let (mtu, overhead) = (if is_wide { self.sizes.mtu } else { self.sizes.base }, self.codec.overhead());
        let plan = plan_burst(&lane.parcels, mtu - overhead, MAX_SEGMENTS.min(MAX_BURST_BYTES / mtu));
        if self.sizes.mtu > self.sizes.base && (plan.len() > 1 || plan[0].bytes + overhead > self.sizes.base)
        {
            self.crowded.push(path.id);
        }
        let longest = plan.iter().map(|datagram| datagram.bytes).max().unwrap_or(0);
        let longest = self.codec.padded(longest).min(mtu - overhead);
        let mut with_records = 0;
        for (at, datagram) in plan.iter().enumerate() {
            let is_record = |parcel: &Parcel| matches!(parcel, Parcel::Record { .. });
            with_records += u16::from(lane.parcels.range(..datagram.parcels).any(is_record));
            let is_last = at + 1 == plan.len();
            let padded = if is_last { self.codec.padded(datagram.bytes).min(longest) } else { longest };
            self.codec.wrap(path.id, buffer, |out| {
                for parcel in lane.parcels.drain(..datagram.parcels) {
                    parcel.parts().into_iter().for_each(|part| out.extend_from_slice(part));
                }
                out.resize(out.len() + padded - datagram.bytes, 0);
            });
            lane.urgent = lane.urgent.saturating_sub(datagram.parcels);
            self.bytes -= datagram.bytes + datagram.parcels * PARCEL_OVERHEAD;
        }
        if with_records > 0 {
            self.outflow.note_sent(path.id, with_records);
        }
        if lane.parcels.is_empty() {
            self.lanes.remove(&path);
        } else {
            self.turns.push_back(path);
        }
        Some(Transmit { to: path.addr, segment_size: longest + overhead })
    }
}

#[derive(Clone, Copy, Default)]
struct Planned {
    parcels: usize,
    bytes: usize,
}

/// Groups the first parcels into at most `most` datagrams. Offload needs all but the last to be
/// equally long, so the burst ends where padding would pass an eighth of it and one datagram.
fn plan_burst(parcels: &VecDeque<Parcel>, room: usize, most: usize) -> Vec<Planned> {
    let mut plan = Vec::with_capacity(parcels.len().min(most));
    let mut sizes = parcels.iter().map(Parcel::len).peekable();
    let (mut longest, mut total) = (0, 0);
    while plan.len() < most && sizes.peek().is_some() {
        let mut next = Planned::default();
        while let Some(size) = sizes.next_if(|size| next.bytes + size <= room) {
            next = Planned { parcels: next.parcels + 1, bytes: next.bytes + size };
        }
        longest = next.bytes.max(longest);
        if longest * plan.len() - total > total / 8 + room {
            break;
        }
        total += next.bytes;
        plan.push(next);
    }
    plan
}
