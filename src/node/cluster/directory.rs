//! A directory that one node has to itself, with writes that outlive a crash.

use std::{
    fs::{self, File, OpenOptions, TryLockError},
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use rustix::io::Errno;

use crate::{disk, protocol::Files};

const LOCK_FILE: &str = "lock";
/// A lack of file descriptors passes, unlike a full disk, so it is waited out for a minute.
const DESCRIPTOR_RETRIES: u32 = 600;
const DESCRIPTOR_PAUSE: Duration = Duration::from_millis(100);
/// Appending stops this far short of a full disk, or a sixteenth of a small one. A voter that cannot store its votes must
/// stop, and the history must not be the cause of that.
const RESERVE_BYTES: u64 = 16 << 20;

pub struct DataDirectory {
    path: PathBuf,
    handle: File,
    _lock: File,
}

impl DataDirectory {
    /// Makes and locks it.
    pub fn open(path: &Path) -> io::Result<Self> {
        let lock = create_durably(path).and_then(|()| disk::private().open(path.join(LOCK_FILE)))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::Error(error) => error,
            TryLockError::WouldBlock => ErrorKind::WouldBlock.into(),
        })?;
        // A crash may have come between a rename and its sync: build on nothing that could vanish.
        let handle = File::open(path)?;
        disk::sync_directory(&handle)?;
        Ok(Self { path: path.to_owned(), handle, _lock: lock })
    }

    fn open_file(&self, name: &str, options: &OpenOptions) -> io::Result<File> {
        with_descriptors(|| options.open(self.path.join(name)))
    }

    fn has_room_for(&self, bytes: usize) -> io::Result<bool> {
        let disk = rustix::fs::fstatvfs(&self.handle)?;
        let (size, free) =
            (disk.f_blocks.saturating_mul(disk.f_frsize), disk.f_bavail.saturating_mul(disk.f_frsize));
        // Some file systems tell no size.
        Ok(size == 0 || free >= bytes as u64 + RESERVE_BYTES.min(size / 16))
    }
}

impl Files for DataDirectory {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: fs::DirEntry| {
            Ok((entry.file_name().to_string_lossy().into_owned(), entry.metadata()?.len()))
        };
        fs::read_dir(&self.path)?.map(|entry| describe(entry?)).collect()
    }

    fn read(&self, name: &str, range: Range<u64>) -> io::Result<Vec<u8>> {
        // Cached pages never make this thread wait, and it must not keep a core from live messages.
        std::thread::yield_now();
        let file = self.open_file(name, File::options().read(true))?;
        let mut bytes = vec![0; range.end.min(file.metadata()?.len()).saturating_sub(range.start) as usize];
        file.read_exact_at(&mut bytes, range.start)?;
        Ok(bytes)
    }

    fn write(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if !self.has_room_for(bytes.len())? {
            return Err(ErrorKind::StorageFull.into());
        }
        let file = self.open_file(name, &disk::private())?;
        if file.metadata()?.len() > offset {
            file.set_len(offset)?;
        }
        file.write_all_at(bytes, offset)?;
        file.sync_data()?;
        uncache(&file, offset..offset + bytes.len() as u64);
        if offset == 0 { disk::sync_directory(&self.handle) } else { Ok(()) }
    }

    fn replace(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        with_descriptors(|| disk::replace(&self.path.join(name), bytes))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
            .or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
    }
}

/// Takes a file out of the page cache, up to about the end of what has just been `written`. The newest messages are in the
/// node's memory anyway, and the kernel fills pages that it has just got back much faster than fresh ones.
#[cfg(target_os = "linux")]
fn uncache(file: &File, written: Range<u64>) {
    const STEP_BYTES: u64 = 2 << 20;
    if let Some(end) =
        std::num::NonZero::new(written.end / STEP_BYTES * STEP_BYTES).filter(|end| end.get() > written.start)
    {
        // It is only advice.
        let _ = rustix::fs::fadvise(file, 0, Some(end), rustix::fs::Advice::DontNeed);
    }
}

#[cfg(not(target_os = "linux"))]
fn uncache(_: &File, _: Range<u64>) {}

pub(super) fn create_durably(dir: &Path) -> io::Result<()> {
    let dir = std::path::absolute(dir)?;
    let missing: Vec<_> = dir.ancestors().take_while(|path| !path.exists()).collect();
    // The history holds the messages in the clear.
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&dir)?;
    missing.into_iter().try_for_each(disk::sync_name)
}

/// Tries again while the process lacks file descriptors.
fn with_descriptors<T>(attempt: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let lacks_them =
        |error: &io::Error| matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE));
    let mut retries = 0..DESCRIPTOR_RETRIES;
    loop {
        match attempt() {
            Err(error) if lacks_them(&error) && retries.next().is_some() => thread::sleep(DESCRIPTOR_PAUSE),
            outcome => return outcome,
        }
    }
}
