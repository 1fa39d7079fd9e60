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
        problem::{Problem, ProblemKind},
        time::Clock,
    },
    wire::{MemberState, SenderId},
};

/// Loss alone rarely keeps a link silent for this long.
const SILENCE: Duration = Duration::from_secs(1);
/// By then a voter that had crashed would be suspected.
const UNREACHABLE_TIME: Duration = Duration::from_secs(6);
const LOST_CUTS: &str = "the cluster has seen decisions that none of the voters in reach has, so a --data-dir among \
                         them is out of date; start the other voters, or restore the directories";

impl Voter {
    /// The voters that have confirmed nothing of what they were sent for a while.
    pub fn silent_peers(&self, clock: &Clock) -> impl Iterator<Item = SenderId> {
        self.claimants.iter().filter(|claimant| claimant.link.silence(clock) >= SILENCE).map(Claimant::id)
    }

    pub fn symptoms(&self, clock: &Clock, roster: &Roster, log: &Log) -> Vec<Problem> {
        // A run that has ended stays in the roster for a few seconds, and soon looks out of date.
        let live = self.claimants.iter().filter(|claimant| claimant.answers(clock, roster));
        let mut found: Vec<_> = live.filter_map(|claimant| self.symptom_of(roster, claimant)).collect();
        let silent =
            self.claimants.iter().filter(|claimant| claimant.link.silence(clock) >= UNREACHABLE_TIME);
        let alive = silent
            .filter_map(|claimant| roster.get(claimant.id()))
            .filter(|member| member.state == MemberState::Alive);
        found.extend(alive.map(|member| {
            let (name, addr) = (&member.name, member.addr);
            let text = format!("the voter {name} at {addr} is up, but does not answer this one; check the network between them");
            Problem::new(ProblemKind::VoterMissing, text)
        }));
        let waits = |text: String| {
            Problem::new(ProblemKind::VoterWaiting, format!("this voter does not vote: {text}"))
        };
        found.extend(match self.claimants.role {
            Role::Stalled => Some(Problem::new(
                ProblemKind::DiskStalled,
                format!(
                    "a write to --data-dir{} has not returned for over {DISK_TIMEOUT:?}, so this voter does not vote; \
                     check that disk",
                    self.data_dir.as_ref().map_or(String::new(), |dir| format!(" {dir}"))
                ),
            )),
            Role::Applicant => self.wait.map(|wait| match wait {
                Wait::Answers(_) => waits("the cluster has yet to accept it; check --join, the network, and that no other node has its --name".into()),
                Wait::Consent(count) if self.is_on_a_copy => waits(format!(
                    "its --data-dir was another voter's, which {count} of the others must accept; start them"
                )),
                Wait::Consent(count) => waits(format!("it needs {count} of the other voters; start them")),
                Wait::Cuts(..) => waits(LOST_CUTS.into()),
            }),
            Role::Voting => {
                let is_behind = self.consensus.may_propose() && self.state.lock().ledger.last() < cuts_seen(log);
                is_behind.then(|| waits(LOST_CUTS.into()))
            }
        });
        found
    }

    fn symptom_of(&self, roster: &Roster, claimant: &Claimant) -> Option<Problem> {
        let member = roster.get(claimant.id())?;
        let who = format!("the voter {} at {}", member.name, member.addr);
        let text = match (claimant.verdict?, claimant.their_verdict) {
            (Verdict::OtherVoters, _) => format!("{who} has other --voters; give every node the same list"),
            (Verdict::Foreign, _) => format!(
                "{who} and this one have directories from different clusters; stop the one whose --data-dir is wrong"
            ),
            (Verdict::Forgetful, _) => format!("{who} has lost votes from its --data-dir, and may not vote"),
            (Verdict::Duplicate, _) => {
                format!("{who} is not the only node of that name; give each its own --name")
            }
            (Verdict::Accepted, Some(Verdict::Accepted) | None) => {
                let text = format!("the disk of {who} does not answer; check its --data-dir");
                return (claimant.role() == Role::Stalled)
                    .then(|| Problem::new(ProblemKind::DiskStalled, text));
            }
            (Verdict::Accepted, Some(Verdict::Duplicate)) => {
                format!("{who} votes with another node of this one's name; give each its own --name")
            }
            (Verdict::Accepted, Some(_)) => {
                format!("{who} refuses this voter's --data-dir; its log says why")
            }
        };
        Some(Problem::new(ProblemKind::VoterRefused, text))
    }
}
