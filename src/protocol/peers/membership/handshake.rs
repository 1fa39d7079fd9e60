//! How a node proves that it is running, now, at the address it sends from.
//!
//! Each side sends a cookie and gets it back. Until then nothing is stored about the other side,
//! and it is sent at most three times the bytes that came from it.

use std::{net::SocketAddr, time::Duration};

use ring::hmac;
use rustc_hash::FxHashSet;

use crate::{
    protocol::{
        outbox::{Outbox, Path},
        peers::known::Peers,
        time::{Clock, Time},
    },
    wire::{self, Age, Cookie, Frame, Greeting, SenderId},
};

const AMPLIFICATION_LIMIT: usize = 3;
/// A challenge is padded to this, so that the usual answer is within the limit.
const MIN_CHALLENGE_BYTES: usize = 140;
const COOKIE_LIFE: Duration = Duration::from_secs(10);
const MAX_ROUNDS: u8 = 5;
/// An address is challenged at most once in this time, and only so many are.
const GREETING_PAUSE: Duration = Duration::from_millis(200);
const MAX_GREETED: usize = 256;

pub struct Handshake {
    secret: hmac::Key,
    greeted: FxHashSet<SocketAddr>,
    greeted_until: Time,
}

impl Handshake {
    pub fn new(secret: [u8; 32]) -> Self {
        Self {
            secret: hmac::Key::new(hmac::HMAC_SHA256, &secret),
            greeted: FxHashSet::default(),
            greeted_until: Time::LONG_AGO,
        }
    }

    fn cookie(&self, addr: SocketAddr, issued: i64) -> Cookie {
        let tag = hmac::sign(&self.secret, &wire::encode(&(addr, issued)));
        Cookie { addr, issued, mac: *tag.as_ref().first_chunk().expect("SHA-256 has 32 bytes") }
    }

    /// Whether this node issued the cookie, and lately.
    pub fn is_fresh(&self, now: Time, cookie: &Cookie) -> bool {
        let word = |cookie: &Cookie| u64::from_le_bytes(cookie.mac);
        word(&self.cookie(cookie.addr, cookie.issued)) == word(cookie)
            && now.since(Time(cookie.issued)) < COOKIE_LIFE
    }

    /// Opens a handshake. `received` is the size of the datagram that prompted it, if one did.
    pub fn challenge(&mut self, now: Time, outbox: &mut Outbox, path: Path, received: Option<usize>) {
        if now >= self.greeted_until {
            self.greeted.clear();
            self.greeted_until = now + GREETING_PAUSE;
        }
        if self.greeted.len() < MAX_GREETED && !self.greeted.contains(&path.addr) {
            let greeting =
                Greeting { challenge: Some(self.cookie(path.addr, now.0)), ..blank_greeting(outbox, path) };
            if send(outbox, path, greeting, MIN_CHALLENGE_BYTES, received) {
                self.greeted.insert(path.addr);
            }
        }
    }

    /// Answers a greeting's challenge, with one of this node's own if the other side has yet to prove itself.
    /// That is said by giving the size of its datagram as `unproved`.
    pub fn answer(
        &self,
        clock: &Clock,
        outbox: &mut Outbox,
        peers: &Peers,
        path: Path,
        greeting: &Greeting,
        unproved: Option<usize>,
    ) {
        let (Some(theirs), Some(me)) = (greeting.challenge, peers.roster.get(peers.me)) else { return };
        if greeting.round >= MAX_ROUNDS {
            return;
        }
        let challenge = unproved.map(|_| self.cookie(path.addr, clock.now.0));
        let (round, waited) = (greeting.round + 1, clock.age(clock.arrival));
        let answer = Greeting { round, waited, challenge, ..blank_greeting(outbox, path) };
        let with_proof = Greeting { proof: Some((theirs, me.entry(clock.now))), ..answer.clone() };
        // A proof with long names waits until the other side has proved itself. This leaves room for any proof of that.
        if !send(outbox, path, with_proof, challenge.map_or(0, |_| MIN_CHALLENGE_BYTES), unproved) {
            send(outbox, path, answer, outbox.sizes.base / AMPLIFICATION_LIMIT, unproved);
        }
    }
}

/// Answers a call of `received` bytes from a node that is set up differently, so that it finds the same mismatch.
pub fn refuse(outbox: &mut Outbox, caller: Path, received: usize) {
    let name = outbox.codec.cluster_frame();
    let fits = name.len() + outbox.codec.overhead() <= received * AMPLIFICATION_LIMIT;
    let frames = if fits { name.to_vec() } else { Vec::new() };
    outbox.send_directly(caller, frames);
}

fn blank_greeting(outbox: &Outbox, to: Path) -> Greeting {
    let record_limit = outbox.sizes.record as u16;
    Greeting {
        round: 0,
        record_limit,
        seen_at: to.addr,
        waited: Age::default(),
        challenge: None,
        proof: None,
    }
}

/// Sends a greeting that is padded to `least` bytes, unless it is too long an answer to `received` ones.
fn send(outbox: &mut Outbox, path: Path, greeting: Greeting, least: usize, received: Option<usize>) -> bool {
    let overhead = outbox.codec.overhead();
    let allowed = received.map_or(usize::MAX, |bytes| (bytes * AMPLIFICATION_LIMIT).saturating_sub(overhead));

    let mut frame = Frame::Greeting(greeting).to_padded_bytes(least.min(allowed));
    if path.id == SenderId::ANYONE {
        frame.extend(outbox.codec.cluster_frame());
    }
    let fits = frame.len() <= allowed;
    if fits {
        outbox.send_directly(path, frame);
    }
    fits
}
