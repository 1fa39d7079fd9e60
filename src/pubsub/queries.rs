//! Questions that this node puts to every live member, until all have given the answer that it waits for.
//!
//! An answer counts only if the member has the same roster. Otherwise it may know of a newcomer that has not been asked.
//!
//! "No responders" is final, so it needs more: the same count on every member, and a no from everyone in that. A member
//! that is cut off gets the request later, and one that has gone since may have had it.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rustc_hash::FxHashSet;

use super::engine::Subscriber;
use crate::{
    protocol::{Attendance, Peering, Time},
    wire::{self, Frame, QueryAnswer, SenderId},
};

/// So many members are asked at once, which is about what a small socket buffer holds of their answers.
const MAX_WAVE: usize = 256;
/// About requests, a few members are asked first. As a rule one of them has a subscription, which ends the query.
const FIRST_WAVE_FOR_REQUESTS: usize = 4;
const RESPONDERS_REMEMBERED: usize = 16;
/// A member whose profile has not come by then is taken to be of the first release, which never answers.
const PROFILE_TIME: Duration = Duration::from_millis(250);

/// A request whose asker wants to hear if nobody listens.
pub struct Request {
    pub seq: u64,
    pub published: Time,
    pub asker: Subscriber,
    pub reply: Box<[u8]>,
}

/// What a query waits to hear from each member.
pub enum Goal {
    /// That this node has its latest interests.
    Learned,
    /// That it has this node's interests up to a revision.
    Told(u64),
    /// That it has delivered these requests, to nobody. They are in order, and drop out as they find a subscription.
    Unmatched { blocks: Vec<u64>, requests: Vec<Request> },
}

impl Goal {
    fn patience(&self) -> Duration {
        match self {
            Self::Learned => Duration::from_secs(5),
            Self::Told(_) | Self::Unmatched { .. } => Duration::from_secs(2),
        }
    }

    fn is_about_requests(&self) -> bool {
        matches!(self, Self::Unmatched { .. })
    }
}

struct Query {
    goal: Goal,
    began: Time,
    next_wave: Time,
    wave: usize,
    /// How many of the latest wave have yet to give the answer.
    awaited: usize,
    done: FxHashSet<SenderId>,
}

#[derive(Default)]
pub struct Queries {
    /// By their nonces.
    running: BTreeMap<u32, Query>,
    nonces: u32,
    /// The members at which requests have lately matched, the latest first.
    responders: VecDeque<SenderId>,
    /// How many questions about requests have gone out since this was last reset.
    pub questions: u32,
}

impl Queries {
    pub fn goals(&self) -> impl Iterator<Item = &Goal> {
        self.running.values().map(|query| &query.goal)
    }

    pub fn deadline(&self) -> Time {
        self.running.values().map(|query| query.next_wave).min().unwrap_or(Time::NEVER)
    }

    pub fn begin(&mut self, now: Time, goal: Goal) {
        self.nonces = self.nonces.wrapping_add(1);
        let wave = if goal.is_about_requests() { FIRST_WAVE_FOR_REQUESTS } else { MAX_WAVE };
        let query = Query { goal, began: now, next_wave: now, wave, awaited: 0, done: FxHashSet::default() };
        self.running.insert(self.nonces, query);
    }

    /// `copy_revision` is how current this node's copy of the member's interests is.
    pub fn handle_answer(
        &mut self,
        peering: &mut Peering<'_>,
        from: SenderId,
        answer: &QueryAnswer,
        copy_revision: u64,
    ) {
        let Some(query) = self.running.get_mut(&answer.nonce) else { return };
        let open_before = query.open_requests();
        let is_met = query.is_met_by(answer, copy_revision);
        if !is_met && query.open_requests() > 0 && peering.watched(query.began) >= peering.timeout(from) {
            // The push has missed it, and comparing notes may take longer than the query lasts.
            peering.tell_head(from);
        }
        if is_met
            && answer.roster == roster_hash(peering, query.goal.is_about_requests())
            && query.done.insert(from)
        {
            query.awaited = query.awaited.saturating_sub(1);
            if query.awaited == 0 {
                (query.next_wave, query.wave) = (peering.now(), (query.wave * 4).min(MAX_WAVE));
            }
        }
        if query.open_requests() < open_before {
            self.responders.retain(|&other| other != from);
            self.responders.push_front(from);
            self.responders.truncate(RESPONDERS_REMEMBERED);
            if query.open_requests() == 0 {
                self.running.remove(&answer.nonce);
            }
        }
    }

    /// Asks those who are due, and returns the queries that have ended, each with whether all gave the answer.
    /// This node is asked too, by `own_answer`.
    pub fn advance(
        &mut self,
        peering: &mut Peering<'_>,
        own_answer: impl Fn(&Peering<'_>, &wire::Query) -> QueryAnswer,
    ) -> Vec<(Goal, bool)> {
        let now = peering.now();
        let due = Vec::from_iter(
            self.running.iter().filter(|(_, query)| now >= query.next_wave).map(|(&nonce, _)| nonce),
        );
        let mut ended = Vec::new();
        for nonce in due {
            let query = self.running.get_mut(&nonce).expect("it has just been found");
            let blocks =
                if let Goal::Unmatched { blocks, .. } = &query.goal { blocks.clone() } else { Vec::new() };
            let question = wire::Query { nonce, blocks };
            let attendance = query.goal.is_about_requests().then(|| query.check_attendance(peering));
            let is_met_here =
                !query.goal.is_about_requests() || query.is_met_by(&own_answer(peering, &question), 0);
            let wave = query.next_members(peering, &self.responders);
            let (age, is_for_requests) = (peering.watched(query.began), query.goal.is_about_requests());
            let is_in_cluster =
                peering.met_cluster().is_some() && attendance.is_none_or(|all| all == Attendance::Full);
            let is_met = is_met_here && is_in_cluster && wave.is_empty();
            let is_futile = is_for_requests
                && (query.open_requests() == 0 || wave.iter().any(|&id| query.has_given_up_on(peering, id)));
            if is_met || is_futile || age >= query.goal.patience() {
                ended.extend(self.running.remove(&nonce).map(|query| (query.goal, is_met)));
                continue;
            }
            let timeout =
                wave.iter().map(|&id| peering.timeout(id)).max().unwrap_or(Duration::from_millis(2));
            // A member that has once answered late, as after a freeze, must not use up all the patience in one wave.
            let timeout = timeout.min(query.goal.patience() / 4);
            query.next_wave = now + timeout.max(age / 16).min(query.goal.patience() - age);
            query.awaited = wave.len();
            self.questions += if is_for_requests { wave.len() as u32 } else { 0 };
            let frame = Frame::Query(question);
            wave.into_iter().for_each(|id| peering.send(id, &frame));
        }
        ended
    }
}

/// What two nodes must agree on for an answer to count.
pub fn roster_hash(peering: &Peering<'_>, is_about_requests: bool) -> [u8; 4] {
    let count = if is_about_requests { peering.count_hash() } else { [0; 4] };
    (u32::from_le_bytes(peering.roster_hash()) ^ u32::from_le_bytes(count)).to_le_bytes()
}

impl Query {
    fn open_requests(&self) -> usize {
        if let Goal::Unmatched { requests, .. } = &self.goal { requests.len() } else { 0 }
    }

    /// Drops the requests that a member may have had, or may yet get, without a chance to say so.
    fn check_attendance(&mut self, peering: &Peering<'_>) -> Attendance {
        let attendance = peering.attendance();
        if let Goal::Unmatched { requests, .. } = &mut self.goal {
            requests.retain(|request| {
                attendance != Attendance::Short && request.published > peering.last_departure()
            });
        }
        attendance
    }

    fn is_met_by(&mut self, answer: &QueryAnswer, copy_revision: u64) -> bool {
        match &mut self.goal {
            Goal::Learned => copy_revision >= answer.own_revision,
            Goal::Told(revision) => answer.copy_revision >= *revision,
            Goal::Unmatched { blocks, requests } => {
                requests.retain(|request| {
                    let bits = answer.matched.get(blocks.partition_point(|&block| block < request.seq / 64));
                    bits.is_some_and(|bits| bits >> (request.seq % 64) & 1 == 0)
                });
                requests.last().is_none_or(|last| last.seq <= answer.delivered)
            }
        }
    }

    fn has_given_up_on(&self, peering: &Peering<'_>, id: SenderId) -> bool {
        !peering.knows_interests(id) && peering.watched(self.began) >= PROFILE_TIME
    }

    /// The next wave. A member of the first release has no interests and uses none, but it may have subscriptions.
    fn next_members(&self, peering: &Peering<'_>, responders: &VecDeque<SenderId>) -> Vec<SenderId> {
        let likely = responders.iter().copied().filter(|&id| peering.is_live(id));
        let members = likely.chain(peering.others().filter(|id| !responders.contains(id)));
        let is_needed = |&id: &SenderId| {
            !self.done.contains(&id) && (self.goal.is_about_requests() || !self.has_given_up_on(peering, id))
        };
        members.filter(is_needed).take(self.wave).collect()
    }
}
