//! Answers a query from an archive.
//!
//! Files are not in the order of the ranks. So segments, pages and records all wait in one heap, each under the earliest
//! rank that is wanted of it. A segment that comes to the top is replaced by its pages, and a page by its records.

use std::{cmp::Reverse, collections::BinaryHeap, io, ops::Range, sync::Arc};

use rustc_hash::FxHashMap;

use super::{
    catalog::Shared,
    jobs::{Answer, Outcome, Question, Read},
    segment::{Key, Page, Segment, State},
    shelf::{Failure, Shelf},
    spans::{Span, Spans},
};
use crate::{
    protocol::{
        delivery::Delivered,
        history::query::{Found, Lookup, Scan},
        time::Time,
    },
    stored::history::Ends,
    wire::{Aim, Mark, Nack, Query, Rank, Rest, SenderId, Tier, Want},
};

/// A query looks through no more, so that a rare subject does not keep the others waiting. A job ends after so much.
const PATIENCE: usize = 8 << 20;
const MAX_REPAIR_BYTES: u32 = 1 << 20;
const GUESS: State = State::Unindexed { is_scanned: false };

pub struct Searcher(Shelf);

/// The archive at the beginning of a job.
struct Snapshot {
    segments: Vec<(Key, Segment)>,
    floor: Arc<Ends>,
}

/// What the archive has of a want.
#[derive(Clone, Copy, Default)]
struct Holding {
    /// Its next record and all up to this mark, if it has the next.
    run: Option<Mark>,
    /// Where it has records again after that.
    resumes: Option<Mark>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Item {
    Segment(usize),
    /// A segment, and the number of the page in it.
    Page(usize, usize),
    /// One of the pages that have been read, the record's place in it, and its want.
    Record(usize, usize, usize),
}

impl Searcher {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self(Shelf::new(shared))
    }

    pub fn run(&mut self, Read(questions): Read) -> Outcome {
        let (mut questions, mut replies) = (questions.into_iter(), Vec::new());
        self.0.bytes_seen = 0;
        for question in questions.by_ref() {
            let found = self.answer(&question);
            let is_last = found.is_err() || self.0.bytes_seen >= PATIENCE;
            replies.push((question, found));
            if is_last {
                break;
            }
        }
        Outcome(Answer::Read { replies, left: questions.collect(), damaged: self.0.damaged.take() })
    }

    fn answer(&mut self, question: &Question) -> io::Result<Found> {
        match question {
            Question::Query(_, lookup) => self.look_up(lookup).or_else(|failure| match failure {
                Failure::Outdated => Ok(Found::nothing(&lookup.query.wants, Rest::Again)),
                Failure::Io(error) => Err(error),
            }),
            Question::Repair { nack, .. } => self.repair(nack),
        }
    }

    /// The first records that the archive has in each range, as many as are asked for.
    fn repair(&mut self, nack: &Nack) -> io::Result<Found> {
        let mut all = Found::default();
        for (number, &(first, count)) in nack.ranges.iter().enumerate() {
            let left = u64::from(nack.limit).saturating_sub(all.records.len() as u64);
            let after = first.saturating_sub(1).max(all.records.last().map_or(0, |last| last.record.index()));
            if left == 0 || all.bytes() >= MAX_REPAIR_BYTES as usize {
                break;
            }
            let (records, rest) =
                self.first_run(nack.sender, after..first.saturating_sub(1).saturating_add(count), left)?;
            all.records.extend(records);
            if number == 0
                && all.records.is_empty()
                && let Rest::Lacking { resumes: Some(next), .. } = rest
            {
                all.records = self.first_run(nack.sender, next.index..next.index + 1, 1)?.0;
            }
        }
        Ok(all)
    }

    /// At most so many consecutive records after one index and up to another.
    fn first_run(
        &mut self,
        sender: SenderId,
        within: Range<u64>,
        most: u64,
    ) -> io::Result<(Vec<Delivered>, Rest)> {
        let [from, through] = [within.start, within.end].map(|index| Mark { index, messages: 0 });
        let bytes = (most * 2048).min(MAX_REPAIR_BYTES.into()) as u32;
        let wants = vec![Want { sender, from, through, may_skip: true }];
        let query =
            Query { tier: Tier::Archive, aim: Aim::Records, wants, until: Rank::LAST, bytes, sequels: 0 };
        let lookup = Lookup { query, since: Time::LONG_AGO, sieve: |_, _| true };
        loop {
            match self.look_up(&lookup) {
                Ok(Found { findings, mut records, .. }) => {
                    records.truncate(most as usize);
                    return Ok((records, findings[0].rest));
                }
                Err(Failure::Outdated) => {}
                Err(Failure::Io(error)) => return Err(error),
            }
        }
    }

    fn look_up(&mut self, lookup: &Lookup) -> Result<Found, Failure> {
        let snapshot = {
            let catalog = self.0.shared.catalog();
            Snapshot {
                segments: catalog.segments.clone().into_iter().collect(),
                floor: Arc::clone(&catalog.floor),
            }
        };
        let (Query { aim, wants, .. }, mut scan) = (&lookup.query, Scan::new(lookup, PATIENCE));
        if let Aim::Seek(_, bytes) = *aim {
            let since = lookup.since.millis_after(self.0.shared.zero).max(snapshot.date_beyond(bytes));
            for (want, Want { sender, .. }) in wants.iter().enumerate() {
                scan.pass(want, self.past(&snapshot, *sender, since)?);
            }
        }

        let mut holdings = Vec::new();
        for (want, &Want { sender, through, .. }) in wants.iter().enumerate() {
            let mut spans = Vec::new();
            for (key, segment) in &snapshot.segments {
                for span in segment.spans.of(sender).iter().filter(|span| !scan.covers(want, span.end)) {
                    // A copy can do with a guess, and so does not have the whole archive read at each start.
                    let is_needed = match aim {
                        Aim::Messages(_) | Aim::Records => span.after.index < through.index,
                        Aim::Seek(_, u64::MAX) => spans.is_empty(),
                        Aim::Seek(..) | Aim::Held => false,
                    };
                    if is_needed && segment.state == GUESS {
                        self.0.index(*key, segment)?;
                    }
                    spans.push(span);
                }
            }
            spans.sort_by_key(|span| span.after.index);
            let mut holding = Holding::default();
            for span in spans {
                match holding.run {
                    None if scan.begin_after(want, span.after) => holding.run = Some(span.end),
                    Some(end) if span.after.index <= end.index => holding.run = Some(end.max(span.end)),
                    _ => holding.resumes = holding.resumes.or(Some(span.after)),
                }
                if holding.resumes.is_some() {
                    break;
                }
            }
            holding.run.filter(|_| *aim == Aim::Held).into_iter().for_each(|end| scan.pass(want, end));
            holdings.push(holding);
        }

        let reads = matches!(aim, Aim::Messages(_) | Aim::Records);
        let next =
            if reads { self.read(&snapshot, lookup, &mut scan, &holdings)? } else { Some(Rank::FIRST) };
        for (want, (&Want { sender, .. }, holding)) in wants.iter().zip(holdings).enumerate() {
            let is_held = holding.run.is_some_and(|end| !scan.covers(want, end));
            let spans = snapshot.segments.iter().flat_map(|(_, segment)| segment.spans.of(sender));
            scan.found.findings[want].rest = match next.filter(|_| is_held) {
                Some(next) => Rest::Held(
                    spans
                        .filter(|span| !scan.covers(want, span.end))
                        .map(|span| span.rank)
                        .min()
                        .into_iter()
                        .fold(next, Rank::max),
                ),
                None => {
                    let floor = snapshot.floor.0.get(&sender.into());
                    Rest::Lacking {
                        resumes: holding.resumes,
                        has_expired: floor.is_some_and(|&(end, _)| !scan.covers(want, end.into())),
                    }
                }
            };
        }
        Ok(scan.found)
    }

    /// Shows the scan the records that the archive holds. Returns the rank at which it has stopped, unless none is left.
    fn read(
        &mut self,
        snapshot: &Snapshot,
        lookup: &Lookup,
        scan: &mut Scan<'_>,
        holdings: &[Holding],
    ) -> Result<Option<Rank>, Failure> {
        let Query { wants, until, .. } = &lookup.query;
        let held = wants.iter().zip(holdings).enumerate();
        let held = held.filter_map(|(number, (want, holding))| {
            Some((want.sender, (number, holding.run?.index.min(want.through.index))))
        });
        let held = FxHashMap::from_iter(held);
        let want_of = |scan: &Scan<'_>, sender, after: Mark, end| {
            held.get(&sender)
                .filter(|&&(want, last)| after.index < last && !scan.covers(want, end))
                .map(|&(want, _)| want)
        };
        let first_rank = |scan: &Scan<'_>, spans: &Spans| {
            let is_wanted = |span: &&Span| want_of(scan, span.rank.sender, span.after, span.end).is_some();
            spans.iter().filter(is_wanted).map(|span| span.rank).min()
        };

        let segments = snapshot.segments.iter().enumerate();
        let segments = segments.filter_map(|(at, (_, segment))| {
            Some(Reverse((first_rank(scan, &segment.spans)?, Item::Segment(at))))
        });
        let (mut heap, mut indexes, mut pages) =
            (BinaryHeap::from_iter(segments), FxHashMap::default(), Vec::new());
        while let Some(Reverse((rank, item))) = heap.pop() {
            if scan.is_full() || rank > *until {
                return Ok(Some(rank));
            }
            match item {
                Item::Segment(at) => {
                    let index = self.0.index(snapshot.segments[at].0, &snapshot.segments[at].1)?;
                    let item = |(number, page): (_, &Page)| {
                        Some(Reverse((first_rank(scan, &page.spans)?, Item::Page(at, number))))
                    };
                    heap.extend(index.iter().enumerate().filter_map(item));
                    indexes.insert(at, index);
                }
                Item::Page(at, number) => {
                    let records = self.0.records(snapshot.segments[at].0, &indexes[&at], number)?;
                    for (place, found) in records.iter().enumerate() {
                        let (header, end) = (&found.record.header, found.record.end());
                        let want = want_of(scan, header.sender, header.after, end);
                        heap.extend(
                            want.map(|want| Reverse((found.rank(), Item::Record(pages.len(), place, want)))),
                        );
                    }
                    scan.note_read(&indexes[&at][number].range);
                    pages.push(records);
                }
                Item::Record(page, place, want) => {
                    let found = &pages[page][place];
                    if scan.covers(want, found.record.header.after) && !scan.covers(want, found.record.end())
                    {
                        scan.take(want, &found.record, || found.clone());
                    }
                }
            }
        }
        Ok(None)
    }

    /// The last record of a sender that the archive dates no later than `date`.
    fn past(&mut self, snapshot: &Snapshot, sender: SenderId, date: i64) -> Result<Mark, Failure> {
        let ends =
            snapshot.segments.iter().map(|(_, segment)| &segment.summary.ends).chain([&*snapshot.floor]);
        let ends = ends.filter_map(|ends| ends.0.get(&sender.into())).filter(|&&(_, at)| at <= date);
        let mut past = ends.map(|&(mark, _)| mark.into()).max().unwrap_or_default();
        // Moves on past the spans that are old, and says whether one is so in part.
        let straddles = |spans: &Spans, past: &mut Mark| {
            let spans = spans.of(sender).iter();
            *past = spans
                .clone()
                .filter(|span| span.last_date <= date)
                .map(|span| span.end)
                .fold(*past, Mark::max);
            spans.filter(|span| span.end > *past).any(|span| span.first_date <= date)
        };
        for (key, segment) in &snapshot.segments {
            let index =
                if straddles(&segment.spans, &mut past) { self.0.index(*key, segment)? } else { continue };
            for number in 0..index.len() {
                let records = if straddles(&index[number].spans, &mut past) {
                    self.0.records(*key, &index, number)?
                } else {
                    continue;
                };
                let is_old = |found: &&Delivered| {
                    found.record.header.sender == sender
                        && found.date.millis_after(self.0.shared.zero) <= date
                };
                past = records.iter().filter(is_old).map(|found| found.record.end()).fold(past, Mark::max);
            }
        }
        Ok(past)
    }
}

impl Snapshot {
    /// The latest date among what is left once the newest files have so many bytes.
    fn date_beyond(&self, bytes: u64) -> i64 {
        let mut files = Vec::from_iter(
            self.segments.iter().map(|(_, segment)| (segment.summary.ends.latest(), segment.file_bytes)),
        );
        files.sort_unstable();
        let mut newer = 0u64;
        let beyond = files.into_iter().rev().find(|&(_, size)| {
            newer += size;
            newer - size >= bytes
        });
        beyond.and_then(|(latest, _)| latest).unwrap_or(i64::MIN)
    }
}
