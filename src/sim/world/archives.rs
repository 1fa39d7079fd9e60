//! Runs the jobs of the nodes' archives, and brings faults upon their disks.

use std::{sync::Arc, time::Duration};

use rand::{RngExt, seq::IteratorRandom};

use super::{
    Happening, Run, World,
    drive::{Archiving, Drive, Faults},
    health::Health,
};
use crate::{
    protocol::{Archive, ArchiveRead, ArchiveWrite, Core, Now, Settings, Time},
    sim::history::{Holding, Store},
    sync::lock,
};

/// A disk that takes so long over a write may count as hanging.
const SLOW_READ: Duration = Duration::from_secs(2);

impl World {
    /// A node starts on a disk that works, whatever it is like otherwise.
    pub(super) fn open_archive(
        &mut self,
        directory: &str,
        settings: &Settings,
        core: &mut Core,
        now: Now,
    ) -> Option<Box<Archiving>> {
        core.set_sieve(super::followers::sieve);
        let drive = match settings.retain_disk {
            _ if !settings.has_archive() => return None,
            0 => self.new_drive(false),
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
        let drive = self.drives.get(directory).cloned().unwrap_or_else(|| self.new_drive(true));
        Arc::clone(self.drives.entry(directory.into()).or_insert(drive))
    }

    fn new_drive(&mut self, is_disk: bool) -> Arc<Drive> {
        self.history.stores.push(Store { is_disk, ..Store::default() });
        Arc::new(Drive { store: self.history.stores.len() - 1, ..Drive::default() })
    }

    /// Gives the next run on a directory an empty disk for its history.
    pub fn replace_drive(&mut self, directory: &str) {
        let Some(drive) = self.drives.remove(directory) else { return };
        drive.files.lock().keys().for_each(|name| drive.spoil(name, 0..u64::MAX));
        self.note_drive(&drive);
    }

    /// Enters in the history what has become of a drive.
    fn note_drive(&mut self, drive: &Drive) {
        for ((sender, index), has_come) in std::mem::take(&mut *lock(&drive.changes)) {
            let Some(id) = self.record_id(sender, index).filter(|_| self.keeps_details) else { continue };
            let holdings = self.history.stores[drive.store].holdings.entry(id).or_default();
            match holdings.iter_mut().find(|holding| !has_come && holding.until == Time::NEVER) {
                Some(holding) => holding.until = self.now,
                None => holdings.push(Holding { from: self.now, until: Time::NEVER }),
            }
        }
        let is_unreadable = !matches!(lock(&drive.faults).health, Health::Takes(delay) if delay < SLOW_READ);
        self.history.stores[drive.store].is_unreadable.set(self.now, &is_unreadable);
    }

    /// Whether nothing has ever been wrong with the disk of a run's history.
    pub fn has_flawless_drive(&self, run: usize) -> bool {
        self.drives.get(&self.runs[run].directory).is_some_and(|drive| !*lock(&drive.is_flawed))
    }

    fn change_faults(&mut self, run: usize, change: impl FnOnce(&mut Faults, usize)) {
        let Some(drive) = self.drives.get(&self.runs[run].directory).cloned() else { return };
        change(&mut lock(&drive.faults), drive.used());
        *lock(&drive.is_flawed) = true;
        self.note_drive(&drive);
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
        let Some(drive) = self.drives.get(&self.runs[run].directory).cloned() else { return };
        if let Some((name, file)) =
            drive.files.lock().iter_mut().filter(|(_, file)| !file.is_empty()).choose(&mut self.rng)
        {
            let at = self.rng.random_range(0..file.len());
            file[at] ^= 1 << self.rng.random_range(0..8);
            drive.spoil(name, at as u64..at as u64 + 1);
        }
        self.note_drive(&drive);
    }

    pub fn mend_drives(&mut self) {
        for drive in Vec::from_iter(self.drives.values().cloned()) {
            *lock(&drive.faults) = Faults::default();
            self.note_drive(&drive);
        }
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
        let drive = Arc::clone(drive);
        self.note_drive(&drive);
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
        self.note_drive(&archiving.drive);
    }
}
