//! The channels to and from all peers.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use super::{
    incoming::{Incoming, LENGTH_BYTES, Message},
    outgoing::{Outgoing, Receipts},
};
use crate::{
    protocol::{
        outbox::{Outbox, Path},
        time::{Clock, Time},
    },
    wire::{Frame, MAX_SEGMENT_FRAME_BYTES, MemberState, Receipt, Segment, SenderId, Service, SessionId},
};

const SERVICES: usize = Service::Unknown as usize;

struct Limits {
    /// The most channels to one peer.
    channels: u8,
    /// The most bytes at one end of one session, and so the longest message.
    session: usize,
    /// The most in all sessions from this node, and again in all sessions to it.
    total: usize,
    /// Whether its segments go behind the records that wait in the outbox, and not ahead.
    is_bulk: bool,
}

fn limits(service: Service) -> Limits {
    let (channels, session, total, is_bulk) = match service {
        Service::Votes => (1, 1 << 20, 16 << 20, false),
        Service::Interests => (1, 256 << 10, 16 << 20, false),
        Service::Responses => (1, 8 << 20, 32 << 20, true),
        Service::HistoryRequests => (1, 5 << 20, 16 << 20, false),
        Service::History => (1, 4 << 20, 80 << 20, true),
        Service::Unknown => (0, 0, 0, false),
    };
    Limits { channels, session, total, is_bulk }
}

/// Names the channel to a peer, and the one of the same service and number from that peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Channel {
    pub service: Service,
    pub peer: SenderId,
    pub number: u8,
}

impl Channel {
    /// For a service that needs only one for each peer.
    pub fn only(service: Service, peer: SenderId) -> Self {
        Self { service, peer, number: 0 }
    }
}

#[derive(Default)]
struct Ends {
    outgoing: Option<Box<Outgoing>>,
    receipts: Receipts,
    incoming: Option<Box<Incoming>>,
    /// The peer's latest session. It outlasts that session, so that a late copy of a segment cannot open it again.
    peer_serial: u64,
    is_receipt_due: bool,
}

impl Ends {
    fn bytes(&self) -> [usize; 2] {
        [
            self.outgoing.as_ref().map_or(0, |end| end.bytes()),
            self.incoming.as_ref().map_or(0, |end| end.bytes()),
        ]
    }

    fn refuse(&mut self) {
        self.is_receipt_due |= self.incoming.take().is_some();
    }
}

#[derive(Default)]
pub struct Links {
    channels: BTreeMap<Channel, Ends>,
    sessions: u64,
    /// For each service, the bytes at the outgoing and at the incoming ends.
    bytes: [[usize; 2]; SERVICES],
    /// The channels that may have something to send.
    changed: BTreeSet<Channel>,
    /// For each service, those on which something has arrived since its owner last looked.
    active: [BTreeSet<Channel>; SERVICES],
    /// No segment is to be sent again before this.
    next_retry: Option<Time>,
}

/// Sending.
impl Links {
    /// Begins a session, which ends any earlier one.
    pub fn open(&mut self, channel: Channel) {
        self.sessions += 1;
        let id = SessionId { service: channel.service, channel: channel.number, serial: self.sessions };
        self.channels.entry(channel).or_default();
        self.change(channel, |ends| {
            ends.outgoing = Some(Box::new(Outgoing::new(id, limits(id.service).session)))
        });
    }

    /// Gives up on what has not arrived. The peer learns of it from the next session.
    pub fn close(&mut self, channel: Channel) {
        self.change(channel, |ends| ends.outgoing = None);
    }

    fn outgoing(&self, channel: Channel) -> Option<&Outgoing> {
        self.channels.get(&channel)?.outgoing.as_deref()
    }

    pub fn is_open(&self, channel: Channel) -> bool {
        self.outgoing(channel).is_some()
    }

    /// Whether nothing is on its way.
    pub fn is_idle(&self, channel: Channel) -> bool {
        self.outgoing(channel).is_none_or(|end| end.bytes() == 0)
    }

    /// How many more bytes could leave at once. A sender that can wait makes its next message only if this is not zero.
    pub fn room(&self, channel: Channel) -> usize {
        let Limits { session, total, .. } = limits(channel.service);
        let room = |end: &Outgoing| {
            end.window().saturating_sub(end.unsent_bytes()).min((session / 4 * 3).saturating_sub(end.bytes()))
        };
        self.outgoing(channel).filter(|_| self.bytes[channel.service as usize][0] < total / 2).map_or(0, room)
    }

    /// Has a session keep its path's queues short, even if that costs it some of the path.
    pub fn set_modest(&mut self, channel: Channel, is_modest: bool) {
        self.change(channel, |ends| ends.outgoing.iter_mut().for_each(|end| end.set_modest(is_modest)));
    }

    pub fn receipts(&self, channel: Channel) -> Receipts {
        self.channels.get(&channel).map(|ends| ends.receipts).unwrap_or_default()
    }

    /// Queues a message, or ends the session if that would pass a limit. Without a session it does nothing.
    pub fn send(&mut self, channel: Channel, message: &[u8]) {
        let (limits, len) = (limits(channel.service), LENGTH_BYTES + message.len());
        let has_room = self.bytes[channel.service as usize][0] + len <= limits.total;
        self.change(channel, |ends| {
            ends.outgoing.take_if(|end| !has_room || end.bytes() + len > limits.session);
            ends.outgoing.iter_mut().for_each(|end| end.queue(message));
        });
        self.changed.insert(channel);
    }
}

/// Receiving.
impl Links {
    /// The channels on which segments or receipts have arrived since the last call.
    pub fn take_active(&mut self, service: Service) -> BTreeSet<Channel> {
        std::mem::take(&mut self.active[service as usize])
    }

    /// The next message. A receiver that does not ask for it holds the sender back.
    pub fn receive(&mut self, channel: Channel) -> Option<Message> {
        self.change(channel, |ends| {
            let end = ends.incoming.as_mut()?;
            let message = end.read();
            ends.is_receipt_due |= end.has_more_room();
            if end.is_over_limit() {
                ends.refuse();
            }
            message
        })?
    }

    /// Ends the peer's session, and drops what is unread.
    pub fn refuse(&mut self, channel: Channel) {
        self.change(channel, Ends::refuse);
    }

    /// Whether part of a message has arrived, or a whole one is unread.
    pub fn is_receiving(&self, channel: Channel) -> bool {
        self.channels.get(&channel).is_some_and(|ends| ends.bytes()[1] > 0)
    }

    /// When a segment of the peer's session last arrived.
    pub fn last_segment(&self, channel: Channel) -> Time {
        self.channels
            .get(&channel)
            .and_then(|ends| ends.incoming.as_ref())
            .map_or(Time::LONG_AGO, |end| end.heard)
    }
}

/// The frames.
impl Links {
    pub fn handle_frame(&mut self, clock: &Clock, peer: SenderId, frame: Frame) {
        let (Frame::Segment(Segment { session, .. }) | Frame::Receipt(Receipt { session, .. })) = frame
        else {
            unreachable!("no other frame is about the link");
        };
        if session.channel >= limits(session.service).channels {
            return;
        }
        let channel = Channel { service: session.service, peer, number: session.channel };
        match frame {
            Frame::Segment(segment) => self.handle_segment(clock, channel, segment),
            Frame::Receipt(receipt) => self.handle_receipt(clock, channel, receipt),
            _ => {}
        }
        if self.channels.contains_key(&channel) {
            self.changed.insert(channel);
            self.active[channel.service as usize].insert(channel);
        }
    }

    fn handle_segment(&mut self, clock: &Clock, channel: Channel, segment: Segment) {
        let limits = limits(channel.service);
        let has_room = self.bytes[channel.service as usize][1] < limits.total;
        self.channels.entry(channel).or_default();
        self.change(channel, |ends| {
            if segment.session.serial < ends.peer_serial {
                return;
            }
            if std::mem::replace(&mut ends.peer_serial, segment.session.serial) < segment.session.serial {
                let begin = || Box::new(Incoming::new(limits.session, clock.arrival, segment.stamp));
                ends.incoming = (!segment.is_established).then(begin);
            }
            // To drop only the segment could leave all the room to messages that are never whole.
            ends.incoming.take_if(|_| !has_room);
            if let Some(end) = &mut ends.incoming {
                end.handle_segment(clock, segment);
            }
            ends.is_receipt_due = true;
        });
    }

    fn handle_receipt(&mut self, clock: &Clock, channel: Channel, Receipt { session, progress }: Receipt) {
        self.change(channel, |ends| {
            match (ends.outgoing.as_mut().filter(|end| end.id == session), progress) {
                (Some(end), Some(received)) => end.handle_receipt(clock, &mut ends.receipts, &received),
                (Some(_), None) => ends.outgoing = None,
                (None, _) => {}
            }
        });
    }

    /// Every change of a channel goes through here, so that its service's bytes stay counted.
    fn change<T>(&mut self, channel: Channel, change: impl FnOnce(&mut Ends) -> T) -> Option<T> {
        let ends = self.channels.get_mut(&channel)?;
        let before = ends.bytes();
        let result = change(ends);
        for ((total, before), after) in
            self.bytes[channel.service as usize].iter_mut().zip(before).zip(ends.bytes())
        {
            *total = *total - before + after;
        }
        self.changed.extend(ends.is_receipt_due.then_some(channel));
        Some(result)
    }

    pub fn deadline(&self) -> Time {
        if self.changed.is_empty() { self.next_retry.unwrap_or(Time::NEVER) } else { Time::LONG_AGO }
    }

    /// Sends what is due. `way_to` gives a peer's path, and how long it takes to answer.
    pub fn advance(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        way_to: impl Fn(SenderId) -> Option<(Path, Duration)>,
    ) {
        if self.next_retry.take_if(|retry| now >= *retry).is_some() {
            for (&channel, ends) in &self.channels {
                match ends.outgoing.as_ref().map_or(Time::NEVER, |end| end.retry) {
                    retry if retry <= now => _ = self.changed.insert(channel),
                    retry => self.next_retry = Some(self.next_retry.map_or(retry, |next| next.min(retry))),
                }
            }
        }
        while let Some(channel) = self.changed.pop_first() {
            let Some((ends, (path, timeout))) = self.channels.get_mut(&channel).zip(way_to(channel.peer))
            else {
                continue;
            };
            if std::mem::take(&mut ends.is_receipt_due) {
                let session =
                    SessionId { service: channel.service, channel: channel.number, serial: ends.peer_serial };
                let progress = ends.incoming.as_mut().map(|end| end.receipt(now));
                outbox.send(path, &Frame::Receipt(Receipt { session, progress }));
            }
            let Some(end) = &mut ends.outgoing else { continue };
            for segment in
                end.poll(now, &mut ends.receipts, timeout, outbox.sizes.frame - MAX_SEGMENT_FRAME_BYTES)
            {
                match limits(channel.service).is_bulk {
                    true => outbox.send_bulk(path, &Frame::Segment(segment)),
                    false => outbox.send(path, &Frame::Segment(segment)),
                }
            }
            self.next_retry = Some(self.next_retry.map_or(end.retry, |next| next.min(end.retry)));
        }
    }

    /// Ends the sessions with peers that are not live, and forgets those that have no state. Due about once a second.
    ///
    /// A voter's sessions go on, since it may have been declared dead by mistake.
    pub fn sweep(&mut self, state_of: impl Fn(SenderId) -> Option<MemberState>) {
        self.bytes = Default::default();
        self.channels.retain(|channel, ends| {
            let Some(state) = state_of(channel.peer) else { return false };
            if !state.is_live() && channel.service != Service::Votes {
                (ends.outgoing, ends.incoming) = (None, None);
            }
            ends.outgoing.iter_mut().for_each(|end| end.sweep());
            self.bytes[channel.service as usize]
                .iter_mut()
                .zip(ends.bytes())
                .for_each(|(total, bytes)| *total += bytes);
            true
        });
        self.active
            .iter_mut()
            .for_each(|active| active.retain(|channel| self.channels.contains_key(channel)));
    }
}
