//! After each turn of a node: notes which records it has, and holds its memory against its limits.

use super::{
    World,
    budget::{Budget, MAX_QUEUED},
};
use crate::{
    protocol::{Core, Custody, Memory, Time, record_cost},
    sim::history::{CUTS, Contents, Holding, RecordId},
    wire::{Control, Kind, Record, SenderId},
};

impl World {
    pub fn leave(&mut self, run: usize) {
        self.runs[run].budget.is_leaving |= self.runs[run].frozen.is_none();
        self.with_core(run, |core, now| core.leave(now));
    }

    pub(super) fn audit(&mut self, run: usize, core: &mut Core) {
        let Memory { retained, held, assembling, queued } = core.memory();
        if self.keeps_details {
            core.take_custody().into_iter().for_each(|change| self.note_custody(run, change));
            let Budget { stored, hold_bytes, .. } = self.runs[run].budget;
            self.history.diaries[run].full.set(self.now, &(held >= hold_bytes));
            self.require(run, retained + held == stored, || {
                format!("counted {retained} + {held} bytes for records of {stored}")
            });
        }
        let budget = &self.runs[run].budget;
        let (most_retained, most_held) = (budget.retain_bytes, budget.most_held(self.runs.len()));
        self.require(run, retained <= most_retained, || format!("retained {retained} bytes"));
        self.require(run, held <= most_held, || format!("held back {held} bytes"));
        self.require(run, queued <= MAX_QUEUED, || format!("queued {queued} bytes"));
        // One message of each sender can be in the making. Its smallest parts cost 1.7 times their bytes.
        let most_assembling = || self.runs.iter().map(|origin| origin.largest * 2).sum::<usize>();
        self.require(run, assembling == 0 || assembling <= most_assembling(), || {
            format!("kept {assembling} bytes of unfinished messages")
        });
    }

    /// Notes only a run's first excess, since it is likely to last.
    fn require(&mut self, run: usize, holds: bool, excess: impl FnOnce() -> String) {
        let excesses = &mut self.history.diaries[run].excesses;
        if !holds && excesses.is_empty() {
            excesses.push(format!("{} at {}", excess(), self.now));
        }
    }

    fn note_custody(&mut self, run: usize, change: Custody) {
        let (Custody::Stored(record) | Custody::Evicted(record) | Custody::Discarded(record)) = &change;
        let (id, cost) = (self.record_id(record.header.sender, record.index()), record_cost(record));
        let (budget, diary) = (&mut self.runs[run].budget, &mut self.history.diaries[run]);
        if let Custody::Stored(record) = change {
            budget.stored += cost;
            if let Some(id) = id {
                diary.holdings.insert(id, Holding { from: self.now, until: Time::NEVER });
                self.note_contents(id, &record);
            }
            return;
        }
        let was_full = budget.stored > budget.retain_bytes;
        budget.stored -= cost;
        let Some(holding) = id.and_then(|id| diary.holdings.get_mut(&id)) else { return };
        holding.until = self.now;
        let kept = self.now.since(holding.from);
        let was_due = was_full || kept >= diary.retain || matches!(change, Custody::Discarded(_));
        self.require(run, was_due, || format!("evicted a record after {kept:?}, with room to spare"));
    }

    /// `None` for a record that a test has forged.
    pub(super) fn record_id(&self, sender: SenderId, index: u64) -> Option<RecordId> {
        let origin = if sender == SenderId::CUTS { CUTS } else { self.run_of(sender)? as u32 };
        Some(RecordId { origin, index: index.try_into().ok().filter(|&index| index < 1 << 24)? })
    }

    fn note_contents(&mut self, id: RecordId, record: &Record) {
        if let Some(seqs) = record.header.seqs() {
            let ends = !matches!(record.header.kind, Kind::Fragment { last: false, .. });
            self.history
                .contents
                .insert(id, Contents { seqs: *seqs.start() as u32..=*seqs.end() as u32, ends });
        } else if id.origin == CUTS
            && let Some(Control::Cut(runs)) = record.control()
        {
            for run in runs.iter().filter(|run| run.sender > SenderId::CUTS) {
                let Some(last) = self.record_id(run.sender, run.to.index) else { continue };
                for index in (run.from.index..run.to.index).map(|before| before as u32 + 1) {
                    self.history.cuts.entry(RecordId { index, ..last }).or_insert(id);
                    self.history.given_up.extend(run.is_lost.then_some(RecordId { index, ..last }));
                }
            }
        }
    }
}
