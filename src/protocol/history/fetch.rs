//! Fills the holes in this node's history from the peers' histories.
//!
//! In a *round*, it asks one peer after another for all that follows a position. It reads each answer only up to that peer's
//! own first hole, since another peer may have the records there. If a whole round brings nothing, no peer can fill that
//! hole. It then reads on from the peer whose history resumes earliest, and accepts its holes for a while. Holes that are
//! still open after that are left to the caller.

use std::{collections::BTreeMap, time::Duration};

use tracing::debug;

use super::{
    download::{Downloaded, Downloads, PATIENCE},
    position::{Position, Verdict},
};
use crate::{
    protocol::{
        delivery::{Entry, Hole},
        diagnosis::Standstill,
        env::Env,
        peers::{Peer, Peers},
        settings::Order,
        symptom::Symptom,
        time::{Clock, Time},
    },
    wire::{Ending, SenderId},
};

const MAX_CANDIDATES: usize = 12;
const ROUND_PAUSE: Duration = Duration::from_millis(100);
const MAX_ROUND_PAUSE: Duration = Duration::from_secs(1);
const MIN_SEARCH: Duration = Duration::from_secs(10);
/// A peer's holes are accepted for this many of its records. At its next hole, the others are asked again.
const LENIENT_RECORDS: usize = 1024;

/// The peers' histories.
pub struct Remote<'a> {
    pub env: &'a mut Env,
    pub peers: &'a Peers,
    pub downloads: &'a mut Downloads,

    /// How long a peer that may yet be able to help is waited for.
    pub search_time: Duration,
    pub order: Order,
}

pub enum Fetched {
    /// The next record, or a hole that the position must take. The caller moves past it.
    Entry(Entry),
    Wait,
    /// These are left, and nobody can fill them.
    Done(Vec<Hole>),
}

/// The reading of one peer's history.
struct Attempt {
    peer: SenderId,
    download: u32,
    /// An entry that has been read from the download, and that must be looked at again.
    entry: Option<Entry>,
    /// For how many more records the peer's holes are accepted.
    lenient: usize,
    /// Whether the peer's history has shown a hole. The attempt then reads on only to learn where that history resumes.
    has_stopped: bool,
}

/// What has come of asking each candidate once.
#[derive(Default)]
struct Round {
    /// The peers that have yet to be asked, the next one last.
    candidates: Vec<SenderId>,
    has_progressed: bool,
    /// Whether a peer has not answered, or has yet to deliver what is needed itself.
    is_open: bool,
    /// Of the peers that had a hole, the one whose history resumes earliest, with that date.
    best: Option<(Time, SenderId)>,
}

pub struct Fetch {
    needs: BTreeMap<SenderId, Hole>,
    /// Whether it must also read some peer's history to its end.
    pub may_lack_more: bool,
    round: Option<Round>,
    attempt: Option<Attempt>,
    next_round: Time,
    last_progress: Time,
    /// Since when it has asked in vain. This starts afresh if the caller stops polling, or a peer is too busy to answer.
    pub in_vain_since: Time,
    last_poll: Time,
    /// Whether this node's own disk may have what is needed, but cannot be read.
    pub is_beside_disk: bool,
}

impl Fetch {
    pub fn new(now: Time, holes: impl IntoIterator<Item = Hole>, may_lack_more: bool) -> Self {
        let mut fetch = Self {
            needs: BTreeMap::new(),
            may_lack_more,
            round: None,
            attempt: None,
            next_round: now,
            last_progress: now,
            in_vain_since: now,
            last_poll: now,
            is_beside_disk: false,
        };
        holes.into_iter().for_each(|hole| fetch.add(hole));
        fetch
    }

    pub fn add(&mut self, hole: Hole) {
        let need = self.needs.entry(hole.sender).or_insert(hole);
        *need = if hole.end.mark > need.end.mark { hole } else { *need };
        // The peers of this round were not asked with this hole in mind, so another round must follow before it is given up.
        self.round.iter_mut().for_each(|round| round.has_progressed = true);
    }

    /// When it wants to be polled again, apart from when something arrives.
    pub fn deadline(&self, now: Time) -> Time {
        if self.next_round > now { self.next_round } else { Time::NEVER }
    }

    /// A symptom if it has asked in vain for long. A fetch whose reader has stopped polling it is not asking.
    pub fn stall(&self, clock: &Clock) -> Option<Symptom> {
        let is_asking = clock.watched(self.next_round) < MAX_ROUND_PAUSE * 4;
        (is_asking && Standstill { place: 0, since: self.last_progress }.is_stall(clock))
            .then_some(Symptom::HistoryStalled)
    }

    pub fn close(&mut self, remote: &mut Remote<'_>) {
        self.attempt
            .take()
            .into_iter()
            .for_each(|attempt| remote.downloads.close(&mut remote.env.links, attempt.download));
    }

    pub fn poll(&mut self, remote: &mut Remote<'_>, position: &Position) -> Fetched {
        let now = remote.env.clock.now;
        if now.since(std::mem::replace(&mut self.last_poll, now)) > PATIENCE * 2 {
            self.in_vain_since = now;
        }
        loop {
            while let Some(need) =
                self.needs.first_entry().filter(|need| position.covers(*need.key(), need.get().end.mark))
            {
                need.remove();
            }
            let fetched = match self.attempt {
                _ if self.needs.is_empty() && !self.may_lack_more => Some(Fetched::Done(Vec::new())),
                Some(_) => self.read(remote, position),
                None => self.choose_peer(remote, position),
            };
            match fetched {
                Some(done @ Fetched::Done(_)) => {
                    self.close(remote);
                    return done;
                }
                Some(fetched) => return fetched,
                None => {}
            }
        }
    }

    fn read(&mut self, remote: &mut Remote<'_>, position: &Position) -> Option<Fetched> {
        let (attempt, round, now) =
            (self.attempt.as_mut()?, self.round.get_or_insert_default(), remote.env.clock.now);
        let entry = match attempt
            .entry
            .take()
            .map_or_else(|| remote.downloads.poll(remote.env, attempt.download), Downloaded::Entry)
        {
            Downloaded::Entry(entry) => entry,
            Downloaded::Wait => return Some(Fetched::Wait),
            end => {
                let is_current = matches!(end, Downloaded::Ended(Ending::Current)) && !attempt.has_stopped;
                // A reader may wait for a peer that is backfilling. A backfill must not, since that peer may be waiting for this node.
                let may_get_it =
                    matches!(end, Downloaded::Ended(Ending::Backfilling)) && position.is_of_messages();
                round.is_open |= is_current
                    || may_get_it
                    || matches!(end, Downloaded::Failed | Downloaded::Ended(Ending::Busy));
                if matches!(end, Downloaded::Ended(Ending::Busy)) {
                    self.in_vain_since = now;
                }
                self.may_lack_more &= !is_current;
                self.close(remote);
                return None;
            }
        };
        // A peer's hole that ends after this node's own would skip records that this node has.
        let is_needed =
            |hole: Hole| self.needs.get(&hole.sender).is_some_and(|need| hole.end.mark <= need.end.mark);
        // Where no sender's messages depend on another's, the peer's holes in the other streams are no reason to leave it.
        let is_beside_the_point = |sender| {
            !remote.order.links_senders()
                && !self.may_lack_more
                && self.needs.get(&sender).is_none_or(|need| position.covers(sender, need.end.mark))
        };
        let next = match position.judge(&entry) {
            Verdict::Had => return None,
            Verdict::Lacking(hole) if is_beside_the_point(hole.sender) => return None,
            Verdict::Lacking(hole) if !is_needed(hole) => None,
            _ if attempt.has_stopped && matches!(entry, Entry::Hole(_)) => return None,
            _ if attempt.has_stopped => {
                round.best = round.best.into_iter().chain([(entry.end().date, attempt.peer)]).min();
                None
            }
            Verdict::Lacking(_) if attempt.lenient == 0 => {
                (attempt.has_stopped, attempt.entry) = (true, Some(entry));
                return None;
            }
            Verdict::Lacking(hole) | Verdict::Unwanted(hole) => {
                attempt.entry = Some(entry);
                Some(Entry::Hole(hole))
            }
            Verdict::Next => {
                attempt.lenient = attempt.lenient.saturating_sub(1);
                Some(entry)
            }
        };
        let Some(next) = next else {
            self.close(remote);
            return None;
        };
        (round.has_progressed, self.last_progress, self.in_vain_since) = (true, now, now);
        Some(Fetched::Entry(next))
    }

    fn choose_peer(&mut self, remote: &mut Remote<'_>, position: &Position) -> Option<Fetched> {
        let (clock, peers) = (&remote.env.clock, remote.peers);
        if clock.now < self.next_round {
            return Some(Fetched::Wait);
        }
        self.next_round = clock.now;
        let round =
            self.round.get_or_insert_with(|| Round { candidates: candidates(peers), ..Round::default() });
        let waited = clock.watched(self.in_vain_since);
        let may_wait = waited < remote.search_time.max(MIN_SEARCH);
        let is_in_doubt =
            round.is_open || self.is_beside_disk || !peers.is_certain || may_be_out_of_reach(clock, peers);

        let (peer, lenient) = match (round.candidates.pop(), round.best) {
            (Some(peer), _) => (peer, 0),
            // Under steady traffic every round brings a little. So if a peer left a round open, the next comes after a pause, or
            // they would follow each other without end.
            _ if round.has_progressed || (is_in_doubt && may_wait) => {
                let pause = if round.is_open || !round.has_progressed {
                    (waited / 4).clamp(ROUND_PAUSE, MAX_ROUND_PAUSE)
                } else {
                    Duration::ZERO
                };
                (self.round, self.next_round) = (None, clock.now + pause);
                return None;
            }
            (None, Some((_, peer))) => {
                round.best = None;
                (peer, LENIENT_RECORDS)
            }
            (None, None) => {
                let left = self.needs.values().filter(|need| !position.covers(need.sender, need.end.mark));
                return Some(Fetched::Done(left.copied().collect()));
            }
        };
        debug!(%peer, lenient, needs = self.needs.len(), "history: asking a peer");
        let download = remote.downloads.open(remote.env, peer, position);
        if download.is_none() {
            (round.is_open, self.in_vain_since) = (true, remote.env.clock.now);
        }
        self.attempt =
            download.map(|download| Attempt { peer, download, entry: None, lenient, has_stopped: false });
        None
    }
}

/// The peers to ask, with the likeliest to help last. It prefers those with a disk, then those that started before this node,
/// then those in its zone, then the oldest.
fn candidates(peers: &Peers) -> Vec<SenderId> {
    let (layout, started) = (peers.roster.layout(), peers.roster.get(peers.me).map(|me| me.started));
    let mut able = Vec::from_iter(peers.others().filter_map(|id| peers.roster.get(id)));
    able.sort_by_cached_key(|peer| {
        let (traits, is_far) = (peer.traits(), layout.zone_of(peer.id) != layout.zone_of(peers.me));
        (traits.is_edge, !traits.has_disk, Some(peer.started) > started, is_far, peer.started)
    });
    able.into_iter().take(MAX_CANDIDATES).rev().map(|peer| peer.id).collect()
}

/// Whether every member that started before this node is out of reach. Only those can have what came before it.
fn may_be_out_of_reach(clock: &Clock, peers: &Peers) -> bool {
    let is_older =
        |peer: &Peer| peer.state.is_live() && peer.started + Duration::from_secs(1) < clock.started;
    let is_missed = |peer: &&Peer| peer.started < clock.started;
    !peers.roster.iter().any(is_older) && peers.roster.out_of_reach().iter().any(is_missed)
}
