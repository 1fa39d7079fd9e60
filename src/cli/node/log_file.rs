//! `--log-file`, for hosts on which nothing else keeps a log within bounds.

use std::{
    fs::{self, File},
    io,
    path::{Path, PathBuf},
};

use crate::disk;

const MAX_BYTES: u64 = 16 << 20;

pub struct LogFile {
    path: PathBuf,
    file: File,
}

impl LogFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self { path: path.into(), file: disk::private().append(true).open(path)? })
    }

    /// Makes it standard error, so that it also gets what does not go by the log, such as a panic.
    pub fn take_over(&self) -> io::Result<()> {
        Ok(rustix::stdio::dup2_stderr(&self.file)?)
    }

    /// If it is full, moves it to `FILE.1` and begins anew.
    pub fn make_room(&mut self) -> io::Result<()> {
        if self.file.metadata()?.len() < MAX_BYTES {
            return Ok(());
        }
        // If it cannot be moved, the limit holds all the same.
        fs::rename(&self.path, disk::beside(&self.path, ".1")).or_else(|_| self.file.set_len(0))?;
        *self = Self::open(&self.path)?;
        self.take_over()
    }
}
