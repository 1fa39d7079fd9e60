//! Gets from the peers' histories what this node's lacks.
//!
//! It asks one peer after another for all that follows a position, and follows each only up to its first hole, since another
//! may have more. Once a whole round has brought nothing, it takes the holes of the peer that resumes earliest, for a
//! stretch. What nobody has is left to the caller.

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
/// After so many records, the other peers get their chance at the next hole again.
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
    /// It has been unpacked, and the position has yet to get past it.
    entry: Option<Entry>,
    /// For how many more records its holes are taken.
    lenient: usize,
    /// Whether it has met a hole, and only looks for where the peer resumes.
    has_stopped: bool,
}

/// What has come of asking each candidate once.
#[derive(Default)]
struct Round {
    /// Those that are left, the next one last.
    candidates: Vec<SenderId>,
    has_progressed: bool,
    /// Whether a peer has not answered, or has yet to deliver what is needed itself.
    is_open: bool,
    /// The date at which a peer resumes after its holes, and that peer.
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
    /// Since when it has asked in vain. The time in which it was not polled, or a peer was too busy, does not count.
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
        // The peers that have been asked were judged by less.
        self.round.iter_mut().for_each(|round| round.has_progressed = true);
    }

    /// When it wants to be polled again, apart from when something arrives.
    pub fn deadline(&self, now: Time) -> Time {
        if self.next_round > now { self.next_round } else { Time::NEVER }
    }

    /// A problem, if it has asked in vain for long. One that its reader does not poll is not to blame.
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
                // Two backfills must not wait for each other, but nothing waits for a reader.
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
        // A hole that goes beyond the need would cost what this node has itself.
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
            // Under steady traffic every round brings a little, so only a round that was not in doubt follows at once.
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

/// The likeliest last: those with a disk, those that were there before this node, those in its zone, and the oldest.
fn candidates(peers: &Peers) -> Vec<SenderId> {
    let (layout, started) = (peers.roster.layout(), peers.roster.get(peers.me).map(|me| me.started));
    let mut able = Vec::from_iter(peers.others().filter_map(|id| peers.roster.get(id)));
    able.sort_by_cached_key(|peer| {
        let (traits, is_far) = (peer.traits(), layout.zone_of(peer.id) != layout.zone_of(peers.me));
        (traits.is_edge, !traits.has_disk, Some(peer.started) > started, is_far, peer.started)
    });
    able.into_iter().take(MAX_CANDIDATES).rev().map(|peer| peer.id).collect()
}

/// Whether all that could know what came before this node are across a partition.
fn may_be_out_of_reach(clock: &Clock, peers: &Peers) -> bool {
    let is_older =
        |peer: &Peer| peer.state.is_live() && peer.started + Duration::from_secs(1) < clock.started;
    let is_missed = |peer: &&Peer| peer.started < clock.started;
    !peers.roster.iter().any(is_older) && peers.roster.out_of_reach().iter().any(is_missed)
}
