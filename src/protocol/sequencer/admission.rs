//! Whether a voter that has just started may vote. Until it may, it writes nothing, so a wrong
//! directory stays as wrong as it was and is refused again at every start.

use std::{collections::BTreeSet, time::Duration};

use super::{
    Sequencer,
    note::{Role, Verdict},
    peer::Peer,
};
use crate::{
    protocol::{context::Context, store::Store},
    wire::SenderId,
};

/// Unless all the other voters have accepted it, an applicant waits this long for more to turn up.
/// It then still waits for each one that it knows as live, until that has been silent for as long.
const PATIENCE: Duration = Duration::from_secs(2);

const RESTORE: &str =
    "restore its own directory, or replace that with a copy of the leader's (docs/voters.md has the steps)";

/// Why an applicant may not vote yet.
pub enum Wait {
    /// Voters that remember better may still turn up or answer, or another node claims its name.
    Answers,
    /// It needs the consent of this many other voters.
    Consent(usize),
    /// A majority is here, but none of it has all the cuts that the cluster has seen.
    LostCuts,
}

impl Sequencer {
    /// `None` once this applicant may vote.
    pub(super) fn admission_wait(&self, cx: &Context, store: &Store) -> Option<Wait> {
        let voters = self.peers.voters().len();
        let live = || self.peers.iter().filter(|peer| cx.roster.is_live(peer.id()));
        let consenting: Vec<_> = live().filter(|peer| peer.is_agreed()).collect();
        let places: BTreeSet<_> = consenting.iter().map(|peer| peer.place).collect();
        let majority = voters / 2 + 1;
        // With its own directory, a voter and those that complete a majority can vote together anyway.
        // A copy of another's lacks this voter's own votes, so it needs a witness from every majority
        // that this voter may have been part of.
        let needed = if self.is_on_a_copy { (voters - majority + 1).min(voters - 1) } else { majority - 1 };
        if places.len() < needed {
            return Some(Wait::Consent(needed));
        }
        let has_all = voters > 1 && places.len() == voters - 1;
        let has_waited = cx.met_cluster.is_some_and(|met| cx.watched(met) >= PATIENCE);
        let is_unsettled = |peer: &Peer| {
            matches!(peer.their_verdict, None | Some(Verdict::Duplicate)) && peer.link.silence(cx) < PATIENCE
        };
        if !has_all && (!has_waited || live().any(is_unsettled)) {
            return Some(Wait::Answers);
        }
        // Every decided cut is on the disks of a majority, so any other majority has it too. Voters that
        // are voting have moved on since their last report, and were checked when they were admitted.
        let votes = consenting.iter().filter_map(|peer| peer.report).map(|report| report.votes);
        let longest = votes.chain([self.peers.votes]).map(|votes| votes.accepted.1).max();
        let all_apply = consenting.iter().all(|peer| peer.role() == Role::Applicant);
        (all_apply && longest < Some(cuts_seen(store))).then_some(Wait::LostCuts)
    }

    /// Why this voter must stop, if it must. That takes proof that the fault is its own: a stranger's
    /// word must not end a healthy voter.
    pub(super) fn refusal(&self, cx: &Context, store: &Store) -> Option<String> {
        let (role, votes) = (self.peers.role, self.peers.votes);
        let is_applicant = role == Role::Applicant;
        let state = if votes.is_blank() { "holds no state" } else { "holds an older state" };
        let refusal = |peer: &Peer| {
            let voter = &self.peers.voters()[peer.place];
            let shares_lineage = peer
                .report
                .is_some_and(|report| votes.lineage.is_some() && report.votes.lineage == votes.lineage);
            // Only voters that were admitted by a majority can say who the stranger or the duplicate is.
            let outranks = is_applicant && peer.role() != Role::Applicant;
            match peer.their_verdict? {
                Verdict::Forgetful if is_applicant => Some(format!(
                    "this voter has voted before, as {voter} remembers, but its --data-dir {state}; {RESTORE}"
                )),
                Verdict::Forgetful if shares_lineage => Some(format!(
                    "another node has voted under this voter's name, as {voter} remembers, so this --data-dir is \
                     out of date; keep the other node, or give this one a copy of the leader's directory \
                     (docs/voters.md has the steps)"
                )),
                Verdict::Foreign if outranks => Some(format!(
                    "this voter's --data-dir is from another cluster than that of {voter}, or from an earlier life \
                     of it; {RESTORE}"
                )),
                Verdict::Duplicate if outranks => Some(format!(
                    "another running node is the voter {:?} already; stop that one first, or give this one its own --name",
                    cx.settings.name
                )),
                _ => None,
            }
        };
        self.peers.iter().find_map(refusal).or_else(|| {
            let has_lost_cuts = match self.peers.voters().len() {
                1 => self.state.lock().ledger.last() < cuts_seen(store),
                _ => is_applicant && votes.is_blank() && matches!(self.admission_wait(cx, store), Some(Wait::LostCuts)),
            };
            has_lost_cuts.then(|| {
                format!(
                    "the cluster has ordered messages before, but this voter's --data-dir {state}; check --voters and \
                     restore the directory, or stop every node and start all voters with empty directories"
                )
            })
        })
    }
}

/// How many cuts are known to have been decided.
pub fn cuts_seen(store: &Store) -> u64 {
    store.get(SenderId::CUTS).map_or(0, |cuts| cuts.head.index)
}
