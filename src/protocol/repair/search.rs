//! The search for one thing that a stream lacks: whom to ask next, and when to give up.

use std::time::Duration;

use rand::seq::IndexedRandom;

use crate::{
    protocol::{
        context::Context,
        log::{Checkpoint, Stream},
        settings::Spread,
        time::Time,
    },
    wire::{Mark, SenderId},
};

/// All nodes let records go at about the same time, so this many speak for a larger cluster.
const QUORUM: usize = 12;
/// With more peers than this, nobody tries to hear from them all.
const MAX_DENIALS: usize = 256;
/// Up to this many tries, a missing answer is put down to loss.
const PATIENT_TRIES: u32 = 4;
/// Time for news of other streams to arrive, and for datagrams of a sender that has just gone.
const MIN_SEARCH: Duration = Duration::from_millis(300);
const MIN_SEARCH_AMONG_HEIRS: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub struct Search {
    /// The index that is sought: the first one missing, or 0 for the stream's start.
    pub index: u64,
    pub began: Time,
    /// The stream's head at that time. Later records have not been waited for as long.
    pub head: Mark,
    /// The records up to this index have been known to exist since this time.
    known: (u64, Time),
    failures: u32,
    /// Whether the last try brought no denial.
    was_unanswered: bool,
    is_last_call: bool,
    /// Peers that said they cannot help.
    denied: Vec<SenderId>,
    /// The best that those could say: the end of what has expired, or a lower bound for the start.
    pub fallback: Option<Checkpoint>,
    /// The earliest place from which one of them has records again. No gap may reach past it.
    pub resumes: Option<Mark>,
}

impl Search {
    pub fn new(index: u64, head: Mark, now: Time) -> Self {
        Self {
            index,
            began: now,
            head,
            known: (head.index, now),
            failures: 0,
            was_unanswered: false,
            is_last_call: false,
            denied: Vec::new(),
            fallback: None,
            resumes: None,
        }
    }

    /// Turns from the start to the records after it. The time spent counts, but all are asked again.
    pub fn go_on_to(&mut self, index: u64) {
        *self = Self::new(index, self.head, self.began);
    }

    /// Turns to the next hole. The short wait for late news is served once for all the holes that were known
    /// when it began, or a thousand expired holes would take minutes, while the records after them expired too.
    pub fn turn_to(&mut self, index: u64, head: Mark, now: Time) {
        let known = if index <= self.known.0 { self.known } else { (head.index, now) };
        *self = Self { known, ..Self::new(index, head, now) };
    }

    /// The peer that showed the hole goes first, then others at random. The origin is spared, as
    /// all would turn to it, unless it knows best or the others have failed.
    pub fn choose_peer(
        &self,
        cx: &mut Context,
        sender: SenderId,
        likely: Option<SenderId>,
    ) -> Option<SenderId> {
        let untried = |id: &SenderId| *id != cx.id && cx.roster.is_live(*id) && !self.denied.contains(id);
        if cx.settings.spread == Spread::Direct {
            return Some(sender).filter(|&id| cx.roster.is_live(id));
        }
        let origins_turn =
            if self.index == 0 { self.failures.is_multiple_of(2) } else { self.failures % 3 == 2 };
        let preferred = if origins_turn { Some(sender) } else { likely.filter(|_| self.failures < 2) };
        // If only a silent peer is left to hear from, the others get every second try. They may
        // have the records after the hole, which expire while that one is waited for.
        if self.was_unanswered
            && self.failures >= PATIENT_TRIES
            && let Some(&peer) = self.denied.choose(&mut cx.rng).filter(|&&peer| cx.roster.is_live(peer))
        {
            return Some(peer);
        }
        preferred.filter(untried).or_else(|| {
            let drawn = cx.random_peers(self.denied.len() + 1);
            drawn.iter().find(|id| !self.denied.contains(id)).or(drawn.first()).copied()
        })
    }

    pub fn was_denied(&self) -> bool {
        !self.denied.is_empty()
    }

    /// How long to wait for an answer. It grows with failures, in case the link has become slow.
    pub fn timeout(&self, cx: &Context) -> Duration {
        let base = cx.rtt.timeout();
        (base * (1 << (self.failures / 2).min(10))).min(MAX_PAUSE.max(base))
    }

    /// Counts a try that brought nothing, and returns the pause before the next.
    pub fn fail(&mut self, cx: &Context, denier: Option<SenderId>) -> Duration {
        (self.failures, self.was_unanswered) = (self.failures.saturating_add(1), denier.is_none());
        if let Some(peer) = denier.filter(|peer| !self.denied.contains(peer)) {
            if self.denied.len() == MAX_DENIALS {
                self.denied.remove(0);
            }
            self.denied.push(peer);
            if self.fallback.is_some() && self.denied.len() <= QUORUM {
                return Duration::ZERO;
            }
        }
        if denier.is_some() { self.timeout(cx) / 2 } else { Duration::ZERO }
    }

    /// Whether enough peers, and the origin if it is up, could do no better than the fallback.
    pub fn is_settled(&self, cx: &Context, sender: SenderId) -> bool {
        let waited = self.index == 0 || cx.watched(self.known.1) >= MIN_SEARCH;
        self.fallback.is_some() && waited && self.enough_denied(cx, sender)
    }

    /// The only copy may be across a partition, even with a node that this one has never heard
    /// of, so as a rule the wait takes the retention time.
    fn has_waited_in_full(&self, cx: &Context, stream: &Stream) -> bool {
        // One wait serves for all the holes that were there during it.
        let missed_since = stream.sought_since.max(stream.latest_date(self.index));
        cx.watched(self.began.min(missed_since)) >= cx.settings.retain
    }

    /// When the wait is over, all are asked once more: they may have got it since they said no.
    pub fn begin_last_call_if_due(&mut self, cx: &Context, stream: &Stream) {
        let is_over = self.has_waited_in_full(cx, stream)
            || (stream.heirs.is_some() && cx.watched(self.began) >= MIN_SEARCH_AMONG_HEIRS);
        if is_over && !self.is_last_call && self.fallback.is_none() {
            (self.is_last_call, self.failures) = (true, 0);
            self.denied.clear();
        }
    }

    /// Whether nobody can still supply it.
    pub fn is_hopeless(&self, cx: &Context, sender: SenderId, stream: &Stream) -> bool {
        let all_denied = |heirs| cx.peers().filter(|peer| self.denied.contains(peer)).count() >= heirs;
        self.is_last_call
            && self.enough_denied(cx, sender)
            && (self.has_waited_in_full(cx, stream) || stream.heirs.is_some_and(all_denied))
    }

    /// Whether to spend this try on records, although the start is unknown. If no peer knows it,
    /// they all joined later: what they hold is owed, and must not expire during the wait.
    pub fn turns_to_records(&self, cx: &Context, sender: SenderId) -> bool {
        self.failures % 3 == 1 && self.enough_denied(cx, sender)
    }

    fn enough_denied(&self, cx: &Context, sender: SenderId) -> bool {
        let origin_denied = !cx.roster.is_live(sender) || self.denied.contains(&sender);
        let others_denied = self.denied.len() >= QUORUM || cx.peers().all(|peer| self.denied.contains(&peer));
        origin_denied && (others_denied || cx.settings.spread == Spread::Direct)
    }
}
