//! Hands out the archive's reads and writes, and takes their outcomes.

use super::History;
use crate::{
    protocol::{
        delivery::HoldBack,
        env::Env,
        history::{
            archive::{Answer, Change, Outcome, Question, Read, Write},
            archiver::Archiver,
            disk::Disk,
            query::Found,
        },
        log::{Log, Stored},
        monitor::Subject,
        time::{Clock, Time},
        warning::Warning,
    },
    wire::{self, DiskState, Nack, SenderId},
};

/// Who has asked, for what, and the records.
type Repair = (SenderId, Nack, Vec<Stored>);

impl History {
    /// How it stands with a stream on the disk, if there is one.
    pub fn disk_state(&self, sender: SenderId) -> Option<DiskState> {
        let (archiver, (disk, _)) = self.archiver.as_ref().zip(self.archive.as_ref())?;
        Some(DiskState {
            synced: archiver.synced(sender),
            is_in_trouble: !disk.is_writable || archiver.has_dropped(),
        })
    }

    /// Takes over a request for records that are not in retention, if the archive may have them.
    /// While that cannot be read there is no answer, since a no could make a gap of them.
    pub fn look_up(&mut self, clock: &Clock, asker: SenderId, nack: &Nack) -> bool {
        let first = nack.ranges.first().map_or(u64::MAX, |&(first, _)| first);
        let may_have = |(disk, _): &&mut (Disk, _)| {
            (disk.is_readable || !disk.is_given_up(clock, self.retain))
                && disk.extent.bytes > 0
                && first <= self.ends.known(nack.sender).index
        };
        let Some((disk, _)) = self.archive.as_mut().filter(may_have) else { return false };
        if disk.is_readable {
            disk.ask(Question::Repair { asker, nack: nack.clone() });
        }
        true
    }

    /// Returns the revision for [`is_saved`](Self::is_saved).
    pub fn save_durables(&mut self, encode: impl FnOnce() -> Vec<u8>) -> u64 {
        let Some((disk, _)) = self.archive.as_mut().filter(|_| self.archiver.is_some()) else { return 0 };
        disk.push(Change::SaveDurables(encode()));
        disk.barrier()
    }

    /// Also true if there is no disk that works, since nobody must wait for that.
    pub fn is_saved(&self, revision: u64) -> bool {
        self.archive.as_ref().is_none_or(|(disk, _)| disk.has_passed(revision) || !disk.is_writable)
    }

    pub fn write_deadline(&self) -> Time {
        self.archive.as_ref().map_or(Time::NEVER, |(disk, _)| disk.deadline())
    }

    /// The `last` write of a run takes all that is left, even while another is under way.
    pub fn poll_write(&mut self, clock: &Clock, hold_back: &mut HoldBack, is_last: bool) -> Option<Write> {
        self.take_new_entries(clock, hold_back);
        let (disk, _) = self.archive.as_mut().filter(|(disk, _)| is_last || clock.now >= disk.deadline())?;
        if is_last {
            disk.push(Change::Seal);
        }
        self.archiver.iter_mut().for_each(Archiver::begin_write);
        Some(disk.begin_write(clock.now))
    }

    pub fn poll_read(&mut self, now: Time) -> Option<Read> {
        self.archive.as_mut()?.0.poll_read(now)
    }

    /// Returns the requests for repair that are now to be answered, each with what the archive has for it.
    pub fn handle_outcome(&mut self, env: &mut Env, log: &Log, Outcome(answer): Outcome) -> Vec<Repair> {
        let (Some((disk, copier)), now) = (self.archive.as_mut(), env.clock.now) else { return Vec::new() };
        let (replies, left, damaged) = match answer {
            Answer::Written { failure, extent } => {
                if disk.end_write(now, failure, extent) {
                    self.archiver.iter_mut().for_each(Archiver::note_written);
                }
                return Vec::new();
            }
            Answer::Read { replies, left, damaged } => (replies, left, damaged),
        };
        disk.ask_again(left);
        let replies = disk.end_read(now, replies);
        if let Some(file) = damaged {
            copier.is_due = true;
            let warning = || Warning::DamagedHistory { dir: self.data_dir.clone(), file: file.to_string() };
            env.monitor.warn_of(now, Subject::DamagedHistory, warning);
        }
        replies
            .into_iter()
            .filter_map(|(question, found)| self.note_reply(now, log, question, found))
            .collect()
    }

    fn note_reply(
        &mut self,
        now: Time,
        log: &Log,
        question: Question,
        found: Option<Found>,
    ) -> Option<Repair> {
        match question {
            Question::Query(number, lookup) => {
                let unreadable = || Found::nothing(&lookup.query.wants, wire::Rest::Unreadable);
                self.queries.note_reply(number, Some(found.unwrap_or_else(unreadable)));
                None
            }
            Question::Repair { .. } if found.is_none() => None,
            Question::Repair { asker, nack } => {
                let records = found.into_iter().flat_map(|found| found.records);
                let records = records.map(|it| log.date_anew(now, it.record)).collect();
                Some((asker, nack, records))
            }
        }
    }
}
