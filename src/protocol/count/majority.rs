//! What makes a majority.

use super::seats::Seats;
use crate::{
    protocol::{names, peers::Roster, symptom::Absent},
    wire::{SeatState, SenderId},
};

pub struct Electorate<'a> {
    /// If there are any, they alone count.
    pub voters: &'a [String],
    pub seats: &'a Seats,
    pub roster: &'a Roster,
}

impl Electorate<'_> {
    /// Whether the runs that are `present` are a majority.
    ///
    /// They must be one both without and with the newcomers. Without, so that starting nodes does not help a minority.
    /// With, because the other side of a partition may have admitted them already.
    pub fn has_majority(&self, present: impl Fn(SenderId) -> bool) -> bool {
        if !self.voters.is_empty() {
            return self.absent_voters(present).count() * 2 < self.voters.len();
        }
        [SeatState::Counted, SeatState::Waiting].into_iter().all(|least| {
            let seats = self.seats.taken().filter(|seat| (least..=SeatState::Counted).contains(&seat.state));
            let (all, here) =
                seats.fold((0, 0), |(all, here), seat| (all + 1, here + usize::from(present(seat.run))));
            here * 2 > all || all == 0
        })
    }

    /// The names of those that count and are not `present`.
    pub fn absent(&self, present: impl Fn(SenderId) -> bool) -> Vec<String> {
        if !self.voters.is_empty() {
            return names::sorted(self.absent_voters(present).cloned());
        }
        let absent = self.seats.taken().filter(|seat| seat.state <= SeatState::Counted && !present(seat.run));
        names::sorted(absent.map(|seat| seat.name.clone()))
    }

    fn absent_voters(&self, present: impl Fn(SenderId) -> bool) -> impl Iterator<Item = &String> {
        self.voters
            .iter()
            .filter(move |&voter| !self.roster.iter().any(|peer| peer.name == *voter && present(peer.id)))
    }

    /// Who is missing, unless those that are `present` are a majority.
    pub fn lack_of_majority(&self, present: impl Fn(SenderId) -> bool) -> Option<Absent> {
        (!self.has_majority(&present))
            .then(|| Absent { names: self.absent(present), are_voters: !self.voters.is_empty() })
    }
}
