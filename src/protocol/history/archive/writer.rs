//! Appends to an archive, and keeps it within its size.

use std::{
    io::{self, ErrorKind},
    sync::Arc,
};

use super::{
    block::{self, Kind},
    catalog::{CLOCK_FILE, DURABLES_FILE, FLOOR_FILE, Shared},
    entries,
    jobs::{Answer, Change, Lane, Outcome, Write},
    segment::{Key, PAGE_BYTES, State},
    state,
};
use crate::{
    protocol::{delivery::Entry, log::MAX_TOMBSTONES, time::Time},
    stored::{self, history::Ends},
};

/// A full archive has so many segments, so that making room deletes little at a time.
const SEGMENTS: u64 = 16;
/// A segment that a crash has left open is scanned at the next start, which must be quick.
const MAX_SEGMENT_BYTES: u64 = 32 << 20;
/// A file counts for at least this share of a full segment. That bounds their number when each start leaves a tiny one.
const MAX_FILES_PER_SEGMENT: u64 = 64;
/// A block begins with holes that restate where the streams end in the block before it. After so many bytes or
/// milliseconds, they cover all blocks since the last such full restatement. Without them, a damaged block with a
/// sender's last records would leave no trace in a file that has no index yet.
const RESTATE_BYTES: u64 = 16 << 10;
const RESTATE_MILLIS: i64 = 1000;

/// Where the next entry of one lane goes.
#[derive(Default)]
struct LaneEnd {
    /// Its file, which may not be there yet.
    key: Key,
    length: u64,
    last_block: Ends,
    /// What has been written since the last full restatement, and the offset and the date of that.
    unstated: Ends,
    stated: (u64, i64),
}

pub struct Writer {
    shared: Arc<Shared>,
    limit: u64,
    segment_bytes: u64,
    /// Whether the file system has been full, and so is smaller than the limit.
    has_been_full: bool,
    /// By [`Lane`].
    lane_ends: [LaneEnd; 2],
    buffer: Vec<u8>,
}

impl Writer {
    /// Seals what the last run has left open. This one writes to new files.
    pub(super) fn new(shared: Arc<Shared>, limit: u64) -> Self {
        let keys = Vec::from_iter(shared.catalog().segments.keys().copied());
        let last = keys.last().map_or(0, |last| last.chapter);
        let lane_ends = [1, 2].map(|later| LaneEnd {
            key: Key { chapter: last.saturating_add(later), number: 0 },
            ..LaneEnd::default()
        });
        let segment_bytes = (limit / SEGMENTS).min(MAX_SEGMENT_BYTES);
        let writer =
            Self { shared, limit, segment_bytes, has_been_full: false, lane_ends, buffer: Vec::new() };
        keys.into_iter().for_each(|key| writer.seal(key));
        writer
    }

    pub fn run(&mut self, Write(mut changes): Write) -> Outcome {
        let failed =
            changes.iter_mut().enumerate().find_map(|(at, change)| Some((at, self.take(change).err()?)));
        let is_full = failed.as_ref().is_some_and(|(_, error)| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        });
        self.has_been_full |= is_full;
        // The newest entries are worth more than the oldest, but a disk that something else is filling must not take all.
        if is_full && self.used() > self.segment_bytes.min(PAGE_BYTES) * 2 {
            // The caller gets the write's error, so a second one would add nothing.
            let _ = self.evict_oldest();
        }
        let failure = failed.map(|(at, error)| (error, changes.split_off(at)));
        Outcome(Answer::Written { failure, extent: self.shared.catalog().extent(self.shared.zero) })
    }

    fn used(&self) -> u64 {
        self.shared.catalog().segments.values().map(|segment| segment.file_bytes).sum()
    }

    /// How large a file may become. On a file system that has been full, it follows what has found room there.
    fn file_bytes(&self) -> u64 {
        let fitting = self.has_been_full.then(|| (self.used() / SEGMENTS * 2).max(PAGE_BYTES));
        fitting.into_iter().fold(self.segment_bytes, u64::min)
    }

    /// A change that fails is left with what remains to be done.
    fn take(&mut self, change: &mut Change) -> io::Result<()> {
        match change {
            Change::Append(lane, entries) => {
                while !entries.is_empty() {
                    let written = self.append(*lane, entries)?;
                    entries.drain(..written);
                }
            }
            Change::SetClock(offset) => state::save(
                &self.shared,
                CLOCK_FILE,
                &stored::encode(&offset.saturating_add(self.shared.zero.0)),
            )?,
            Change::SaveDurables(bytes) => state::save(&self.shared, DURABLES_FILE, bytes)?,
            Change::Seal => [Lane::Live, Lane::Copy].into_iter().for_each(|lane| self.end_file(lane)),
            Change::Trim { bytes, before } => {
                let before = before.millis_after(self.shared.zero);
                while self.oldest().is_some_and(|(latest, _)| latest < Some(before) || self.used() > *bytes)
                    && self.evict_oldest()?
                {}
            }
        }
        Ok(())
    }

    /// Writes as many entries as the lane's file has room for, with one sync. Returns how many that was.
    fn append(&mut self, lane: Lane, entries: &[Entry]) -> io::Result<usize> {
        self.make_room()?;
        let file_bytes = self.file_bytes();
        let (Shared { files, label, zero, .. }, out) = (&*self.shared, &mut self.buffer);
        let end = &mut self.lane_ends[lane as usize];
        let (offset, mut blocks, mut written) = (end.length, Vec::new(), 0);
        let synced = self.shared.catalog().segments.get(&end.key).map_or(0, |segment| segment.file_bytes);
        assert_eq!(offset, synced, "a write begins where its file ends, or it would cut off what is durable");
        out.clear();
        if offset == 0 {
            block::put(out, offset, Kind::Label, |out| out.extend(stored::encode(label)));
        }
        while written < entries.len() && (written == 0 || offset + (out.len() as u64) < file_bytes) {
            let (start, first) = (out.len(), written);
            let restated = end.restate(offset + start as u64, &entries[first], *zero);
            let room = PAGE_BYTES.min(file_bytes) as usize;
            block::put(out, offset, Kind::Entries, |out| {
                restated.iter().for_each(|hole| entries::put(hole, *zero, out));
                while written < entries.len() && (written == first || out.len() - start < room) {
                    entries::put(&entries[written], *zero, out);
                    end.last_block.note(&entries[written], *zero);
                    written += 1;
                }
            });
            blocks.push((offset + start as u64..offset + out.len() as u64, first..written));
        }
        // The next try writes over whatever this one has left, so it does not rely on a sync that has failed.
        files
            .write(&end.key.to_string(), offset, out)
            .inspect_err(|_| (end.last_block, end.unstated) = Default::default())?;
        end.length += out.len() as u64;

        let mut catalog = self.shared.catalog();
        let segment = catalog.segments.entry(end.key).or_default();
        blocks.into_iter().for_each(|(range, within)| segment.note_block(range, &entries[within], *zero));
        drop(catalog);
        if end.length >= file_bytes {
            self.end_file(lane);
        }
        Ok(written)
    }

    fn end_file(&mut self, lane: Lane) {
        let key = self.lane_ends[lane as usize].key;
        self.seal(key);
        self.lane_ends[lane as usize] =
            LaneEnd { key: Key { number: key.number + 1, ..key }, ..LaneEnd::default() };
    }

    /// A file that cannot be sealed keeps its index in memory, and is tried again at the next start.
    fn seal(&self, key: Key) {
        let unsealed =
            self.shared.catalog().segments.get(&key).filter(|segment| segment.state == State::Open).cloned();
        let Some(mut segment) = unsealed else { return };
        let (length, seal) = (segment.summary.length, segment.seal(&self.shared.label));
        if self.shared.files.write(&key.to_string(), length, &seal).is_ok() {
            (segment.file_bytes, segment.pages, segment.state) =
                (length + seal.len() as u64, None, State::Sealed);
            self.shared.catalog().segments.insert(key, segment);
        }
    }

    /// Evicts until one more file fits.
    fn make_room(&mut self) -> io::Result<()> {
        let least = self.segment_bytes / MAX_FILES_PER_SEGMENT;
        let used = |shared: &Shared| {
            shared.catalog().segments.values().map(|file| file.file_bytes.max(least)).sum::<u64>()
        };
        while used(&self.shared) + self.segment_bytes * 2 > self.limit && self.evict_oldest()? {}
        Ok(())
    }

    /// The file whose last entry is the oldest, with the date of that. A copy may be older than the files before it.
    fn oldest(&self) -> Option<(Option<i64>, Key)> {
        self.shared
            .catalog()
            .segments
            .iter()
            .map(|(&key, segment)| (segment.summary.ends.latest(), key))
            .min()
    }

    /// Returns whether there was a file.
    fn evict_oldest(&mut self) -> io::Result<bool> {
        let Some((latest, key)) = self.oldest() else { return Ok(false) };
        let floor = {
            let mut catalog = self.shared.catalog();
            let segment = catalog.segments.remove(&key).expect("only the writer removes files");
            catalog.evicted = catalog.evicted.max(latest);
            let floor = Arc::make_mut(&mut catalog.floor);
            floor.merge(&segment.summary.ends);
            forget_oldest(floor);
            stored::encode(floor)
        };
        for end in self.lane_ends.iter_mut().filter(|end| end.key == key) {
            *end = LaneEnd { key: Key { number: key.number + 1, ..key }, ..LaneEnd::default() };
        }
        // The floor is saved before the file is removed, so that a crash in between cannot make the node forget
        // senders. A full disk has room for it only afterwards, so it gets a second try.
        let saved = state::save(&self.shared, FLOOR_FILE, &floor);
        self.shared.files.remove(&key.to_string())?;
        saved.or_else(|_| state::save(&self.shared, FLOOR_FILE, &floor)).map(|()| true)
    }
}

fn forget_oldest(floor: &mut Ends) {
    if floor.0.len() > MAX_TOMBSTONES {
        let mut dates = Vec::from_iter(floor.0.values().map(|&(_, date)| date));
        let (_, &mut oldest_kept, _) = dates.select_nth_unstable(floor.0.len() - MAX_TOMBSTONES);
        floor.0.retain(|_, &mut (_, date)| date >= oldest_kept);
    }
}

impl LaneEnd {
    /// The holes that begin a block at `offset`, before its `first` entry. To a reader who has had the blocks before it
    /// they mean nothing.
    fn restate(&mut self, offset: u64, first: &Entry, zero: Time) -> Vec<Entry> {
        let date = first.end().date.millis_after(zero);
        let mut ends = std::mem::take(&mut self.last_block);
        self.unstated.merge(&ends);
        if offset >= self.stated.0 + RESTATE_BYTES || date >= self.stated.1.saturating_add(RESTATE_MILLIS) {
            (ends, self.stated) = (std::mem::take(&mut self.unstated), (offset, date));
        }
        ends.iter(zero).map(|(sender, end)| Entry::Hole(sender, end)).collect()
    }
}
