//! A cursor in a file.

use std::{
    fs::{self, File},
    io::{ErrorKind, Read},
    path::Path,
};

use crate::{disk, input, node::base::Error, protocol::Cursor};

/// Far above the largest cursor.
const MAX_BYTES: u64 = 16 << 20;

impl Cursor {
    /// Reads a file that [`save`](Self::save) or `rumord sub --cursor` has written. `None` if there is no such file. A file
    /// that is empty or damaged is an error, since to start from now instead would lose messages in silence.
    pub fn load(path: impl AsRef<Path>) -> Result<Option<Self>, Error> {
        let (path, mut bytes) = (path.as_ref(), Vec::new());
        match File::open(path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            outcome => outcome.map_err(Error::io(format!("cannot read the cursor file {path:?}")))?,
        };
        input::decode(&bytes).parse().map(Some).map_err(|cause| Error::Cursor { path: path.into(), cause })
    }

    /// Replaces the file at one stroke and syncs it, so that a crash or a power cut leaves the old place or the new one.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        // A link stays a link.
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        disk::replace(&target, format!("{self}\n").as_bytes())
            .map_err(Error::io(format!("cannot write the cursor file {path:?}")))
    }
}
