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
    protocol::time::Time,
    stored::history::{Ends, Label},
};

pub const FLOOR_FILE: &str = "floor";
pub const DURABLES_FILE: &str = "durables";
/// The wall clock at date 0. It overrules the labels, since the clock may have been set after they were written.
pub const CLOCK_FILE: &str = "clock";

/// The writer enters a block here only after its sync, so no reader gets an entry that a crash could take back.
#[derive(Default)]
pub struct Catalog {
    pub segments: BTreeMap<Key, Segment>,
    /// Where the streams ended in the files that were deleted to make room.
    pub floor: Arc<Ends>,
    /// The latest date in that.
    pub evicted: Option<i64>,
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
        let first_date = self.segments.values().filter_map(|segment| segment.summary.first_date).min();
        Extent {
            bytes: self.segments.values().map(|segment| segment.file_bytes).sum(),
            since: first_date.map_or(Time::NEVER, |date| zero.plus_millis(date)),
            evicted: self.evicted.map_or(Time::LONG_AGO, |date| zero.plus_millis(date)),
        }
    }
}
