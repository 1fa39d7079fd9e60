//! The few readers whose feedback stands for all, so that an origin's cost does not grow with the cluster.
//!
//! Every node sends and receives about as much as any other, so a sample of the links shows how all are doing. A slow
//! reader outside the panel finds out by itself that it lags.

use std::{collections::VecDeque, time::Duration};

use crate::{
    protocol::{
        congestion::{MAX_DELAY, Signs},
        peers::{Peers, layout::spaced},
    },
    wire::{Feedback, SenderId},
};

const SIZE: usize = 12;
/// The typical delay is the median of this many answers.
const RECENT: usize = 5;
/// A reader is the bottleneck if it has reported congestion before each of the last four cuts of the window.
const LAST_FOUR_CUTS: u8 = 0b1111;
/// A link with a shorter queue has room to spare.
const IDLE_QUEUE: Duration = Duration::from_millis(2);

struct Witness {
    id: SenderId,
    /// Its previous feedback, and what that said.
    previous: Option<(Feedback, Signs)>,
    /// Whether it has reported congestion since each of the latest cuts, with the newest in the lowest bit.
    congested: u8,
}

#[derive(Default)]
pub struct Panel {
    witnesses: Vec<Witness>,
    /// The versions of roster and paths for which they were chosen.
    chosen_for: Option<(u64, u64)>,
    turn: usize,
    recent: VecDeque<Signs>,
    typical: Signs,
}

impl Panel {
    /// Brings the panel up to date with the members, and returns whether anyone is on it.
    pub fn fill(&mut self, peers: &Peers) -> bool {
        let versions = Some((peers.roster.version(), peers.paths.version()));
        if self.chosen_for != versions {
            self.chosen_for = versions;
            let mut relays = peers.roster.layout().relays.clone();
            relays.retain(|&id| !peers.paths.is_broken(id));
            self.witnesses.retain(|witness| relays.binary_search(&witness.id).is_ok());
            for id in spaced(&relays, peers.me, SIZE).chain(relays.iter().copied().take(2 * SIZE)) {
                if id != peers.me
                    && self.witnesses.len() < SIZE
                    && self.witnesses.iter().all(|witness| witness.id != id)
                {
                    self.witnesses.push(Witness { id, previous: None, congested: 0 });
                }
            }
        }
        !self.witnesses.is_empty()
    }

    /// Whom to ask now.
    pub fn next_witness(&mut self) -> Option<SenderId> {
        self.turn = (self.turn + 1).checked_rem(self.witnesses.len())?;
        Some(self.witnesses[self.turn].id)
    }

    /// The mean and the longest round trip to the witnesses, without queues.
    pub fn round_trips(&self, peers: &Peers) -> (Duration, Duration) {
        let known: Vec<_> =
            self.witnesses.iter().filter_map(|witness| peers.paths.least_round_trip(witness.id)).collect();
        let mean =
            known.iter().sum::<Duration>().checked_div(known.len() as u32).unwrap_or(peers.rtt.smoothed());
        (mean, known.into_iter().fold(mean, Duration::max))
    }

    /// The queues on the way to a typical witness.
    pub fn typical(&self) -> Signs {
        self.typical
    }

    /// The queues on the way to the busier witnesses. The very worst is left out, since it may be a hiccup or a thin link.
    pub fn busier(&self) -> Signs {
        let second_longest = |time: fn(&Signs) -> Duration| {
            let mut times: Vec<_> =
                self.witnesses.iter().filter_map(|witness| Some(time(&witness.previous?.1))).collect();
            times.sort_unstable();
            times.iter().rev().nth(1).copied().unwrap_or_default().max(time(&self.typical))
        };
        Signs {
            queueing: second_longest(|signs| signs.queueing),
            delay: second_longest(|signs| signs.delay),
            ..self.typical
        }
    }

    /// The longest queue on the way to any witness.
    pub fn longest_queue(&self) -> Duration {
        self.witnesses
            .iter()
            .filter_map(|witness| Some(witness.previous?.1.queueing))
            .max()
            .unwrap_or_default()
    }

    pub fn forget_queues(&mut self) {
        (self.recent, self.typical) = Default::default();
        for (_, signs) in self.witnesses.iter_mut().filter_map(|witness| witness.previous.as_mut()) {
            *signs = Signs::default();
        }
    }

    /// Turns feedback into signs of congestion. Its round trip has spent `queueing` in the network's queues. Returns `None` if
    /// its sender is not on the panel.
    pub fn read(&mut self, from: SenderId, feedback: Feedback, queueing: Duration) -> Option<Signs> {
        let witness = self.witnesses.iter_mut().find(|witness| witness.id == from)?;
        let delay = queueing + Duration::from_micros(feedback.waited_micros.into());
        let alone = Signs { queueing, delay, ..Signs::default() };
        let (before, earlier) =
            witness.previous.replace((feedback, alone)).unwrap_or((feedback, Signs::default()));

        self.recent.truncate(RECENT - 1);
        self.recent.push_front(alone);
        let median = |time: fn(&Signs) -> Duration| {
            let mut times: Vec<_> = self.recent.iter().map(time).collect();
            *times.select_nth_unstable((self.recent.len() - 1) / 2).1
        };
        self.typical =
            Signs { queueing: median(|signs| signs.queueing), delay: median(|signs| signs.delay), ..alone };

        // A real queue has delayed earlier answers too, of this witness or of the others. So a delay counts only as far as those
        // show it, and one late answer cuts nothing.
        let signs = Signs {
            queueing: queueing.min(earlier.queueing.max(self.typical.queueing)),
            delay: delay.min(earlier.delay.max(self.typical.delay)),
            has_lost: feedback.lost.wrapping_sub(before.lost) as i16 > 0,
            has_surged: feedback.surges.wrapping_sub(before.surges) as i8 > 0,
        };
        // A queue that is far longer than the others' shows the bottleneck at once.
        let long_queue = if signs.has_surged { MAX_DELAY / 2 } else { MAX_DELAY * 2 };
        let is_flooded = signs.queueing >= long_queue.max(self.typical.queueing * 4);
        if signs.is_congestion() {
            witness.congested = match self.typical.queueing < IDLE_QUEUE {
                _ if is_flooded => LAST_FOUR_CUTS,
                true => witness.congested | 1,
                // If all links have queues, it would not help to leave the fullest out. So its count starts afresh.
                false => 1,
            };
        }

        Some(signs)
    }

    /// Notes a cut of the window. Returns the readers that have kept causing those, while most others had no trouble.
    pub fn note_cut(&mut self) -> Vec<SenderId> {
        let troubled =
            self.witnesses.iter().filter(|witness| witness.congested & LAST_FOUR_CUTS != 0).count();
        let are_few = troubled * 2 <= self.witnesses.len();
        let mut bottlenecks = Vec::new();
        for witness in &mut self.witnesses {
            bottlenecks.extend(
                (are_few && witness.congested & LAST_FOUR_CUTS == LAST_FOUR_CUTS).then_some(witness.id),
            );
            witness.congested <<= 1;
        }
        bottlenecks
    }
}
