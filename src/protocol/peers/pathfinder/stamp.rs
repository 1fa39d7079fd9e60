//! The nonces of pings. An even one is the time of sending, so its answer needs no table, however late it comes.

use std::time::Duration;

use rand::{Rng, RngExt};

use crate::protocol::time::Time;

/// An older answer says nothing about the present.
const LIFE: Duration = Duration::from_secs(10);

pub fn of(now: Time) -> u32 {
    (now.0 as u32) << 1
}

/// A nonce for a ping whose sender keeps its own notes.
pub fn other_nonce(rng: &mut impl Rng) -> u32 {
    rng.random::<u32>() | 1
}

/// When the ping with this nonce was sent, if it is a recent stamp.
pub fn read(now: Time, nonce: u32) -> Option<Time> {
    let age = Duration::from_micros((of(now).wrapping_sub(nonce) >> 1).into());
    (nonce.is_multiple_of(2) && age < LIFE).then(|| now - age)
}
