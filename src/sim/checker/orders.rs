//! The order among the messages of different senders.

use super::{Checker, Excuse, Fate, Promise};
use crate::{
    protocol::Order,
    sim::history::{Act, Acts, Following},
};

/// All runs' deliveries as one partial order: for each message, those that some run delivered just before it.
pub(super) struct Sequence(Vec<Vec<usize>>);

impl Checker<'_> {
    /// Under the causal orders, a message comes after all that its sender had delivered before it.
    pub(super) fn check_causes(&mut self, run: usize, fates: &[Fate]) {
        if matches!(self.terms.order, Order::None | Order::Fifo) {
            return;
        }
        for (origin, diary) in self.history.diaries.iter().enumerate() {
            let (mut next, end) = (self.offsets[origin], self.offsets[origin + 1]);
            let mut causes = Vec::new();
            for (_, act) in &diary.acts {
                match *act {
                    _ if next == end => break,
                    Act::Delivered { message, .. } => causes.extend(self.find(message)),
                    Act::Published => {
                        // Causes that are checked here are checked for the sender's later messages too.
                        if let Fate::Delivered(place) = fates[next] {
                            causes
                                .drain(..)
                                .for_each(|cause| self.check_before(run, fates, cause, (next, place)));
                        }
                        next += 1;
                    }
                    Act::Gap { .. } => {}
                }
            }
        }
    }

    /// Under the total orders, lays all runs' deliveries over each other, and those of the `followings`. `None` under the
    /// other orders, and if no single sequence can hold them all.
    pub(super) fn merge_sequences(&mut self, followings: &[Following]) -> Option<Sequence> {
        if !matches!(self.terms.order, Order::Total | Order::Lamport) {
            return None;
        }
        let mut earlier = vec![Vec::new(); self.messages.len()];
        let mut later_count = vec![0; self.messages.len()];
        let of_runs = self.history.diaries.iter().map(|diary| &diary.acts);
        for acts in of_runs.chain(followings.iter().map(|following| &following.acts)) {
            let delivered: Vec<_> = Acts(acts).deliveries().filter_map(|(_, id)| self.find(id)).collect();
            for pair in delivered.windows(2) {
                if !earlier[pair[1]].contains(&pair[0]) {
                    earlier[pair[1]].push(pair[0]);
                    later_count[pair[0]] += 1;
                }
            }
        }
        // Kahn's topological sort, from the end. It stops short of any circle.
        let mut last: Vec<_> = (0..earlier.len()).filter(|&at| later_count[at] == 0).collect();
        while let Some(at) = last.pop() {
            for &before in &earlier[at] {
                later_count[before] -= 1;
                last.extend((later_count[before] == 0).then_some(before));
            }
        }
        let Some(id) = later_count.iter().rposition(|&count| count > 0).map(|at| self.messages[at].id) else {
            return Some(Sequence(earlier));
        };
        self.report(
            Promise::Ordered,
            id.origin as usize,
            format!("sent {id}, at or after which runs or followers disagree on the order"),
        );
        None
    }

    /// A run's deliveries must be a stretch of the common sequence, with a gap for all that it leaves out.
    pub(super) fn check_sequence(&mut self, run: usize, fates: &[Fate], Sequence(earlier): &Sequence) {
        let mut visited = vec![false; earlier.len()];
        for (_, id) in self.history.diaries[run].deliveries() {
            let Some(effect) = self.find(id) else { continue };
            let Fate::Delivered(place) = fates[effect] else { continue };
            visited[effect] = true;
            let mut pending = earlier[effect].clone();
            while let Some(at) = pending.pop() {
                if !std::mem::replace(&mut visited[at], true) {
                    self.check_before(run, fates, at, (effect, place));
                    pending.extend(&earlier[at]);
                }
            }
        }
    }

    /// Checks that a run had come to message `first` when it delivered `then`, at `place` in its diary.
    fn check_before(&mut self, run: usize, fates: &[Fate], first: usize, (then, place): (usize, usize)) {
        let is_in_order = match fates[first] {
            Fate::Delivered(earlier) | Fate::Gap(earlier) if earlier < place => true,
            Fate::Delivered(_) => false,
            Fate::Gap(_) | Fate::Unseen => !self.messages[first].is_owed_to(&self.history.diaries[run]),
        };
        if is_in_order {
            return;
        }
        let excuse = match fates[first] {
            _ if self.terms.order == Order::Causal => {
                self.is_unheard_cause(run, first, (then, place)).then_some(Excuse::UnheardCause)
            }
            Fate::Delivered(_) => None,
            _ => self.excuse_for_skip(run, first),
        };
        if let Some(excuse) = excuse {
            self.verdict.excuses.insert(excuse);
        } else {
            let (first, then) = (self.messages[first].id, self.messages[then].id);
            self.report(
                Promise::Ordered,
                run,
                format!("delivered {then} before it had {first} or a gap for it"),
            );
        }
    }
}
