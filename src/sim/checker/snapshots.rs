//! Whether a snapshot is a consistent cut of the diaries.

use super::{Checker, Promise};
use crate::{
    protocol::{NodeSnapshot, Time},
    sim::history::Act,
};

impl Checker<'_> {
    /// A simulated application's state is the length of its diary, so the snapshot point can be looked up.
    pub(super) fn check_snapshot(&mut self, parts: &[NodeSnapshot]) {
        let history = self.history;
        let cut_of = |part: &NodeSnapshot| {
            let run = history.diaries.iter().position(|diary| diary.sender == Some(part.sender))?;
            let length = usize::from_le_bytes(part.state.as_deref()?.try_into().ok()?);
            Some((run, history.diaries[run].acts.split_at_checked(length)?))
        };
        let Some(cuts) = parts.iter().map(cut_of).collect::<Option<Vec<_>>>() else {
            return self.report(Promise::ConsistentSnapshot, 0, "took a snapshot that lacks a state".into());
        };
        for (a, &(origin, (before, _))) in parts.iter().zip(&cuts) {
            let sent = before.iter().filter(|(_, act)| *act == Act::Published).count() as u64;
            for (b, &(run, (before, after))) in parts.iter().zip(&cuts) {
                let seqs = |acts: &[(Time, Act)]| -> Vec<u64> {
                    let of_origin = |&(_, act): &(Time, Act)| match act {
                        Act::Delivered { message, .. } if message.origin as usize == origin => {
                            Some(message.seq.into())
                        }
                        _ => None,
                    };
                    acts.iter().filter_map(of_origin).collect()
                };
                let crossing: Vec<_> = seqs(after).into_iter().filter(|&seq| seq <= sent).collect();
                let captured = b
                    .in_flight_messages
                    .iter()
                    .filter(|(sender, ..)| *sender == a.sender)
                    .map(|(_, seq, _)| *seq);
                let counts = b.delivered.get(&a.sender).zip(b.in_flight.get(&a.sender));
                let holds = a.sent == sent
                    && seqs(before).iter().all(|&seq| seq <= sent)
                    && counts == Some((&(sent - crossing.len() as u64), &(crossing.len() as u64)))
                    && captured.eq(crossing);
                if !holds {
                    self.report(
                        Promise::ConsistentSnapshot,
                        run,
                        format!("counts {counts:?} of the {sent} that run {origin} sent"),
                    );
                }
            }
        }
    }
}
