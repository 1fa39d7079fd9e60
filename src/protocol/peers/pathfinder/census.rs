//! Decides when every path is checked.
//!
//! One broken path is most often a crashed member, and says nothing of the others. But a node that has lost most of
//! its paths must find the few that work, and cannot wait to come across them. So a broken path leads to a check of a
//! sample, and if a third of that is broken, to a check of all. Wherever the network is nearly cut in two, the nodes
//! on the smaller side have lost half their paths, so one of them finds whatever path is left across.

use std::time::Duration;

use rand::Rng;

use crate::{
    protocol::{peers::known::Peers, time::Time},
    wire::SenderId,
};

const SAMPLE_SIZE: usize = 16;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
const CHECKS_PER_ROUND: usize = 256;
/// A check of all is not repeated within this time for each member, which bounds its traffic in a large cluster.
const PAUSE_PER_MEMBER: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct Census {
    /// Whether a sample is to be checked, when the last one is over.
    pub is_wanted: bool,
    sample: Vec<SenderId>,
    sampled: Time,
    next_sample: Time,
    /// What is left of a check of all.
    unchecked: Vec<SenderId>,
    next_full_check: Time,
}

impl Census {
    pub fn is_active(&self) -> bool {
        self.is_wanted || !self.sample.is_empty() || !self.unchecked.is_empty()
    }

    /// The members whose paths are to be checked in this round.
    pub fn next_round(&mut self, now: Time, rng: &mut impl Rng, peers: &Peers) -> Vec<SenderId> {
        self.sample.retain(|&id| peers.roster.is_live(id));
        let is_settled =
            |&id: &SenderId| peers.paths.is_broken(id) || peers.paths.answers(id).direct >= self.sampled;
        let is_sample_over = self.sample.iter().all(is_settled) || now >= self.next_sample + SAMPLE_INTERVAL;
        if !self.sample.is_empty() && is_sample_over {
            let sample = std::mem::take(&mut self.sample);
            let broken = sample.iter().filter(|&&id| peers.paths.is_broken(id)).count();
            if broken * 3 >= sample.len() && now >= self.next_full_check {
                self.unchecked = peers.others().filter(|id| !sample.contains(id)).collect();
                self.next_full_check = now + PAUSE_PER_MEMBER * self.unchecked.len() as u32;
            }
        }
        if self.is_wanted && self.sample.is_empty() && self.unchecked.is_empty() && now >= self.next_sample {
            (self.is_wanted, self.sampled, self.next_sample) = (false, now, now + SAMPLE_INTERVAL);
            self.sample = peers.sample(rng, SAMPLE_SIZE);
            return self.sample.clone();
        }
        self.unchecked.split_off(self.unchecked.len().saturating_sub(CHECKS_PER_ROUND))
    }
}
