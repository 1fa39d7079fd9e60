//! Opens a datagram, and hands each frame to the part that it is for.

use std::{net::SocketAddr, time::Duration};

use super::turn::{Core, Phase};
use crate::{
    protocol::{
        delivery::Hint,
        log::Stored,
        outbox::Path,
        repair::{anti_entropy, profiles, serve},
        time::Now,
    },
    wire::{
        self, Branch, Carrier, DropReason, Feedback, Frame, Greeting, Head, Header, Mismatch, Opened, Record,
        Rejection, Route, SenderId, Topic,
    },
};

impl Core {
    /// Takes in one datagram, which is decrypted in place. Nothing keeps a hold on the buffer.
    /// It has `waited` in the socket, which is long if the process was frozen.
    pub fn handle_datagram(&mut self, now: Now, waited: Duration, from: SocketAddr, datagram: &mut [u8]) {
        self.env.clock.set(now);
        self.env.clock.arrival = self.env.clock.now - waited;
        if self.phase == Phase::Gone {
            return;
        }
        self.is_advance_due = true;
        let size = datagram.len();
        self.env.monitor.counters.datagrams_received += 1;
        self.env.monitor.counters.bytes_received += size as u64;
        let opened = self.env.outbox.codec.open(datagram);
        if let Err(rejection) = opened.and_then(|opened| self.handle_opened(from, &opened, size)) {
            self.handle_rejection(from, &rejection, size);
        }
    }

    fn handle_opened(&mut self, addr: SocketAddr, opened: &Opened<'_>, size: usize) -> Result<(), Rejection> {
        let source = Path { addr, id: opened.from };
        let for_me = opened.to == self.peers.me;
        let mut trusted = for_me && source.id != self.peers.me && self.peers.roster.get(source.id).is_some();
        let (mut greeted, mut ignored, mut has_records) = (false, false, false);
        for frame in wire::frames(opened.frames) {
            let frame = frame.map_err(DropReason::from)?;
            if let Some((carrier, record)) = frame.record().filter(|_| trusted) {
                has_records = true;
                self.handle_record(source.id, carrier, record)?;
                continue;
            }
            match frame.decode().map_err(DropReason::from)? {
                // One greeting or knock a datagram, so that its size limits the size of the answer.
                Frame::Greeting(greeting) if for_me || opened.to == SenderId::ANYONE => {
                    if !std::mem::replace(&mut greeted, true) || trusted {
                        self.handle_greeting(source, greeting, !for_me, size)?;
                        trusted = for_me
                            && source.id != self.peers.me
                            && self.peers.roster.get(source.id).is_some();
                    }
                }
                Frame::Knock { port } if opened.to == SenderId::ANYONE => {
                    if !std::mem::replace(&mut greeted, true)
                        && let Some(membership) = &mut self.membership
                    {
                        membership.handle_knock(&mut self.env, &self.peers, source, port, size);
                    }
                }
                Frame::Cluster(_) => {}
                Frame::Relayed(relayed) if trusted => self.handle_relayed(source.id, relayed)?,
                frame if trusted => self.handle_frame(source.id, frame),
                _ => ignored = true,
            }
        }
        if has_records {
            self.inflow.note_received(source.id);
        }
        if let Some(membership) = self.membership.as_mut().filter(|_| !greeted && source.id > SenderId::CUTS)
        {
            let (now, outbox) = (self.env.clock.now, &mut self.env.outbox);
            if trusted {
                membership.heard_from(now, outbox, &self.peers, source, size);
            } else if ignored {
                membership.challenge(now, outbox, source, size);
            }
        }
        match (ignored, for_me) {
            (false, _) => Ok(()),
            (true, true) => Err(DropReason::Stranger.into()),
            (true, false) => Err(DropReason::Stale.into()),
        }
    }

    fn handle_greeting(
        &mut self,
        source: Path,
        greeting: Greeting,
        is_first: bool,
        size: usize,
    ) -> Result<(), Rejection> {
        if usize::from(greeting.record_limit) != self.env.outbox.sizes.record {
            // The caller finds the same mismatch in this answer, and ends it there.
            if let Some(membership) = self.membership.as_mut().filter(|_| is_first) {
                membership.challenge(self.env.clock.now, &mut self.env.outbox, source, size);
            }
            return Err(Mismatch::Record(greeting.record_limit).into());
        }
        if let Some(membership) = &mut self.membership
            && membership.handle_greeting(&mut self.env, &mut self.peers, source, greeting, size)
        {
            self.anti_entropy.catch_up(self.env.clock.now, source.id, Duration::ZERO);
        }
        Ok(())
    }

    pub(super) fn handle_record(
        &mut self,
        from: SenderId,
        carrier: Carrier,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let Self { env, peers, deliverer, .. } = self;
        let (sender, index) = wire::record_id(bytes).ok_or(DropReason::Malformed)?;
        if carrier.route != Route::Push {
            self.repair.note_arrival(&env.clock, peers, (sender, index), from);
        }
        let is_shortcut = carrier.branch == Some(Branch::Shortcut);
        let carrier = Carrier { branch: carrier.branch.filter(|_| !is_shortcut), ..carrier };
        let log = &mut deliverer.hold_back.log;
        let stored = if sender == peers.me || log.get(sender).is_some_and(|stream| stream.has_seen(index)) {
            // Most records are copies, so those are not parsed.
            let duplicates = &mut env.monitor.counters.duplicates;
            let Some(stored) = log.record_mut(sender, index) else {
                *duplicates += wire::decode(bytes).map_or(0, |header: Header| header.kind.messages());
                return Ok(());
            };
            *duplicates += stored.record.header.kind.messages();
            if (carrier.branch.is_some() && stored.repaired && !stored.forwarded)
                || (carrier.route == Route::Repair && stored.is_striped)
            {
                peers.reordering.note_needless_repair(env.clock.now, peers.push_time());
            }
            stored
        } else {
            let record = Record::parse(bytes, &mut log.spares)
                .filter(|_| bytes.len() <= env.outbox.sizes.record)
                .ok_or(DropReason::Malformed)?;
            // Bulk records are fetched as a matter of course.
            let repaired =
                carrier.route == Route::Repair || (carrier.route == Route::Fetch && !record.is_bulk());
            let date = env.clock.date(carrier.age);
            let stored = Stored {
                hops: carrier.hops,
                repaired,
                is_striped: carrier.branch.is_some(),
                ..Stored::new(record, date, env.clock.now)
            };
            let Some(stored) = deliverer.store(&env.clock, &mut env.monitor, peers, stored, from) else {
                return Ok(());
            };
            env.monitor.counters.repaired += if repaired { stored.record.header.kind.messages() } else { 0 };
            self.origin.witness(&stored.record);
            self.spreader.load.note_record(&stored.record);
            if carrier.route == Route::Push {
                self.repair.note_pushed();
            }
            self.sightings.note(&env.clock, stored, 0);
            stored
        };
        stored.copies = stored.copies.saturating_add(1);
        if is_shortcut {
            return Ok(());
        }
        // A repaired record is not passed on: the others have most likely had it. But if the push brings it
        // later, it is, or repair would cut short a wave that it has only overtaken. Bulk records are only
        // offered, which costs little, so they are passed on however they came.
        if !stored.forwarded && (carrier.route == Route::Push || stored.record.is_bulk()) {
            let fanout = self.spreader.forward(env, peers, stored, from, carrier.branch);
            self.sightings.note(&env.clock, stored, fanout);
        } else if !stored.forwarded {
            self.spreader.note_fetched(env, peers, stored.record.header, from);
        }
        Ok(())
    }

    pub(super) fn handle_frame(&mut self, from: SenderId, frame: Frame) {
        if let Some(membership) = self.membership.as_mut().filter(|_| frame.is_answer()) {
            membership.pathfinder.note_answer(self.env.clock.now, from);
        }
        // Some frames tell of heads, whatever else they are for.
        match &frame {
            Frame::News(heads) | Frame::Heads(heads) => self.note_heads(from, heads),
            Frame::Offer(head) | Frame::Poll(head) | Frame::AskHolding(head) => {
                self.note_heads(from, &[*head])
            }
            _ => {}
        }
        let Self { env, peers, deliverer, repair, .. } = self;
        let (now, log) = (env.clock.now, deliverer.log());
        match frame {
            Frame::Record(_)
            | Frame::Striped { .. }
            | Frame::Greeting(_)
            | Frame::Cluster(_)
            | Frame::Knock { .. }
            | Frame::Relayed(_)
            | Frame::Heads(_) => {}

            // Membership.
            Frame::Ping(_) | Frame::Ack(_) | Frame::PingFor { .. } | Frame::Rumors(_) | Frame::Members(_) => {
                let Some(membership) = &mut self.membership else { return };
                let is_roster = matches!(frame, Frame::Members(_));
                if membership.handle(env, peers, from, frame) && is_roster {
                    self.anti_entropy.catch_up(now, from, peers.rtt.timeout() * 2);
                }
            }

            // Paths.
            Frame::PushToMe => peers.paths.note_push_request(now, from),
            Frame::Echo { size, is_answer } => {
                let Some(membership) = &mut self.membership else { return };
                membership.pathfinder.narrow.handle_echo(now, &mut env.outbox, peers, from, size, is_answer);
            }

            // Anti-entropy.
            Frame::Summary(sums) => {
                self.anti_entropy.handle_summary(now, &mut env.outbox, peers, log, from, sums)
            }
            Frame::Compare { table, mutual, hashes } => {
                anti_entropy::handle_compare(env, &peers.roster, log, from, table, mutual, &hashes)
            }
            Frame::ProfileSummary(sum) => profiles::handle_summary(&mut env.outbox, &peers.roster, from, sum),
            Frame::CompareProfiles { mutual, hashes } => {
                profiles::handle_compare(&mut env.rng, &mut env.outbox, &peers.roster, from, mutual, &hashes)
            }
            Frame::Profiles(profiles) => profiles::handle_profiles(&mut env.outbox, peers, from, profiles),
            Frame::News(heads) => anti_entropy::answer_news(now, &mut env.outbox, peers, log, from, &heads),
            Frame::Tombstones(ends) => {
                for end in ends {
                    deliverer.note_tombstone(
                        &env.clock,
                        &mut env.monitor,
                        peers,
                        Hint::of(end, env.clock.arrival, from),
                    );
                }
            }

            // The count.
            Frame::CountSummary { sum, call } => {
                self.count.handle_summary(env, &peers.roster, from, sum, call)
            }
            Frame::CompareCount { mutual, hashes } => {
                self.count.handle_compare(env, &peers.roster, from, mutual, &hashes)
            }
            Frame::Seats(seats) => {
                if self.count.handle_seats(from, seats, false) {
                    self.anti_entropy.catch_up(now, from, peers.rtt.timeout() * 2);
                }
            }
            Frame::SeatRumors(seats) => _ = self.count.handle_seats(from, seats, true),

            // Repair.
            Frame::Nack(nack) => self.handle_nack(from, &nack),
            Frame::Answer(answer) => repair.handle_answer(&env.clock, peers, from, answer),
            Frame::AskPast { sender, nonce, age } => {
                let past = serve::past(&env.clock, log, sender, age);
                env.outbox.send(peers.roster.path(from), &Frame::TellPast { sender, nonce, past });
            }
            Frame::TellPast { sender, nonce, past } => {
                if let Some(past) = repair.handle_past(&env.clock, peers, from, sender, nonce, past) {
                    deliverer.note_past(now, sender, past);
                }
            }
            Frame::Offer(head) => {
                repair.notice(now, peers, log, head.sender);
                repair.handle_offer(now, from, head);
            }

            // Flow control.
            Frame::Tally(tally) => {
                self.inflow.handle_tally(from, u16::from_le_bytes(tally));
                env.monitor.counters.datagrams_lost = self.inflow.losses.lost;
            }
            Frame::AskFeedback(stamp) => {
                let waited_micros = now.since(env.clock.arrival).as_micros().try_into().unwrap_or(u32::MAX);
                let (lost, surges) = (self.inflow.losses.lost as u16, self.inflow.losses.surges as u8);
                env.outbox.send(
                    peers.roster.path(from),
                    &Frame::Feedback(Feedback { stamp, waited_micros, lost, surges }),
                );
            }
            Frame::Feedback(feedback) => {
                self.pacer.handle_feedback(env, peers, &mut self.spreader.load, from, feedback)
            }
            Frame::FallBehind => self.lag.is_called_for = true,
            Frame::Poll(_) => {
                // An origin that takes this node for one of the first release would wait for credit that never comes.
                profiles::send_own(&mut env.outbox, peers, from);
                self.grants.send_credit(
                    &mut env.outbox,
                    &peers.roster,
                    &deliverer.hold_back,
                    from,
                    self.history.synced(from),
                )
            }
            Frame::Credit(credit) => {
                if let Some(own) = log.get(peers.me) {
                    self.window.handle_credit(own, from, credit);
                }
            }

            // Inquiries.
            Frame::AskHolding(_) => self.tell_holding(from),
            Frame::Holding(holding) => {
                if self.count.agrees_with(env, &peers.roster, from, holding.count) {
                    self.confirmations.handle_holding(from, holding);
                }
            }
            Frame::AskPage { topic, offset } => self.serve_page(from, topic, offset),
            Frame::Page(page) => {
                self.surveys.handle_page(now, &mut env.outbox, peers, from, &page);
                self.snapshots.handle_page(now, &mut env.outbox, peers, from, &page);
            }

            // Subscriptions.
            Frame::Interests(_)
            | Frame::InterestAck(_)
            | Frame::Query(_)
            | Frame::QueryAnswer(_)
            | Frame::AskRefusals { .. }
            | Frame::Refusals(_) => self.keep_for_peering(from, frame),

            // The history.
            Frame::WatermarkSummary(_)
            | Frame::CompareWatermarks { .. }
            | Frame::Watermarks(_)
            | Frame::AskHistory(_)
            | Frame::Pull(_)
            | Frame::Piece(_)
            | Frame::StopUpload(_)
            | Frame::NoUpload(_) => {
                self.history.handle_frame(env, peers, &mut deliverer.hold_back, from, frame)
            }

            // The voters' links.
            Frame::Segment(_) | Frame::Received { .. } => {
                let Some(voter) = &mut self.voter else { return };
                if let Err(reason) = voter.handle(&env.clock, &mut env.outbox, peers, from, frame) {
                    self.fail(reason);
                }
            }
        }
    }

    fn note_heads(&mut self, from: SenderId, heads: &[Head]) {
        let told = self.env.clock.arrival;
        self.deliverer.note_heads(
            &self.env.clock,
            &mut self.env.monitor,
            &self.peers,
            heads.iter().map(|&head| Hint::of(head, told, from)),
        );
    }

    fn serve_page(&mut self, to: SenderId, topic: Topic, offset: u32) {
        if self.pages.is_stale(topic, offset) {
            let report = match topic {
                Topic::Survey(id) => Some(wire::encode(&self.sightings.report(id, self.deliverer.log()))),
                Topic::Snapshot(id) => {
                    self.recorder.report(&self.peers.roster, id).map(|part| wire::encode(&part))
                }
            };
            let Some(report) = report else { return };
            self.pages.keep(topic, report);
        }
        self.pages.send(&mut self.env.outbox, &self.peers.roster, to, topic, offset);
    }
}
