//! How long a client's write may have been blocked.
//!
//! Some clients give a write a minute. Go's then drops the rest of it and writes on, so that the stream is torn; Java's
//! resets the connection. The node cannot see a write, but it knows that one has ended once enough bytes have arrived.

use std::{collections::VecDeque, fs, time::Duration};

use crate::{
    protocol::Time,
    pubsub::{Connect, MAX_PAYLOAD_BYTES},
};

/// After the first of these, the node reads a paused client so that its write can end. After the second, it must
/// assume that the write fails.
const READ_ON_AFTER: Duration = Duration::from_secs(40);
const GIVE_UP_AFTER: Duration = Duration::from_secs(55);
/// A socket that holds less than this has an open TCP window. Once that has lasted for `OPEN_TIME`, no write is
/// blocked.
const FEW_BYTES: usize = 8 << 10;
const OPEN_TIME: Duration = Duration::from_secs(5);
/// After a reconnect, Go writes all that it has kept in one call: 8 MiB and a message.
const FIRST_WRITE_BYTES: u64 = 10 << 20;
/// Clients wait 4 minutes for a `PONG`, so the two sockets are emptied within this many times [`READ_ON_AFTER`].
const STEPS_PER_PING: usize = 5;
/// The values of `lang` of the stock clients that have no write time-out.
const PATIENT_LANGUAGES: [&str; 6] = ["python3", "rust", "nats.js", "nats.ws", "nats.deno", "nats.bun"];

/// Whether a client's writes wait for ever.
pub fn is_endless(options: &Connect) -> bool {
    PATIENT_LANGUAGES.contains(&&*options.lang)
}

/// The most that a client's socket holds: Linux's default, or more if this host, where most clients run, allows that.
pub fn send_buffer_bytes() -> usize {
    let limits = fs::read_to_string("/proc/sys/net/ipv4/tcp_wmem").unwrap_or_default();
    let most = limits.split_whitespace().last().and_then(|most| most.parse().ok());
    most.unwrap_or(0).clamp(4 << 20, 64 << 20)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    None,
    /// The connection must be read, paused or not.
    ReadOn,
    /// Nothing that arrives from now on can be trusted.
    TooLate,
}

pub struct WriteTimer {
    /// The most that the client's own socket holds.
    pub send_buffer: usize,
    /// How many bytes had arrived by when. The write that may be blocked now began after the first of these.
    arrivals: VecDeque<(Time, u64)>,
    open_since: Option<Time>,
}

impl WriteTimer {
    pub fn new(now: Time, send_buffer: usize) -> Self {
        Self { send_buffer, arrivals: [(now, 0)].into(), open_since: Some(now) }
    }

    fn urgency(&self, now: Time) -> Urgency {
        let (began, _) = self.arrivals[0];
        // A window that has opened in time lets the write end in time.
        if self.open_since.unwrap_or(now) >= began + GIVE_UP_AFTER {
            Urgency::TooLate
        } else if now >= began + READ_ON_AFTER {
            Urgency::ReadOn
        } else {
            Urgency::None
        }
    }

    /// Takes a look, about once a second: `read` bytes have been read in all, and `in_socket` are kept waiting.
    pub fn review(&mut self, now: Time, read: u64, in_socket: usize) -> Urgency {
        self.open_since = (in_socket < FEW_BYTES).then(|| self.open_since.unwrap_or(now));
        if self.open_since.is_some_and(|since| now >= since + OPEN_TIME) {
            self.arrivals.clear();
        }
        let arrived = read + in_socket as u64;
        self.arrivals.push_back((now, arrived));
        self.note_progress(now, read, in_socket)
    }

    /// Takes account of what has been read since the last review.
    pub fn note_progress(&mut self, now: Time, read: u64, in_socket: usize) -> Urgency {
        // Linux wakes a writer once a third of its buffer is free, and the write may have a whole message to go.
        let step =
            (self.send_buffer / 2 + MAX_PAYLOAD_BYTES).max((self.send_buffer + in_socket) / STEPS_PER_PING);
        let arrived = read + in_socket as u64;
        let has_ended = |&(_, then): &(Time, u64)| arrived >= FIRST_WRITE_BYTES.max(then + step as u64);
        while self.arrivals.get(1).is_some_and(has_ended) {
            self.arrivals.pop_front();
        }
        self.urgency(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn at(seconds: u64) -> Time {
        Time::default() + Duration::from_secs(seconds)
    }

    /// What has been read by each second from a client that floods, if the node reads `usual` bytes of its own accord.
    fn flood(in_socket: u64, usual: impl Fn(u64) -> u64) -> Vec<u64> {
        let (mut patience, mut read) = (WriteTimer::new(at(0), 4 << 20), 0);
        let second = |second| {
            read += usual(second);
            let mut urgency = patience.review(at(second), read, in_socket as usize);
            while urgency == Urgency::ReadOn {
                read += 128 << 10;
                urgency = patience.note_progress(at(second), read, in_socket as usize);
            }
            assert_eq!(urgency, Urgency::None);
            read
        };
        (0..600).map(second).collect()
    }

    #[test]
    fn every_write_ends_in_time_however_the_reading_is_spread() {
        let patterns: [fn(u64) -> u64; 4] = [
            |_| 0,
            |_| 10_000,
            |second| u64::from(second % 39 == 0) * (3 * MIB - 1),
            |second| second % 2 * 99_000,
        ];
        for usual in patterns {
            let read = flood(MIB, usual);
            assert!(read[45] >= 9 * MIB, "the first write is the largest");
            assert!(read.windows(45).all(|span| span[44] - span[0] >= 3 * MIB));
        }
    }

    #[test]
    fn no_more_is_read_than_writes_and_pings_need() {
        assert!(flood(MIB, |_| 0)[599] < 55 * MIB);
        assert_eq!(flood(MIB, |_| MIB)[599], 600 * MIB);
        assert!(flood(32 * MIB, |_| 0).windows(235).all(|span| span[234] - span[0] >= 36 * MIB));
    }

    #[test]
    fn only_a_socket_that_stays_full_runs_out_of_time() {
        let last = |in_socket: fn(u64) -> usize| {
            let mut patience = WriteTimer::new(at(0), 4 << 20);
            (0..=55).map(|second| patience.review(at(second), second, in_socket(second))).last()
        };
        assert_eq!(last(|_| 100), Some(Urgency::None));
        assert_eq!(last(|second| if second < 53 { 50_000 } else { 0 }), Some(Urgency::ReadOn));
        assert_eq!(last(|second| second as usize % 3 * 50_000), Some(Urgency::TooLate));
    }
}
