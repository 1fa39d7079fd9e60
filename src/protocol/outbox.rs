//! Frames that wait to be sent, and their packing into bursts of equally long datagrams.

use std::{
    collections::VecDeque,
    hash::{Hash, Hasher},
    net::SocketAddr,
    sync::Arc,
};

use rustc_hash::FxHashMap;

use super::{output::Transmit, settings::DEFAULT_MTU};
use crate::wire::{
    Carrier, Codec, Frame, Prefix, Record, SenderId, {self},
};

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
        let frame = mtu.min(DEFAULT_MTU) - wire::MAX_OVERHEAD;
        let record = frame - wire::MAX_CARRIER_BYTES;
        Self { mtu, frame, record, body: record - wire::MAX_HEADER_BYTES }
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

pub struct Outbox {
    pub codec: Codec,
    pub sizes: Sizes,
    lanes: FxHashMap<Path, Lane>,
    /// The keys of `lanes`, each once. They take turns.
    turns: VecDeque<Path>,
    bytes: usize,
}

impl Outbox {
    pub fn new(codec: Codec, mtu: usize) -> Self {
        Self { codec, sizes: Sizes::new(mtu), lanes: FxHashMap::default(), turns: VecDeque::new(), bytes: 0 }
    }

    pub fn queued_bytes(&self) -> usize {
        self.bytes
    }

    /// Queues a frame ahead of the records for that path. A node that is not in the roster has no path, and
    /// gets nothing.
    pub fn send(&mut self, path: impl Into<Option<Path>>, frame: &Frame) {
        if let Some(path) = path.into() {
            self.send_encoded(path, frame.to_bytes());
        }
    }

    /// Queues `items` in as many frames as it takes to keep each within a datagram.
    pub fn send_list<T: serde::Serialize>(
        &mut self,
        path: Option<Path>,
        items: Vec<T>,
        frame: fn(Vec<T>) -> Frame,
    ) {
        for part in wire::split_to_fit(items, self.sizes.frame - wire::MAX_LIST_FRAME_BYTES) {
            self.send(path, &frame(part));
        }
    }

    pub fn send_encoded(&mut self, path: Path, frames: Vec<u8>) {
        let parcel = Parcel::Frames(frames);
        if let Some(lane) = self.lane_with_room(path, &parcel, MAX_BYTES) {
            lane.parcels.insert(lane.urgent, parcel);
            lane.urgent += 1;
        }
    }

    /// Queues a frame behind the records for that path.
    pub fn send_last(&mut self, path: Path, frame: &Frame) {
        self.append(path, Parcel::Frames(frame.to_bytes()), MAX_BYTES);
    }

    /// Returns whether there was room.
    pub fn send_record(&mut self, path: Path, parcel: Parcel) -> bool {
        self.append(path, parcel, MAX_BYTES_FOR_RECORDS)
    }

    fn append(&mut self, path: Path, parcel: Parcel, limit: usize) -> bool {
        self.lane_with_room(path, &parcel, limit).map(|lane| lane.parcels.push_back(parcel)).is_some()
    }

    fn lane_with_room(&mut self, path: Path, parcel: &Parcel, limit: usize) -> Option<&mut Lane> {
        if self.bytes >= limit || parcel.len() > self.sizes.mtu - self.codec.overhead() {
            return None;
        }
        self.bytes += parcel.len() + PARCEL_OVERHEAD;
        Some(self.lanes.entry(path).or_insert_with(|| {
            self.turns.push_back(path);
            Lane::default()
        }))
    }

    /// Fills `buffer` with the next path's datagrams.
    pub fn poll(&mut self, buffer: &mut Vec<u8>) -> Option<Transmit> {
        buffer.clear();
        let path = self.turns.pop_front()?;
        let lane = self.lanes.get_mut(&path)?;
        let overhead = self.codec.overhead();
        let most = MAX_SEGMENTS.min(MAX_BURST_BYTES / self.sizes.mtu);
        let plan = plan_burst(&lane.parcels, self.sizes.mtu - overhead, most);
        let longest = plan.iter().map(|datagram| datagram.bytes).max().unwrap_or(0);
        let longest = self.codec.padded(longest).min(self.sizes.mtu - overhead);
        for (at, datagram) in plan.iter().enumerate() {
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
