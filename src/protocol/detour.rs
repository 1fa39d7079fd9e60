//! A way to a member through other members, and the packing of frames for it.

use std::{collections::VecDeque, net::SocketAddr};

use bytes::Bytes;

use crate::wire::{Cargo, Relayed, SenderId};

/// Halves that wait for their other half. They travel together, so those that stay here have lost it.
const MAX_LONE_HALVES: usize = 256;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Detour {
    /// In the order in which they are crossed. Never empty.
    pub relays: Vec<SenderId>,
    /// The address of the first.
    pub addr: SocketAddr,
}

/// Cuts frames that are too long for a detour in two, and joins such halves.
#[derive(Default)]
pub struct Halves {
    last_number: u16,
    lone: VecDeque<(SenderId, Cargo, Bytes)>,
}

impl Halves {
    /// The frames as one cargo of at most `room` bytes, or as two.
    pub fn split(&mut self, mut frames: Bytes, room: usize) -> Vec<(Cargo, Bytes)> {
        if frames.len() <= room {
            return vec![(Cargo::Whole, frames)];
        }
        debug_assert!(frames.len() <= room * 2, "half of any frame fits the longest detour");
        self.last_number = self.last_number.wrapping_add(1);
        let first = frames.split_to(frames.len() / 2);
        vec![(Cargo::FirstHalf(self.last_number), first), (Cargo::SecondHalf(self.last_number), frames)]
    }

    /// The frames that have arrived, unless their other half is still to come.
    pub fn join(&mut self, &Relayed { from, cargo, ref bytes, .. }: &Relayed) -> Option<Bytes> {
        let wanted = match cargo {
            Cargo::Whole | Cargo::Scout { .. } => return Some(bytes.clone()),
            Cargo::FirstHalf(number) => Cargo::SecondHalf(number),
            Cargo::SecondHalf(number) => Cargo::FirstHalf(number),
        };
        let Some(at) = self.lone.iter().position(|lone| (lone.0, lone.1) == (from, wanted)) else {
            self.lone.truncate(MAX_LONE_HALVES - 1);
            self.lone.push_front((from, cargo, bytes.clone()));
            return None;
        };
        let (.., other) = self.lone.remove(at)?;
        let halves: [&[u8]; 2] =
            if matches!(cargo, Cargo::FirstHalf(_)) { [bytes, &other] } else { [&other, bytes] };
        Some(halves.concat().into())
    }
}
