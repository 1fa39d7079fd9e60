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
};
use crate::{
    protocol::{
        delivery::{Entry, Hole},
        history::packing::{pack_date, unpack_date},
        log::Checkpoint,
        time::Time,
    },
    stored::{
        self, Mark, Sender,
        history::{Ends, Label, Page, Summary},
    },
    wire::SenderId,
};

/// That of new segments, and the latest that this release reads.
pub const VERSION: u32 = 2;
/// Blocks are read a page at a time. A page ends with the block that brings it to this size.
pub const PAGE_BYTES: u64 = 128 << 10;

/// Files are in the order of their chapters. Entries are only ever added at the end of a chapter, and a backfill gets a
/// chapter of its own, before the one that is being written.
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
        self.raise(entry.sender().into(), (entry.end().mark.into(), pack_date(entry.end().date, zero)));
    }

    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|(&sender, &end)| self.raise(sender, end));
    }

    pub fn iter(&self, zero: Time) -> impl Iterator<Item = (SenderId, Checkpoint)> {
        self.0.iter().map(move |(&sender, &(mark, date))| {
            (sender.into(), Checkpoint::at(mark.into(), unpack_date(date, zero)))
        })
    }

    pub fn latest(&self) -> Option<i64> {
        self.0.values().map(|&(_, date)| date).max()
    }

    pub fn get(&self, sender: SenderId, zero: Time) -> Option<Checkpoint> {
        self.0.get(&sender.into()).map(|&(mark, date)| Checkpoint::at(mark.into(), unpack_date(date, zero)))
    }
}

#[derive(Clone, Default)]
pub struct Segment {
    pub summary: Summary,
    pub file_bytes: u64,
    /// The index, until it is in the file.
    pub pages: Option<Arc<Vec<Page>>>,
    /// Whether the scan found it to be of version 1. Its seal then is too, so the release that wrote it can still read it.
    is_of_version_1: bool,
}

impl Segment {
    /// Notes a block of entries that lies at `range`.
    pub fn note_block<'a>(
        &mut self,
        range: Range<u64>,
        entries: impl IntoIterator<Item = &'a Entry>,
        zero: Time,
    ) {
        let (Self { summary, .. }, mut ends) = (&mut *self, Ends::default());
        assert!(range.start >= summary.length, "a segment's blocks are in order, and do not overlap");
        for entry in entries {
            ends.note(entry, zero);
            if let Entry::Record { record, date, .. } = entry {
                summary.first_date.get_or_insert(pack_date(*date, zero));
                summary.lamport_time = summary.lamport_time.max(record.last_time());
            }
        }
        summary.ends.merge(&ends);
        (summary.length, self.file_bytes) = (range.end, range.end);
        let pages = Arc::make_mut(self.pages.get_or_insert_default());
        match pages.last_mut() {
            Some(last) if last.range.end == range.start && last.range.end - last.range.start < PAGE_BYTES => {
                last.range.end = range.end;
                last.ends.merge(&ends);
            }
            _ => pages.push(Page { range, ends }),
        }
    }

    /// What is to be written at the end of its entries, to seal it.
    pub fn seal(&self, label: &Label) -> Vec<u8> {
        let (mut out, offset) = (Vec::new(), self.summary.length);
        let pages = self.pages.as_deref().map_or(&[][..], Vec::as_slice);
        let label = Label { version: if self.is_of_version_1 { 1 } else { VERSION }, ..label.clone() };
        block::put(&mut out, offset, Kind::Index, |out| out.extend(stored::encode(pages)));
        let summary_at = offset + out.len() as u64;
        block::put(&mut out, offset, Kind::Summary, |out| {
            out.extend(stored::encode(&(label, &self.summary)))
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
        let sealed = block::first(&bytes, summary_at).filter(|block| block.kind == Kind::Summary);
        match sealed.map(|block| (stored::decode::<(Label, Summary)>(block.payload), block.payload)) {
            Some((decoded, label)) => {
                let summary = decoded.map(|(_, summary)| summary).unwrap_or_default();
                Ok((Self { summary, file_bytes: size, ..Self::default() }, Some(label.to_vec())))
            }
            None => Ok(Self::scan(&files.read(&name, 0..size)?)),
        }
    }

    /// A torn end is left out of it. So is damage before that, which the entries after it show as holes.
    fn scan(bytes: &[u8]) -> (Self, Option<Vec<u8>>) {
        let mut segment = Self { pages: Some(Arc::default()), is_of_version_1: true, ..Self::default() };
        let mut label = None;
        for block in block::all(bytes, 0) {
            match block.kind {
                Kind::Label => label = Some(block.payload.to_vec()),
                Kind::EntriesOfVersion1 | Kind::Entries => {
                    segment.is_of_version_1 &= block.kind == Kind::EntriesOfVersion1;
                    segment.note_block(block.range.clone(), &entries::of(&block, Time(0)), Time(0));
                }
                _ => {}
            }
        }
        (Self { file_bytes: bytes.len() as u64, ..segment }, label)
    }

    /// The index of a sealed file, whose entries end at `length`.
    pub fn read_index(files: &dyn Files, key: Key, length: u64) -> io::Result<Arc<Vec<Page>>> {
        let bytes = files.read(&key.to_string(), length..u64::MAX)?;
        match block::first(&bytes, length).and_then(|block| stored::decode(block.payload)) {
            Some(pages) => Ok(Arc::new(pages)),
            None => Ok(Self::scan(&files.read(&key.to_string(), 0..length)?).0.pages.unwrap_or_default()),
        }
    }
}

impl Page {
    /// Its entries, and whether that is all. Where sound blocks follow damage, holes before them show all that it has cost.
    pub fn read(&self, files: &dyn Files, key: Key, zero: Time) -> io::Result<(Vec<Entry>, bool)> {
        let bytes = files.read(&key.to_string(), self.range.clone())?;
        let (mut entries, mut at, mut breaks) = (Vec::new(), self.range.start, Vec::new());
        for block in block::all(&bytes, at) {
            breaks.extend((block.range.start != at).then_some(entries.len()));
            entries.append(&mut entries::of(&block, zero));
            at = block.range.end;
        }
        for &next in breaks.iter().rev() {
            let hole = |(sender, end)| match entries[next..].iter().find(|entry| entry.sender() == sender) {
                Some(Entry::Record { record, date, .. }) => {
                    Hole::open(sender, Checkpoint::at(record.header.after, *date))
                }
                Some(Entry::Hole(hole)) => *hole,
                None => Hole::open(sender, end),
            };
            let holes = Vec::from_iter(self.ends.iter(zero).map(hole).map(Entry::Hole));
            entries.splice(next..next, holes);
        }
        Ok((entries, breaks.is_empty() && at == self.range.end))
    }
}
