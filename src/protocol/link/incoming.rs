//! The receiving end of a session.

use std::collections::BTreeMap;

use bytes::{Buf, Bytes, BytesMut};

use crate::{
    protocol::time::{Clock, Time},
    wire::{self, MAX_SEGMENTS_AHEAD, Received, Segment},
};

pub const LENGTH_BYTES: usize = 4;
/// What an early segment costs besides its bytes, so that empty ones are limited too.
const SEGMENT_COST: usize = 64;

pub struct Message {
    pub bytes: Bytes,
    /// When the first segment of its session arrived.
    pub session_began: Time,
}

impl Message {
    pub fn decode<'a, T: serde::Deserialize<'a>>(&'a self) -> Option<T> {
        wire::decode_extensible(&self.bytes)
    }
}

pub struct Incoming {
    /// The most unread bytes.
    limit: usize,
    began: Time,
    /// When a segment last arrived.
    pub heard: Time,
    /// The latest stamp, and when it arrived.
    stamp: (u32, Time),
    /// The first segment that is missing. Those before it are `unread` or read, and the others `early`.
    next: u64,
    unread: BytesMut,
    early: BTreeMap<u64, Bytes>,
    early_bytes: usize,
    /// The room that the sender was last told of.
    told_room: usize,
}

impl Incoming {
    pub fn new(limit: usize, arrival: Time, stamp: u32) -> Self {
        Self {
            limit,
            began: arrival,
            heard: arrival,
            stamp: (stamp, arrival),
            next: 0,
            unread: BytesMut::new(),
            early: BTreeMap::new(),
            early_bytes: 0,
            told_room: limit,
        }
    }

    pub fn bytes(&self) -> usize {
        self.unread.len() + self.early_bytes + self.early.len() * SEGMENT_COST
    }

    fn room(&self) -> usize {
        self.limit.saturating_sub(self.unread.len())
    }

    pub fn handle_segment(&mut self, clock: &Clock, Segment { number, stamp, bytes, .. }: Segment) {
        self.heard = clock.now;
        // Stamps wrap around within an hour, so one from long ago says nothing about which is later.
        let is_old = clock.arrival.since(self.stamp.1).as_micros() > i32::MAX as u128 / 2;
        if is_old || stamp.wrapping_sub(self.stamp.0) as i32 >= 0 {
            self.stamp = (stamp, clock.arrival);
        }
        // The next segment needs only some room, or the early ones could keep it out for ever.
        let fits =
            if number == self.next { self.room() > 0 } else { self.early_bytes + bytes.len() <= self.room() };
        let is_wanted = (self.next..self.next + MAX_SEGMENTS_AHEAD as u64).contains(&number);
        if fits && is_wanted && !self.early.contains_key(&number) {
            self.early_bytes += bytes.len();
            self.early.insert(number, bytes);
        }
        while let Some(bytes) = self.early.remove(&self.next) {
            self.next += 1;
            self.early_bytes -= bytes.len();
            self.unread.extend_from_slice(&bytes);
        }
    }

    fn next_len(&self) -> Option<usize> {
        Some(LENGTH_BYTES + u32::from_le_bytes(*self.unread.first_chunk()?) as usize)
    }

    /// Whether the next message could never be whole.
    pub fn is_over_limit(&self) -> bool {
        self.next_len().is_some_and(|len| len > self.limit)
    }

    pub fn read(&mut self) -> Option<Message> {
        let len = self.next_len().filter(|&len| len <= self.unread.len())?;
        let mut bytes = self.unread.split_to(len).freeze();
        bytes.advance(LENGTH_BYTES);
        if self.unread.is_empty() {
            // An idle channel keeps no buffer.
            self.unread = BytesMut::new();
        }
        Some(Message { bytes, session_began: self.began })
    }

    /// Whether so much has been read that the sender should hear of it.
    pub fn has_more_room(&self) -> bool {
        self.room() >= self.told_room + self.limit / 4
    }

    pub fn receipt(&mut self, now: Time) -> Received {
        let mut later = Vec::new();
        for at in self.early.keys().map(|number| (number - self.next) as usize) {
            later.resize(at / 8 + 1, 0);
            later[at / 8] |= 1 << (at % 8);
        }
        self.told_room = self.room();
        Received {
            next: self.next,
            later: later.into(),
            room: self.told_room as u32,
            stamp: self.stamp.0,
            waited_micros: now.since(self.stamp.1).as_micros().try_into().unwrap_or(u32::MAX),
        }
    }
}
