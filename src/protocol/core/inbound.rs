//! Opens a datagram, and hands each frame to the part that it is for.

use std::{net::SocketAddr, time::Duration};

use super::{requests::Phase, turn::Core};
use crate::{
    protocol::{
        log::Stored,
        outbox::Path,
        repair::{anti_entropy, profiles, serve},
        time::Now,
    },
    wire::{self, Carrier, DropReason, Frame, Greeting, Header, Opened, Record, Route, SenderId, Topic},
};

impl Core {
    /// Takes in one datagram, which is decrypted in place. Nothing keeps a hold on the buffer.
    /// It has `waited` in the socket, which is long if the process was frozen.
    pub fn handle_datagram(&mut self, now: Now, waited: Duration, from: SocketAddr, datagram: &mut [u8]) {
        self.set_time(now);
        self.cx.arrival = self.cx.now - waited;
        if self.phase == Phase::Gone {
            return;
        }
        self.stirred = true;
        let size = datagram.len();
        self.cx.counters.datagrams_received += 1;
        self.cx.counters.bytes_received += size as u64;
        let outcome = match self.cx.outbox.codec.open(datagram) {
            Ok(opened) => self.handle_opened(from, &opened, size),
            Err(rejection) => {
                // An empty datagram lets the caller find the same mismatch, and log it too.
                if let Some(id) = rejection.caller {
                    self.cx.outbox.send_encoded(Path { addr: from, id }, Vec::new());
                }
                Err(rejection.reason)
            }
        };
        if let Err(reason) = outcome {
            self.count_drop(from, reason);
        }
    }

    fn count_drop(&mut self, from: SocketAddr, reason: DropReason) {
        self.cx.counters.dropped[reason as usize] += 1;
        let cause = match reason {
            // These two are part of every start.
            DropReason::Stale | DropReason::Stranger => return,
            DropReason::Truncated => "it is truncated",
            DropReason::Foreign => "it is not from rumord",
            DropReason::Version => "it has an unknown wire version; run the same or consecutive releases",
            DropReason::Checksum => "its checksum is wrong",
            DropReason::Key => "the key does not match; every node needs the same --key-file, or none",
            DropReason::Cluster => "that node has another --cluster name",
            DropReason::Order => "that node has another --order",
            DropReason::Mtu => "that node has another --mtu; a value below 1232 must be the same everywhere",
            DropReason::Malformed => "it is malformed",
        };
        self.cx.warn(reason.into(), || format!("dropped a datagram from {from}: {cause}"));
    }

    fn handle_opened(
        &mut self,
        addr: SocketAddr,
        opened: &Opened<'_>,
        size: usize,
    ) -> Result<(), DropReason> {
        let source = Path { addr, id: opened.from };
        let for_me = opened.to == self.cx.id;
        let mut trusted = for_me && source.id != self.cx.id && self.cx.roster.get(source.id).is_some();
        let (mut greeted, mut ignored) = (false, false);
        for frame in wire::frames(opened.frames) {
            let frame = frame?;
            if let Some((carrier, record)) = frame.record().filter(|_| trusted) {
                self.handle_record(source.id, carrier, record)?;
                continue;
            }
            match frame.decode()? {
                // One greeting a datagram, so that its size limits the size of the answer.
                Frame::Greeting(greeting) if for_me || opened.to == SenderId::ANYONE => {
                    if !std::mem::replace(&mut greeted, true) || trusted {
                        self.handle_greeting(source, greeting, !for_me, size)?;
                        trusted =
                            for_me && source.id != self.cx.id && self.cx.roster.get(source.id).is_some();
                    }
                }
                frame if trusted => self.handle_frame(source.id, frame),
                _ => ignored = true,
            }
        }
        if let Some(membership) = self.membership.as_mut().filter(|_| !greeted && source.id > SenderId::CUTS)
        {
            if trusted {
                membership.heard_from(&mut self.cx, source, size);
            } else if ignored {
                membership.challenge(&mut self.cx, source, size);
            }
        }
        match (ignored, for_me) {
            (false, _) => Ok(()),
            (true, true) => Err(DropReason::Stranger),
            (true, false) => Err(DropReason::Stale),
        }
    }

    fn handle_greeting(
        &mut self,
        source: Path,
        greeting: Greeting,
        is_first: bool,
        size: usize,
    ) -> Result<(), DropReason> {
        if usize::from(greeting.record_limit) != self.cx.record_limit() {
            // The caller finds the same mismatch in this answer, and ends it there.
            if let Some(membership) = self.membership.as_mut().filter(|_| is_first) {
                membership.challenge(&mut self.cx, source, size);
            }
            return Err(DropReason::Mtu);
        }
        if let Some(membership) = &mut self.membership
            && membership.handle_greeting(&mut self.cx, source, greeting, size)
        {
            self.anti_entropy.catch_up(&self.cx, source.id, Duration::ZERO);
        }
        Ok(())
    }

    fn handle_record(&mut self, from: SenderId, carrier: Carrier, bytes: &[u8]) -> Result<(), DropReason> {
        let cx = &mut self.cx;
        let (sender, index) = wire::record_id(bytes).ok_or(DropReason::Malformed)?;
        if carrier.route != Route::Push {
            self.repair.note_arrival(cx, sender, from);
        }
        let seen = self.log.get(sender).is_some_and(|stream| stream.has_seen(index));
        let stored = if seen || sender == cx.id {
            let Some(stored) = self.log.get_mut(sender).and_then(|stream| stream.get_mut(index)) else {
                cx.counters.duplicates +=
                    wire::decode(bytes).map_or(0, |header: Header| header.kind.messages());
                return Ok(());
            };
            cx.counters.duplicates += stored.record.header.kind.messages();
            stored
        } else {
            let record = Record::parse(bytes, &mut cx.spares)
                .filter(|_| bytes.len() <= cx.record_limit())
                .ok_or(DropReason::Malformed)?;
            let repaired = carrier.route == Route::Repair;
            let stored =
                Stored { hops: carrier.hops, repaired, ..Stored::new(record, cx.date(carrier.age), cx.now) };
            let Some(stored) = self.log.insert(cx, stored, from) else { return Ok(()) };
            cx.counters.repaired += if repaired { stored.record.header.kind.messages() } else { 0 };
            self.deliverer.note_stored(cx, &stored.record);
            self.sightings.note(cx, stored, 0);
            stored
        };
        stored.copies = stored.copies.saturating_add(1);
        // Repair starts no wave, and does not end the one that it overtakes.
        if !stored.forwarded && (carrier.route == Route::Push || stored.record.is_bulk()) {
            let fanout = self.spreader.forward(cx, stored, from);
            self.sightings.note(cx, stored, fanout);
        }
        Ok(())
    }

    fn handle_frame(&mut self, from: SenderId, frame: Frame) {
        let Self { cx, log, .. } = self;
        match frame {
            Frame::Record(_) | Frame::Greeting(_) => {}
            Frame::Ping(_) | Frame::Ack(_) | Frame::PingFor { .. } | Frame::Rumors(_) | Frame::Members(_) => {
                let is_roster = matches!(frame, Frame::Members(_));
                if self.membership.as_mut().is_some_and(|membership| membership.handle(cx, from, frame))
                    && is_roster
                {
                    self.anti_entropy.catch_up(cx, from, cx.rtt.timeout() * 2);
                }
            }
            Frame::Summary(summaries) => anti_entropy::handle_summary(cx, log, from, summaries),
            Frame::Compare { table, mutual, hashes } => {
                anti_entropy::handle_compare(cx, log, from, table, mutual, &hashes)
            }
            Frame::ProfileSummary(summary) => profiles::handle_summary(cx, from, summary),
            Frame::CompareProfiles { mutual, hashes } => profiles::handle_compare(cx, from, mutual, &hashes),
            Frame::Profiles(profiles) => profiles::handle_profiles(cx, profiles),
            Frame::News(heads) => anti_entropy::handle_news(cx, log, from, &heads),
            Frame::Heads(heads) => anti_entropy::handle_heads(cx, log, from, &heads),
            Frame::Tombstones(ends) => anti_entropy::handle_tombstones(cx, log, from, &ends),
            Frame::Nack(request) => {
                let rebuilt = self.voter.as_ref().map(|voter| voter.rebuild_cuts(cx, log, &request));
                serve::handle_request(cx, log, from, &request, &rebuilt.unwrap_or_default())
            }
            Frame::Answer(answer) => self.repair.handle_answer(cx, from, answer),
            Frame::AskPast { sender, nonce, age } => {
                serve::handle_ask_past(cx, log, from, sender, nonce, age)
            }
            Frame::TellPast { sender, nonce, past } => {
                self.repair.handle_past(cx, log, from, sender, nonce, past)
            }
            Frame::Offer(head) => self.repair.handle_offer(cx, log, from, head),
            Frame::Poll(head) => {
                anti_entropy::handle_heads(cx, log, from, &[head]);
                self.grants.send_credit(cx, log, from);
            }
            Frame::Credit(credit) => {
                if let Some(own) = log.get(cx.id) {
                    self.window.handle_credit(cx, own, from, credit);
                    self.confirmations.note_credit();
                }
            }
            Frame::AskPage { topic, offset } => self.serve_page(from, topic, offset),
            Frame::Page(page) => {
                self.surveys.handle_page(cx, from, &page);
                self.snapshots.handle_page(cx, from, &page);
            }
            Frame::Segment(_) | Frame::Received { .. } => {
                if let Some(Err(reason)) = self.voter.as_mut().map(|voter| voter.handle(cx, from, frame)) {
                    self.fail(reason);
                }
            }
        }
    }

    fn serve_page(&mut self, to: SenderId, topic: Topic, offset: u32) {
        if self.pages.is_stale(topic, offset) {
            let report = match topic {
                Topic::Survey(id) => Some(wire::encode(self.sightings.report(id))),
                Topic::Snapshot(id) => self.recorder.report(&self.cx, id).map(|part| wire::encode(&part)),
            };
            let Some(report) = report else { return };
            self.pages.keep(topic, report);
        }
        self.pages.send(&mut self.cx, to, topic, offset);
    }
}
