//! What must hold once the faults are over.

use std::time::Duration;

use super::trial::Trial;
use crate::{
    protocol::{Core, Event, ProblemKind, Symptom, Time},
    sim::{
        checker::{self, Excuse, Terms, Verdict},
        world::World,
    },
    wire::MemberState,
};

pub(super) const LOOK_INTERVAL: Duration = Duration::from_millis(500);
/// A dead node's holes are given up after the retention time, and under total order what they kept
/// from being ordered after twice that. This is on top.
const RECOVERY_TIME: Duration = Duration::from_secs(90);

impl Trial<'_> {
    /// Ends the faults, and sees that the cluster comes to rest and works.
    pub(super) fn recover(&mut self) -> Result<(), String> {
        self.calm_down();
        self.undo_mistakes()?;
        self.settle()?;
        if let Some(drill) = self.plan.drill {
            self.drill(drill)?;
        }
        self.nodes.iter().for_each(|node| self.world.publish(node.run, [8]));
        self.settle()?;
        if self.plan.has_services {
            self.share_out_work()?;
        }
        if self.plan.has_split {
            self.split_in_two()?;
        }
        self.wake_sleeper()?;
        self.read_everything()?;
        self.replace_in_turn()?;
        self.cut_power()?;
        let began = self.world.now;
        if let Err(fault) = self.take_snapshot(self.nodes[0].run, RECOVERY_TIME) {
            self.has_lost_marker = has_overflow_cost_a_record(&self.world, began);
            return if self.has_lost_marker { Ok(()) } else { Err(fault) };
        }
        match self.plan.last_shape {
            Some(shape) => self.work_along_chains(shape),
            // A late datagram may just have brought one node a message that the others have yet to fetch.
            None => self.settle(),
        }
    }

    pub(super) fn verdict(&self) -> Verdict {
        let terms = Terms { order: self.plan.settings.order, reliable: true, gaps_allowed: false };
        let mut verdict = checker::judge(&self.world.history, terms);
        verdict.excuses.extend(self.has_lost_marker.then_some(Excuse::LostMarker));
        verdict
    }

    /// Starts the essential nodes that are down.
    pub(super) fn revive(&mut self) {
        for node in 0..self.nodes.len() {
            let down = self.world.runs[self.nodes[node].run].core.is_none();
            if down && self.nodes[node].essential && self.nodes[node].wrong_directory.is_none() {
                self.start(node);
            }
        }
    }

    /// Runs until nothing is wrong, or the time is up.
    pub(super) fn settle(&mut self) -> Result<(), String> {
        let end = self.world.now + self.plan.settings.retain * 3 + RECOVERY_TIME;
        let mut interval = LOOK_INTERVAL;
        loop {
            self.pass(interval);
            self.revive();
            self.gather_followers();
            // Only a cluster that has lost its majority or a disk for good needs an operator.
            let awaits_disk =
                |problem: &Symptom| matches!(problem, Symptom::HistoryStalled { disks } if !disks.is_empty());
            let is_whole = self
                .world
                .running()
                .all(|(_, core)| core.gauges().members[0] == self.world.running().count());
            let needy = self
                .world
                .running()
                .find(|(_, core)| core.lack_of_majority().is_some() || core.problems().any(awaits_disk))
                .map(|(run, _)| run);
            needy.filter(|_| is_whole).into_iter().for_each(|run| self.forget_the_dead(run));
            let fault = match unrest(&self.world, &self.plan.settings.voters) {
                Some(unrest) => unrest,
                None => {
                    // Judging is dear, and a promise that is broken at rest mostly stays so.
                    interval *= 2;
                    match self.verdict().violations.first() {
                        Some(violation) => violation.to_string(),
                        None => return Ok(()),
                    }
                }
            };
            if self.world.now >= end {
                return Err(fault);
            }
        }
    }

    pub(super) fn take_snapshot(&mut self, run: usize, timeout: Duration) -> Result<(), String> {
        let ticket = self.world.with_core(run, |core, now| core.snapshot(now, timeout));
        // Without order there are no snapshots.
        let Some(Ok(ticket)) = ticket else { return Ok(()) };
        self.await_outcome(run, timeout, |event| match event {
            Event::Snapshot(of, outcome) if *of == ticket => {
                Some(outcome.as_ref().map(drop).map_err(Clone::clone))
            }
            _ => None,
        })
        .map_err(|error| format!("Snapshot: one of run {run} failed: {error}"))
    }

    /// Runs until a request of a node has ended. `outcome` knows the event that says so.
    pub(super) fn await_outcome(
        &mut self,
        run: usize,
        timeout: Duration,
        outcome: impl Fn(&Event) -> Option<Result<(), String>>,
    ) -> Result<(), String> {
        self.await_event(run, timeout, outcome).unwrap_or(Err("it never ended".into()))
    }

    pub(super) fn await_event<T>(
        &mut self,
        run: usize,
        timeout: Duration,
        pick: impl Fn(&Event) -> Option<T>,
    ) -> Option<T> {
        let picked = |world: &World| world.runs[run].events.iter().rev().find_map(|(_, event)| pick(event));
        self.world.run_until(timeout + LOOK_INTERVAL, LOOK_INTERVAL / 5, |world| picked(world).is_some());
        picked(&self.world)
    }
}

/// Whether a running node never got a record that was made `since`, and that its origin had to evict within a second.
fn has_overflow_cost_a_record(world: &World, since: Time) -> bool {
    let diaries = &world.history.diaries;
    let made = world.running().flat_map(|(run, _)| {
        diaries[run].holdings.iter().filter(move |(record, _)| record.origin as usize == run)
    });
    let mut evicted =
        made.filter(|(_, held)| held.from >= since && held.until < held.from + Duration::from_secs(1));
    evicted.any(|(record, _)| world.running().any(|(run, _)| !diaries[run].holdings.contains_key(record)))
}

/// Why the cluster has not come to rest, if it has not.
fn unrest(world: &World, voters: &[String]) -> Option<String> {
    let is_up = |voter: &String| world.running().any(|(run, _)| world.history.diaries[run].name == *voter);
    let are_voters_up = voters.iter().all(is_up);
    // That one is about the past.
    let is_current = |problem: &Symptom| problem.kind() != ProblemKind::MessagesLost;
    let running = world.running().count();
    let is_running = |sender| world.run_of(sender).is_some_and(|run| world.runs[run].core.is_some());
    let unrest_of = |run: usize, core: &Core| {
        let status = core.status();
        let live = || status.members.iter().filter(|member| member.state.is_live());
        let agrees = live().count() == running
            && live().all(|member| member.state == MemberState::Alive && is_running(member.sender));
        let votes = are_voters_up && world.history.diaries[run].has_written;
        match () {
            () if !status.ready => Some("is not ready".into()),
            () if !agrees => Some(format!("counts others as live: {:?}", status.members)),
            () if !status.waiting_for.is_empty() => Some(format!("waits for {:?}", status.waiting_for)),
            () if are_voters_up && core.problems().any(is_current) => {
                Some(format!("has {:?}", Vec::from_iter(core.problems())))
            }
            () if are_voters_up && core.lack_of_majority().is_some() => Some("has no majority".into()),
            () if votes && status.leader.is_none() => Some("follows no leader".into()),
            () if !world.is_accepted(run) => {
                Some(format!("holds its publisher back for {:?}", status.slowed_by))
            }
            () => None,
        }
    };
    world.running().find_map(|(run, core)| Some(format!("Unrest: run {run} {}", unrest_of(run, core)?)))
}
