//! Once the faults are over, a cursor must get whatever a node still has, and a power cut must lose nothing that was
//! confirmed.

use std::time::Duration;

use rand::{RngExt, seq::IteratorRandom};

use super::{plan::AMPLE_DISK, rest::LOOK_INTERVAL, trial::Trial};
use crate::{
    protocol::{Core, Start, Time},
    sim::{
        history::{Act, MessageId},
        world::World,
    },
};

/// Nodes without disks are replaced only if that takes far less than their retention.
const MIN_RETAIN: Duration = Duration::from_secs(60);
const MAX_REPLACED: usize = 8;
const STEP: Duration = Duration::from_millis(5);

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
    /// sleeper gets all that that one has delivered, on any node.
    pub(super) fn wake_sleeper(&mut self) -> Result<(), String> {
        let Some((sleeper, run)) = self.sleeper.zip(self.any_run()) else { return Ok(()) };
        let history = &self.world.history;
        let placed = history.followings[sleeper].placed.unwrap_or(Time::NEVER);
        let has_gap =
            |run: usize| history.diaries[run].acts.iter().any(|(_, act)| matches!(act, Act::Gap { .. }));
        let is_witness = |&run: &usize| {
            history.diaries[run].started < placed && !has_gap(run) && self.has_sound_history(run)
        };
        let published =
            Vec::from_iter(history.diaries.iter().map(|diary| Vec::from_iter(diary.publishing_times())));
        let witness = self.world.running().map(|(run, _)| run).find(is_witness);
        let certain = witness.into_iter().flat_map(|run| history.diaries[run].deliveries()).map(|(_, id)| id);
        let certain =
            certain.filter(|id| published[id.origin as usize][id.seq as usize - 1] > placed).collect();
        self.tell(format!("follower {sleeper} wakes at run {run}, with the witness {witness:?}"));
        self.world.history.followings[sleeper].certain = certain;
        self.world.follow(sleeper, run);
        self.settle()?;
        self.world.unfollow(sleeper);
        Ok(())
    }

    /// A follower that starts at the oldest message gets at least what a sound disk has, if its node is running.
    pub(super) fn read_everything(&mut self) -> Result<(), String> {
        let Some(run) = self.any_run().filter(|_| self.plan.followers == 2) else { return Ok(()) };
        let (follower, world) = (self.world.add_follower(), &self.world);
        let sound = world.running().map(|(run, _)| run).filter(|&run| self.has_sound_history(run));
        let certain =
            sound.flat_map(|run| world.history.diaries[run].deliveries()).map(|(_, id)| id).collect();
        self.world.history.followings[follower].certain = certain;
        self.tell(format!("follower {follower} reads everything at run {run}"));
        self.world.follow_from(follower, run, Start::All);
        self.settle()?;
        self.world.unfollow(follower);
        Ok(())
    }

    /// Each node is replaced by one with an empty disk, as soon as the last is ready. The history outlasts that.
    pub(super) fn replace_in_turn(&mut self) -> Result<(), String> {
        let nodes = Vec::from_iter(
            (0..self.nodes.len()).filter(|&node| self.world.runs[self.nodes[node].run].core.is_some()),
        );
        let keepers = nodes.iter().filter(|&&node| !self.core_of(node).settings().edge).count();
        let lasts = self.plan.settings.retain >= MIN_RETAIN
            || nodes.iter().all(|&node| self.nodes[node].launch.retain_disk > 0);
        if !self.plan.has_replacement || keepers < 2 || nodes.len() > MAX_REPLACED || !lasts {
            return Ok(());
        }
        let follower = self.publish_past_follower(self.nodes[nodes[0]].run)?;
        self.settle()?;
        let mut is_orderly = self.world.rng.random();
        for node in nodes {
            let run = self.nodes[node].run;
            self.tell(format!("run {run} is replaced, with a goodbye: {is_orderly}"));
            if is_orderly {
                self.world.leave(run);
                self.world.run_until(LOOK_INTERVAL * 12, STEP, |world| world.runs[run].core.is_none());
            }
            self.world.crash(run);
            self.world.replace_drive(&self.nodes[node].settings.name);
            self.start(node);
            // A node without seeds is ready before it is found. Only a goodbye waits for that.
            let (run, nat) = (self.nodes[node].run, self.plan.nat);
            is_orderly = self.world.rng.random();
            self.world.run_until(LOOK_INTERVAL * 120, STEP, |world| {
                // Behind a NAT, that can take longer than the node expects.
                let is_found = |run: usize, core: &Core| {
                    core.peers.is_certain
                        && (nat != Some(world.history.diaries[run].host)
                            || (core.peers.has_tables && core.peers.others().next().is_some()))
                };
                match is_orderly {
                    true => world.runs[run].core.as_deref().is_some_and(Core::is_ready),
                    false => world.running().all(|(run, core)| core.is_ready() && is_found(run, core)),
                }
            });
        }
        self.any_run().into_iter().for_each(|run| self.world.follow(follower, run));
        self.settle()?;
        self.world.unfollow(follower);
        Ok(())
    }

    /// Returns a follower that is not reading, and must get the few messages that a run has confirmed after its place.
    fn publish_past_follower(&mut self, origin: usize) -> Result<usize, String> {
        let follower = self.world.add_follower();
        self.world.follow(follower, origin);
        self.pass(LOOK_INTERVAL * 8);
        // After a gap it may have to wait for a member that is away.
        let is_placed = |world: &World| world.followers[follower].cursor.is_some();
        if !self.world.run_until(self.plan.settings.retain * 2, LOOK_INTERVAL, |world| is_placed(world)) {
            return Err(format!("Resumable: follower {follower} got no cursor from run {origin}"));
        }
        self.world.unfollow(follower);
        let published = |trial: &Self| trial.world.history.diaries[origin].publishing_times().count() as u32;
        let first = published(self) + 1;
        self.world.publish(origin, [8, 2000, 8]);
        self.confirm_as("Resumable", origin)?;
        let confirmed = (first..=published(self)).map(|seq| MessageId { origin: origin as u32, seq });
        self.world.history.followings[follower].certain = confirmed.collect();
        Ok(follower)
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
        let follower = self.publish_past_follower(self.nodes[nodes[0]].run)?;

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
