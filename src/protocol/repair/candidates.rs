//! Asking one peer after another for the same thing: whom to ask next, and who has said no.

use std::time::Duration;

use rand::{
    Rng,
    seq::{IndexedRandom, IteratorRandom},
};

use crate::{
    protocol::{
        peers::{Peers, Roster, Rtt, layout::spaced},
        time::Time,
    },
    wire::SenderId,
};

/// All nodes let records go at about the same time, so this many speak for a larger cluster.
const ENOUGH_DENIALS: usize = 12;
/// A record that is young enough to be retained may be anywhere, so far more must deny it. Beyond this many, a holder
/// is found by one of the other members, which all search too, and the record spreads from there.
const ENOUGH_DENIALS_IF_YOUNG: usize = 64;
/// With more peers than this, nobody tries to hear from them all.
const MAX_DENIALS: usize = 256;
/// Up to this many tries, a missing answer is put down to loss.
const PATIENT_TRIES: u32 = 4;
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub struct Candidates {
    /// The sender of the stream in question.
    pub origin: SenderId,
    /// With `--spread direct`, no other node answers for a stream.
    asks_only_origin: bool,
    pub began: Time,
    /// The tries that brought nothing.
    pub(super) failures: u32,
    /// Whether the next try goes to a peer that has said no already.
    is_deniers_turn: bool,
    /// The peers that have said that they cannot help.
    denied: Vec<SenderId>,
    second_round_began: Option<Time>,
}

impl Candidates {
    pub(super) fn new(origin: SenderId, asks_only_origin: bool, began: Time) -> Self {
        Self {
            origin,
            asks_only_origin,
            began,
            failures: 0,
            is_deniers_turn: false,
            denied: Vec::new(),
            second_round_began: None,
        }
    }

    /// Begins afresh, for something else in the same stream.
    pub(super) fn anew(&self, began: Time) -> Self {
        Self::new(self.origin, self.asks_only_origin, began)
    }

    /// Forgets the denials, so that every peer is asked once more.
    pub fn begin_second_round(&mut self, now: Time) {
        *self = Self { second_round_began: Some(now), ..self.anew(self.began) };
    }

    /// Goes back to waiting. The denials so far will be too old to give up on.
    pub fn end_second_round(&mut self) {
        self.second_round_began = None;
    }

    pub fn is_second_round(&self) -> bool {
        self.second_round_began.is_some()
    }

    /// Whom to ask next: `preferred` if it has not said no, or else anyone who has not. The first tries go to
    /// neighbours, which spares the relays. Later ones do not, since a neighbour may be too young to have the records.
    pub(super) fn choose_peer(
        &self,
        rng: &mut impl Rng,
        peers: &Peers,
        preferred: Option<SenderId>,
    ) -> Option<SenderId> {
        let is_live = |id: &SenderId| peers.roster.is_live(*id);
        if self.asks_only_origin {
            return Some(self.origin).filter(is_live);
        }
        if self.is_deniers_turn
            && let Some(peer) = self.denied.choose(rng).copied().filter(is_live)
        {
            return Some(peer);
        }
        let keeps_near = self.failures < PATIENT_TRIES && peers.is_reach_partial();
        let is_near_enough = |id: &SenderId| !(keeps_near && peers.paths.is_broken(*id));
        preferred
            .filter(|id| *id != peers.me && is_live(id) && is_near_enough(id) && !self.denied.contains(id))
            .or_else(|| {
                self.unasked_disks(peers).filter(|_| self.was_denied()).filter(is_near_enough).choose(rng)
            })
            .or_else(|| {
                let count = self.denied.len() + 1;
                let drawn =
                    if keeps_near { peers.sample_neighbours(rng, count) } else { peers.sample(rng, count) };
                drawn.iter().find(|id| !self.denied.contains(id)).or(drawn.first()).copied()
            })
    }

    /// A disk keeps records long after the others have let them go, so a fixed dozen of the members with one must say no too.
    fn unasked_disks(&self, peers: &Peers) -> impl Iterator<Item = SenderId> {
        spaced(&peers.roster.layout().with_disks, peers.me, ENOUGH_DENIALS)
            .filter(|id| !self.denied.contains(id))
    }

    /// How long to wait for an answer. It grows with the failures, in case the link has become slow.
    pub(super) fn timeout(&self, base: Duration) -> Duration {
        (base * (1 << (self.failures / 2).min(10))).min(MAX_PAUSE.max(base))
    }

    /// Counts a try that brought nothing, and returns the pause before the next. A search that `is_ending`, or is
    /// in its second round, only needs enough denials to be sure, so it makes no pause until it has them.
    pub(super) fn fail(&mut self, rtt: &Rtt, denier: Option<SenderId>, is_ending: bool) -> Duration {
        self.failures = self.failures.saturating_add(1);
        // If only silent peers are left to hear from, the others get every second try. They may have the
        // records after the hole, which would expire while those are waited for.
        self.is_deniers_turn = !self.is_deniers_turn && denier.is_none() && self.failures >= PATIENT_TRIES;
        if let Some(peer) = denier.filter(|peer| !self.denied.contains(peer)) {
            if self.denied.len() == MAX_DENIALS {
                self.denied.remove(0);
            }
            self.denied.push(peer);
            let is_hurried = (is_ending && self.denied.len() <= ENOUGH_DENIALS)
                || (self.is_second_round() && self.denied.len() <= ENOUGH_DENIALS_IF_YOUNG);
            if is_hurried {
                return Duration::ZERO;
            }
        }
        // After silence, the timeout has been pause enough.
        if denier.is_some() { self.timeout(rtt.timeout()) / 2 } else { Duration::ZERO }
    }

    /// Whether its failures so far may be mere loss, or peers that missed the same push.
    pub(super) fn is_hopeful(&self) -> bool {
        self.failures < PATIENT_TRIES && !self.asks_only_origin && !self.is_second_round()
    }

    /// Turns to the next thing, with the denials that still hold. The back-off starts afresh, or each of a long row of
    /// holes would take the longest pause.
    pub(super) fn move_on(&mut self, still_holds: impl Fn(&SenderId) -> bool) {
        self.denied.retain(still_holds);
        (self.failures, self.is_deniers_turn) = (0, false);
    }

    /// For a peer that has got the records since it said no.
    pub(super) fn take_back_denial(&mut self, peer: SenderId) {
        self.denied.retain(|&id| id != peer);
    }

    pub(super) fn has_denied(&self, peer: SenderId) -> bool {
        self.denied.contains(&peer)
    }

    pub(super) fn was_denied(&self) -> bool {
        !self.denied.is_empty()
    }

    /// How many live members have said no.
    pub fn denials(&self, roster: &Roster) -> usize {
        self.denied.iter().filter(|&&peer| roster.is_live(peer)).count()
    }

    /// Whether enough peers have said no to believe that the records have expired everywhere.
    pub fn have_enough_denied(&self, peers: &Peers) -> bool {
        self.have_denied(peers, ENOUGH_DENIALS)
    }

    /// Whether enough have said no to believe that the records never reached any of them.
    pub fn have_all_denied(&self, peers: &Peers) -> bool {
        // A newcomer with a disk may be the origin's next run, and have them all.
        self.have_denied(peers, ENOUGH_DENIALS_IF_YOUNG) && self.unasked_disks(peers).all(|id| id == peers.me)
    }

    /// Whether the origin has said no or is not live, and so have all the other live members, or `enough` of them.
    ///
    /// Members that started during this round are asked, but not waited for. Otherwise a node in a crash loop,
    /// of which there is always a run that counts as live and does not answer, would keep it from ending.
    fn have_denied(&self, peers: &Peers, enough: usize) -> bool {
        let origin_denied = !peers.roster.is_live(self.origin) || self.denied.contains(&self.origin);
        let round_began = self.second_round_began.unwrap_or(self.began);
        let is_newcomer = |id| peers.roster.get(id).is_some_and(|peer| peer.started > round_began);
        let others_denied = (self.denied.len() >= enough && self.unasked_disks(peers).all(is_newcomer))
            || peers.others().all(|peer| self.denied.contains(&peer) || is_newcomer(peer));
        origin_denied && (others_denied || self.asks_only_origin)
    }
}
