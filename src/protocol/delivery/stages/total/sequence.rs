//! The part of the common sequence that a node has read from the cuts, and has yet to deliver.
//!
//! A node that starts late or loses cuts has a *break* in it. It must know which records had their turn there before it
//! goes on, so that their gaps come in the right place. A stream's first stretch after the break says where that stream
//! stood. For the streams that have none, a *checkpoint* from another node does: the marks after some later cut. So at a
//! break the node reads ahead, up to that cut.

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

use crate::{
    protocol::{delivery::start::MAX_STREAMS, log::MAX_TOMBSTONES},
    wire::{Mark, SenderId, Standings, Stretch},
};

/// A node reads no further ahead. A sender that is silent for longer than so many stretches has its gap late.
const MAX_ITEMS: usize = 1 << 18;
/// A cut fits one datagram, so it has far fewer stretches.
pub const TURNS_PER_CUT: u64 = 1024;
const MAX_SENDERS: usize = MAX_STREAMS + MAX_TOMBSTONES;

#[derive(Clone, Copy)]
pub enum Item {
    /// The turn is 0 if this node has missed it.
    Stretch { stretch: Stretch, turn: u64 },
    /// The cuts up to this one are missing here.
    Break(u64),
}

#[derive(Default)]
pub struct Sequence {
    items: VecDeque<Item>,
    /// The number of the last cut that was read or is missing.
    last: u64,
    /// The number of the last cut that is missing.
    pub last_missing: u64,
    /// Where each stream stands after that cut, with the number of the cut that brought it there, or a later one. It
    /// lacks what is in the breaks.
    marks: FxHashMap<SenderId, (Mark, u64)>,
    breaks: usize,
    checkpoint: Option<Standings>,
}

impl Sequence {
    pub fn front(&self) -> Option<Item> {
        self.items.front().copied()
    }

    pub fn pop_stretch(&mut self) {
        assert!(matches!(self.items.pop_front(), Some(Item::Stretch { .. })), "a break is not passed unseen");
    }

    /// Notes that the next cut to be read follows this one.
    pub fn note_cursor(&mut self, cut: u64) {
        if cut > self.last {
            match self.items.back_mut() {
                Some(Item::Break(through)) => *through = cut,
                _ => self.push_break(cut),
            }
            (self.last, self.last_missing) = (cut, cut);
        }
    }

    fn push_break(&mut self, through: u64) {
        self.items.push_back(Item::Break(through));
        self.breaks += 1;
    }

    pub fn read_cut(&mut self, number: u64, stretches: &[Stretch]) {
        self.note_cursor(number - 1);
        self.last = number;

        let first_turn =
            number.saturating_add(1).saturating_mul(TURNS_PER_CUT).saturating_sub(stretches.len() as u64);
        for (at, &stretch) in stretches.iter().enumerate() {
            self.raise(stretch.sender, stretch.to, number);
            self.items.push_back(Item::Stretch { stretch, turn: first_turn.saturating_add(at as u64) });
        }
    }

    fn raise(&mut self, sender: SenderId, mark: Mark, cut: u64) {
        let known = self.marks.entry(sender).or_default();
        *known = if mark > known.0 { (mark, cut) } else { *known };
        if self.marks.len() > MAX_SENDERS {
            let silent = self.by_last_turn().into_iter().take(MAX_SENDERS / 16);
            silent.for_each(|(sender, _)| _ = self.marks.remove(&sender));
        }
    }

    fn by_last_turn(&self) -> Vec<(SenderId, Mark)> {
        let mut rows = Vec::from_iter(self.marks.iter().map(|(&sender, &(mark, cut))| (cut, sender, mark)));
        rows.sort_unstable();
        rows.into_iter().map(|(_, sender, mark)| (sender, mark)).collect()
    }

    /// A checkpoint for another node, if this one has read that cut and knows what was in its own breaks.
    pub fn standings(&self, cut: u64) -> Option<Standings> {
        (self.breaks == 0 && self.last >= cut)
            .then(|| Standings { cut: self.last, marks: self.by_last_turn() })
    }

    /// The cut for which, or for a later one, the break at the front needs a checkpoint.
    pub fn wanted_standings(&self) -> Option<u64> {
        let Some(Item::Break(through)) = self.front() else { return None };
        self.checkpoint.as_ref().is_none_or(|checkpoint| checkpoint.cut < through).then_some(through)
    }

    pub fn note_standings(&mut self, standings: Standings) {
        if self.wanted_standings().is_some_and(|wanted| standings.cut >= wanted) {
            self.checkpoint = Some(standings);
        }
    }

    /// Whether more cuts are to be read: none is left, or a break needs them.
    pub fn wants_cuts(&self) -> bool {
        match self.front() {
            Some(Item::Break(_)) => self.items.len() < MAX_ITEMS,
            front => front.is_none(),
        }
    }

    /// Takes the break at the front away, once it is known where the streams stood at its end. Returns those marks.
    pub fn close_break(&mut self) -> Option<FxHashMap<SenderId, Mark>> {
        let is_due = matches!(self.front(), Some(Item::Break(_))) && self.wanted_standings().is_none();
        let checkpoint = self
            .checkpoint
            .take_if(|checkpoint| is_due && (checkpoint.cut <= self.last || self.items.len() >= MAX_ITEMS))?;
        self.items.pop_front();
        self.breaks -= 1;
        let mut marks = FxHashMap::default();
        if checkpoint.cut <= self.last {
            checkpoint.marks.iter().for_each(|&(sender, mark)| self.raise(sender, mark, checkpoint.cut));
            marks.extend(checkpoint.marks.iter().copied().filter(|&(sender, _)| sender > SenderId::CUTS));
        } else {
            self.push_break(self.last);
        }
        for item in self.items.iter().rev() {
            if let Item::Stretch { stretch, .. } = item {
                marks.insert(stretch.sender, stretch.from);
            }
        }
        self.checkpoint = (self.breaks > 0).then_some(checkpoint);
        Some(marks)
    }

    /// Has the records up to these marks passed over next.
    pub fn miss_turns(&mut self, marks: impl IntoIterator<Item = (SenderId, Mark)>) {
        for (sender, to) in marks {
            let stretch = Stretch { sender, from: to, to, is_lost: false };
            self.items.push_front(Item::Stretch { stretch, turn: 0 });
        }
    }
}
