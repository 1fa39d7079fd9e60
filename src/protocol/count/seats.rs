//! The table of seats. It records and merges; the rules for changing it are in `keeper` and `chair`.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    protocol::{
        peers::MAX_MEMBERS,
        table::{Buckets, Table},
        time::Time,
    },
    wire::{self, Group, Seat, SeatState, SenderId, is_valid_name},
};

/// The seats that were given up stay in the table, or a node that has been away would bring them back. Every node keeps the
/// same latest ones, so the tables still come to match.
const MAX_VACANT: usize = 4096;

/// The hash of a name. It has the type of a sender's id so that it is compared and passed on as those are.
pub type SeatKey = SenderId;

pub fn key_of(name: &str) -> SeatKey {
    SenderId(u64::from_le_bytes(Group::named(name.as_bytes()).0))
}

#[derive(Default)]
pub struct Seats {
    taken: BTreeMap<SeatKey, Seat>,
    vacant: BTreeMap<SeatKey, Seat>,
    vacant_by_epoch: BTreeSet<(u64, SeatKey)>,
    buckets: Buckets,
    /// The highest in any row so far.
    pub epoch: u64,
    /// Raised by every change.
    pub revision: u64,
}

fn is_vacant(seat: &Seat) -> bool {
    seat.state >= SeatState::Dropped
}

fn digest(&Seat { version, state, has_durables, has_disk, epoch, run, .. }: &Seat) -> u64 {
    let words = [version, state as u64, has_durables.into(), has_disk.into(), epoch, run.0];
    words.into_iter().fold(0, |hash, word| crate::protocol::hashing::mix(hash ^ word))
}

impl Seats {
    pub fn get(&self, key: SeatKey) -> Option<&Seat> {
        self.taken.get(&key).or_else(|| self.vacant.get(&key))
    }

    /// The seats that have not been given up.
    pub fn taken(&self) -> impl ExactSizeIterator<Item = &Seat> + Clone {
        self.taken.values()
    }

    pub fn in_state(&self, state: SeatState) -> impl Iterator<Item = &Seat> + Clone {
        self.taken().filter(move |seat| seat.state == state)
    }

    /// Takes in a row if it is news and there is room, and then returns its key.
    pub fn merge(&mut self, seat: Seat) -> Option<SeatKey> {
        let key = key_of(&seat.name);
        let has_room = is_vacant(&seat) || self.taken.len() < MAX_MEMBERS || self.taken.contains_key(&key);
        if !has_room || !is_valid_name(&seat.name) || self.get(key) >= Some(&seat) {
            return None;
        }
        let was_known = self.remove(key);
        self.epoch = self.epoch.max(seat.epoch);
        self.buckets.toggle(key, digest(&seat));
        if is_vacant(&seat) {
            self.vacant_by_epoch.insert((seat.epoch, key));
            self.vacant.insert(key, seat);
        } else {
            self.taken.insert(key, seat);
        }
        if let Some(&(_, oldest)) = self.vacant_by_epoch.first().filter(|_| self.vacant.len() > MAX_VACANT) {
            self.remove(oldest);
        }
        let is_news = was_known || self.get(key).is_some();
        self.revision += u64::from(is_news);
        is_news.then_some(key)
    }

    fn remove(&mut self, key: SeatKey) -> bool {
        let Some(seat) = self.taken.remove(&key).or_else(|| self.vacant.remove(&key)) else { return false };
        self.vacant_by_epoch.remove(&(seat.epoch, key));
        self.buckets.toggle(key, digest(&seat));
        true
    }

    /// The row that follows `seat` with another state.
    pub fn moved(&self, seat: &Seat, state: SeatState) -> Seat {
        let is_given_up = state == SeatState::Left || state >= SeatState::Dropped;
        let epoch = if is_given_up { self.epoch.saturating_add(1) } else { 0 };
        Seat { version: seat.version.saturating_add(1), state, epoch, ..seat.clone() }
    }
}

impl Table for Seats {
    fn buckets(&self) -> &Buckets {
        &self.buckets
    }

    fn keys(&self) -> Vec<SeatKey> {
        self.taken.keys().chain(self.vacant.keys()).copied().collect()
    }

    fn row(&self, _: Time, key: SeatKey) -> Option<Vec<u8>> {
        self.get(key).map(wire::encode)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus, seq::SliceRandom};

    use super::*;

    #[test]
    fn tables_match_in_whatever_order_the_rows_come_and_stay_bounded() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut row = |number: usize, version, state| Seat {
            name: format!("n{number}"),
            version,
            state,
            has_durables: false,
            has_disk: true,
            epoch: rng.random_range(0..1000),
            run: SenderId(9),
        };
        let mut rows = Vec::from_iter((0..MAX_VACANT + 500).map(|number| row(number, 1, SeatState::Dropped)));
        rows.extend((0..100).map(|number| row(number, 2, SeatState::Counted)));

        let [first, second] = [(); 2].map(|()| {
            let mut seats = Seats::default();
            // Anti-entropy brings every row again until the hashes match.
            for _ in 0..2 {
                rows.shuffle(&mut rng);
                rows.iter().for_each(|seat| _ = seats.merge(seat.clone()));
            }
            assert!(rows.iter().all(|seat| seats.merge(seat.clone()).is_none()));
            seats
        });
        assert_eq!(first.buckets, second.buckets);
        assert_eq!((first.taken().len(), first.keys().len()), (100, 100 + MAX_VACANT));
    }
}
