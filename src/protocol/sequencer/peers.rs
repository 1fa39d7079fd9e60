//! The nodes that bear a voter's name, and which of them may vote under it.
//!
//! Paxos is safe only while each voter is one process that never forgets. So this voter remembers how
//! far each of the others has come, and gives each name's *seat* to one node at a time.

use super::{
    note::{Note, Report, Role, Verdict, Votes},
    peer::{Heard, Peer},
    state::{SharedState, State},
};
use crate::{
    protocol::{Time, context::Context},
    wire::{Frame, Mark, SenderId},
};

/// Links are kept beyond a node's death, because one that was wrongly thought dead goes on at once then.
const MAX_PEERS_PER_NAME: usize = 8;

pub struct Peers {
    me: usize,
    /// Oldest first.
    peers: Vec<Peer>,
    /// By place, the node that was last accepted there.
    seats: Vec<Option<SenderId>>,
    voters: Vec<String>,
    state: SharedState,
    /// This node's own role, and the votes on its disk.
    pub role: Role,
    pub votes: Votes,
    roster_version: u64,
}

impl Peers {
    pub fn new(me: usize, state: SharedState) -> Self {
        let (voters, votes) = {
            let state = state.lock();
            (state.voters.clone(), state.votes())
        };
        let seats = vec![None; voters.len()];
        Self { me, peers: Vec::new(), seats, voters, state, role: Role::Applicant, votes, roster_version: 0 }
    }

    pub fn voters(&self) -> &[String] {
        &self.voters
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.peers.iter()
    }

    pub fn partners(&self) -> impl Iterator<Item = &Peer> {
        self.iter().filter(|peer| peer.is_partner)
    }

    pub fn deadline(&self) -> Time {
        self.iter().map(|peer| peer.link.deadline()).min().unwrap_or(Time::NEVER)
    }

    /// Opens a link to each live node that has a voter's name, this node's own name included.
    pub fn follow_roster(&mut self, cx: &Context) {
        if std::mem::replace(&mut self.roster_version, cx.roster.version()) == cx.roster.version() {
            return;
        }
        let mut newcomers: Vec<_> = (cx.roster.iter())
            .filter(|member| member.state.is_live() && member.id != cx.id)
            .filter_map(|member| {
                Some((member.born, member.id, self.voters.binary_search(&member.name).ok()?))
            })
            .filter(|&(_, id, _)| self.iter().all(|peer| peer.id() != id))
            .collect();
        newcomers.sort_unstable();
        for (_, id, place) in newcomers {
            if self.make_room(cx, place) {
                self.peers.push(Peer::new(id, place, cx));
            }
        }
    }

    /// Drops the oldest link to a departed node, if need be.
    fn make_room(&mut self, cx: &Context, place: usize) -> bool {
        let has_departed =
            |peer: &Peer| !cx.roster.is_live(peer.id()) && self.seats[place] != Some(peer.id());
        let oldest = self.iter().position(|peer| peer.place == place && has_departed(peer));
        self.iter().filter(|peer| peer.place == place).count() < MAX_PEERS_PER_NAME
            || oldest.map(|at| self.peers.remove(at)).is_some()
    }

    /// Handles a link's frame, and returns what came of it, each with the place of a voter.
    pub fn handle(&mut self, cx: &mut Context, from: SenderId, frame: Frame) -> Vec<(usize, Heard)> {
        let Some(at) = self.iter().position(|peer| peer.id() == from) else { return Vec::new() };
        let mut heard = Vec::new();
        for note in self.peers[at].handle(cx, frame) {
            match self.peers[at].hear(note) {
                Some(what) => heard.push((self.peers[at].place, what)),
                // The next note may be a vote, which counts only if this one has made the two partners.
                None => heard.extend(self.review(cx).into_iter().map(|place| (place, Heard::Reconnected))),
            }
        }
        heard
    }

    /// Judges every peer by what is known now. Returns the places of the new partners.
    pub fn review(&mut self, cx: &Context) -> Vec<usize> {
        for at in 0..self.peers.len() {
            let verdict = self.judge(cx, &self.peers[at]);
            let peer = &mut self.peers[at];
            peer.verdict = verdict;
            if verdict == Some(Verdict::Accepted) {
                self.seats[peer.place] = Some(peer.id());
            }
        }
        let mut joined = Vec::new();
        for peer in &mut self.peers {
            let is_seated = self.seats[peer.place] == Some(peer.id());
            let is_partner =
                is_seated && peer.is_agreed() && self.role == Role::Voting && peer.role() == Role::Voting;
            if is_partner {
                self.state.lock().remember(peer.place, peer.id(), peer.report.map(|report| report.votes));
            }
            peer.tell(
                Report { votes: self.votes, role: self.role, verdict: peer.verdict },
                &self.voters,
                false,
            );
            joined.extend(peer.set_partner(is_partner, &self.voters).then_some(peer.place));
        }
        joined
    }

    fn judge(&self, cx: &Context, peer: &Peer) -> Option<Verdict> {
        if peer.hello.as_ref()?.voters != self.voters {
            return Some(Verdict::OtherVoters);
        }
        if peer.place == self.me {
            return Some(Verdict::Duplicate);
        }
        if let Some(fault) = judge_directory(&self.state.lock(), peer) {
            return Some(fault);
        }
        let seated = self.iter().find(|seated| self.seats[peer.place] == Some(seated.id()));
        let Some(seated) = seated.filter(|seated| seated.id() != peer.id()) else {
            return Some(Verdict::Accepted);
        };
        if !peer.answers(cx) {
            None
        } else if !seated.answers(cx) {
            Some(Verdict::Accepted)
        } else {
            // A restart is no duplicate: both must have confirmed a note that was sent after both had started.
            let both_known = peer.since.max(seated.since);
            (seated.link.confirmed() > both_known && peer.link.confirmed() >= both_known)
                .then_some(Verdict::Duplicate)
        }
    }

    /// Asks the live peers that get no heartbeats for a sign of life.
    pub fn prod(&mut self, cx: &Context) {
        self.peers
            .iter_mut()
            .filter(|peer| !peer.is_partner && cx.roster.is_live(peer.id()))
            .for_each(|peer| peer.prod(self.me));
    }

    /// Queues a note for the partner at `place`. A vote goes once all that this voter has done is on disk.
    pub fn send(&mut self, place: usize, note: &Note) {
        if let Some(peer) = self.peers.iter_mut().find(|peer| peer.place == place && peer.is_partner) {
            peer.send(note, self.state.lock().version);
        }
    }

    /// Sends what the state stored up to `stored` allows. Returns the places of partners whose link began afresh.
    pub fn flush(&mut self, cx: &mut Context, stored: u64) -> Vec<usize> {
        let mut restarted = Vec::new();
        for peer in &mut self.peers {
            let report = Report { votes: self.votes, role: self.role, verdict: peer.verdict };
            if peer.release(cx, report, &self.voters, stored) && peer.is_partner {
                restarted.push(peer.place);
            }
            if cx.roster.is_live(peer.id()) || self.seats[peer.place] == Some(peer.id()) {
                peer.link.flush(cx);
            } else {
                peer.link.pause();
            }
        }
        restarted
    }

    /// Forgets what is held of retired streams, unless that goes past their end: those will open again.
    pub fn forget_holdings(&mut self, end_of: impl Fn(SenderId) -> Option<Mark>) {
        for peer in &mut self.peers {
            peer.holds.retain(|&sender, &mut held| end_of(sender).is_none_or(|end| held > end));
        }
    }
}

/// What is wrong with a peer's directory, as far as this voter can tell.
fn judge_directory(state: &State, peer: &Peer) -> Option<Verdict> {
    let Some(Report { votes, .. }) = peer.report else {
        let has_voted = state.seen[peer.place].is_some_and(|first| first != peer.id());
        return (has_voted && peer.hello.as_ref()?.blank).then_some(Verdict::Forgetful);
    };
    let remembered = state.remembered(peer.place);
    let lineage = state.ledger.lineage().or(remembered.lineage);
    if votes.lineage.zip(lineage).is_some_and(|(theirs, ours)| theirs != ours) {
        return Some(Verdict::Foreign);
    }
    // Of a voter that sent no reports, only the fact that it had a directory is remembered.
    let was_seen_before =
        remembered.is_blank() && state.seen[peer.place].is_some_and(|first| first != peer.id());
    (votes.is_behind(&remembered) || (was_seen_before && votes.is_blank())).then_some(Verdict::Forgetful)
}
