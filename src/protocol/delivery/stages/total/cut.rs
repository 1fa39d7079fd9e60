//! A record of the stream of cuts, decoded.

use std::collections::VecDeque;

use crate::{
    protocol::{log::Stored, time::Time},
    wire::{Control, SenderId, Stretch},
};

#[derive(Default)]
pub struct OpenCut {
    pub number: u64,
    pub date: Time,
    pub arrived: Time,
    pub stretches: VecDeque<Stretch>,
}

impl OpenCut {
    pub fn new(stored: &Stored) -> Self {
        let stretches = match stored.record.control() {
            Some(Control::Cut(stretches)) => stretches.into_iter().filter(is_of_a_node).collect(),
            _ => VecDeque::new(),
        };
        Self { number: stored.record.index(), date: stored.date, arrived: stored.arrived, stretches }
    }
}

/// The voters keep their lineage in a stretch under a reserved id. It names no records.
pub fn is_of_a_node(stretch: &Stretch) -> bool {
    stretch.sender > SenderId::CUTS
}
