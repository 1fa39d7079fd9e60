//! What a node's caller and its operator do with the count.

use super::turn::Core;
use crate::protocol::{
    count::StoredCount,
    names,
    output::Refusal,
    symptom::Symptom,
    time::{Now, Time},
};

impl Core {
    /// Gives a new node the count that an earlier run has stored.
    pub fn restore_count(&mut self, stored: StoredCount) {
        self.count.restore(stored);
    }

    /// The count, if it has changed. A node that has a directory stores it there.
    pub fn poll_count(&mut self) -> Option<StoredCount> {
        self.count.poll_store()
    }

    /// Tells the cluster that these members will not return, or else changes nothing.
    ///
    /// It is [`Refusal::Busy`] while one of them may have stopped, but has yet to be taken for dead. Ask again then, with
    /// the same time at which the operator `asked`.
    pub fn forget(&mut self, now: Now, members: &[String], asked: Time) -> Result<(), Refusal> {
        self.begin_request(now)?;
        let (roster, paths) = (&self.peers.roster, &self.peers.paths);
        let refuse =
            |name: &str, why: &str| Err(Refusal::Impossible(format!("cannot forget {name:?}: {why}")));
        if members.is_empty() {
            return Err(Refusal::Impossible("name the members to forget".into()));
        }
        for name in members {
            if self.settings.voters.contains(name) {
                return refuse(name, "it is a voter, and a majority is always taken of all the voters");
            }
            if !self.count.has_seat(name) && roster.iter().all(|peer| peer.name != *name) {
                let absent = self.count.absent(roster);
                let hint = if absent.is_empty() { "none".into() } else { names::list(&absent) };
                return refuse(name, &format!("no member has that name (the absent ones: {hint})"));
            }
        }
        let live = roster.iter().filter(|peer| peer.state.is_live() && members.contains(&peer.name));
        let mut is_in_doubt = false;
        for peer in live {
            if peer.id == self.peers.me || paths.answers(peer.id).any >= asked {
                return refuse(&peer.name, "it is running; stop it, and it leaves the cluster by itself");
            }
            self.membership.iter_mut().for_each(|membership| membership.pathfinder.check(now.time, peer.id));
            is_in_doubt = true;
        }
        if is_in_doubt {
            return Err(Refusal::Busy);
        }
        members.iter().for_each(|name| self.count.forget(name));
        // The operator's next look must not show a problem that has ended.
        self.keep_count();
        self.diagnose();
        Ok(())
    }

    /// It becomes a problem once it has lasted.
    pub(crate) fn lack_of_majority(&self) -> Option<Symptom> {
        self.count.symptom(&self.env.outbox, &self.peers)
    }

    pub(super) fn keep_count(&mut self) {
        if let Some(membership) = &mut self.membership {
            let forgotten = self.count.advance(&mut self.env, &self.peers);
            membership.forget(&mut self.peers, forgotten);
        }
    }
}
