//! Giving records up, and telling the application so. No other file makes a [`Gap`].
//!
//! Records are given up for one of the reasons in [`Cause`]. That moves their stream's cursor, and is called a
//! *skip*. A skip becomes a gap if it has cost messages. A large message that cannot be
//! put together is a gap too, for one of the reasons in [`Unfinished`].

use std::{collections::VecDeque, net::SocketAddr, time::Duration};

use rustc_hash::FxHashMap;
use tracing::debug;

use super::{entry::Entry, hold_back::HoldBack};
use crate::{
    protocol::{
        log::{Checkpoint, Log, Stream},
        output::Gap,
        peers::{Peers, Roster},
        repair::Search,
        settings::Settings,
        time::{Clock, Time},
    },
    wire::{Mark, SenderId},
};

/// A hole is open for at least this long, even if every peer says that its records have expired. That is time
/// for the last datagrams of a sender that has just gone, and for word of other streams that it depends on.
const MIN_SEARCH: Duration = Duration::from_millis(300);
/// How long a search lasts if the stage knows that no holder can be out of reach.
const SHORT_SEARCH: Duration = Duration::from_secs(2);
/// How long it lasts if the origin is gone and no member is missing. That is time for anti-entropy to bring word of a
/// member that this node has not met yet, and for the origin's last datagrams.
const ORPHAN_SEARCH: Duration = Duration::from_secs(5);

/// Why records are given up.
#[derive(Clone, Copy, Debug)]
pub enum Cause {
    /// A peer has evicted them or given them up, and no other that was asked has them.
    Expired,
    /// No peer has them, or knows that they have expired, and the search has lasted as long as it may.
    Unavailable,
    /// With `--no-repair`: the push has not brought them in time.
    NotPushed,
    /// Total order: their turn was in a cut that this node has not followed.
    TurnMissed,
    /// Total order: the voters have given them up.
    Decided,
    /// Lamport order: they are the last of a replaced run, and later messages have been delivered already.
    TooLate,
}

/// Why a large message is given up, although none of its records was.
#[derive(Clone, Copy, Debug)]
pub enum Unfinished {
    /// Its sender went away before it had sent all of it.
    SenderGone,
    /// There is no room to put it together.
    NoRoom,
}

/// A cursor has moved without handing records over.
#[derive(Clone, Copy, Debug)]
pub struct Skip {
    pub sender: SenderId,
    from: Mark,
    pub to: Mark,
    /// The stream's head at the time.
    pub head: Mark,
}

pub struct Losses {
    has_repair: bool,
    /// How long a record that nobody in reach has is waited for.
    search_time: Duration,
    /// The same if it may be on a disk across a partition, and the origins of such records, with their addresses. The
    /// roster forgets them long before.
    disk_search_time: Duration,
    behind_partition: FxHashMap<SenderId, SocketAddr>,
    /// What the application has yet to hear of. Consecutive skips of one stream are merged, so there are few.
    skips: VecDeque<Skip>,
    unfinished: Vec<Gap>,
    /// For each stream, when the first search began that was waited out in vain.
    waited_since: FxHashMap<SenderId, Time>,
}

impl Losses {
    pub fn new(settings: &Settings) -> Self {
        Self {
            has_repair: settings.repair,
            search_time: settings.retain,
            disk_search_time: settings.disk_search.max(settings.retain),
            behind_partition: FxHashMap::default(),
            skips: VecDeque::new(),
            unfinished: Vec::new(),
            waited_since: FxHashMap::default(),
        }
    }

    /// Looks at a search, and returns whether it can no longer succeed. The missing records are `overdue` up to
    /// that index.
    ///
    /// The only copy may be across a partition, even with a node that this one has never heard of. So as a rule
    /// the search lasts for the whole search time. It ends sooner, once the live members have said no, in two cases:
    ///
    /// - The stage knows who can have the records, and names the `denials_needed`.
    /// - The records are *orphans*: their origin is known to be gone, and no member is out of reach. This gives up on
    ///   a holder that this node has never heard of, so that a restart does not stop a stream for minutes.
    pub fn review_search(
        &mut self,
        clock: &Clock,
        peers: &Peers,
        stream: &Stream,
        search: &mut Search,
        overdue: u64,
        denials_needed: Option<usize>,
    ) -> bool {
        if !self.has_repair {
            return overdue >= search.index;
        }
        let missed_since = self.missed_since(stream, search);
        // The last cut may be only on the disks of voters that are down, and nothing could follow it without them.
        let is_last_cut = search.candidates.origin == SenderId::CUTS
            && stream.hole_end() >= stream.head
            && search.resumes.is_none();
        let has_waited_in_full = !is_last_cut
            && clock.watched(missed_since) >= self.search_time(&peers.roster, search.candidates.origin);
        let has_waited_briefly =
            denials_needed.is_some() && clock.watched(search.candidates.began) >= SHORT_SEARCH;
        let roster = &peers.roster;
        let are_orphans = clock.watched(missed_since.min(search.known_since())) >= ORPHAN_SEARCH
            && has_left_orphans(roster, search.candidates.origin);
        // When the time is up, all are asked once more: a peer may have got the records since it said no.
        if !(has_waited_in_full || has_waited_briefly || are_orphans) {
            search.candidates.end_second_round();
        } else if !search.candidates.is_second_round() && search.expired_through.is_none() {
            search.candidates.begin_second_round(clock.now);
        }
        let candidates = &search.candidates;
        let has_second_round_failed = candidates.is_second_round() && candidates.have_enough_denied(peers);
        let have_holders_denied = denials_needed.is_some_and(|needed| candidates.denials(roster) >= needed)
            || (are_orphans && candidates.have_all_denied(peers));
        has_second_round_failed && (has_waited_in_full || have_holders_denied)
    }

    /// A partition of hours must heal without a gap if there are disks, even if it began in the middle of a burst.
    fn search_time(&mut self, roster: &Roster, origin: SenderId) -> Duration {
        if roster.is_live(origin) {
            return self.search_time;
        }
        let missing = roster.out_of_reach();
        if let Some(peer) = missing.iter().find(|peer| peer.id == origin)
            && missing.iter().any(|peer| peer.traits().has_disk)
        {
            self.behind_partition.insert(origin, peer.addr);
        }
        if self.behind_partition.contains_key(&origin) { self.disk_search_time } else { self.search_time }
    }

    /// When the wait began. One wait serves for all the holes that were there during it. Otherwise each would take as long again,
    /// and the records after them would expire meanwhile.
    fn missed_since(&self, stream: &Stream, search: &Search) -> Time {
        let earlier_wait = self.waited_since.get(&search.candidates.origin);
        let missed_since =
            earlier_wait.map_or(Time::NEVER, |&since| since.max(stream.latest_date(search.index)));
        search.candidates.began.min(missed_since)
    }

    /// How far the hole that `search` is for can be given up, and why, if the time has come.
    pub fn verdict(
        &mut self,
        clock: &Clock,
        peers: &Peers,
        hold_back: &HoldBack,
        search: &Search,
        is_hopeless: bool,
    ) -> Option<(Checkpoint, Cause)> {
        let sender = search.candidates.origin;
        // The cursor must be at the hole, so that the gap comes between the right deliveries.
        let stream = hold_back.log.get(sender).filter(|_| hold_back.next(sender).is_none())?;
        // No gap may take in a record that this node or a peer has.
        let hole_end = search.resumes.into_iter().fold(stream.hole_end(), Mark::min);
        let have_all_spoken =
            clock.watched(search.known_since()) >= MIN_SEARCH && search.candidates.have_enough_denied(peers);
        let (end, cause) = match search.expired_through.filter(|_| have_all_spoken) {
            Some(expired) => (Checkpoint { mark: expired.mark.min(hole_end), ..expired }, Cause::Expired),
            None if !is_hopeless => return None,
            None if self.has_repair => {
                // Records that became known during the search have not been waited for as long.
                let awaited = Some(search.head).filter(|head| head.index >= search.index);
                (Checkpoint::at(awaited.into_iter().fold(hole_end, Mark::min), clock.now), Cause::Unavailable)
            }
            None => (Checkpoint::at(hole_end, clock.now), Cause::NotPushed),
        };
        if search.expired_through.is_none() {
            let since = self.waited_since.entry(sender).or_insert(Time::NEVER);
            *since = search.candidates.began.min(*since);
        }
        (end.mark.index >= search.index).then_some((end, cause))
    }

    /// Moves a started stream's cursor to `end`, and hands nothing over.
    pub fn skip(
        &mut self,
        now: Time,
        hold_back: &mut HoldBack,
        sender: SenderId,
        end: Checkpoint,
        cause: Cause,
    ) {
        let (from, to) = (hold_back.delivered(sender), end.mark);
        let Some(stream) = hold_back.log.get(sender).filter(|_| to.index > from.index) else { return };
        assert!(stream.is_started(), "only a stream that has started can lose records");
        let (end, head) = (Checkpoint::at(to, end.date.min(stream.latest_date(to.index))), stream.head);
        debug!(%sender, records = ?(from.index + 1..=to.index), ?cause, "loss: giving records up");

        // Up to the first hole, records are retained as if delivered, since a peer may need them. The rest are dropped.
        while hold_back.delivered(sender).index < to.index && hold_back.take(now, sender, |_| None).is_some()
        {
        }
        if hold_back.delivered(sender).index < to.index {
            hold_back.jump(now, sender, end);
        }
        hold_back.log.write_off(sender, from, end);
        hold_back.log.mark_changed(sender);
        hold_back.passed.push(Entry::Hole(sender, end));
        match self.skips.iter_mut().rfind(|skip| skip.sender == sender) {
            Some(earlier) if earlier.to == from => earlier.to = to,
            _ => self.skips.push_back(Skip { sender, from, to, head }),
        }
    }

    pub fn has_skips(&self) -> bool {
        !self.skips.is_empty()
    }

    /// Whether anything is left for the application to hear of.
    pub fn has_unreported(&self) -> bool {
        self.has_skips() || !self.unfinished.is_empty()
    }

    pub fn poll_skip(&mut self) -> Option<Skip> {
        self.skips.pop_front()
    }

    /// Gives up the large message `seq`.
    pub fn give_up_message(&mut self, sender: SenderId, seq: u64, cause: Unfinished) {
        debug!(%sender, seq, ?cause, "loss: giving a large message up");
        self.unfinished.push(Gap { sender, first: seq, last: seq });
    }

    pub fn poll_unfinished(&mut self) -> Option<Gap> {
        self.unfinished.pop()
    }

    /// Forgets the streams that the log has closed, and the origins that are back or have a successor.
    pub fn sweep(&mut self, log: &Log, roster: &Roster) {
        if !self.behind_partition.is_empty() {
            let taken = roster.live_addresses();
            self.behind_partition.retain(|&sender, addr| log.get(sender).is_some() && !taken.contains(addr));
        }
        self.waited_since.retain(|&sender, _| log.get(sender).is_some());
    }
}

/// Whether whatever the live members lack of a sender's is lost: it is gone, and no member is out of reach.
pub fn has_left_orphans(roster: &Roster, sender: SenderId) -> bool {
    roster.is_gone(sender) && roster.out_of_reach().is_empty()
}

impl Skip {
    /// The messages that this has cost, if any. They begin with the `unfinished` one, if it has cut a
    /// large message short.
    pub fn gap(&self, unfinished: Option<u64>) -> Option<Gap> {
        let (first, last) = (unfinished.unwrap_or(self.from.messages + 1), self.to.messages);
        (first <= last).then_some(Gap { sender: self.sender, first, last })
    }
}
