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

use super::engine::Subscriber;
use crate::{
    protocol::{Attendance, Pace, Peering, RollCall, Time},
    wire::{Question, Reply, Response, SenderId, Subscriptions},
};

/// About requests, a few members are asked first. As a rule one of them has a subscription, which ends the query.
const FIRST_WAVE_FOR_REQUESTS: usize = 4;
const RESPONDERS_REMEMBERED: usize = 16;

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
    call: RollCall,
    /// When its patience ends, unless the process is frozen before.
    expires: Time,
}

#[derive(Default)]
pub struct Queries {
    /// By their nonces.
    running: BTreeMap<u32, Query>,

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
        self.running.values().map(Query::deadline).min().unwrap_or(Time::NEVER)
    }

    pub fn begin(&mut self, peering: &mut Peering<'_>, goal: Goal) {
        let first_wave =
            if goal.is_about_requests() { FIRST_WAVE_FOR_REQUESTS } else { Pace::QUICK.first_wave };
        let mut call = peering.roll_call(Pace { first_wave, ..Pace::QUICK });
        while self.running.contains_key(&call.nonce) {
            call.nonce = call.nonce.wrapping_add(1);
        }
        self.running.insert(call.nonce, Query { expires: call.began + goal.patience(), goal, call });
    }

    /// `copy_revision` is how current this node's copy of the member's interests is.
    pub fn handle_answer(
        &mut self,
        peering: &mut Peering<'_>,
        from: SenderId,
        response: &Response,
        copy_revision: u64,
    ) {
        let (Some(query), Reply::Subscriptions(answer)) =
            (self.running.get_mut(&response.nonce), &response.reply)
        else {
            return;
        };
        let open_before = query.open_requests();
        let is_met = query.is_met_by(answer, copy_revision);
        if !is_met && query.open_requests() > 0 && peering.watched(query.call.began) >= peering.timeout(from)
        {
            // The push has missed it, and comparing tables may take longer than the query lasts.
            peering.tell_head(from);
        }
        let (has_same_roster, has_same_count) = peering.agrees_with(response);
        let agrees = has_same_roster && (has_same_count || !query.goal.is_about_requests());
        query.call.note_reply(peering.now(), from, is_met && agrees);
        if query.open_requests() < open_before {
            self.responders.retain(|&other| other != from);
            self.responders.push_front(from);
            self.responders.truncate(RESPONDERS_REMEMBERED);
            if query.open_requests() == 0 {
                self.running.remove(&response.nonce);
            }
        }
    }

    /// Asks those who are due, and returns the queries that have ended, each with whether all gave the answer.
    /// This node is asked too, by `own_answer`.
    pub fn advance(
        &mut self,
        peering: &mut Peering<'_>,
        own_answer: impl Fn(&Peering<'_>, &[u64]) -> Subscriptions,
    ) -> Vec<(Goal, bool)> {
        let now = peering.now();
        let due = Vec::from_iter(
            self.running.iter().filter(|(_, query)| now >= query.deadline()).map(|(&nonce, _)| nonce),
        );
        let mut ended = Vec::new();
        for nonce in due {
            let query = self.running.get_mut(&nonce).expect("it has just been found");
            let blocks =
                if let Goal::Unmatched { blocks, .. } = &query.goal { blocks.clone() } else { Vec::new() };
            let is_for_requests = query.goal.is_about_requests();
            let is_attended = !is_for_requests || query.check_attendance(peering) == Attendance::Full;
            let is_met_here = !is_for_requests || query.is_met_by(&own_answer(peering, &blocks), 0);
            let likely = self.responders.iter().copied().filter(|&id| peering.is_live(id));
            let members = likely.chain(peering.others().filter(|id| !self.responders.contains(id)));
            let missing = Vec::from_iter(members.filter(|&id| !query.call.is_done(id)));

            let is_met = is_met_here && is_attended && peering.met_cluster().is_some() && missing.is_empty();
            let left = query.goal.patience().saturating_sub(peering.watched(query.call.began));
            if is_met || left.is_zero() || (is_for_requests && query.open_requests() == 0) {
                ended.extend(self.running.remove(&nonce).map(|query| (query.goal, is_met)));
                continue;
            }
            query.expires = now + left;
            let asked = peering.ask(&mut query.call, missing, Question::Subscriptions(blocks)).unwrap_or(0);
            self.questions += if is_for_requests { asked as u32 } else { 0 };
        }
        ended
    }
}

impl Query {
    fn deadline(&self) -> Time {
        self.call.deadline().min(self.expires)
    }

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

    fn is_met_by(&mut self, answer: &Subscriptions, copy_revision: u64) -> bool {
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
}
