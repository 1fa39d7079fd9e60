//! The nodes that bear a voter's name, and which of them may vote under it.
//!
//! Paxos is safe only while each voter is one process that never forgets. So this voter remembers how
//! far each of the others has come, and gives each name's *seat* to one node at a time.

use tracing::debug;

use super::{
    claimant::{Claimant, Heard},
    note::{Note, Report, Role, Verdict, Votes},
    state::{SharedState, State},
};
use crate::{
    protocol::{
        env::Env,
        link::Links,
        peers::{Peers, Roster},
        time::Clock,
    },
    wire::{Mark, SenderId, Service},
};

/// Links are kept beyond a node's death, so that one that was wrongly declared dead resumes on its old link.
const MAX_CLAIMANTS_PER_NAME: usize = 8;

pub struct Claimants {
    me: usize,
    /// Oldest first.
    claimants: Vec<Claimant>,
    /// By rank, the node that was last accepted there.
    seats: Vec<Option<SenderId>>,
    voters: Vec<String>,
    state: SharedState,
    /// This node's own role, and the votes on its disk.
    pub role: Role,
    pub votes: Votes,
    roster_version: u64,
}

impl Claimants {
    pub fn new(me: usize, state: SharedState) -> Self {
        let (voters, votes) = {
            let state = state.lock();
            (state.voters.clone(), state.votes())
        };
        let seats = vec![None; voters.len()];
        Self {
            me,
            claimants: Vec::new(),
            seats,
            voters,
            state,
            role: Role::Applicant,
            votes,
            roster_version: 0,
        }
    }

    pub fn voters(&self) -> &[String] {
        &self.voters
    }

    pub fn iter(&self) -> impl Iterator<Item = &Claimant> {
        self.claimants.iter()
    }

    pub fn partners(&self) -> impl Iterator<Item = &Claimant> {
        self.iter().filter(|claimant| claimant.is_partner)
    }

    /// Opens a link to each live node that has a voter's name, this node's own name included.
    pub fn follow_roster(&mut self, env: &mut Env, peers: &Peers) {
        if std::mem::replace(&mut self.roster_version, peers.roster.version()) == peers.roster.version() {
            return;
        }
        let mut newcomers: Vec<_> = (peers.roster.iter())
            .filter(|member| member.state.is_live() && member.id != peers.me)
            .filter_map(|member| {
                Some((member.started, member.id, self.voters.binary_search(&member.name).ok()?))
            })
            .filter(|&(_, id, _)| self.iter().all(|claimant| claimant.id() != id))
            .collect();
        newcomers.sort_unstable();
        for (_, id, rank) in newcomers {
            if self.make_room(&mut env.links, &peers.roster, rank) {
                self.claimants.push(Claimant::new(id, rank, &env.clock));
            }
        }
    }

    /// Drops the oldest link to a departed node, if need be.
    fn make_room(&mut self, links: &mut Links, roster: &Roster, rank: usize) -> bool {
        let has_departed =
            |claimant: &Claimant| !roster.is_live(claimant.id()) && self.seats[rank] != Some(claimant.id());
        let oldest = self.iter().position(|claimant| claimant.rank == rank && has_departed(claimant));
        if self.iter().filter(|claimant| claimant.rank == rank).count() < MAX_CLAIMANTS_PER_NAME {
            return true;
        }
        // If it comes back after all, it must begin a new session, since its report and its list are forgotten here.
        oldest.inspect(|&at| links.refuse(self.claimants.remove(at).channel)).is_some()
    }

    /// Reads the notes that have come, and returns what came of them, each with the rank of a voter.
    pub fn listen(&mut self, env: &mut Env, roster: &Roster) -> Vec<(usize, Heard)> {
        self.claimants
            .iter_mut()
            .for_each(|claimant| claimant.receipts = env.links.receipts(claimant.channel));
        let mut heard = Vec::new();
        for channel in env.links.take_active(Service::Votes) {
            let Some(at) = self.iter().position(|claimant| claimant.channel == channel) else { continue };
            while let Some(message) = env.links.receive(channel) {
                match message.decode().and_then(|note| self.claimants[at].hear(note)) {
                    Some(what) => heard.push((self.claimants[at].rank, what)),
                    // The next note may be a vote, which counts only if this one has made the two partners.
                    None => heard.extend(
                        self.review(&env.clock, roster).into_iter().map(|rank| (rank, Heard::Reconnected)),
                    ),
                }
            }
        }
        heard
    }

    /// Judges every claimant by what is known now. Returns the ranks of the new partners.
    pub fn review(&mut self, clock: &Clock, roster: &Roster) -> Vec<usize> {
        for at in 0..self.claimants.len() {
            let verdict = self.judge(clock, roster, &self.claimants[at]);
            let claimant = &mut self.claimants[at];
            if std::mem::replace(&mut claimant.verdict, verdict) != verdict {
                debug!(name = self.voters[claimant.rank], sender = %claimant.id(), ?verdict, "voters: a new verdict on a claimant");
            }
            if verdict == Some(Verdict::Accepted) {
                self.seats[claimant.rank] = Some(claimant.id());
            }
        }
        let mut joined = Vec::new();
        for claimant in &mut self.claimants {
            let is_seated = self.seats[claimant.rank] == Some(claimant.id());
            let is_partner = is_seated
                && claimant.is_agreed()
                && self.role == Role::Voting
                && claimant.role() == Role::Voting;
            if let Some(report) = claimant.report.filter(|_| is_partner) {
                self.state.lock().remember(claimant.rank, claimant.id(), report.votes);
            }
            claimant.tell(
                Report { votes: self.votes, role: self.role, verdict: claimant.verdict },
                &self.voters,
                false,
            );
            joined.extend(claimant.set_partner(is_partner).then_some(claimant.rank));
        }
        joined
    }

    fn judge(&self, clock: &Clock, roster: &Roster, claimant: &Claimant) -> Option<Verdict> {
        let (voters, report) = claimant.voters.as_ref().zip(claimant.report)?;
        if *voters != self.voters {
            return Some(Verdict::OtherVoters);
        }
        if claimant.rank == self.me {
            return Some(Verdict::Duplicate);
        }
        if let Some(fault) = judge_directory(&self.state.lock(), claimant, report.votes) {
            return Some(fault);
        }
        let seated = self.iter().find(|seated| self.seats[claimant.rank] == Some(seated.id()));
        let Some(seated) = seated.filter(|seated| seated.id() != claimant.id()) else {
            return Some(Verdict::Accepted);
        };
        if !claimant.answers(clock, roster) {
            None
        } else if !seated.answers(clock, roster) {
            Some(Verdict::Accepted)
        } else {
            // A restart is no duplicate: both must have confirmed a note that was sent after both had started.
            let both_known = claimant.since.max(seated.since);
            (seated.receipts.confirmed > both_known && claimant.receipts.confirmed >= both_known)
                .then_some(Verdict::Duplicate)
        }
    }

    /// Asks the live claimants that get no heartbeats for a sign of life.
    pub fn prod(&mut self, links: &Links, roster: &Roster) {
        self.claimants
            .iter_mut()
            .filter(|claimant| !claimant.is_partner && roster.is_live(claimant.id()))
            .for_each(|claimant| claimant.prod(links));
    }

    /// Queues a note for the partner at `rank`. A vote goes once all that this voter has done is on disk.
    pub fn send(&mut self, rank: usize, note: &Note) {
        if let Some(claimant) =
            self.claimants.iter_mut().find(|claimant| claimant.rank == rank && claimant.is_partner)
        {
            claimant.send(note, self.state.lock().version);
        }
    }

    /// Sends what the state stored up to `stored` allows. Returns the ranks of partners whose link began afresh.
    pub fn flush(&mut self, links: &mut Links, roster: &Roster, stored: u64) -> Vec<usize> {
        let mut restarted = Vec::new();
        for claimant in &mut self.claimants {
            let report = Report { votes: self.votes, role: self.role, verdict: claimant.verdict };
            if !roster.is_live(claimant.id()) && self.seats[claimant.rank] != Some(claimant.id()) {
                claimant.hang_up(links);
            } else if claimant.release(links, report, &self.voters, stored) && claimant.is_partner {
                restarted.push(claimant.rank);
            }
        }
        restarted
    }

    /// Forgets what is held of closed streams, unless that goes past their end: those will open again.
    pub fn forget_holdings(&mut self, end_of: impl Fn(SenderId) -> Option<Mark>) {
        for claimant in &mut self.claimants {
            claimant.holds.retain(|&sender, &mut held| end_of(sender).is_none_or(|end| held > end));
        }
    }
}

/// What is wrong with a claimant's directory, as far as this voter can tell.
fn judge_directory(state: &State, claimant: &Claimant, votes: Votes) -> Option<Verdict> {
    let remembered = state.remembered(claimant.rank);
    let lineage = state.ledger.lineage().or(remembered.lineage);
    if votes.lineage.zip(lineage).is_some_and(|(theirs, ours)| theirs != ours) {
        return Some(Verdict::Foreign);
    }
    // A state without an appendix remembers only that a voter had a directory.
    let was_seen_before =
        remembered.is_blank() && state.seen[claimant.rank].is_some_and(|first| first != claimant.id());
    (votes.is_behind(&remembered) || (was_seen_before && votes.is_blank())).then_some(Verdict::Forgetful)
}
