//! The disk of a history, which can be slow, hang, fail, fill up, tear a write and flip a bit.

use std::{
    collections::BTreeMap,
    io::{self, ErrorKind},
    ops::Range,
    sync::{Arc, Mutex},
    time::Duration,
};

use super::health::Health;
use crate::{
    protocol::{Archive, ArchiveRead, ArchiveWrite, Files, MemoryFiles, records_in},
    sync::lock,
    wire::SenderId,
};

#[derive(Default)]
pub struct Faults {
    pub health: Health,
    /// The bytes that the disk has room for, if it is nearly full.
    pub capacity: Option<usize>,
    /// In a crash: how many more writes succeed, and how much of the next one lands.
    pub crash: Option<(u32, f64)>,
}

pub type RecordKey = (SenderId, u64);
/// The records in a file, with the ranges of their blocks.
type Contents = Vec<(RecordKey, Range<u64>)>;

#[derive(Default)]
pub struct Drive {
    pub files: MemoryFiles,
    pub faults: Mutex<Faults>,
    /// Whether anything has ever been wrong with it.
    pub is_flawed: Mutex<bool>,
    /// Its place among the history's stores.
    pub store: usize,

    pub contents: Mutex<BTreeMap<String, Contents>>,
    /// The records that have come and gone, until the world has noted that.
    pub changes: Mutex<Vec<(RecordKey, bool)>>,
}

/// A run's archive, with the jobs that are under way.
pub struct Archiving {
    pub archive: Archive,
    pub drive: Arc<Drive>,
    pub write: Option<ArchiveWrite>,
    pub read: Option<ArchiveRead>,
}

impl Drive {
    pub fn used(&self) -> usize {
        self.files.lock().values().map(Vec::len).sum()
    }

    pub fn write_time(&self) -> Duration {
        if let Health::Takes(delay) = lock(&self.faults).health { delay } else { Duration::ZERO }
    }

    /// Notes that the blocks of a file that reach into a range are gone.
    pub fn spoil(&self, name: &str, range: Range<u64>) {
        let mut contents = lock(&self.contents);
        let is_hit = |(_, block): &mut (_, Range<u64>)| block.start < range.end && range.start < block.end;
        if let Some(records) = contents
            .get_mut(name)
            .filter(|records| records.last().is_some_and(|(_, last)| range.start < last.end))
        {
            lock(&self.changes).extend(records.extract_if(.., is_hit).map(|(record, _)| (record, false)));
        }
    }

    /// Whether a change goes ahead. The error comes with the share of it that lands all the same.
    fn admit(&self, growth: usize) -> Result<(), (io::Error, f64)> {
        let mut faults = lock(&self.faults);
        match &mut faults.crash {
            Some((0, share)) => return Err((ErrorKind::Interrupted.into(), std::mem::take(share))),
            Some((left, _)) => *left -= 1,
            None => {}
        }
        match faults.capacity {
            _ if faults.health == Health::Fails => Err((io::Error::other("the disk fails"), 0.5)),
            Some(capacity) if growth > 0 && self.used() + growth > capacity => {
                Err((ErrorKind::StorageFull.into(), 0.0))
            }
            _ => Ok(()),
        }
    }
}

impl Files for Drive {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        self.files.list()
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let fails = lock(&self.faults).health == Health::Fails;
        if fails { Err(io::Error::other("the disk fails")) } else { self.files.read(name, range) }
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.spoil(name, offset..u64::MAX);
        let Err((error, share)) = self.admit(bytes.len()) else {
            let records = Vec::from_iter(
                records_in(bytes, offset)
                    .map(|(record, block)| ((record.header.sender, record.index()), block)),
            );
            lock(&self.changes).extend(records.iter().map(|&(record, _)| (record, true)));
            lock(&self.contents).entry(name.into()).or_default().extend(records);
            return self.files.write(name, offset, bytes);
        };
        let landed = (bytes.len() as f64 * share) as usize;
        if landed > 0 {
            // The file's size can run ahead of its content.
            self.files.write(
                name,
                offset,
                &[&bytes[..landed], &vec![0; (bytes.len() - landed) / 2]].concat(),
            )?;
        }
        Err(error)
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.admit(bytes.len()).map_err(|(error, _)| error).and_then(|()| self.files.replace(name, bytes))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        // The archive forgets a file before it tries to remove it.
        self.spoil(name, 0..u64::MAX);
        self.admit(0).map_err(|(error, _)| error).and_then(|()| self.files.remove(name))
    }
}
