//! What an archive's threads share: which files there are, and what is in each.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex, MutexGuard},
};

use super::{
    files::Files,
    jobs::Extent,
    segment::{Key, Segment},
};
use crate::{
    protocol::{history::packing::unpack_date, time::Time},
    stored::history::{Ends, Label},
};

pub const FLOOR_FILE: &str = "floor";
pub const DURABLES_FILE: &str = "durables";
/// It is there while a backfill is unfinished, and holds its chapter.
pub const BACKFILL_FILE: &str = "backfill";

/// The writer enters a block here only after its sync, so no reader gets an entry that a crash could take back.
#[derive(Default)]
pub struct Catalog {
    pub segments: BTreeMap<Key, Segment>,
    /// Where the streams ended in the files that were deleted to make room.
    pub floor: Arc<Ends>,
    /// The chapter of the backfill that is under way.
    pub backfill: Option<u32>,
}

pub struct Shared {
    pub files: Arc<dyn Files>,
    pub label: Label,
    /// The node's time at the archive's date 0.
    pub zero: Time,
    /// Never locked during I/O.
    pub catalog: Mutex<Catalog>,
}

impl Shared {
    pub fn catalog(&self) -> MutexGuard<'_, Catalog> {
        crate::sync::lock(&self.catalog)
    }
}

impl Catalog {
    pub fn extent(&self, zero: Time) -> Extent {
        let first_date = self.segments.values().find_map(|segment| segment.summary.first_date);
        Extent {
            bytes: self.segments.values().map(|segment| segment.file_bytes).sum(),
            since: first_date.map_or(Time::NEVER, |date| unpack_date(date, zero)),
        }
    }

    /// Where the streams end, up to and with a chapter.
    pub fn ends_through(&self, chapter: u32) -> Ends {
        let mut ends = Ends::clone(&self.floor);
        let segments = self.segments.range(..=Key { chapter, number: u32::MAX });
        segments.for_each(|(_, segment)| ends.merge(&segment.summary.ends));
        ends
    }
}
