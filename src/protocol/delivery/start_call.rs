//! Asks the members how far a stream had come when this node started.
//!
//! Its origin knows. If that is out of reach, the other members are asked what they knew of it then.

use std::time::Duration;

use crate::{
    protocol::{
        env::Env,
        exchange::FINDING_TIME,
        log::{Checkpoint, Log},
        peers::{Peers, layout::after},
        roll_call::{Pace, RollCall},
        time::{Clock, Time},
    },
    wire::{Past, Question, SenderId},
};

/// The question is about a time so long before the start. A member counts back from when it gets the question, so its
/// answer is about a later time, by up to a round trip. That must still be before the start.
const LEAD: Duration = Duration::from_millis(500);
/// So many members speak for a larger cluster.
const WITNESSES: usize = 12;

pub struct StartCall {
    call: RollCall,
    lead: Duration,
    /// Whether an origin has answered that cannot speak for that time.
    needs_witnesses: bool,
    is_answered: bool,
    /// Whether that was by a member that was running at the time in question.
    has_eyewitness: bool,
    origins_heard: Vec<SenderId>,
    began: Time,
}

impl StartCall {
    pub fn new(env: &mut Env) -> Self {
        Self {
            call: RollCall::new(env, Pace::PATIENT),
            lead: LEAD,
            needs_witnesses: false,
            is_answered: false,
            has_eyewitness: false,
            origins_heard: Vec::new(),
            began: env.clock.now,
        }
    }

    pub fn deadline(&self) -> Time {
        self.call.deadline()
    }

    /// Whether it is worth asking again. Without any member, a hole could not be repaired either. And a younger member can
    /// supply old records from its copy, but not date them, so an older one gets the time that it takes to find a way to it.
    /// So does an origin, even one that the roster has yet to name, since an older member may have been cut off from it.
    pub fn lacks_answer(&self, clock: &Clock, peers: &Peers, sender: SenderId) -> bool {
        let (is_waiting, origins) = (clock.watched(self.began) < FINDING_TIME, peers.origins_of(sender).0);
        let is_awaited = |id| {
            is_eyewitness(clock, peers, id)
                && (!self.has_eyewitness || (origins.contains(&id) && !self.origins_heard.contains(&id)))
        };
        let may_meet_eyewitness = (!self.has_eyewitness && !peers.is_certain)
            || origins.iter().any(|&id| peers.roster.get(id).is_none());
        peers.others().any(|id| !self.is_answered || (is_waiting && (may_meet_eyewitness || is_awaited(id))))
    }

    /// Has every member asked again after a pause.
    pub fn repeat(&mut self, now: Time) {
        self.call.renew(now, Time::NEVER);
    }

    /// Sends the next questions, which must be due. Returns whether all who are to answer have done so.
    pub fn ask(&mut self, env: &mut Env, peers: &Peers, log: &Log, sender: SenderId) -> bool {
        let is_in_reach = |&id: &SenderId| {
            id != peers.me && peers.roster.is_live(id) && peers.is_reachable(&env.outbox, id)
        };
        let (origins, all) = peers.origins_of(sender);
        let mut members = Vec::from_iter(origins.into_iter().filter(is_in_reach));
        let needs_witnesses = (self.needs_witnesses || members.len() < all) && log.get(sender).is_some();
        if needs_witnesses {
            let mut others = Vec::from_iter(after(peers.roster.live(), peers.me).filter(is_in_reach));
            let started = |id| peers.roster.get(id).map_or(Time::NEVER, |peer| peer.started);
            // The oldest know most. But there are many streams, and they must not get every node's question about each.
            let oldest = if sender == SenderId::CUTS { Time::LONG_AGO } else { env.clock.started };
            others.sort_by_key(|&id| started(id).max(oldest));
            members.extend(log.get(sender).and_then(|stream| stream.informant).filter(is_in_reach));
            members.extend(others.into_iter().take(WITNESSES));
            members.sort_unstable();
            members.dedup();
        }
        let question = Question::Past(sender, env.clock.age(env.clock.started - self.lead));
        self.call.ask(env, peers, members, question).is_none() && (!needs_witnesses || peers.has_tables)
    }

    /// Returns the last record that the reply proves to be from before this node's start.
    pub fn handle_reply(
        &mut self,
        clock: &Clock,
        peers: &Peers,
        from: SenderId,
        nonce: u32,
        past: Past,
    ) -> Option<Checkpoint> {
        (nonce == self.call.nonce).then_some(())?;
        let known = Checkpoint::at(past.head.mark, clock.date(past.head.age));
        let is_proof = known.date < clock.started;
        self.call.note_reply(clock.now, from, is_proof);
        if !is_proof {
            // The round trip was longer than the lead.
            self.lead = self.lead.saturating_add(self.lead / 2);
            return None;
        }
        self.needs_witnesses |= !past.is_origin;
        self.is_answered = true;
        if peers.origins_of(past.head.sender).0.contains(&from) && !self.origins_heard.contains(&from) {
            self.origins_heard.push(from);
        }
        self.has_eyewitness |= past.is_origin || is_eyewitness(clock, peers, from);
        Some(known)
    }
}

fn is_eyewitness(clock: &Clock, peers: &Peers, member: SenderId) -> bool {
    peers.roster.get(member).is_some_and(|peer| peer.started < clock.started - LEAD)
}
