//! The nonce of a ping is the time of its sending, so its answer needs no table, however late it comes.

use std::time::Duration;

use crate::protocol::time::Time;

/// An older answer says nothing about the present.
const LIFE: Duration = Duration::from_secs(10);

pub fn of(now: Time) -> u32 {
    now.0 as u32
}

/// When the ping with this nonce was sent, if that was lately.
pub fn read(now: Time, nonce: u32) -> Option<Time> {
    let age = Duration::from_micros(of(now).wrapping_sub(nonce).into());
    (age < LIFE).then(|| now - age)
}
