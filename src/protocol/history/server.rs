//! Answers the queries of peers. Nothing is looked up before the link has room for the reply.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::{
    client::PATIENCE,
    query::{Found, Lookup},
    sources::Sources,
};
use crate::{
    protocol::{env::Env, link::Channel, time::Time},
    wire::{self, Aim, Dated, HistoryReply, HistoryRequest, MAX_WANTS, SenderId, Service, Want},
};

/// The most in one reply. Live messages wait while that is encoded or decoded.
pub const MAX_REPLY_BYTES: usize = 128 << 10;
/// Of all the queries that wait. Beyond it, a peer's session is ended, and it asks again later.
const MAX_WAITING_BYTES: usize = 16 << 20;
/// While there is live traffic, all copies together get so many bytes a second, and so many have replies on their way.
const COPY_RATE: f64 = 16e6;
const COPIES_AT_ONCE: usize = 3;

struct Session {
    /// What the dates in its replies count from.
    zero: Time,
    last_used: Time,
    waiting: VecDeque<(u64, Lookup)>,
    /// The query that is being looked up, and this node's own number for it.
    current: Option<(u64, Lookup, u64)>,
}

impl Session {
    fn allow_sequel(&mut self, query: u64) {
        let current = self.current.iter_mut().map(|(number, lookup, _)| (*number, lookup));
        let mut all = current.chain(self.waiting.iter_mut().rev().map(|(number, lookup)| (*number, lookup)));
        if let Some((_, Lookup { query, .. })) = all.find(|&(number, _)| number == query) {
            query.sequels = query.sequels.saturating_add(1);
        }
    }
}

#[derive(Default)]
pub struct Server {
    sessions: BTreeMap<SenderId, Session>,
    waiting_bytes: usize,
    /// The peer that was served last, so that all get their turn.
    served: Option<SenderId>,
    next_copy: Time,
    deadline: Option<Time>,
}

fn size(lookup: &Lookup) -> usize {
    let filter = if let Aim::Messages(filter) = &lookup.query.aim { filter.len() } else { 0 };
    size_of::<Lookup>() + filter + lookup.query.wants.len() * size_of::<Want>()
}

impl Server {
    pub fn deadline(&self) -> Time {
        self.deadline.unwrap_or(Time::NEVER)
    }

    pub fn is_serving(&self) -> bool {
        self.sessions.values().any(|session| session.current.is_some() || !session.waiting.is_empty())
    }

    /// Begins one lookup at most, so that live messages wait little. The node `is_live` if it has such traffic.
    pub fn advance(&mut self, sources: &mut Sources<'_>, is_live: bool) {
        self.take_queries(sources);
        self.deadline = None;
        let now = sources.env.clock.now;
        let (later, earlier): (Vec<_>, Vec<_>) =
            self.sessions.keys().partition(|&&peer| Some(peer) > self.served);
        let is_sending =
            |&&peer: &&SenderId| !sources.env.links.is_idle(Channel::only(Service::History, peer));
        let mut may_begin = true;
        let next_copy = match is_live {
            true if self.sessions.keys().filter(is_sending).count() >= COPIES_AT_ONCE => Time::NEVER,
            true => self.next_copy,
            false => now,
        };
        for peer in later.into_iter().chain(earlier) {
            let (channel, links) = (Channel::only(Service::History, peer), &sources.env.links);
            let session = self.sessions.get_mut(&peer).expect("it was just listed");
            let is_idle = session.waiting.is_empty() && session.current.is_none();
            let is_silent =
                sources.env.clock.watched(links.receipts(channel).silent_since.max(session.zero)) >= PATIENCE;
            if is_silent || !links.is_open(channel) {
                self.end_session(sources, peer);
                continue;
            } else if is_idle && links.is_idle(channel) && now >= session.last_used + PATIENCE {
                sources.env.links.close(channel);
                self.sessions.remove(&peer);
                continue;
            }

            let due =
                |(_, next): &(u64, Lookup)| if next.query.aim == Aim::Records { next_copy } else { now };
            let is_free = session.current.is_none() && links.room(channel) > 0;
            if is_free
                && may_begin
                && let Some(at) = session.waiting.iter().position(|next| due(next) <= now)
            {
                let (number, lookup) = session.waiting.remove(at).expect("it was just found");
                if lookup.query.aim == Aim::Records {
                    self.next_copy = now + Duration::from_secs_f64(f64::from(lookup.query.bytes) / COPY_RATE);
                }
                self.waiting_bytes -= size(&lookup);
                session.current = Some((number, lookup.clone(), sources.look_up(lookup)));
                (may_begin, self.served, self.deadline) = (false, Some(peer), Some(now));
            } else if is_free {
                self.deadline = session.waiting.iter().map(due).chain(self.deadline).min();
            }
            let taken =
                session.current.as_ref().and_then(|(_, lookup, own)| sources.take(*own, &lookup.query.wants));
            if let Some((reply, (number, mut lookup, _))) =
                taken.and_then(|reply| reply.zip(session.current.take()))
            {
                let has_sequel = lookup.query.sequels > 0 && reply.can_go_on(&lookup.query);
                if has_sequel {
                    Found::move_on(&reply.findings, &mut lookup.query.wants);
                    lookup.query.sequels -= 1;
                    self.waiting_bytes += size(&lookup);
                    session.waiting.push_back((number, lookup));
                }
                sources.env.links.set_modest(channel, is_live);
                send(sources.env, channel, session.zero, number, Found { has_sequel, ..reply });
                (session.last_used, self.deadline) = (now, Some(now));
            }
        }
    }

    fn take_queries(&mut self, sources: &mut Sources<'_>) {
        for asking in sources.env.links.take_active(Service::HistoryRequests) {
            while let Some(message) = sources.env.links.receive(asking) {
                let (number, mut query) = match message.decode() {
                    Some(HistoryRequest::Query(number, query)) => (number, query),
                    Some(HistoryRequest::Sequel(number)) => {
                        self.sessions
                            .get_mut(&asking.peer)
                            .into_iter()
                            .for_each(|session| session.allow_sequel(number));
                        continue;
                    }
                    None => continue,
                };
                query.bytes = query.bytes.min(MAX_REPLY_BYTES as u32);
                query.wants.truncate(MAX_WANTS);
                let (lookup, now) = (sources.lookup_for(query), sources.env.clock.now);
                if self.waiting_bytes + size(&lookup) > MAX_WAITING_BYTES {
                    self.end_session(sources, asking.peer);
                    break;
                }
                self.waiting_bytes += size(&lookup);
                let session = self.sessions.entry(asking.peer).or_insert_with(|| {
                    sources.env.links.open(Channel::only(Service::History, asking.peer));
                    Session { zero: now, last_used: now, waiting: VecDeque::new(), current: None }
                });
                session.waiting.push_back((number, lookup));
            }
        }
    }

    /// Drops a peer's queries. It learns of that from the end of its own session.
    fn end_session(&mut self, sources: &mut Sources<'_>, peer: SenderId) {
        sources.env.links.close(Channel::only(Service::History, peer));
        sources.env.links.refuse(Channel::only(Service::HistoryRequests, peer));
        let Some(session) = self.sessions.remove(&peer) else { return };
        self.waiting_bytes -= session.waiting.iter().map(|(_, lookup)| size(lookup)).sum::<usize>();
        session.current.into_iter().for_each(|(.., own)| sources.cancel(own));
    }
}

fn send(
    env: &mut Env,
    channel: Channel,
    zero: Time,
    query: u64,
    Found { findings, records, has_sequel }: Found,
) {
    let records = records.iter().map(|found| Dated {
        millis: found.date.millis_after(zero),
        turn: found.turn,
        record: found.record.bytes(),
    });
    let reply = wire::encode(&HistoryReply { query, has_sequel, findings, records: records.collect() });
    env.monitor.counters.history_bytes_sent += reply.len() as u64;
    env.links.send(channel, &reply);
}
