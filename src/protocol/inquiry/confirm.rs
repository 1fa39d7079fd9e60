//! Waits until this node's messages are safe: every live member has them, synced if it has a disk, and those that hold them
//! are a majority.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        count::Count,
        env::Env,
        log::Log,
        names,
        origin::Origin,
        outbox::Outbox,
        output::{Needed, Shortfall, Ticket, Unconfirmed},
        peers::{Peers, Roster},
        roll_call::{Pace, RollCall},
        time::Time,
    },
    wire::{DiskState, Holding, Question, SenderId},
};

const MAX_WAITING: usize = 4096;

/// What a confirmation is about.
#[derive(Clone, Copy)]
pub struct Subject {
    /// The messages that follow the first number, up to the second.
    pub after: u64,
    pub seq: u64,
    /// `None` for a node that leaves. It can do no more than give its messages to the members that it reaches.
    pub needed: Option<Needed>,
}

struct Confirmation {
    ticket: Ticket,
    subject: Subject,
    /// A record at or after the end of the last message, once that is in the stream.
    index: Option<u64>,
    began: Time,
    expires: Time,
}

/// What this node knows as it judges its confirmations.
pub struct Facts<'a> {
    pub peers: &'a Peers,
    pub count: &'a Count,
    pub log: &'a Log,
    pub origin: &'a Origin,
    /// Its own disk, with its own stream.
    pub disk: Option<DiskState>,
}

pub struct Confirmations {
    waiting: Vec<Confirmation>,
    /// What each member last said while it had the same count as this node. An answer with another count is ignored,
    /// since that member may know of others that the majority must be taken of.
    holdings: FxHashMap<SenderId, Holding>,
    /// The last message that this node had accepted while it reached no majority.
    unshared: u64,
    /// Runs while any confirmation waits.
    call: Option<RollCall>,
    next_expiry: Time,
    has_news: bool,
}

impl Confirmations {
    pub fn new() -> Self {
        Self {
            waiting: Vec::new(),
            holdings: FxHashMap::default(),
            unshared: 0,
            call: None,
            next_expiry: Time::NEVER,
            has_news: false,
        }
    }

    pub fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING
    }

    pub fn begin(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        ticket: Ticket,
        subject: Subject,
        timeout: Duration,
    ) {
        let (now, pushed) = (env.clock.now, env.clock.now + peers.push_time());
        self.waiting.push(Confirmation { ticket, subject, index: None, began: now, expires: now + timeout });
        self.call
            .get_or_insert_with(|| RollCall::new(env, Pace::QUICK).not_before(pushed))
            .renew(now, pushed);
        self.has_news = true;
    }

    pub fn handle_holding(&mut self, now: Time, from: SenderId, holding: Holding) {
        // No reply is enough for good, since the next confirmation needs another.
        self.call.iter_mut().for_each(|call| call.note_reply(now, from, false));
        self.holdings.insert(from, holding);
        self.has_news = true;
    }

    /// This node's own disk has done a job.
    pub fn note_disk(&mut self) {
        self.has_news = true;
    }

    pub fn deadline(&self) -> Time {
        self.call.as_ref().map_or(Time::NEVER, RollCall::deadline).min(self.next_expiry)
    }

    /// This node reaches no majority, and has `accepted` so many messages.
    pub fn note_minority(&mut self, accepted: u64) {
        self.unshared = accepted;
    }

    /// Due about once a second.
    pub fn sweep(&mut self, roster: &Roster) {
        self.holdings.retain(|&id, _| roster.is_live(id));
        self.holdings.shrink_to(self.holdings.len() * 4);
    }

    /// Returns the confirmations that have ended, each with the number of holders or the reason for its failure.
    pub fn advance(&mut self, env: &mut Env, facts: &Facts<'_>) -> Vec<(Ticket, Result<usize, Unconfirmed>)> {
        let (now, mut ended) = (env.clock.now, Vec::new());
        if !std::mem::take(&mut self.has_news) && now < self.deadline() {
            return ended;
        }

        self.waiting.retain_mut(|confirmation| {
            if facts.origin.completed() >= confirmation.subject.seq {
                confirmation.index.get_or_insert(facts.origin.end().index);
            }
            let tally = Tally { confirmation, facts, holdings: &self.holdings, unshared: self.unshared };
            // Most looks end here, at the first member that has yet to answer.
            let has_expired = now >= confirmation.expires;
            if !has_expired && !tally.live().all(|id| tally.has_come(id)) {
                return true;
            }
            let outcome = tally.judge(&env.outbox);
            let waits = !has_expired && outcome.as_ref().is_err_and(|failure| !failure.is_final());
            ended.extend((!waits).then_some((confirmation.ticket, outcome)));
            waits
        });
        self.next_expiry = self.waiting.iter().map(|waiting| waiting.expires).fold(Time::NEVER, Time::min);
        self.ask_members(env, facts);
        ended
    }

    fn ask_members(&mut self, env: &mut Env, facts: &Facts<'_>) {
        let Some(furthest) = self.waiting.iter().max_by_key(|waiting| waiting.index) else {
            self.call = None;
            return;
        };
        let Some(call) = self.call.as_mut().filter(|call| env.clock.now >= call.deadline()) else { return };
        let tally =
            Tally { confirmation: furthest, facts, holdings: &self.holdings, unshared: self.unshared };
        let lacking = facts.peers.others().filter(|&id| !tally.has_come(id) || tally.is_unsynced(id));
        match facts.log.head(env.clock.now, facts.peers.me).filter(|_| furthest.index.is_some()) {
            Some(head) => call.ask(env, facts.peers, lacking, Question::Holding(head)),
            // The messages are not in the stream yet.
            None => call.ask(env, facts.peers, [], Question::Presence),
        };
    }
}

/// How the members stand with one confirmation.
struct Tally<'a> {
    confirmation: &'a Confirmation,
    facts: &'a Facts<'a>,
    holdings: &'a FxHashMap<SenderId, Holding>,
    unshared: u64,
}

impl Tally<'_> {
    fn live(&self) -> impl Iterator<Item = SenderId> {
        self.facts.peers.roster.live().iter().copied()
    }

    fn is_vacuous(&self) -> bool {
        self.confirmation.subject.seq == 0
    }

    /// Whether a member waits for none of the messages any more.
    fn has_come(&self, id: SenderId) -> bool {
        let has =
            |index| id == self.facts.peers.me || self.holdings.get(&id).is_some_and(|has| has.held >= index);
        self.is_vacuous() || self.confirmation.index.is_some_and(has)
    }

    /// Whether it has really had them. It has not if it has taken a gap among them, or started after the last. One that
    /// started in their midst stands in for the majority that was there before it, if there was one.
    fn holds(&self, id: SenderId) -> bool {
        let Subject { after, seq, .. } = self.confirmation.subject;
        let is_late = |has: &Holding| has.passed > after && (has.passed >= seq || self.unshared > after);
        let has_skipped = |has: &Holding| after < seq && (has.lost > after || is_late(has));
        self.facts.peers.roster.is_live(id)
            && (self.is_vacuous() || (self.has_come(id) && !self.holdings.get(&id).is_some_and(has_skipped)))
    }

    fn disk(&self, id: SenderId) -> Option<DiskState> {
        if id == self.facts.peers.me { self.facts.disk } else { self.holdings.get(&id)?.disk }
    }

    fn is_unsynced(&self, id: SenderId) -> bool {
        let index = self.confirmation.index.unwrap_or(u64::MAX);
        !self.is_vacuous() && self.disk(id).is_some_and(|disk| disk.synced < index)
    }

    /// The live members that are still waited for. A disk in trouble is not, once enough others have synced.
    fn lacking(&self) -> impl Iterator<Item = SenderId> {
        let disks = || self.live().filter(|&id| self.disk(id).is_some());
        let synced = disks().filter(|&id| self.holds(id) && !self.is_unsynced(id)).count();
        let is_durable = synced * 2 > disks().count()
            || matches!(self.confirmation.subject.needed, Some(Needed::Copies(least)) if synced >= least);
        let is_excused = move |id| is_durable && self.disk(id).is_some_and(|disk| disk.is_in_trouble);
        self.live().filter(move |&id| !self.has_come(id) || (self.is_unsynced(id) && !is_excused(id)))
    }

    fn judge(&self, outbox: &Outbox) -> Result<usize, Unconfirmed> {
        let Facts { peers, count, .. } = self.facts;
        let (roster, holders) = (&peers.roster, self.live().filter(|&id| self.holds(id)).count());
        let lacking = names::sorted(self.lacking().map(|id| roster.name_of(id)));
        let Some(needed) = self.confirmation.subject.needed else {
            return self.judge_handover(lacking).map(|()| holders);
        };

        let electorate = count.electorate(roster);
        let too_few = |shortfall| {
            Err(Unconfirmed::TooFew { holders, missing: electorate.absent(|id| self.holds(id)), shortfall })
        };
        let are_enough = |runs: &dyn Fn(SenderId) -> bool| match needed {
            Needed::Majority => electorate.has_majority(runs),
            Needed::Copies(least) => self.live().filter(|&id| runs(id)).count() >= least,
        };
        let is_there = |id| roster.is_live(id) && (self.has_come(id) || peers.is_reachable(outbox, id));
        let shortfall = match needed {
            _ if peers.is_stranded || !peers.is_caught_up() => Some(Shortfall::Stranded),
            Needed::Majority => electorate.lack_of_majority(is_there).map(Shortfall::Minority),
            Needed::Copies(least) => {
                let in_reach = self.live().filter(|&id| is_there(id)).count();
                (in_reach < least).then_some(Shortfall::FewInReach { least, in_reach })
            }
        };
        match shortfall {
            Some(shortfall) => too_few(shortfall),
            None if !lacking.is_empty() => Err(Unconfirmed::Lacking(lacking)),
            None if are_enough(&|id| self.holds(id)) => Ok(holders),
            None => too_few(Shortfall::PassedOver(names::sorted(
                self.live().filter(|&id| !self.holds(id)).map(|id| roster.name_of(id)),
            ))),
        }
    }

    /// An empty list of live members that lack the messages is not always a success.
    fn judge_handover(&self, mut lacking: Vec<String>) -> Result<(), Unconfirmed> {
        let peers = self.facts.peers;
        if !peers.is_caught_up() {
            lacking.push("the cluster, which this node has not found".into());
        } else if peers.others().next().is_none() {
            // If all fell silent at once, it is this node that is cut off.
            let lost =
                peers.roster.out_of_reach().into_iter().filter(|peer| peer.since >= self.confirmation.began);
            lacking.extend(names::sorted(lost.map(|peer| peer.name.clone())));
        }
        if lacking.is_empty() || self.is_vacuous() { Ok(()) } else { Err(Unconfirmed::Lacking(lacking)) }
    }
}
