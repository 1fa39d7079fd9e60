//! Sends queries to peers on the link, and takes in their replies.

use std::{collections::BTreeMap, time::Duration};

use super::query::Found;
use crate::{
    protocol::{
        delivery::Delivered,
        env::Env,
        link::{Channel, Message},
        peers::Peers,
        time::Time,
    },
    wire::{self, Dated, HistoryReply, HistoryRequest, Query, Record, SenderId, Service, Spares},
};

/// A session ends if its peer is silent for so long, or it is not used.
pub const PATIENCE: Duration = Duration::from_secs(3);

struct Session {
    /// The numbers of the queries that have yet to have their last reply, each with how many sequels it may get.
    waiting: Vec<(u64, u8)>,
    /// Since when some have been waiting, and when the peer was last sent anything.
    since: Time,
    last_sent: Time,
}

#[derive(Default)]
pub struct Client(BTreeMap<SenderId, Session>);

fn channel(peer: SenderId) -> Channel {
    Channel::only(Service::HistoryRequests, peer)
}

impl Client {
    pub fn ask(&mut self, env: &mut Env, peer: SenderId, number: u64, query: Query) {
        let now = env.clock.now;
        let session = self.0.entry(peer).or_insert_with(|| {
            env.links.open(channel(peer));
            Session { waiting: Vec::new(), since: now, last_sent: now }
        });
        if session.waiting.is_empty() {
            session.since = now;
        }
        session.waiting.push((number, query.sequels));
        session.last_sent = now;
        env.links.send(channel(peer), &wire::encode(&HistoryRequest::Query(number, query)));
    }

    pub fn allow_sequel(&mut self, env: &mut Env, peer: SenderId, number: u64) {
        let mut waiting = self.0.get_mut(&peer).into_iter().flat_map(|session| &mut session.waiting);
        if let Some((_, sequels)) = waiting.find(|(other, _)| *other == number) {
            *sequels = sequels.saturating_add(1);
            env.links.send(channel(peer), &wire::encode(&HistoryRequest::Sequel(number)));
        }
    }

    /// Hands on each reply that has come, and `None` for each query that will get no more.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, mut end: impl FnMut(u64, Option<Found>)) {
        for replies in env.links.take_active(Service::History) {
            while let Some(message) = env.links.receive(replies) {
                let Some((reply, session)) =
                    message.decode::<HistoryReply<'_>>().zip(self.0.get_mut(&replies.peer))
                else {
                    continue;
                };
                let Some(at) = session.waiting.iter().position(|&(number, _)| number == reply.query) else {
                    continue;
                };
                let (number, sequels) = session.waiting.remove(at);
                let found =
                    unpack(reply, &message, env.clock.now).filter(|found| !found.has_sequel || sequels > 0);
                if found.as_ref().is_some_and(|found| found.has_sequel) {
                    session.waiting.push((number, sequels - 1));
                }
                end(number, found);
            }
        }
        self.0.retain(|&peer, session| {
            let heard = env.links.receipts(channel(peer)).heard.max(session.since);
            let is_over = match session.waiting.is_empty() {
                true => env.clock.now >= session.last_sent + PATIENCE,
                false => env.clock.watched(heard) >= PATIENCE || !peers.is_reachable(&env.outbox, peer),
            };
            if is_over || !env.links.is_open(channel(peer)) {
                env.links.close(channel(peer));
                session.waiting.iter().for_each(|&(number, _)| end(number, None));
                return false;
            }
            // A peer that is busy still confirms this. One that has dropped the queries has ended the session.
            if !session.waiting.is_empty() && env.clock.now >= session.last_sent + PATIENCE / 6 {
                session.last_sent = env.clock.now;
                env.links.send(channel(peer), &[]);
            }
            true
        });
    }
}

fn unpack(
    HistoryReply { has_sequel, findings, records, .. }: HistoryReply<'_>,
    message: &Message,
    now: Time,
) -> Option<Found> {
    let record = |Dated { millis, turn, record }| {
        let record = Record::parse(record, &mut Spares::default())?;
        Some(Delivered { record, date: message.session_began.plus_millis(millis).min(now), turn })
    };
    Some(Found { has_sequel, findings, records: records.into_iter().map(record).collect::<Option<_>>()? })
}
