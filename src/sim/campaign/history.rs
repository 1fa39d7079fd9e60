//! Once the faults are over, a cursor must get whatever a node still has, and a power cut must lose nothing that was
//! confirmed.

use std::collections::BTreeSet;

use rand::{RngExt, seq::IteratorRandom};

use super::{plan::AMPLE_DISK, rest::LOOK_INTERVAL, trial::Trial};
use crate::{
    protocol::Time,
    sim::history::{Act, MessageId},
};

impl Trial<'_> {
    fn any_run(&mut self) -> Option<usize> {
        Vec::from_iter(self.world.running().map(|(run, _)| run)).into_iter().choose(&mut self.world.rng)
    }

    /// Has each follower that is not reading from a running node go on at one.
    pub(super) fn gather_followers(&mut self) {
        for follower in 0..self.plan.followers {
            let is_served = self.world.history.followings[follower]
                .run
                .is_some_and(|run| self.world.runs[run].core.is_some());
            if let Some(run) = (!is_served).then(|| self.any_run()).flatten() {
                self.world.follow(follower, run);
            }
        }
    }

    fn has_sound_history(&self, run: usize) -> bool {
        let has_ample_disk =
            self.nodes.iter().any(|node| node.run == run && node.launch.retain_disk == AMPLE_DISK);
        has_ample_disk && self.world.has_flawless_drive(run)
    }

    /// The sleeper has read nothing since the outset. If a node has been there all along, with a sound disk and no gap, the
    /// sleeper gets all that that one has delivered, on any node. Only what some node has given up may be a gap, since a
    /// history that says so is believed.
    pub(super) fn wake_sleeper(&mut self) -> Result<(), String> {
        let Some((sleeper, run)) = self.sleeper.zip(self.any_run()) else { return Ok(()) };
        let history = &self.world.history;
        let placed = history.followings[sleeper].placed.unwrap_or(Time::NEVER);
        let gaps = |run: usize| {
            history.diaries[run].acts.iter().filter_map(|&(_, act)| match act {
                Act::Gap { origin, first, last } => {
                    Some((first..=last).map(move |seq| MessageId { origin, seq }))
                }
                _ => None,
            })
        };
        let is_witness = |&run: &usize| {
            history.diaries[run].started < placed && gaps(run).next().is_none() && self.has_sound_history(run)
        };
        let given_up = BTreeSet::from_iter((0..history.diaries.len()).flat_map(gaps).flatten());
        let published =
            Vec::from_iter(history.diaries.iter().map(|diary| Vec::from_iter(diary.publishing_times())));
        let witness = self.world.running().map(|(run, _)| run).find(is_witness);
        let certain = witness.into_iter().flat_map(|run| history.diaries[run].deliveries()).map(|(_, id)| id);
        let certain = certain
            .filter(|id| {
                published[id.origin as usize][id.seq as usize - 1] > placed && !given_up.contains(id)
            })
            .collect();
        self.tell(format!("follower {sleeper} wakes at run {run}, with the witness {witness:?}"));
        self.world.history.followings[sleeper].certain = certain;
        self.world.follow(sleeper, run);
        self.settle()?;
        self.world.unfollow(sleeper);
        Ok(())
    }

    /// All nodes die at once, in the midst of traffic, and start again in any order.
    pub(super) fn cut_power(&mut self) -> Result<(), String> {
        let nodes = Vec::from_iter(
            (0..self.nodes.len()).filter(|&node| self.world.runs[self.nodes[node].run].core.is_some()),
        );
        if !self.plan.has_power_cut || !nodes.iter().any(|&node| self.has_sound_history(self.nodes[node].run))
        {
            return Ok(());
        }
        let (follower, origin) = (self.world.add_follower(), self.nodes[nodes[0]].run);
        self.world.follow(follower, origin);
        self.pass(LOOK_INTERVAL * 8);
        self.world.unfollow(follower);

        let published = |trial: &Self| trial.world.history.diaries[origin].publishing_times().count() as u32;
        let first = published(self) + 1;
        self.world.publish(origin, [8, 2000, 8]);
        self.confirm_as("Resumable", origin)?;
        let confirmed = (first..=published(self)).map(|seq| MessageId { origin: origin as u32, seq });
        self.world.history.followings[follower].certain = confirmed.collect();
        nodes.iter().for_each(|&node| self.world.publish(self.nodes[node].run, [8, 2000]));
        let pause = LOOK_INTERVAL.mul_f64(self.world.rng.random::<f64>().powi(3) / 10.0);
        self.pass(pause);

        self.tell("the power is cut".into());
        nodes.iter().for_each(|&node| self.world.crash(self.nodes[node].run));
        for node in nodes {
            let pause = LOOK_INTERVAL.mul_f64(self.world.rng.random::<f64>().powi(3));
            self.pass(pause);
            self.start(node);
        }
        self.settle()?;
        self.nodes.iter().for_each(|node| self.world.publish(node.run, [8]));
        self.any_run().into_iter().for_each(|run| self.world.follow(follower, run));
        self.settle()
    }
}
