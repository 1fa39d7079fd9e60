//! A cursor in a file.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Read, Write},
    path::{Path, PathBuf},
};

use crate::{
    node::base::Error,
    protocol::{Cursor, CursorError},
};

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
        let parsed = str::from_utf8(&bytes).map_or(Err(CursorError::Damaged), str::parse);
        parsed.map(Some).map_err(|cause| Error::Cursor { path: path.into(), cause })
    }

    /// Replaces the file at one stroke, so that a crash leaves the old place or the new one.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), Error> {
        let path = path.as_ref();
        self.replace(path).map_err(Error::io(format!("cannot write the cursor file {path:?}")))
    }

    fn replace(&self, path: &Path) -> io::Result<()> {
        // A link stays a link.
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.into());
        let mut draft_path = path.clone().into_os_string();
        draft_path.push(".new");
        let draft_path = PathBuf::from(draft_path);
        let mut draft = File::create(&draft_path)?;
        let written = draft.write_all(format!("{self}\n").as_bytes()).and_then(|()| draft.sync_data());
        written
            .and_then(|()| fs::rename(&draft_path, path))
            .inspect_err(|_| drop(fs::remove_file(&draft_path)))
    }
}
