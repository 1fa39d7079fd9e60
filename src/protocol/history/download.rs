//! Pulls a peer's history, in numbered pieces and at the pace that the path allows.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use rand::RngExt;

use super::{
    packing::{self, Unpackable},
    position::Position,
};
use crate::{
    protocol::{
        congestion::{Controller, Losses, Signs},
        delivery::Entry,
        env::Env,
        peers::Peers,
        settings::DEFAULT_MTU,
        time::{Clock, Time},
    },
    wire::{self, Ending, Frame, MAX_PIECE_FRAME_BYTES, Piece, Pull, RequestPart, SenderId},
};

/// So many pieces come in answer to the request itself.
pub const FIRST_PIECES: u32 = 4;
/// The most pieces that are asked for and not consumed.
pub const MAX_SPAN: u32 = 2048;
const MAX_DOWNLOADS: usize = 32;
const MAX_BURST: usize = 128;
/// So many fit the smallest datagram.
const MAX_RANGES: usize = 40;
/// The peer may have to read its disk first.
const MIN_SILENCE: Duration = Duration::from_millis(20);
const MAX_SILENCE: Duration = Duration::from_millis(400);
/// A download ends if its peer is silent for so long, or nobody reads it.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub enum Downloaded {
    Entry(Entry),
    Wait,
    Ended(Ending),
    /// The peer has no room for it now.
    Refused,
    /// The peer is silent.
    Failed,
}

struct Download {
    peer: SenderId,
    /// The request, until it is answered. Its parts are sent in turn.
    request: Vec<RequestPart>,
    /// What the dates in the answer count from, or a little later.
    zero: Time,
    last_heard: Time,
    last_read: Time,
    due: Time,
    silences: u32,
    is_refused: bool,

    /// The pieces on their way, with the times at which they were asked for, and those that have come.
    flying: BTreeMap<u32, Time>,
    arrived: BTreeMap<u32, Bytes>,
    /// The first piece that is not consumed, the first that is not asked for, and the highest that has come.
    consumed: u32,
    unasked: u32,
    highest: u32,
    last: Option<(u32, Ending)>,
    /// What has been consumed and not unpacked begins at this offset.
    bytes: (Vec<u8>, usize),

    controller: Controller,
    losses: Losses,
    least_round_trip: Duration,
    queueing: Duration,
}

/// By their sessions.
#[derive(Default)]
pub struct Downloads(BTreeMap<u32, Download>);

impl Downloads {
    /// Asks a peer for what follows a position. Returns the session, unless there are too many.
    pub fn open(&mut self, env: &mut Env, peer: SenderId, position: &Position) -> Option<u32> {
        let (now, session) = (env.clock.now, env.rng.random());
        if self.0.len() >= MAX_DOWNLOADS || self.0.contains_key(&session) {
            return None;
        }
        let (request, room) =
            (wire::encode(&position.to_request(&env.clock)), env.outbox.sizes.frame - MAX_PIECE_FRAME_BYTES);
        let count = request.len().div_ceil(room) as u16;
        let part =
            |(number, bytes)| RequestPart { session, number, count, bytes: Bytes::copy_from_slice(bytes) };
        let download = Download {
            peer,
            request: (0..).zip(request.chunks(room)).map(part).collect(),
            zero: now,
            last_heard: now,
            last_read: now,
            due: now,
            silences: 0,
            is_refused: false,
            flying: BTreeMap::new(),
            arrived: BTreeMap::new(),
            consumed: 0,
            unasked: FIRST_PIECES,
            highest: 0,
            last: None,
            bytes: (Vec::new(), 0),
            controller: Controller::new(),
            losses: Losses::new(),
            least_round_trip: Duration::MAX,
            queueing: Duration::ZERO,
        };
        self.0.insert(session, download);
        Some(session)
    }

    /// Tells the peer too, which otherwise finds out by itself.
    pub fn close(&mut self, env: &mut Env, peers: &Peers, session: u32) {
        if let Some(download) = self.0.remove(&session) {
            env.outbox.send(peers.roster.path(download.peer), &Frame::StopUpload(session));
        }
    }

    pub fn deadline(&self) -> Time {
        self.0.values().map(|download| download.due).min().unwrap_or(Time::NEVER)
    }

    pub fn handle_piece(&mut self, clock: &Clock, from: SenderId, piece: Piece) {
        if let Some(download) = self.0.get_mut(&piece.session).filter(|download| download.peer == from) {
            download.handle_piece(clock, piece);
        }
    }

    pub fn handle_refusal(&mut self, from: SenderId, session: u32) {
        if let Some(download) = self.0.get_mut(&session).filter(|download| download.peer == from) {
            (download.is_refused, download.due) = (true, Time::NEVER);
        }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers) {
        self.0.retain(|&session, download| {
            if env.clock.now >= download.due {
                download.ask(env, peers, session);
            }
            let awaits_peer = !download.flying.is_empty() || !download.request.is_empty();
            let idle_since = if awaits_peer { download.last_heard } else { download.last_read };
            env.clock.watched(idle_since) < PATIENCE && peers.roster.is_live(download.peer)
        });
    }

    pub fn poll(&mut self, now: Time, session: u32) -> Downloaded {
        match self.0.get_mut(&session) {
            Some(download) if download.is_refused => Downloaded::Refused,
            Some(download) => download.poll(now),
            None => Downloaded::Failed,
        }
    }
}

impl Download {
    fn handle_piece(&mut self, clock: &Clock, Piece { number, ending, bytes, .. }: Piece) {
        if !std::mem::take(&mut self.request).is_empty() {
            self.zero = clock.arrival;
            self.flying.extend((0..FIRST_PIECES).map(|number| (number, clock.arrival)));
        }
        let Some(asked) = self.flying.remove(&number) else { return };
        (self.last_heard, self.silences, self.due, self.highest) =
            (clock.now, 0, clock.now, self.highest.max(number));
        self.arrived.insert(number, bytes);
        if let Some(ending) = ending {
            self.last = Some((number, ending));
            self.flying.retain(|&other, _| other < number);
        }
        if number >= FIRST_PIECES {
            let round_trip = clock.arrival.since(asked);
            self.least_round_trip = self.least_round_trip.min(round_trip);
            self.queueing = (self.queueing * 7 + (round_trip - self.least_round_trip)) / 8;
            self.note_fate(clock.now, asked, false);
        }
    }

    fn window(&self) -> usize {
        (self.controller.window() as usize / DEFAULT_MTU).clamp(FIRST_PIECES as usize, MAX_SPAN as usize)
    }

    /// Draws the lesson from a piece that was `asked` for then.
    fn note_fate(&mut self, now: Time, asked: Time, has_lost: bool) {
        let surges = self.losses.surges;
        self.losses.note(u32::from(!has_lost), u32::from(has_lost));
        let Self { queueing, .. } = *self;
        let signs = Signs { queueing, delay: queueing, has_lost, has_surged: self.losses.surges > surges };
        if !self.controller.is_after_cut(asked) {
            return;
        }
        if signs.is_congestion() {
            self.controller.cut(now, signs, f64::INFINITY);
        } else if !has_lost && self.flying.len() * 2 >= self.window() {
            self.controller.grow(DEFAULT_MTU as f64, signs);
        }
    }

    /// Asks again for what is overdue, and for as much more as the window allows.
    fn ask(&mut self, env: &mut Env, peers: &Peers, session: u32) {
        let (now, path, timeout) = (env.clock.now, peers.roster.path(self.peer), peers.timeout(self.peer));
        let silence = (MIN_SILENCE * (1 << self.silences.min(5))).min(MAX_SILENCE).max(timeout * 2);
        if !self.request.is_empty() {
            let count = self.request.len().min(MAX_BURST);
            self.request[..count]
                .iter()
                .for_each(|part| env.outbox.send(path, &Frame::AskHistory(part.clone())));
            self.request.rotate_left(count);
            self.silences += u32::from(count == self.request.len());
            self.due = now + silence;
            return;
        }

        // A piece that a later one has overtaken is lost. Of the others, the peer may simply not have any yet.
        let (highest, queueing) = (self.highest, self.queueing);
        let overdue_at =
            |number, asked: Time| asked + queueing * 2 + if number < highest { timeout } else { silence };
        let overdue = self.flying.iter().filter(|&(&number, &asked)| now >= overdue_at(number, asked));
        let overdue = Vec::from_iter(
            overdue.map(|(&number, &asked)| (number, asked)).take(self.window().min(MAX_BURST)),
        );
        self.silences += u32::from(overdue.last().is_some_and(|&(number, _)| number >= highest));
        overdue
            .iter()
            .filter(|&&(number, _)| number < highest)
            .for_each(|&(_, asked)| self.note_fate(now, asked, true));

        // New pieces are asked for in lots, so that the questions stay few.
        let room = self
            .window()
            .saturating_sub(self.flying.len())
            .min((self.consumed + MAX_SPAN - self.unasked) as usize);
        let is_worth_it = room >= (self.window() / 4).min(MAX_BURST / 4) || self.flying.is_empty();
        let count = if is_worth_it && self.last.is_none() { room.min(MAX_BURST) as u32 } else { 0 };
        if self.flying.is_empty() {
            self.last_heard = now;
        }
        let mut ranges: Vec<(u32, u16)> = Vec::new();
        for number in overdue.into_iter().map(|(number, _)| number).chain(self.unasked..self.unasked + count)
        {
            self.flying.insert(number, now);
            match ranges.last_mut() {
                Some((first, count)) if *first + u32::from(*count) == number => *count += 1,
                _ => ranges.push((number, 1)),
            }
        }
        self.unasked += count;
        let received = self.flying.keys().next().copied().unwrap_or(self.unasked);
        for ranges in ranges.chunks(MAX_RANGES) {
            env.outbox.send(path, &Frame::Pull(Pull { session, received, ranges: ranges.to_vec() }));
        }
        let next_overdue = self.flying.iter().map(|(&number, &asked)| overdue_at(number, asked)).min();
        self.due = next_overdue.map_or(Time::NEVER, |due| if due > now { due } else { now + timeout });
    }

    fn poll(&mut self, now: Time) -> Downloaded {
        self.last_read = now;
        loop {
            let (bytes, offset) = &mut self.bytes;
            let mut rest = &bytes[*offset..];
            match packing::unpack(&mut rest, self.zero) {
                Ok(entry) => {
                    *offset = bytes.len() - rest.len();
                    return Downloaded::Entry(entry.no_later_than(now));
                }
                Err(Unpackable::Malformed) => return Downloaded::Failed,
                Err(Unpackable::Incomplete) => {}
            }
            let Some(piece) = self.arrived.remove(&self.consumed) else {
                let ended = self.last.filter(|&(last, _)| self.consumed > last);
                return ended.map_or(Downloaded::Wait, |(_, ending)| Downloaded::Ended(ending));
            };
            bytes.drain(..std::mem::take(offset));
            bytes.extend_from_slice(&piece);
            self.consumed += 1;
            if self.flying.is_empty() && self.last.is_none() {
                self.due = now;
            }
        }
    }
}
