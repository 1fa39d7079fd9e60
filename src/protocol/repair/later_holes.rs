//! Asking for the holes behind one that no peer can fill. The search may wait there for the whole retention time, and
//! what the peers have of the later ones must not expire meanwhile.
//!
//! Each question tries a few of them at random. A peer that fills one is then asked for all, one batch after
//! another and without a pause.

use std::ops::Range;

use rand::{Rng, seq::IteratorRandom};

use super::flight::{Flight, MAX_RANGES, RANGES_IN_ORDER};
use crate::wire::SenderId;

const MAX_HOLES_WEIGHED: usize = 4096;
const LATER_RANGES: usize = MAX_RANGES - RANGES_IN_ORDER;

/// A peer that is being asked for all the later holes.
#[derive(Clone, Copy)]
pub struct LaterHoles {
    pub peer: SenderId,
    /// The peer has been asked for the holes before this index.
    from: u64,
}

impl LaterHoles {
    /// How to go on after a question that the peer has answered, and that was one of a row `so_far`, if any.
    pub fn after(so_far: Option<Self>, flight: &Flight) -> Option<Self> {
        match so_far {
            // An answer has room for only so many records, so the same batch may yield more.
            _ if flight.received > 0 => so_far.or(Some(Self { peer: flight.peer, from: 0 })),
            Some(so_far) if flight.span.end > so_far.from => Some(Self { from: flight.span.end, ..so_far }),
            _ => None,
        }
    }
}

/// The first index and the length of each hole to ask for. Until the first `was_denied`, they are simply the next.
pub fn choose_ranges(
    rng: &mut impl Rng,
    mut holes: impl Iterator<Item = Range<u64>>,
    was_denied: bool,
    later_holes: Option<LaterHoles>,
) -> Vec<(u64, u64)> {
    let mut chosen: Vec<_> = holes.by_ref().take(RANGES_IN_ORDER).collect();
    match later_holes {
        Some(LaterHoles { from, .. }) => {
            chosen.extend(holes.filter(|hole| hole.end > from).take(LATER_RANGES))
        }
        None if was_denied => chosen.extend(holes.take(MAX_HOLES_WEIGHED).sample(rng, LATER_RANGES)),
        None => chosen.extend(holes.take(LATER_RANGES)),
    }
    chosen.sort_unstable_by_key(|hole| hole.start);
    chosen.into_iter().map(|hole| (hole.start, hole.end - hole.start)).collect()
}
