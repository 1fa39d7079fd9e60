//! Confirmations, and what a node tells of its gaps, on their way into the history.

use std::time::Duration;

use super::World;
use crate::{
    protocol::{Core, Needed, ProblemKind, Ticket, Unconfirmed},
    sim::history::Confirmation,
};

impl World {
    /// Asks a run to confirm its latest message. `None` if it cannot take the request.
    pub fn confirm(&mut self, run: usize, needed: Needed, timeout: Duration) -> Option<Ticket> {
        let (now, awake) = (self.clocks(self.runs[run].wall_offset), &mut self.runs[run]);
        let core = awake.core.as_mut().filter(|_| awake.frozen.is_none())?;
        let seq = core.counters().published;
        let ticket = core.confirm(now, seq.saturating_sub(1), needed, timeout).ok()?;
        awake.confirming.insert(ticket, (seq as u32, needed));
        self.turn(run);
        Some(ticket)
    }

    pub(super) fn note_confirmed(
        &mut self,
        run: usize,
        ticket: Ticket,
        outcome: &Result<usize, Unconfirmed>,
    ) {
        if let (Some((seq, needed)), &Ok(holders)) = (self.runs[run].confirming.remove(&ticket), outcome) {
            self.history.diaries[run].confirmations.push(Confirmation { at: self.now, seq, needed, holders });
        }
    }

    pub fn has_problem(&self, run: usize, kind: ProblemKind) -> bool {
        self.runs[run].core.iter().flat_map(|core| core.problems()).any(|problem| problem.kind() == kind)
    }

    pub(super) fn note_problems(&mut self, run: usize, core: &Core) {
        let [lost, minority] = [ProblemKind::MessagesLost, ProblemKind::Minority];
        let diary = &mut self.history.diaries[run];
        // These two last long, and name no cause of a standstill.
        diary
            .troubled
            .set(self.now, &core.problems().any(|problem| ![lost, minority].contains(&problem.kind())));
        if let Some(told) = &mut diary.gaps_told {
            told.problem.set(self.now, &core.problems().any(|problem| problem.kind() == lost));
        }
    }
}
