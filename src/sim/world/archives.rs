//! Runs the jobs of the nodes' archives, and brings faults upon their disks.

use std::sync::Arc;

use rand::{RngExt, seq::IteratorRandom};

use super::{
    Happening, Run, World,
    drive::{Archiving, Drive, Faults},
    health::Health,
};
use crate::{
    protocol::{Archive, ArchiveRead, ArchiveWrite, Core, Now, Settings},
    sync::lock,
};

impl World {
    /// A node starts on a disk that works, whatever it is like otherwise.
    pub(super) fn open_archive(
        &mut self,
        directory: &str,
        settings: &Settings,
        core: &mut Core,
        now: Now,
    ) -> Option<Box<Archiving>> {
        let drive = match settings.retain_disk {
            _ if !settings.has_archive() => return None,
            0 => Arc::default(),
            _ => self.drive(directory),
        };
        let faults = std::mem::take(&mut *lock(&drive.faults));
        let (archive, opened) =
            Archive::open(drive.clone(), settings, now).expect("the directory is this cluster's");
        *lock(&drive.faults) = Faults { crash: None, ..faults };
        core.use_archive(&opened);
        Some(Box::new(Archiving { archive, drive, write: None, read: None }))
    }

    fn drive(&mut self, directory: &str) -> Arc<Drive> {
        Arc::clone(self.drives.entry(directory.into()).or_default())
    }

    /// Whether nothing has ever been wrong with the disk of a run's history.
    pub fn has_flawless_drive(&self, run: usize) -> bool {
        self.drives.get(&self.runs[run].directory).is_some_and(|drive| !*lock(&drive.is_flawed))
    }

    fn change_faults(&mut self, run: usize, change: impl FnOnce(&mut Faults, usize)) {
        let Some(drive) = self.drives.get(&self.runs[run].directory).cloned() else { return };
        change(&mut lock(&drive.faults), drive.used());
        *lock(&drive.is_flawed) = true;
    }

    pub fn set_drive_health(&mut self, run: usize, health: Health) {
        self.change_faults(run, |faults, _| faults.health = health);
    }

    /// Leaves a run's disk so many bytes of room.
    pub fn fill_drive(&mut self, run: usize, room: usize) {
        self.change_faults(run, |faults, used| faults.capacity = Some(used + room));
    }

    /// Flips a bit somewhere in a run's history.
    pub fn damage_drive(&mut self, run: usize) {
        self.change_faults(run, |_, _| ());
        let Some(drive) = self.drives.get(&self.runs[run].directory) else { return };
        let mut files = drive.files.lock();
        if let Some(file) = files.values_mut().filter(|file| !file.is_empty()).choose(&mut self.rng) {
            let at = self.rng.random_range(0..file.len());
            file[at] ^= 1 << self.rng.random_range(0..8);
        }
    }

    pub fn mend_drives(&mut self) {
        self.drives.values().for_each(|drive| *lock(&drive.faults) = Faults::default());
        // A job that has hung ends now.
        for run in 0..self.runs.len() {
            if self.runs[run].archiving.is_some() {
                [true, false]
                    .into_iter()
                    .for_each(|is_write| self.schedule(self.now, Happening::Archived(run, is_write)));
            }
        }
    }

    pub(super) fn begin_archive_write(&mut self, run: usize, job: ArchiveWrite) {
        let archiving =
            self.runs[run].archiving.as_mut().expect("only a run with an archive has jobs for one");
        assert!(archiving.write.replace(job).is_none(), "one write is under way at most");
        let end = self.now + archiving.drive.write_time();
        self.schedule(end, Happening::Archived(run, true));
    }

    pub(super) fn begin_archive_read(&mut self, run: usize, job: ArchiveRead) {
        let archiving =
            self.runs[run].archiving.as_mut().expect("only a run with an archive has jobs for one");
        assert!(archiving.read.replace(job).is_none(), "one read is under way at most");
        let end = self.now + archiving.drive.write_time() / 4;
        self.schedule(end, Happening::Archived(run, false));
    }

    pub(super) fn end_archive_job(&mut self, run: usize, is_write: bool) {
        let now = self.clocks(self.runs[run].wall_offset);
        let Run { core: Some(core), archiving: Some(archiving), .. } = &mut self.runs[run] else { return };
        let Archiving { archive, drive, write, read } = &mut **archiving;
        if lock(&drive.faults).health == Health::Hangs {
            return;
        }
        let outcome = match is_write {
            true => write.take().map(|job| archive.writer.run(job)),
            false => read.take().map(|job| archive.reader.run(job)),
        };
        outcome.into_iter().for_each(|outcome| core.handle_archive(now, outcome));
    }

    /// A crash stops a write anywhere. A node that leaves finishes it, and writes the rest.
    pub(super) fn close_archive(&mut self, run: usize, core: &mut Core) {
        let Some(mut archiving) = self.runs[run].archiving.take() else { return };
        let has_left = self.history.diaries[run].has_left;
        lock(&archiving.drive.faults).crash =
            (!has_left).then(|| (self.rng.random_range(0..3), self.rng.random()));
        if lock(&archiving.drive.faults).health != Health::Hangs {
            let jobs =
                archiving.write.take().into_iter().chain(core.last_archive_write().filter(|_| has_left));
            jobs.for_each(|job| drop(archiving.archive.writer.run(job)));
        }
    }
}
