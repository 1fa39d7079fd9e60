//! One file of entries.
//!
//! ```text
//! label | entries | entries | ... | index | summary | offset of the summary: u64
//! ```
//!
//! The last three *seal* it. They only save reading it all, so a file that lacks them is scanned.

use std::{fmt, io, ops::Range, sync::Arc};

use super::{
    block::{self, Kind},
    entries,
    files::Files,
    spans::{Span, Spans},
};
use crate::{
    protocol::{
        delivery::{Delivered, Entry},
        log::Checkpoint,
        time::Time,
    },
    stored::{
        self, Mark, Sender,
        history::{self, Ends, Label, Summary},
    },
    wire::{self, Rank, SenderId},
};

/// That of new segments, and the latest that this release reads.
pub const VERSION: u32 = 2;
/// Blocks are read a page at a time. A page ends with the block that brings it to this size.
pub const PAGE_BYTES: u64 = 128 << 10;

/// Each run adds one chapter for what it delivers, and one for what it copies.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub chapter: u32,
    pub number: u32,
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08}-{:08}.log", self.chapter, self.number)
    }
}

impl Key {
    pub fn parse(name: &str) -> Option<Self> {
        let (chapter, number) = name.strip_suffix(".log")?.split_once('-')?;
        Some(Self { chapter: chapter.parse().ok()?, number: number.parse().ok()? })
            .filter(|key| key.to_string() == name)
    }
}

impl Ends {
    fn raise(&mut self, sender: Sender, end: (Mark, i64)) {
        let known = self.0.entry(sender).or_insert(end);
        *known = if end.0.index > known.0.index { end } else { *known };
    }

    pub fn note(&mut self, entry: &Entry, zero: Time) {
        self.raise(entry.sender().into(), (entry.end().mark.into(), entry.end().date.millis_after(zero)));
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&sender, &end)| self.raise(sender, end));
    }

    pub fn iter(&self, zero: Time) -> impl Iterator<Item = (SenderId, Checkpoint)> {
        self.0.iter().map(move |(&sender, &(mark, date))| {
            (sender.into(), Checkpoint::at(mark.into(), zero.plus_millis(date)))
        })
    }

    pub fn latest(&self) -> Option<i64> {
        self.0.values().map(|&(_, date)| date).max()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Page {
    pub range: Range<u64>,
    pub spans: Spans,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// It has no index in its file yet.
    #[default]
    Open,
    Sealed,
    /// It is of version 1, whose index does not say which records it has. It is never written to. Until it has been
    /// scanned, its spans are a guess that takes in the holes too.
    Unindexed {
        is_scanned: bool,
    },
}

/// A clone shares all that is large.
#[derive(Clone, Default)]
pub struct Segment {
    pub summary: Arc<Summary>,
    pub spans: Arc<Spans>,
    pub file_bytes: u64,
    /// The index, unless the one in the file will do.
    pub pages: Option<Arc<Vec<Page>>>,
    pub state: State,
}

impl Segment {
    /// Notes a block of entries that lies at `range`.
    pub fn note_block<'a>(
        &mut self,
        range: Range<u64>,
        entries: impl IntoIterator<Item = &'a Entry>,
        zero: Time,
    ) {
        let (summary, mut spans) = (Arc::make_mut(&mut self.summary), Spans::default());
        assert!(range.start >= summary.length, "a segment's blocks are in order, and do not overlap");
        for entry in entries {
            summary.ends.note(entry, zero);
            if let Entry::Record(delivered) = entry {
                summary.first_date =
                    summary.first_date.into_iter().chain([delivered.date.millis_after(zero)]).min();
                summary.lamport_time = summary.lamport_time.max(delivered.record.last_time());
                spans.note(delivered, zero);
            }
        }
        Arc::make_mut(&mut self.spans).merge(&spans);
        (summary.length, self.file_bytes) = (range.end, range.end);
        let pages = Arc::make_mut(self.pages.get_or_insert_default());
        match pages.last_mut() {
            Some(last) if last.range.end == range.start && last.range.end - last.range.start < PAGE_BYTES => {
                last.range.end = range.end;
                last.spans.merge(&spans);
            }
            _ => pages.push(Page { range, spans }),
        }
    }

    /// Takes these pages for its index, since the one that it had is wrong.
    pub fn correct(&mut self, pages: Arc<Vec<Page>>) {
        (self.spans, self.pages) = (Arc::new(spans_of(&pages)), Some(pages));
    }

    /// Guesses the spans of a segment of version 1. There, each stream goes on from where it ended `before`.
    pub fn guess_spans(&mut self, before: &Ends) {
        let mut spans = Spans::default();
        for (&sender, &(end, last_date)) in &self.summary.ends.0 {
            let after = before.0.get(&sender).map_or_else(wire::Mark::default, |&(mark, _)| mark.into());
            let (rank, first_date) =
                (Rank { sender: sender.into(), ..Rank::FIRST }, self.summary.first_date.unwrap_or(last_date));
            if end.index > after.index {
                spans.add(Span { after, end: end.into(), rank, first_date, last_date });
            }
        }
        self.spans = Arc::new(spans);
    }

    /// What is to be written at the end of its entries, to seal it.
    pub fn seal(&self, label: &Label) -> Vec<u8> {
        let (mut out, offset) = (Vec::new(), self.summary.length);
        let pages = self.pages.iter().flat_map(|pages| pages.iter());
        let pages = Vec::from_iter(
            pages.map(|page| history::Page { range: page.range.clone(), spans: page.spans.to_stored() }),
        );
        block::put(&mut out, offset, Kind::Index, |out| out.extend(stored::encode(&pages)));
        let summary_at = offset + out.len() as u64;
        block::put(&mut out, offset, Kind::Summary, |out| {
            out.extend(stored::encode(&(label, &*self.summary, self.spans.to_stored())))
        });
        out.extend(summary_at.to_le_bytes());
        out
    }

    /// Reads the summary of a file of this size, or else all of it. Returns the bytes of its label too, if that is sound.
    pub fn load(files: &dyn Files, key: Key, size: u64) -> io::Result<(Self, Option<Vec<u8>>)> {
        let name = key.to_string();
        let summary_at =
            files.read(&name, size.saturating_sub(8)..size)?.try_into().map_or(size, u64::from_le_bytes);
        let bytes = files.read(&name, summary_at.min(size)..size)?;
        let Some(sealed) = block::first(&bytes, summary_at).filter(|block| block.kind == Kind::Summary)
        else {
            return Ok(Self::scan(&files.read(&name, 0..size)?));
        };
        let (summary, rest) = stored::take::<(Label, Summary)>(sealed.payload)
            .map(|((_, summary), rest)| (summary, rest))
            .unwrap_or_default();
        let spans = stored::decode(rest).map(Spans::from_stored);
        let state = if spans.is_some() { State::Sealed } else { State::Unindexed { is_scanned: false } };
        let segment = Self {
            summary: summary.into(),
            spans: spans.unwrap_or_default().into(),
            file_bytes: size,
            pages: None,
            state,
        };
        Ok((segment, Some(sealed.payload.to_vec())))
    }

    /// A torn end is left out of it, and so is damage before that.
    fn scan(bytes: &[u8]) -> (Self, Option<Vec<u8>>) {
        let (mut segment, mut label) =
            (Self { pages: Some(Arc::default()), ..Self::default() }, None::<Vec<u8>>);
        for block in block::all(bytes, 0) {
            match block.kind {
                Kind::Label => label = Some(block.payload.to_vec()),
                Kind::EntriesOfVersion1 | Kind::Entries => {
                    segment.note_block(block.range.clone(), &entries::of(&block, Time(0)), Time(0))
                }
                _ => {}
            }
            if block.kind == Kind::EntriesOfVersion1
                || label.as_deref().and_then(stored::decode) == Some(1u32)
            {
                segment.state = State::Unindexed { is_scanned: true };
            }
        }
        (Self { file_bytes: bytes.len() as u64, ..segment }, label)
    }

    /// Its index, from its file. If that has none or a damaged one, all of it is read.
    pub fn read_index(&self, files: &dyn Files, key: Key) -> io::Result<Arc<Vec<Page>>> {
        let (name, length) = (key.to_string(), self.summary.length);
        let bytes =
            if self.state == State::Sealed { files.read(&name, length..u64::MAX)? } else { Vec::new() };
        let page = |history::Page { range, spans }| Page { range, spans: Spans::from_stored(spans) };
        match block::first(&bytes, length).and_then(|block| stored::decode::<Vec<_>>(block.payload)) {
            Some(pages) => Ok(Arc::new(pages.into_iter().map(page).collect())),
            None => Ok(Self::scan(&files.read(&name, 0..length)?).0.pages.unwrap_or_default()),
        }
    }
}

pub fn spans_of(pages: &[Page]) -> Spans {
    let mut spans = Spans::default();
    pages.iter().for_each(|page| spans.merge(&page.spans));
    spans
}

impl Page {
    /// Its records, and whether none of it is damaged.
    pub fn read(&self, files: &dyn Files, key: Key, zero: Time) -> io::Result<(Vec<Delivered>, bool)> {
        let bytes = files.read(&key.to_string(), self.range.clone())?;
        let (mut records, mut sound) = (Vec::new(), 0);
        for block in block::all(&bytes, self.range.start) {
            let record = |entry| if let Entry::Record(delivered) = entry { Some(delivered) } else { None };
            records.extend(entries::of(&block, zero).into_iter().filter_map(record));
            sound += block.range.end - block.range.start;
        }
        Ok((records, sound == self.range.end - self.range.start))
    }
}
