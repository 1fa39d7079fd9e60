//! Finds entries in an archive: all that follow a position, or one sender's by their indexes.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    sync::Arc,
};

use super::{
    catalog::Shared,
    jobs::{Answer, Chunk, Outcome, Question, Read},
    segment::{Key, Segment},
};
use crate::{
    protocol::{
        delivery::{Entry, Hole},
        history::position::Position,
        log::Stored,
        time::Time,
    },
    stored::history::{Ends, Page},
    wire::Nack,
};

const CHUNK_BYTES: u64 = 512 << 10;
/// One job of repair reads no more, so that a sender that speaks rarely does not keep the others waiting.
const MAX_REPAIR_PAGES: usize = 64;
const INDEXES_CACHED: usize = 4;

pub struct Searcher {
    shared: Arc<Shared>,
    /// The indexes of the sealed files that were read last.
    indexes: VecDeque<(Key, Arc<Vec<Page>>)>,
}

impl Searcher {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { shared, indexes: VecDeque::new() }
    }

    pub fn run(&mut self, Read(question): Read) -> Outcome {
        Outcome(match question {
            Question::Walk { walk, position, from } => {
                Answer::Walk { walk, chunk: self.walk(&position, from) }
            }
            Question::Repair { asker, nack, since } => {
                Answer::Repair { asker, records: self.find(&nack, since), nack }
            }
        })
    }

    fn walk(&mut self, position: &Position, from: Option<Key>) -> io::Result<Chunk> {
        let (shared, mut passed) = (Arc::clone(&self.shared), Ends::default());
        let (zero, mut chunk) = (shared.zero, Chunk::default());
        let is_wanted =
            |ends: &Ends| !ends.iter(zero).all(|(sender, end)| position.is_indifferent_to(sender, end));

        let found = {
            let catalog = shared.catalog();
            if from.is_none_or(|from| catalog.segments.range(..=from).next().is_none()) {
                passed.merge(&catalog.floor);
            }
            let last = Key { chapter: catalog.backfill.unwrap_or(u32::MAX), number: u32::MAX };
            let mut segments = catalog.segments.range(from.unwrap_or_default().min(last)..=last);
            let found = segments.find(|(_, segment)| {
                let is_wanted = is_wanted(&segment.summary.ends);
                if !is_wanted && position.is_seeking {
                    passed.merge(&segment.summary.ends);
                }
                is_wanted
            });
            found.map(|(&key, segment)| (key, segment.clone()))
        };

        let mut bytes = 0;
        if let Some((key, segment)) = found {
            chunk.next = Some(key);
            for page in self.pages(key, &segment)?.iter() {
                if bytes == 0 && !is_wanted(&page.ends) {
                    passed.merge(&page.ends);
                    continue;
                }
                let (mut entries, is_whole) = self.read(key, page)?;
                chunk.entries.append(&mut entries);
                // The page's ends follow as holes. A position that has had all the page's entries covers them, so they
                // show only what damage has cost.
                chunk.entries.extend(holes(&page.ends, position, zero));
                chunk.damaged = chunk.damaged.or((!is_whole).then_some(key));
                bytes += page.range.end - page.range.start;
                if bytes >= CHUNK_BYTES {
                    break;
                }
            }
            // If damage has cost the index too, the summary may name records that no page has. They become holes, or
            // the walk would come back to this file for ever.
            if bytes == 0 {
                passed.merge(&segment.summary.ends);
            }
        }
        chunk.entries.splice(..0, holes(&passed, position, zero));
        Ok(chunk)
    }

    fn find(&mut self, nack: &Nack, since: Time) -> io::Result<Vec<Stored>> {
        let (sender, limit, mut records) = (nack.sender, usize::from(nack.limit), Vec::new());
        // The first index from this one on that is asked for.
        let next_asked = |index: u64| {
            let range = nack.ranges.iter().find(|&&(first, count)| index < first.saturating_add(count));
            range.map(|&(first, _)| first.max(index))
        };
        let (mut wanted, mut from, mut pages_left) = (next_asked(0), Key::default(), MAX_REPAIR_PAGES);
        while let Some((key, segment)) = wanted.and_then(|index| self.next_reaching(from, nack, index, since))
        {
            from = Key { number: key.number + 1, ..key };
            for page in self.pages(key, &segment)?.iter() {
                let Some(index) =
                    wanted.filter(|_| records.len() < limit && (pages_left > 0 || records.is_empty()))
                else {
                    return Ok(records);
                };
                if !self.has_recent(&page.ends, nack, index, since) {
                    continue;
                }
                pages_left = pages_left.saturating_sub(1);
                for entry in self.read(key, page)?.0 {
                    if let Entry::Record { record, date, .. } = entry
                        && record.header.sender == sender
                        && wanted.is_some_and(|index| record.index() >= index)
                    {
                        wanted = next_asked(record.index() + 1);
                        records.push(Stored::new(record, date.max(since), date));
                    }
                }
            }
        }
        Ok(records)
    }

    fn has_recent(&self, ends: &Ends, nack: &Nack, index: u64, _: Time) -> bool {
        ends.get(nack.sender, self.shared.zero).is_some_and(|end| end.mark.index >= index)
    }

    fn next_reaching(&self, from: Key, nack: &Nack, index: u64, since: Time) -> Option<(Key, Segment)> {
        let catalog = self.shared.catalog();
        let mut segments = catalog.segments.range(from..);
        let found = segments.find(|(_, segment)| self.has_recent(&segment.summary.ends, nack, index, since));
        found.map(|(&key, segment)| (key, segment.clone()))
    }

    fn pages(&mut self, key: Key, segment: &Segment) -> io::Result<Arc<Vec<Page>>> {
        let cached = self.indexes.iter().find(|(cached, _)| *cached == key).map(|(_, pages)| pages);
        if let Some(pages) = segment.pages.as_ref().or(cached) {
            return Ok(Arc::clone(pages));
        }
        let pages = unless_gone(Segment::read_index(&*self.shared.files, key, segment.summary.length))?;
        self.indexes.truncate(INDEXES_CACHED - 1);
        self.indexes.push_front((key, Arc::clone(&pages)));
        Ok(pages)
    }

    fn read(&self, key: Key, page: &Page) -> io::Result<(Vec<Entry>, bool)> {
        unless_gone(page.read(&*self.shared.files, key, self.shared.zero))
    }
}

/// The writer or an operator may have deleted a file since it was looked up. It then counts as empty.
fn unless_gone<T: Default>(outcome: io::Result<T>) -> io::Result<T> {
    outcome.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(T::default()) } else { Err(error) })
}

/// What a position has not had of some ends, as holes.
fn holes(ends: &Ends, position: &Position, zero: Time) -> impl Iterator<Item = Entry> {
    let lacking = ends.iter(zero).filter(|&(sender, end)| !position.covers(sender, end.mark));
    lacking.map(|(sender, end)| Entry::Hole(Hole::open(sender, end)))
}
