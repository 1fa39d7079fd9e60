//! Opens a datagram, and hands each frame to the part that it is for.

use std::{net::SocketAddr, time::Duration};

use super::turn::{Core, Phase};
use crate::{
    protocol::{outbox::Path, time::Now},
    wire::{
        self, DropReason, Frame, Greeting, Mismatch, Opened, Rejection, Segment, SenderId, Service,
        Unreadable,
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
            let frame = frame.map_err(|unreadable| match unreadable {
                Unreadable::Essential if trusted => Mismatch::Frame.into(),
                _ => Rejection::from(DropReason::from(unreadable)),
            })?;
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
            self.flow.inflow.note_received(source.id);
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
            self.anti_entropy.compare_by(source.id, self.env.clock.now);
            self.catch_up.note_met(&mut self.env, &self.peers, source.id);
        }
        Ok(())
    }

    pub(super) fn handle_frame(&mut self, from: SenderId, frame: Frame) {
        let Self { env, peers, membership, .. } = self;
        let Some(from) = peers.roster.path(from) else { return };
        if let Some(membership) = membership.as_mut().filter(|_| frame.is_answer()) {
            membership.pathfinder.note_answer(env.clock.now, from.id);
        }
        match frame {
            // These have a meaning only in a datagram of the sender's own.
            Frame::Record(_)
            | Frame::Greeting(_)
            | Frame::Cluster(_)
            | Frame::Knock { .. }
            | Frame::Relayed(_) => {}
            Frame::Ping(_) | Frame::Ack(_) | Frame::Echo { .. } | Frame::PushToMe => {
                let Some(membership) = membership else { return };
                membership.handle_frame(env, peers, from.id, frame);
            }
            Frame::Summary(_) | Frame::Compare { .. } | Frame::Rows(_) => self.handle_exchange(from, frame),
            Frame::Offer(_) | Frame::Nack(_) | Frame::Answer(_) => self.handle_repair(from, frame),
            Frame::Tally(_) | Frame::AskFeedback(_) | Frame::Feedback(_) | Frame::FallBehind => {
                self.flow.handle_frame(env, peers, &mut self.spreader.load, from, frame)
            }
            Frame::Segment(Segment { session, .. })
                if session.service == Service::Votes
                    && !self.voter.as_mut().is_some_and(|voter| voter.listens_to(env, peers, from.id)) => {}
            Frame::Segment(_) | Frame::Receipt(_) => env.links.handle_frame(&env.clock, from.id, frame),
            Frame::Ask { nonce, question } => self.handle_question(from, nonce, question),
            Frame::Response(response) => self.handle_response(from, response),
        }
    }
}
