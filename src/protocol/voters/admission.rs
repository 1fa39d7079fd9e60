//! Whether a voter that has just started may vote. Until it may, it writes nothing, so a wrong
//! directory stays as wrong as it was and is refused again at every start.

use std::{collections::BTreeSet, time::Duration};

use super::{
    claimant::Claimant,
    note::{Role, Verdict, Votes},
    voter::{Voter, Wait},
};
use crate::{
    protocol::{
        log::Log,
        peers::{Peer, Peers, Roster},
        time::Clock,
        warning::Fatal,
    },
    wire::SenderId,
};

/// Once an applicant has the consent that it needs, it waits this long for witnesses to turn up. It then
/// still waits for the verdict of each of those, unless that has been silent for as long.
const PATIENCE: Duration = Duration::from_secs(2);

impl Voter {
    /// Works out what an applicant still waits for. Returns true if that is nothing, and it may vote.
    pub(super) fn review_application(&mut self, clock: &Clock, peers: &Peers, log: &Log) -> bool {
        self.wait = self.wait_for_consent(clock, peers).or_else(|| {
            // Every decided cut is on the disks of a majority, so any other majority has it too. The
            // number is fixed once, because in a busy cluster the reports always lag a little.
            let (seen, since) = match self.wait {
                Some(Wait::Cuts(seen, since)) => (seen, since),
                _ => (cuts_seen(log), clock.now),
            };
            let votes = self
                .consenting(&peers.roster)
                .filter_map(|claimant| claimant.report)
                .map(|report| report.votes);
            let has_them = |votes: Votes| votes.accepted.1 >= seen;

            (!votes.chain([self.claimants.votes]).any(has_them)).then_some(Wait::Cuts(seen, since))
        });
        self.wait.is_none()
    }

    fn consenting(&self, roster: &Roster) -> impl Iterator<Item = &Claimant> {
        self.claimants.iter().filter(|claimant| claimant.is_agreed() && roster.is_live(claimant.id()))
    }

    fn wait_for_consent(&self, clock: &Clock, peers: &Peers) -> Option<Wait> {
        let voters = self.claimants.voters().len();
        let ranks: BTreeSet<_> = self.consenting(&peers.roster).map(|claimant| claimant.rank).collect();
        let majority = voters / 2 + 1;
        // With its own directory, a voter and those that complete a majority can vote together anyway.
        // A copy of another's lacks this voter's own votes, so it needs a witness from every majority
        // that this voter may have been part of.
        let needed = if self.is_on_a_copy { (voters - majority + 1).min(voters - 1) } else { majority - 1 };
        if ranks.len() < needed {
            return Some(Wait::Consent(needed));
        }
        // If all the voters have just started, only a node from before can know what they have lost.
        let is_from_before = |member: &Peer| {
            member.state.is_live()
                && member.started < clock.started
                && !self.claimants.voters().contains(&member.name)
        };
        let has_all = voters > 1
            && ranks.len() == voters - 1
            && (self.consenting(&peers.roster).any(|claimant| claimant.role() != Role::Applicant)
                || !peers.roster.iter().any(is_from_before));
        let since = match self.wait {
            _ if has_all => return None,
            Some(Wait::Cuts(..)) => return None,
            Some(Wait::Answers(since)) if peers.met_cluster.is_some() => since,
            _ => clock.now,
        };
        // Later ones are not waited for, or a node that keeps restarting could keep this one out for ever.
        let is_unsettled = |claimant: &Claimant| {
            let is_there = peers.roster.is_live(claimant.id()) && claimant.silence(clock) < PATIENCE;
            is_there
                && claimant.since <= since + PATIENCE
                && matches!(claimant.their_verdict, None | Some(Verdict::Duplicate))
        };
        (clock.watched(since) < PATIENCE || self.claimants.iter().any(is_unsettled))
            .then_some(Wait::Answers(since))
    }

    /// Why this voter must stop, if it must. That takes proof that the fault is its own: a stranger's
    /// word must not end a healthy voter.
    pub(super) fn refusal(&self, clock: &Clock, roster: &Roster, log: &Log) -> Option<Fatal> {
        let (role, votes) = (self.claimants.role, self.claimants.votes);
        let is_applicant = role == Role::Applicant;
        let is_blank = votes.is_blank();
        let refusal = |claimant: &Claimant| {
            let witness = || self.claimants.voters()[claimant.rank].clone();
            let shares_lineage = claimant
                .report
                .is_some_and(|report| votes.lineage.is_some() && report.votes.lineage == votes.lineage);
            // Only voters that were admitted by a majority can say who the stranger or the duplicate is.
            let outranks = is_applicant && claimant.role() != Role::Applicant;
            match claimant.their_verdict? {
                Verdict::Forgetful if is_applicant => Some(Fatal::LostVotes { witness: witness(), is_blank }),
                Verdict::Forgetful if shares_lineage => Some(Fatal::Overtaken { witness: witness() }),
                Verdict::Foreign if outranks => Some(Fatal::OtherCluster { witness: witness() }),
                Verdict::Duplicate if outranks => {
                    Some(Fatal::Duplicate(self.claimants.voters()[self.rank].clone()))
                }
                _ => None,
            }
        };
        self.claimants.iter().find_map(refusal).or_else(|| {
            let has_lost_cuts = match self.claimants.voters().len() {
                1 => self.state.lock().ledger.last() < cuts_seen(log),
                // Applicants stand still, so if they answer for long enough, their reports are not just late.
                _ => {
                    matches!(self.wait, Some(Wait::Cuts(_, since)) if clock.watched(since) >= PATIENCE)
                        && votes.is_blank()
                        && self.consenting(roster).all(|claimant| {
                            claimant.role() == Role::Applicant && claimant.answers(clock, roster)
                        })
                }
            };
            has_lost_cuts.then_some(Fatal::LostCuts { is_blank })
        })
    }
}

/// How many cuts are known to have been decided.
pub fn cuts_seen(log: &Log) -> u64 {
    log.get(SenderId::CUTS).map_or(0, |cuts| cuts.head.index)
}
