//! The directory that an archive lives in.

use std::{
    collections::BTreeMap,
    io::{self, ErrorKind},
    ops::Range,
    sync::{Mutex, MutexGuard},
};

/// A flat directory. Calls may block, and one thread may read while another writes.
pub trait Files: Send + Sync {
    /// The names and the sizes.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;

    /// Fewer bytes come if the file ends sooner.
    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>>;

    /// Makes a file, which may be new, end with `bytes` at `offset`. They are durable once this returns. After a crash
    /// before that, anything may stand behind the offset.
    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Replaces a whole file, durably and at one stroke.
    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()>;

    /// It is no error if there is no such file.
    fn remove(&self, name: &str) -> io::Result<()>;
}

/// A directory in memory, for what a node without a disk fetches with `--replay`.
#[derive(Default)]
pub struct MemoryFiles(Mutex<BTreeMap<String, Vec<u8>>>);

impl MemoryFiles {
    pub fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Vec<u8>>> {
        crate::sync::lock(&self.0)
    }
}

impl Files for MemoryFiles {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        Ok(self.lock().iter().map(|(name, bytes)| (name.clone(), bytes.len() as u64)).collect())
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        let files = self.lock();
        let bytes = files.get(name).ok_or(ErrorKind::NotFound)?;
        let within = |offset: u64| offset.min(bytes.len() as u64) as usize;
        Ok(bytes[within(range.start.min(range.end))..within(range.end)].to_vec())
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut files = self.lock();
        let file = files.entry(name.into()).or_default();
        file.resize(offset as usize, 0);
        file.extend_from_slice(bytes);
        Ok(())
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        self.write(name, 0, bytes)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.lock().remove(name);
        Ok(())
    }
}
