//! The voters' disks.

use std::time::Duration;

use rand::RngExt;

use super::{Happening, World, health::Health};

impl World {
    pub fn set_disk_health(&mut self, directory: &str, health: Health) {
        if self.disk_health.insert(directory.into(), health).is_none_or(|before| before == health) {
            return;
        }
        // A write that was held up meets the disk as it is now.
        for run in 0..self.runs.len() {
            if self.runs[run].directory == directory && self.runs[run].storing.is_some() {
                self.schedule(self.now, Happening::Stored(run));
            }
        }
    }

    fn health_of(&self, run: usize) -> Health {
        self.disk_health.get(&self.runs[run].directory).copied().unwrap_or(Health::SOUND)
    }

    pub(super) fn begin_write(&mut self, run: usize, state: Vec<u8>) {
        assert!(self.runs[run].storing.replace(state).is_none(), "a voter has one write under way at most");
        self.history.diaries[run].has_written = true;
        let delay = if let Health::Takes(delay) = self.health_of(run) { delay } else { Duration::ZERO };
        self.schedule(self.now + delay, Happening::Stored(run));
    }

    pub(super) fn end_write(&mut self, run: usize) {
        let now = self.clocks(self.runs[run].wall_offset);
        match self.health_of(run) {
            Health::Takes(_) => {
                if self.commit_write(run)
                    && let Some(core) = &mut self.runs[run].core
                {
                    core.handle_persisted(now);
                }
            }
            Health::Hangs => {}
            Health::Fails => {
                self.runs[run].has_failed_disk = true;
                self.crash(run);
            }
        }
    }

    /// A write that is under way at a crash is there in full afterwards, or not at all.
    pub(super) fn interrupt_write(&mut self, run: usize) {
        if self.rng.random() {
            self.commit_write(run);
        }
        self.runs[run].storing = None;
    }

    /// Returns whether a write was under way.
    fn commit_write(&mut self, run: usize) -> bool {
        let Some(state) = self.runs[run].storing.take() else { return false };
        self.disks.insert(self.runs[run].directory.clone(), state);
        true
    }
}
