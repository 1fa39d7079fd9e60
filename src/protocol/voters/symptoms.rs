//! What a voter can see of the troubles among the voters.

use std::time::Duration;

use super::{
    admission::cuts_seen,
    claimant::Claimant,
    note::{Role, Verdict},
    voter::{DISK_TIMEOUT, Voter, Wait},
};
use crate::{
    protocol::{
        log::Log,
        peers::Roster,
        symptom::{Symptom, VoterFault, VoterWait},
        time::Clock,
    },
    wire::{MemberState, SenderId},
};

/// Loss alone rarely keeps a link silent for this long.
const SILENCE: Duration = Duration::from_secs(1);
/// By then a voter that had crashed would be suspected.
const UNREACHABLE_TIME: Duration = Duration::from_secs(6);
impl Voter {
    /// The voters that have confirmed nothing of what they were sent for a while.
    pub fn silent_peers(&self, clock: &Clock) -> impl Iterator<Item = SenderId> {
        self.claimants.iter().filter(|claimant| claimant.silence(clock) >= SILENCE).map(Claimant::id)
    }

    pub fn symptoms(&self, clock: &Clock, roster: &Roster, log: &Log) -> Vec<Symptom> {
        // A run that has ended stays in the roster for a few seconds, and soon looks out of date.
        let live = self.claimants.iter().filter(|claimant| claimant.answers(clock, roster));
        let mut found: Vec<_> = live.filter_map(|claimant| self.symptom_of(roster, claimant)).collect();
        let silent = self.claimants.iter().filter(|claimant| claimant.silence(clock) >= UNREACHABLE_TIME);
        let alive = silent
            .filter_map(|claimant| roster.get(claimant.id()))
            .filter(|member| member.state == MemberState::Alive);
        found.extend(
            alive.map(|member| Symptom::VoterSilent { name: member.name.clone(), addr: member.addr }),
        );

        found.extend(match self.claimants.role {
            Role::Stalled => {
                Some(Symptom::VoteUnwritten { dir: self.data_dir.clone(), timeout: DISK_TIMEOUT })
            }
            Role::Applicant => self.wait.map(|wait| {
                Symptom::NotVoting(match wait {
                    Wait::Answers(_) => VoterWait::Answers,
                    Wait::Consent(count) => VoterWait::Consent { count, is_on_a_copy: self.is_on_a_copy },
                    Wait::Cuts(..) => VoterWait::LostCuts,
                })
            }),
            Role::Voting => {
                let is_behind =
                    self.consensus.may_propose() && self.state.lock().ledger.last() < cuts_seen(log);
                is_behind.then_some(Symptom::NotVoting(VoterWait::LostCuts))
            }
        });
        found
    }

    fn symptom_of(&self, roster: &Roster, claimant: &Claimant) -> Option<Symptom> {
        let member = roster.get(claimant.id())?;
        let fault = match (claimant.verdict?, claimant.their_verdict) {
            (Verdict::OtherVoters, _) => VoterFault::OtherList,
            (Verdict::Foreign, _) => VoterFault::OtherCluster,
            (Verdict::Forgetful, _) => VoterFault::LostVotes,
            (Verdict::Duplicate, _) => VoterFault::SharesItsName,
            (Verdict::Accepted, Some(Verdict::Accepted) | None) => {
                (claimant.role() == Role::Stalled).then_some(VoterFault::DiskStalled)?
            }
            (Verdict::Accepted, Some(Verdict::Duplicate)) => VoterFault::PrefersNamesake,
            (Verdict::Accepted, Some(_)) => VoterFault::RefusesThisDirectory,
        };
        Some(Symptom::OtherVoter { name: member.name.clone(), addr: member.addr, fault })
    }
}
