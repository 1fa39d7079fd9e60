//! Serves this node's history to peers. They set the pace, so nothing is made or sent before it is asked for.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::{
    download::{FIRST_PIECES, MAX_SPAN, PATIENCE},
    packing,
    position::{MAX_SENDERS, Position},
    walk::{Local, Next, Walk},
};
use crate::{
    protocol::{
        delivery::Entry,
        env::Env,
        outbox::{Outbox, Path},
        peers::Roster,
        time::{Clock, Time},
    },
    wire::{self, Ending, Frame, MAX_PIECE_FRAME_BYTES, Piece, Pull, RequestPart, SenderId},
};

const MAX_UPLOADS: usize = 16;
/// A sender and a mark take at most 26 bytes.
const MAX_REQUEST_BYTES: usize = 26 * MAX_SENDERS + 64;
const PIECES_PER_TURN: usize = 128;

enum State {
    /// The parts of the request so far, and their bytes.
    Asking(BTreeMap<u16, Bytes>, usize),
    Answering(Box<Answering>),
}

struct Answering {
    position: Position,
    walk: Walk,
    /// What the dates count from, and the end of the tail at that time.
    zero: Time,
    tail_end: u64,
    /// Entries that are in no piece yet, and why there will be no more.
    packed: Vec<u8>,
    ending: Option<Ending>,
    /// The pieces that the peer may not have, the number of the next to be made, and the first that is not asked for.
    pieces: VecDeque<Piece>,
    made: u32,
    wanted: u32,
}

/// By peer and session, with when that was last heard of.
#[derive(Default)]
pub struct Uploads(BTreeMap<(SenderId, u32), (State, Time)>);

impl Uploads {
    /// `walk` is a number that no other walk has. The answer goes up to the `tail_end`.
    pub fn handle_request(
        &mut self,
        env: &mut Env,
        from: Path,
        part: RequestPart,
        (walk, tail_end): (u64, u64),
    ) {
        let (key, now) = ((from.id, part.session), env.clock.now);
        if self.0.len() >= MAX_UPLOADS && !self.0.contains_key(&key) {
            return env.outbox.send(from, &Frame::NoUpload(part.session));
        }
        let (state, heard) = self.0.entry(key).or_insert((State::Asking(BTreeMap::new(), 0), now));
        *heard = now;
        match state {
            // Its first pieces have been lost.
            State::Answering(answering) if part.number == 0 => {
                answering.send_again(&mut env.outbox, from, 0, FIRST_PIECES)
            }
            State::Answering(_) => {}
            State::Asking(parts, bytes) => {
                if part.number < part.count && *bytes < MAX_REQUEST_BYTES && !parts.contains_key(&part.number)
                {
                    *bytes += part.bytes.len();
                    parts.insert(part.number, part.bytes);
                }
                let is_whole = parts.len() == usize::from(part.count);
                let bytes = is_whole.then(|| Vec::from_iter(std::mem::take(parts).into_values().flatten()));
                if let Some(request) = bytes.and_then(|bytes| wire::decode(&bytes)) {
                    *state = State::Answering(Box::new(Answering {
                        position: Position::from_request(request, &env.clock),
                        walk: Walk::new(walk),
                        zero: now,
                        tail_end,
                        packed: Vec::new(),
                        ending: None,
                        pieces: VecDeque::new(),
                        made: 0,
                        wanted: FIRST_PIECES,
                    }));
                }
            }
        }
    }

    pub fn handle_pull(&mut self, env: &mut Env, from: Path, Pull { session, received, ranges }: Pull) {
        let Some((State::Answering(answering), heard)) = self.0.get_mut(&(from.id, session)) else {
            return env.outbox.send(from, &Frame::NoUpload(session));
        };
        *heard = env.clock.now;
        answering.pieces.drain(..answering.pieces.partition_point(|piece| piece.number < received));
        let most =
            answering.pieces.front().map_or(answering.made, |first| first.number).saturating_add(MAX_SPAN);
        let mut budget = MAX_SPAN;
        for (first, count) in ranges {
            let count = budget.min(count.into());
            budget -= count;
            let end = first.saturating_add(count).min(most);
            answering.send_again(&mut env.outbox, from, first, end);
            answering.wanted = answering.wanted.max(end);
        }
    }

    /// The upload is removed at the next turn.
    pub fn handle_stop(&mut self, from: SenderId, session: u32) {
        self.0.entry((from, session)).and_modify(|(_, heard)| *heard = Time::LONG_AGO);
    }

    /// Makes and sends the pieces that are asked for. Returns whether there is more to do at once.
    pub fn advance(&mut self, env: &mut Env, roster: &Roster, local: &mut Local<'_>) -> bool {
        let mut has_more = false;
        self.0.retain(|&(peer, session), (state, heard)| {
            let path = roster.path(peer).filter(|_| is_recent(&env.clock, *heard));
            match (state, path) {
                (State::Answering(answering), Some(path)) => {
                    has_more |= answering.make(env, local, path, session)
                }
                (State::Answering(answering), None) => {
                    local.disk.iter_mut().for_each(|disk| disk.forget(answering.walk.id()))
                }
                (State::Asking(..), _) => {}
            }
            path.is_some()
        });
        has_more
    }
}

fn is_recent(clock: &Clock, heard: Time) -> bool {
    clock.now < heard + PATIENCE
}

impl Answering {
    fn send_again(&self, outbox: &mut Outbox, to: Path, first: u32, end: u32) {
        let from_first = self.pieces.range(self.pieces.partition_point(|piece| piece.number < first)..);
        from_first
            .take_while(|piece| piece.number < end)
            .for_each(|piece| outbox.send_bulk(to, &Frame::Piece(piece.clone())));
    }

    fn make(&mut self, env: &mut Env, local: &mut Local<'_>, to: Path, session: u32) -> bool {
        let room = env.outbox.sizes.frame - MAX_PIECE_FRAME_BYTES;
        for _ in 0..PIECES_PER_TURN {
            while self.made < self.wanted && self.packed.len() < room && self.ending.is_none() {
                if self.walk.has_reached(self.tail_end) {
                    self.ending = Some(Ending::Current);
                    break;
                }
                match self.walk.next(local, &mut self.position) {
                    Next::Entry(entry) => self.pack(entry),
                    // Silence keeps the peer in doubt, where holes would have it give up.
                    Next::Lack(_) if local.has_unreadable_disk() => return false,
                    Next::Lack(lack) => lack.holes.into_iter().for_each(|hole| self.pack(Entry::Hole(hole))),
                    Next::Backfilling => self.ending = Some(Ending::Backfilling),
                    Next::End if self.walk.has_reached(self.tail_end) => {}
                    Next::Wait | Next::End => return false,
                    Next::Yield => return true,
                }
            }
            if self.made >= self.wanted {
                return false;
            }
            let bytes = Bytes::from_iter(self.packed.drain(..self.packed.len().min(room)));
            let piece = Piece {
                session,
                number: self.made,
                ending: self.ending.filter(|_| self.packed.is_empty()),
                bytes,
            };
            env.monitor.counters.history_bytes_sent += piece.bytes.len() as u64;
            env.outbox.send_bulk(to, &Frame::Piece(piece.clone()));
            // Nothing is made after the last.
            self.made = if piece.ending.is_some() { u32::MAX } else { self.made + 1 };
            self.pieces.push_back(piece);
        }
        true
    }

    fn pack(&mut self, entry: Entry) {
        packing::pack(&entry, self.zero, &mut self.packed);
        self.position.pass(&entry);
    }
}
