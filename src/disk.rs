//! Changes to files that outlive a power cut.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::{Path, PathBuf},
};

use rustix::io::Errno;

const PRIVATE_MODE: u32 = 0o600;

/// Options for writing to a file that, if it is new, only its owner may open.
pub fn private() -> fs::OpenOptions {
    File::options().write(true).create(true).mode(PRIVATE_MODE).clone()
}

/// The path with a suffix, for a file that belongs beside it.
pub fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

/// Replaces a file atomically, so that a crash leaves the old content or the new. It keeps its permissions, as far as
/// the umask allows.
///
/// The temporary file is always `PATH.new`, so that crashes leave at most one behind. Writers must take turns.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mode = fs::metadata(path).map_or(PRIVATE_MODE, |old| old.permissions().mode());
    let (directory, name) = path.parent().zip(path.file_name()).ok_or(io::ErrorKind::IsADirectory)?;
    let open = |path: &Path| private().mode(mode).truncate(true).open(path);
    let new = tempfile::Builder::new().prefix(name).rand_bytes(0).suffix(".new").make_in(directory, open)?;
    new.as_file().write_all(bytes)?;
    new.as_file().sync_all()?;
    new.persist(path)?;
    sync_name(path)
}

/// Syncs the directory that holds a file, without which the file could vanish.
pub fn sync_name(path: &Path) -> io::Result<()> {
    std::path::absolute(path)?.parent().map_or(Ok(()), |parent| sync_directory(&File::open(parent)?))
}

pub fn sync_directory(directory: &File) -> io::Result<()> {
    match directory.sync_all() {
        // Some network and FUSE file systems cannot, and offer nothing in its place.
        Err(error) if Errno::from_io_error(&error) == Some(Errno::INVAL) => Ok(()),
        outcome => outcome,
    }
}
