//! Hands the questions of other nodes' roll calls, and the replies to this node's, to the parts that they are for.

use super::{Core, tables::tables};
use crate::{
    protocol::{env::Env, exchange::CatchUp, link::Channel, outbox::Path, table::Table},
    wire::{self, Frame, Holding, Question, Reply, Response, SenderId, Service},
};

impl Core {
    pub(super) fn handle_question(&mut self, from: Path, nonce: u32, question: Question) {
        // The asker repeats its question until it has the whole reply.
        if question.is_reply_long() && !self.env.links.is_idle(Channel::only(Service::Responses, from.id)) {
            return;
        }
        let log = self.deliverer.log();
        let reply = match question {
            Question::Presence => Some(Reply::Present),
            Question::Holding(head) => {
                self.note_heads(from.id, [head]);
                self.holding(from.id).map(Reply::Holding)
            }
            Question::Tables(age) => Some(CatchUp::reply(
                &self.env.clock,
                &self.peers,
                &tables(&self.peers, &self.count, log, &self.history),
                age,
                self.origin.time(),
            )),
            Question::Survey(id) => Some(self.inquiries.survey_report(id, log)),
            Question::Snapshot(id) => self.inquiries.snapshot_report(id, &self.peers.roster),
            Question::Subscriptions(_) | Question::Refusals(_) => {
                return self.keep_for_peering(from.id, Frame::Ask { nonce, question });
            }
            Question::Past(sender, age) => {
                Some(Reply::Past(self.deliverer.reply_to_newcomer(&self.env.clock, &self.peers, sender, age)))
            }
            Question::Standings(cut) => Some(Reply::Standings(self.standings(cut))),
            Question::Extents => Some(Reply::Extents(self.history.extents(&self.env.clock, &self.deliverer))),
            Question::Copied => {
                let met = self.peers.roster.get(from.id).map_or(self.env.clock.now, |peer| peer.since);
                self.is_advance_due = true;
                self.history.has_copied(self.env.clock.now, met).then_some(Reply::Copied)
            }
            Question::Unknown => None,
        };
        reply.into_iter().for_each(|reply| self.respond(from.id, nonce, reply));
    }

    fn holding(&self, origin: SenderId) -> Option<Holding> {
        let (log, delivered) = (self.deliverer.log(), self.deliverer.hold_back.delivered(origin).index);
        let stream = log.get(origin)?;
        Some(Holding {
            // Without repair a hole is final, and must not hold the origin up.
            delivered: if self.settings.repair { delivered } else { delivered.max(stream.furthest_early) },
            window: self.flow.window.own_window(self.env.clock.now, &self.peers.roster, log),
            held: stream.held().index,
            passed: stream.passed,
            lost: stream.lost(),
            disk: self.history.disk_state(origin),
        })
    }

    pub(super) fn respond(&mut self, to: SenderId, nonce: u32, reply: Reply) {
        let response = Response {
            nonce,
            roster: self.peers.roster.buckets().summary(),
            count: self.count.summary(),
            reply,
        };
        let Env { outbox, links, .. } = &mut self.env;
        if wire::encoded_len(&response) + wire::FRAME_BYTES <= outbox.sizes.frame {
            return outbox.send(self.peers.roster.path(to), &Frame::Response(response));
        }
        // It gets a session of its own, whose beginning dates the ages in it.
        let channel = Channel::only(Service::Responses, to);
        links.open(channel);
        links.send(channel, &wire::encode(&response));
    }

    /// Takes in the responses that have come on the link.
    pub(super) fn read_long_responses(&mut self) {
        for channel in self.env.links.take_active(Service::Responses) {
            while let Some(message) = self.env.links.receive(channel) {
                if let Some((from, response)) = self.peers.roster.path(channel.peer).zip(message.decode()) {
                    self.env.clock.arrival = message.session_began;
                    self.handle_response(from, response);
                }
            }
        }
    }

    pub(super) fn handle_response(&mut self, from: Path, response: Response) {
        let (now, nonce, has_same_count) =
            (self.env.clock.now, response.nonce, self.has_same_count(from, response.count));
        match response.reply {
            Reply::Present => self.count.chair.handle_reply(now, from.id, nonce, has_same_count),
            Reply::Holding(holding) => {
                if let Some(own) = self.deliverer.log().get(self.peers.me) {
                    self.flow.window.handle_holding(own, from.id, holding);
                }
                if has_same_count {
                    self.inquiries.confirmations.handle_holding(now, from.id, holding);
                }
            }
            Reply::Tables(age, time, tables) if self.catch_up.is_waiting_for(nonce) => {
                // The history is in the order of Lamport times, so this run's messages must not seem the oldest.
                self.origin.witness_time(time.min(wire::MAX_COUNTER));
                let wanted = Vec::from_iter(tables.iter().filter(|rows| self.anti_entropy.keeps(rows.table)));
                wanted.into_iter().for_each(|rows| self.merge_rows(from.id, rows));
                self.catch_up.note_merged(&self.env.clock, &mut self.peers, from.id, age);
            }
            Reply::Past(past) => self.deliverer.handle_past(&mut self.env, &self.peers, from.id, nonce, past),
            Reply::Standings(standings) => self.handle_standings(from.id, nonce, standings),
            Reply::Extents(extents) => self.history.handle_extents(
                &self.env.clock,
                &mut self.deliverer.hold_back,
                from.id,
                nonce,
                &extents,
            ),
            Reply::Copied => self.history.handle_copied(nonce),
            Reply::Report(report) => self.inquiries.handle_report(now, from.id, nonce, &report),
            Reply::Subscriptions(_) | Reply::Refusals(_) => {
                self.keep_for_peering(from.id, Frame::Response(response))
            }
            Reply::Tables(..) | Reply::Unknown => {}
        }
    }
}
