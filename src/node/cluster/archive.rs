//! Runs the archive's jobs away from the loop. Reads have a thread of their own, so they never wait for a sync.

use std::{io, path::Path, sync::Arc, time::Duration};

use tracing::warn;

use super::{
    directory::DataDirectory,
    worker::{DiskThread, open_in_time},
};
use crate::{
    node::{
        base::Error,
        bridge::{Command, Inbox},
    },
    protocol::{
        Archive, ArchiveRead, ArchiveWrite, Core, Files, MemoryFiles, Now, OpenError, Opened, Settings,
    },
    wording::Dialect,
};

const SUBDIRECTORY: &str = "history";
/// Opening reads a little of each file, so a large archive gets longer.
const OPEN_TIME: Duration = Duration::from_secs(7);
const BYTES_PER_SECOND_OF_OPENING: u64 = 1 << 30;

/// Reports each job with [`Command::Archived`].
pub struct ArchiveThreads {
    pub writer: DiskThread<ArchiveWrite>,
    pub reader: DiskThread<ArchiveRead>,
}

/// For a node without `--retain-disk`, which may have lost that flag by mistake.
pub fn warn_of_unused_history(data_dir: &Path, Dialect { retain_disk, .. }: &Dialect) {
    let path = data_dir.join(SUBDIRECTORY);
    if path.exists() {
        warn!(
            "the history and the durable subscriptions in {path:?} are not used; add {retain_disk}, or delete that"
        );
    }
}

impl ArchiveThreads {
    /// Without a `data_dir`, the archive is in memory.
    pub fn open(
        data_dir: Option<&Path>,
        dialect: &Dialect,
        settings: &Settings,
        now: Now,
        inbox: &Arc<Inbox>,
    ) -> Result<(Self, Opened), Error> {
        let (path, settings) = (data_dir.map(|dir| dir.join(SUBDIRECTORY)), settings.clone());
        let own_dialect = dialect.clone();
        let patience = OPEN_TIME + Duration::from_secs(settings.retain_disk / BYTES_PER_SECOND_OF_OPENING);
        let (Archive { mut writer, mut reader }, opened) =
            open_in_time(data_dir.unwrap_or(Path::new("")), dialect, patience, move || {
                let files: Arc<dyn Files> = match path {
                    Some(path) => Arc::new(DataDirectory::open(&path)?),
                    None => Arc::new(MemoryFiles::default()),
                };
                Archive::open(files, &settings, now).map_err(|error| match error {
                    OpenError::Io(error) => error,
                    OpenError::Refused(error) => io::Error::other(error.word(&own_dialect)),
                })
            })?;
        // A node that has stopped needs no answer.
        let [written, read] = [inbox; 2]
            .map(Arc::clone)
            .map(|inbox| move |outcome| drop(inbox.send(Command::Archived(outcome))));
        let threads = Self {
            writer: DiskThread::start("rumord-write", move |job| written(writer.run(job)))?,
            reader: DiskThread::start("rumord-read", move |job| read(reader.run(job)))?,
        };
        Ok((threads, opened))
    }

    /// Writes what is left, at the end of the run.
    pub fn finish(self, core: &mut Core) {
        core.last_archive_write().into_iter().for_each(|job| self.writer.send(job));
    }
}
