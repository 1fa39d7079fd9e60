//! This node's own interests, in pages of about a datagram.
//!
//! A page that changes is sent again whole, so a removal needs no tombstone.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use crate::wire::{self, Interest};

/// What a node may ask every other node to keep for its queue groups.
const MAX_INTERESTS: usize = 1 << 17;
const MAX_BYTES: usize = 8 << 20;
const PAGE_BYTES: usize = 1000;
/// The most that a count takes, behind an interest or before a page's list.
const COUNT_BYTES: usize = 3;

/// Interests, each with the number of subscriptions that have it.
pub type Entries = Vec<(Interest, u32)>;

#[derive(Default)]
struct Page {
    entries: Entries,
    bytes: usize,
    revision: u64,
}

#[derive(Clone, Copy)]
struct Place {
    page: usize,
    /// The revision that added the interest.
    since: u64,
}

pub struct Pages {
    pages: Vec<Page>,
    places: HashMap<Interest, Place>,
    /// The numbers of the pages, by their latest changes and by the room that is left in them.
    by_revision: BTreeMap<u64, usize>,
    by_room: BTreeSet<(usize, usize)>,
    bytes: usize,
}

fn size(interest: &Interest) -> usize {
    wire::encoded_len(interest) + COUNT_BYTES
}

impl Pages {
    pub fn new() -> Self {
        Self {
            pages: Vec::new(),
            places: HashMap::new(),
            by_revision: BTreeMap::new(),
            by_room: BTreeSet::new(),
            bytes: 0,
        }
    }

    /// Raised by every change.
    pub fn revision(&self) -> u64 {
        self.by_revision.last_key_value().map_or(0, |(&revision, _)| revision)
    }

    /// The revision from which on the table has had an interest.
    pub fn since(&self, interest: &Interest) -> Option<u64> {
        self.places.get(interest).map(|place| place.since)
    }

    pub fn is_full(&self) -> bool {
        self.places.len() >= MAX_INTERESTS || self.bytes >= MAX_BYTES
    }

    /// The pages that have changed since a revision, the earliest first: each one's revision, number and entries.
    pub fn after(&self, revision: u64) -> impl Iterator<Item = (u64, u32, &Entries)> {
        let changed = self.by_revision.range(revision.saturating_add(1)..);
        changed.map(|(&revision, &number)| (revision, number as u32, &self.pages[number].entries))
    }

    pub fn add(&mut self, interest: &Interest) {
        if let Some(place) = self.places.get(interest) {
            return self.edit(place.page, |page| *count_in(page, interest) += 1);
        }
        // An empty page takes even an interest that is too long for it.
        let fitting = self.by_room.range((size(interest).min(PAGE_BYTES - COUNT_BYTES), 0)..).next();
        let number = fitting.map_or(self.pages.len(), |&(_, number)| number);
        self.pages.resize_with(self.pages.len().max(number + 1), Page::default);
        self.edit(number, |page| {
            page.entries.push((interest.clone(), 1));
            page.bytes += size(interest);
        });
        self.places.insert(interest.clone(), Place { page: number, since: self.revision() });
    }

    pub fn remove(&mut self, interest: &Interest) {
        let mut is_gone = false;
        self.edit(self.places[interest].page, |page| {
            let count = count_in(page, interest);
            *count -= 1;
            is_gone = *count == 0;
            page.entries.retain(|&(_, count)| count > 0);
            page.bytes -= if is_gone { size(interest) } else { 0 };
        });
        if is_gone {
            self.places.remove(interest);
        }
    }

    fn edit(&mut self, number: usize, change: impl FnOnce(&mut Page)) {
        let (revision, page) = (self.revision() + 1, &mut self.pages[number]);
        let room_in = |page: &Page| (PAGE_BYTES - COUNT_BYTES).saturating_sub(page.bytes);
        self.by_revision.remove(&page.revision);
        self.by_room.remove(&(room_in(page), number));
        self.bytes -= page.bytes;
        change(page);
        page.revision = revision;
        self.bytes += page.bytes;
        self.by_room.insert((room_in(page), number));
        self.by_revision.insert(revision, number);
    }
}

fn count_in<'a>(page: &'a mut Page, interest: &Interest) -> &'a mut u32 {
    let entry = page.entries.iter_mut().find(|(other, _)| other == interest);
    &mut entry.expect("an interest is on the page that its place names").1
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::wire::Purpose;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_copy_that_takes_the_changed_pages_has_every_count(steps in vec((0..12usize, 0..4u8), 0..200)) {
            let (mut pages, mut counts) = (Pages::new(), [0; 12]);
            let (mut copy, mut current) = (BTreeMap::new(), 0);
            let interest = |at: usize| Interest { filter: vec![b'a'; at * at * 10].into(), purpose: Purpose::Pause };
            for (at, step) in steps {
                if step == 0 || counts[at] == 0 {
                    pages.add(&interest(at));
                    counts[at] += 1;
                } else {
                    pages.remove(&interest(at));
                    counts[at] -= 1;
                }
                if step < 3 {
                    continue;
                }
                for (revision, number, entries) in pages.after(current) {
                    prop_assert!(entries.len() == 1 || wire::encoded_len(entries) <= PAGE_BYTES);
                    copy.insert(number, entries.clone());
                    current = revision;
                }
                let count = |at| copy.values().flatten().filter(|entry| entry.0 == interest(at)).map(|entry| entry.1).sum();
                prop_assert_eq!(std::array::from_fn::<u32, 12, _>(count), counts);
                prop_assert!(copy.len() <= counts.len());
            }
        }
    }
}
