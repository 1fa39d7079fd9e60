//! What is known of the direct path to each member. It records; `pathfinder` does the checking.
//!
//! A path is taken to work until a check of it fails, so a healthy cluster of any size needs no setting up.

use std::{collections::BTreeMap, time::Duration};

use rustc_hash::FxHashMap;

use super::roster::Roster;
use crate::{protocol::time::Time, wire::SenderId};

/// How long a neighbour's request for pushes holds. It is repeated every second.
const PUSH_REQUEST_LIFE: Duration = Duration::from_secs(3);

/// The least round trip is that of this span and the one before it, so that it follows a move to a longer path.
const LEAST_SPAN: Duration = Duration::from_secs(10);

/// The least round trips to a member.
#[derive(Clone, Copy)]
struct Least {
    earlier: Duration,
    current: Duration,
    since: Time,
}

/// The pings that a member has answered. The times are those of their sending.
#[derive(Clone, Copy)]
pub struct Answers {
    /// The latest that it answered directly, and the latest that it answered by any way.
    pub direct: Time,
    pub any: Time,
    /// The round trip of the latest, by the way that is in use.
    pub round_trip: Option<Duration>,
}

impl Default for Answers {
    fn default() -> Self {
        Self { direct: Time::LONG_AGO, any: Time::LONG_AGO, round_trip: None }
    }
}

#[derive(Default)]
pub struct Paths {
    answers: FxHashMap<SenderId, Answers>,
    least: FxHashMap<SenderId, Least>,
    /// The members whose path is broken, each with the time at which the check began that showed it.
    broken: FxHashMap<SenderId, Time>,
    /// The neighbours that have asked for every record to be pushed to them, and when.
    push_requests: BTreeMap<SenderId, Time>,
    /// Raised whenever those two gain or lose a member.
    version: u64,
}

impl Paths {
    pub fn answers(&self, id: SenderId) -> Answers {
        self.answers.get(&id).copied().unwrap_or_default()
    }

    /// The round trip to a member while no queue is in the way.
    pub fn least_round_trip(&self, id: SenderId) -> Option<Duration> {
        self.least.get(&id).map(|least| least.earlier.min(least.current))
    }

    /// Takes in a round trip that began at `sent`, and returns the part of it that was spent in queues.
    pub fn note_round_trip(&mut self, id: SenderId, sent: Time, round_trip: Duration) -> Duration {
        let least =
            self.least.entry(id).or_insert(Least { earlier: round_trip, current: round_trip, since: sent });
        if sent >= least.since + LEAST_SPAN {
            *least = Least { earlier: least.current, current: round_trip, since: sent };
        }
        least.current = least.current.min(round_trip);
        round_trip - least.earlier.min(least.current)
    }

    pub fn is_broken(&self, id: SenderId) -> bool {
        self.broken.contains_key(&id)
    }

    pub fn broken(&self) -> impl ExactSizeIterator<Item = SenderId> {
        self.broken.keys().copied()
    }

    pub fn wanting_pushes(&self) -> impl Iterator<Item = SenderId> {
        self.push_requests.keys().copied()
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn note_push_request(&mut self, now: Time, from: SenderId) {
        self.version += u64::from(self.push_requests.insert(from, now).is_none());
    }

    /// Notes the answer to a ping that was `sent` then. An answer that is overtaken by later news changes nothing.
    pub(super) fn note_answer(&mut self, id: SenderId, sent: Time, round_trip: Duration, is_direct: bool) {
        if is_direct && self.broken.get(&id).is_some_and(|&since| since <= sent) {
            self.broken.remove(&id);
            self.version += 1;
        }
        if is_direct {
            self.note_round_trip(id, sent, round_trip);
        }
        let is_way_in_use = is_direct != self.is_broken(id);
        let answers = self.answers.entry(id).or_default();
        if sent > answers.any && is_way_in_use {
            answers.round_trip = Some(round_trip);
        }
        answers.any = answers.any.max(sent);
        if is_direct {
            answers.direct = answers.direct.max(sent);
        }
    }

    /// Notes that a check that `began` then has had no direct answer. Returns whether that is news.
    pub(super) fn note_failure(&mut self, id: SenderId, began: Time) -> bool {
        let is_news = self.broken.insert(id, began).is_none();
        self.version += u64::from(is_news);
        is_news
    }

    /// Forgets a member that has departed. If it comes back, its path is taken to work again.
    pub(super) fn forget(&mut self, id: SenderId) {
        self.answers.remove(&id);
        self.broken.remove(&id);
    }

    pub(super) fn sweep(&mut self, now: Time, roster: &Roster) {
        let before = self.push_requests.len();
        self.push_requests.retain(|&id, &mut asked| roster.is_live(id) && now < asked + PUSH_REQUEST_LIFE);
        self.version += u64::from(self.push_requests.len() != before);
        self.answers.shrink_to(self.answers.len() * 4);
        self.least.retain(|&id, _| roster.is_live(id));
        self.least.shrink_to(self.least.len() * 4);
    }
}
