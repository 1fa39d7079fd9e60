//! What operators do to voters, rightly and wrongly.
//!
//! A mistake can be refused only by a node that remembers better. So the mistakes that come in the
//! midst of faults are ones that every voter can tell, and they leave a right voter in every majority.
//! The others are drills, done while all nodes are in reach.

use std::time::Duration;

use super::{
    plan::{Directory, Drill, Launch},
    rest::LOOK_INTERVAL,
    trial::{Node, Trial},
};
use crate::{
    protocol::Settings,
    sim::{
        network::Conditions,
        world::{World, address},
    },
};

/// By then every voter has stored how far the others have come.
const MEMORY_TIME: Duration = Duration::from_secs(1);
/// On a calm network, a voter that was started by mistake has stopped by then.
const REFUSAL_TIME: Duration = Duration::from_secs(60);

impl Trial<'_> {
    fn voters(&self) -> usize {
        self.plan.settings.voters.len()
    }

    fn copy_directory(&mut self, from: &str, to: &str) {
        if let Some(state) = self.world.disks.get(from).cloned() {
            self.world.disks.insert(to.into(), state);
        }
    }

    /// Has a message ordered, and lets every voter learn that the others took part.
    fn vote(&mut self, publisher: usize) -> Result<(), String> {
        self.world.publish(self.nodes[publisher].run, [8]);
        self.settle()?;
        self.pass(MEMORY_TIME);
        Ok(())
    }

    pub(super) fn back_up(&mut self) -> Result<(), String> {
        self.vote(0)?;
        (0..self.voters())
            .for_each(|voter| self.copy_directory(&format!("n{voter}"), &format!("backup of n{voter}")));
        self.vote(0)
    }

    fn is_mistaken(&self, voter: usize) -> bool {
        let name = &self.nodes[voter].settings.name;
        self.nodes[voter].wrong_directory.is_some()
            || self.twins.iter().any(|twin| twin.settings.name == *name)
    }

    pub(super) fn misstart(&mut self, voter: usize, directory: Directory, as_twin: bool) {
        let mistaken = (0..self.voters()).filter(|&other| other == voter || self.is_mistaken(other)).count();
        if mistaken > self.voters() / 2 || !self.world.disks.contains_key("backup of n0") {
            return self.tell("which is left out: no voter might be able to tell".into());
        }
        let path = format!("{directory:?} #{}", self.world.runs.len());
        match directory {
            Directory::Empty => {}
            Directory::Backup(of) => self.copy_directory(&format!("backup of n{of}"), &path),
            Directory::Foreign(messages) => self
                .world
                .disks
                .extend(self.foreign_state(voter, messages).map(|state| (path.clone(), state))),
        }
        if as_twin {
            self.start_twin(voter, path);
        } else {
            self.nodes[voter].wrong_directory = Some(path);
            self.restart(voter);
        }
    }

    fn start_twin(&mut self, voter: usize, directory: String) {
        let settings = Settings { bound: self.new_address(), ..self.nodes[voter].settings.clone() };
        let launch = Launch { seeds: vec![0], ..Launch::default() };
        self.twins.push(Node {
            settings,
            launch,
            run: 0,
            essential: false,
            wrong_directory: Some(directory),
        });
        self.start(self.nodes.len() + self.twins.len() - 1);
    }

    /// What a voter stores in another cluster of the same names.
    fn foreign_state(&self, voter: usize, messages: usize) -> Option<Vec<u8>> {
        let mut other = World::new(self.plan.seed.rotate_left(32) ^ 1 << 63, Conditions::default());
        for (host, name) in self.plan.settings.voters.iter().enumerate() {
            other.start(
                Settings { name: name.clone(), bound: address(host), ..self.plan.settings.clone() },
                &[0],
            );
        }
        other.run_for(MEMORY_TIME * 3);
        for _ in 0..messages {
            other.publish(0, [8]);
            other.run_for(Duration::from_millis(20));
        }
        other.run_for(MEMORY_TIME);
        other.disks.remove(&self.plan.settings.voters[voter])
    }

    pub(super) fn restore(&mut self, voter: usize) {
        let name = &self.plan.settings.voters[voter];
        for twin in self.twins.extract_if(.., |twin| twin.settings.name == *name) {
            self.world.crash(twin.run);
        }
        if self.nodes[voter].wrong_directory.take().is_some() {
            self.restart(voter);
        }
    }

    /// Sees each mistake that is still running stop with an error, and then puts it right.
    pub(super) fn undo_mistakes(&mut self) -> Result<(), String> {
        // Of two directories from different clusters, only a majority can say which is the stranger.
        let right = (0..self.voters()).filter(|&voter| self.nodes[voter].wrong_directory.is_none()).count();
        if right > self.voters() / 2 {
            self.await_refusals()?;
        }
        (0..self.voters()).for_each(|voter| self.restore(voter));
        Ok(())
    }

    fn await_refusals(&mut self) -> Result<(), String> {
        let mistakes = self.nodes.iter().chain(&self.twins).filter(|node| node.wrong_directory.is_some());
        let runs: Vec<_> = mistakes.map(|node| node.run).collect();
        let end = self.world.now + REFUSAL_TIME;
        while let Some(run) = runs.iter().find(|&&run| self.world.runs[run].core.is_some()) {
            if self.world.now >= end {
                return Err(format!("RightVoters: run {run} was started by mistake, and is still running"));
            }
            self.revive();
            // The first seed may be the very node that keeps stopping, so every voter is added to the seeds.
            for node in self.nodes.iter().chain(&self.twins) {
                let seeds = node.launch.seeds.iter().copied().chain(0..self.voters());
                let seeds = seeds.map(|seed| self.address_of(seed)).collect();
                self.world.with_core(node.run, |core, now| core.set_seeds(now, seeds));
            }
            self.pass(LOOK_INTERVAL);
        }
        Ok(())
    }

    pub(super) fn drill(&mut self, drill: Drill) -> Result<(), String> {
        self.vote(0)?;
        self.tell(format!("{drill:?}"));
        match drill {
            Drill::ReplaceDisk(voter) => return self.replace_disk(voter),
            Drill::Clone(voter) => {
                self.copy_directory(&format!("n{voter}"), "a clone");
                self.start_twin(voter, "a clone".into());
            }
            // A single voter has only the other nodes to remember for it.
            Drill::WipeAllBut(_) if self.world.running().count() == 1 => return Ok(()),
            Drill::WipeAllBut(spared) => {
                let wiped: Vec<_> =
                    (0..self.voters()).filter(|&voter| voter != spared || self.voters() == 1).collect();
                let witness = (0..self.nodes.len()).find(|node| {
                    !wiped.contains(node) && self.world.runs[self.nodes[*node].run].core.is_some()
                });
                wiped.iter().for_each(|&voter| self.world.crash(self.nodes[voter].run));
                for voter in wiped {
                    self.nodes[voter].wrong_directory = Some(format!("the wiped n{voter}"));
                    self.nodes[voter].launch.seeds = witness.into_iter().collect();
                    self.start(voter);
                }
            }
        }
        self.await_refusals()?;
        // The supervisor tries again.
        self.pass(LOOK_INTERVAL * 5);
        self.await_refusals()?;
        (0..self.voters()).for_each(|voter| self.restore(voter));
        self.settle()
    }

    /// The steps in docs/voters.md.
    fn replace_disk(&mut self, voter: usize) -> Result<(), String> {
        self.world.crash(self.nodes[voter].run);
        self.nodes[voter].essential = false;
        let other = (voter + 1) % self.voters();
        self.vote(other)?;
        let leader = self
            .world
            .running()
            .find_map(|(_, core)| core.status().leader)
            .ok_or("Unrest: no voter leads")?;
        (0..self.voters()).for_each(|voter| self.world.crash(self.nodes[voter].run));
        self.copy_directory(&leader, &format!("n{voter}"));
        self.nodes[voter].essential = true;
        self.revive();
        self.settle()
    }
}
