//! Counts the datagrams with records at both ends of each path, so that the receiver knows what was lost.
//!
//! Holes would not tell it: three copies hide loss, and stripes overtake each other.

use rustc_hash::FxHashMap;

use super::losses::LossMeter;
use crate::wire::{Frame, SenderId};

/// At least this many datagrams pass between two tallies.
const INTERVAL: u16 = 4;
/// Datagrams that overtake a tally, or come twice, make up for this many that seem to be lost later.
const MAX_SURPLUS: u32 = 16;

/// The sender's side. For each peer: the count, and the count that it was last told.
#[derive(Default)]
pub struct Outflow(FxHashMap<SenderId, (u16, u16)>);

impl Outflow {
    /// The frame to put before the next records for a peer, if one is due.
    pub fn take_tally(&mut self, to: SenderId) -> Option<Frame> {
        let (sent, told) = self.0.get_mut(&to).filter(|(sent, told)| sent.wrapping_sub(*told) >= INTERVAL)?;
        *told = *sent;
        Some(Frame::Tally(sent.to_le_bytes()))
    }

    pub fn note_sent(&mut self, to: SenderId, datagrams: u16) {
        let (sent, _) = self.0.entry(to).or_default();
        *sent = sent.wrapping_add(datagrams);
    }

    pub fn sweep(&mut self, is_member: impl Fn(SenderId) -> bool) {
        self.0.retain(|&id, _| is_member(id));
    }
}

#[derive(Default)]
struct Arrivals {
    /// The peer's latest tally.
    told: Option<u16>,
    /// The datagrams that have come since, with any surplus from before.
    received: u32,
}

/// The receiver's side.
pub struct Inflow {
    counts: FxHashMap<SenderId, Arrivals>,
    pub losses: LossMeter,
}

impl Inflow {
    pub fn new() -> Self {
        Self { counts: FxHashMap::default(), losses: LossMeter::new() }
    }

    pub fn note_received(&mut self, from: SenderId) {
        if let Some(count) = self.counts.get_mut(&from) {
            count.received = count.received.saturating_add(1);
        }
    }

    pub fn handle_tally(&mut self, from: SenderId, tally: u16) {
        let count = self.counts.entry(from).or_default();
        let sent = count.told.map_or(0, |told| tally.wrapping_sub(told) as i16);
        // A tally that a later one has overtaken is of no use. One that is far behind has begun anew.
        if (-256..0).contains(&sent) {
            return;
        }
        let sent = sent.max(0) as u32;
        self.losses.note(count.received.min(sent), sent.saturating_sub(count.received));
        *count =
            Arrivals { told: Some(tally), received: count.received.saturating_sub(sent).min(MAX_SURPLUS) };
    }

    pub fn sweep(&mut self, is_member: impl Fn(SenderId) -> bool) {
        self.counts.retain(|&id, _| is_member(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loss_is_counted_across_the_wrap_and_reordering_only_once() {
        let (mut inflow, peer) = (Inflow::new(), SenderId(7));
        let mut step = |received: usize, tally: u16| {
            (0..received).for_each(|_| inflow.note_received(peer));
            inflow.handle_tally(peer, tally);
            inflow.losses.lost
        };
        assert_eq!([step(0, 65_530), step(7, 4), step(0, 65_535)], [0, 3, 3]);
        // Twice a tally overtakes a datagram. The first, once it has come, makes up for the second.
        assert_eq!([step(3, 8), step(5, 12), step(3, 16), step(5, 20)], [4; 4]);
    }
}
