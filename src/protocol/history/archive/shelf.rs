//! Reads the indexes and the pages of segments, and keeps the latest, which readers near each other share.
//!
//! An index may promise more than its file has: it is a guess, or the file is damaged or gone. The catalog is then corrected,
//! and whoever has relied on it must begin again.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    ops::Range,
    sync::Arc,
};

use super::{
    catalog::Shared,
    segment::{Key, Page, Segment, State, spans_of},
    spans::Spans,
};
use crate::protocol::{delivery::Delivered, log::cost};

const INDEXES_KEPT: usize = 8;
const PAGE_BYTES_KEPT: usize = 8 << 20;

pub enum Failure {
    Io(io::Error),
    /// The catalog has changed.
    Outdated,
}

struct KeptPage {
    key: Key,
    range: Range<u64>,
    records: Arc<[Delivered]>,
    bytes: usize,
}

pub struct Shelf {
    pub shared: Arc<Shared>,
    /// The latest are first.
    indexes: VecDeque<(Key, Arc<Vec<Page>>)>,
    pages: VecDeque<KeptPage>,
    /// The last file in which it has found damage.
    pub damaged: Option<Key>,
    /// The size of the pages that it has handed out.
    pub bytes_seen: usize,
}

impl Shelf {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self { shared, indexes: VecDeque::new(), pages: VecDeque::new(), damaged: None, bytes_seen: 0 }
    }

    pub fn index(&mut self, key: Key, segment: &Segment) -> Result<Arc<Vec<Page>>, Failure> {
        let kept = self.indexes.iter().find(|(kept, _)| *kept == key).map(|(_, pages)| pages);
        if let Some(pages) = segment.pages.as_ref().or(kept) {
            return Ok(Arc::clone(pages));
        }
        let pages = self.unless_gone(key, segment.read_index(&*self.shared.files, key))?;
        self.indexes.truncate(INDEXES_KEPT - 1);
        self.indexes.push_front((key, Arc::clone(&pages)));
        let (spans, is_guess) = (spans_of(&pages), segment.state == State::Unindexed { is_scanned: false });
        if !is_guess && spans == *segment.spans {
            return Ok(pages);
        }
        self.damaged = self.damaged.or((!is_guess).then_some(key));
        self.change(key, |segment| {
            segment.spans = Arc::new(spans);
            segment.state = if is_guess { State::Unindexed { is_scanned: true } } else { segment.state };
        })
    }

    /// The records of one of a segment's `pages`.
    pub fn records(
        &mut self,
        key: Key,
        pages: &Arc<Vec<Page>>,
        number: usize,
    ) -> Result<Arc<[Delivered]>, Failure> {
        let (page, zero) = (&pages[number], self.shared.zero);
        self.bytes_seen += (page.range.end - page.range.start) as usize;
        if let Some(at) = self.pages.iter().position(|kept| kept.key == key && kept.range == page.range) {
            let kept = self.pages.remove(at).expect("it was just found");
            self.pages.push_front(kept);
            return Ok(Arc::clone(&self.pages[0].records));
        }
        let (records, is_sound) = self.unless_gone(key, page.read(&*self.shared.files, key, zero))?;
        if !is_sound {
            let mut spans = Spans::default();
            records.iter().for_each(|record| spans.note(record, zero));
            if spans != page.spans {
                self.damaged = Some(key);
                return self.change(key, |segment| {
                    // The writer may have added to the file meanwhile.
                    let mut pages = Vec::clone(segment.pages.as_ref().unwrap_or(pages));
                    pages
                        .get_mut(number)
                        .filter(|now| now.range == page.range)
                        .into_iter()
                        .for_each(|page| page.spans = spans.clone());
                    segment.correct(Arc::new(pages));
                });
            }
        }
        let bytes = records.iter().map(|found| cost(&found.record)).sum();
        self.pages.push_front(KeptPage { key, range: page.range.clone(), records: records.into(), bytes });
        while self.pages.len() > 1
            && self.pages.iter().map(|kept| kept.bytes).sum::<usize>() > PAGE_BYTES_KEPT
        {
            self.pages.pop_back();
        }
        Ok(Arc::clone(&self.pages[0].records))
    }

    /// The writer or an operator may have deleted a file since it was looked up.
    fn unless_gone<T>(&self, key: Key, outcome: io::Result<T>) -> Result<T, Failure> {
        match outcome {
            Err(error) if error.kind() == ErrorKind::NotFound => self.change(key, |segment| {
                segment.correct(Arc::default());
                segment.state = State::Sealed;
            }),
            outcome => outcome.map_err(Failure::Io),
        }
    }

    fn change<T>(&self, key: Key, change: impl FnOnce(&mut Segment)) -> Result<T, Failure> {
        self.shared.catalog().segments.get_mut(&key).map(change);
        Err(Failure::Outdated)
    }
}
