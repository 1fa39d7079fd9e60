//! Takes deliveries from the core to the subscribers, for as long as their backlogs have room.

use std::{sync::Arc, time::Duration};

use crate::{
    node::{
        base::{Error, Throttle},
        bridge::{Event, Feeds, Inbox, SnapshotRequest},
        clients::{Clients, to_json},
        monitoring::Telemetry,
        requests::{Answer, ReplyTo},
    },
    protocol::{Core, Delivery, Gap, Member, Now, Time},
    pubsub::{
        Hub, Notice, ReplaySinks,
        engine::{Routed, Sinks, Subscriber, Terms, Written},
        subject,
    },
};

/// Small enough that what is written to a client is still in the processor's cache.
const BYTES_PER_TURN: usize = 320 << 10;
/// What any delivery counts for, on top of its messages.
const BYTES_PER_DELIVERY: usize = 64;
/// How soon a full subscription of the library is looked at again.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const GAP_WARNINGS_PER_WINDOW: u32 = 100;

/// The two ways out of a node.
pub struct Subscribers {
    pub clients: Clients,
    pub feeds: Feeds,
}

impl Sinks for Subscribers {
    #[inline]
    fn has_room(&self) -> bool {
        self.clients.has_turn_budget()
    }

    #[inline]
    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> Written {
        match to.subscriber {
            Subscriber::Client(client) => self.clients.write(client, to, message),
            Subscriber::Library(id) => self.feeds.write(id, to, message),
        }
    }

    fn note_spent(&mut self, spent: &Terms) {
        if let Subscriber::Client(client) = spent.subscriber {
            self.clients.forget_sid(client, &spent.sid);
        }
    }
}

impl ReplaySinks for Subscribers {
    #[inline]
    fn is_hungry(&self, subscriber: Subscriber) -> bool {
        match subscriber {
            Subscriber::Client(client) => self.clients.is_hungry(client),
            Subscriber::Library(id) => self.feeds.is_hungry(id),
        }
    }

    fn notify(&mut self, library: u64, notice: Notice) {
        self.feeds.notify(library, notice);
    }
}

pub struct Outlet {
    pub hub: Hub,
    pub subscribers: Subscribers,
    /// Whether the core may have more than the last turn took.
    more: bool,
    gap_warnings: Throttle,
}

impl Outlet {
    pub fn new(hub: Hub, clients: Clients) -> Self {
        let subscribers = Subscribers { clients, feeds: Feeds::default() };
        Self { hub, subscribers, more: false, gap_warnings: Throttle::default() }
    }

    /// Whether everything that the core had ready is with its subscribers.
    pub fn is_drained(&self) -> bool {
        !self.more && !self.subscribers.clients.has_output()
    }

    pub fn deadline(&self, core: &Core, now: Time) -> Time {
        let own = match (self.more, self.room()) {
            (false, _) => Time::NEVER,
            _ if self.hub.engine.refused.is_asking() => Time::NEVER,
            (true, 0) => now + RETRY_INTERVAL,
            (true, _) => Time::LONG_AGO,
        };
        let replays = self.hub.replayer.deadline(&self.hub.engine, &self.subscribers);
        own.min(self.subscribers.clients.deadline(core, &self.hub))
            .min(self.hub.deadline(core))
            .min(replays)
            .min(self.hub.gap_warnings.deadline())
            .min(self.subscribers.feeds.calls.deadline())
            .min(self.subscribers.feeds.workers.deadline())
    }

    fn room(&self) -> usize {
        self.subscribers.clients.room().min(self.subscribers.feeds.room())
    }

    pub fn deliver(&mut self, core: &mut Core, now: Now, telemetry: &mut Telemetry, inbox: &Arc<Inbox>) {
        // First, since what this turn delivers has had no chance to be read.
        self.subscribers.feeds.workers.review(&mut self.hub, &core.peering(now));
        self.subscribers.clients.review_workers(&mut self.hub, &core.peering(now));
        self.take_deliveries(core, now, telemetry, inbox);
        if let Some((text, clients)) = self.hub.gap_warnings.poll(now.time, &self.hub.engine) {
            clients.into_iter().for_each(|client| self.subscribers.clients.send_error(client, &text));
        }
        self.hub.advance(core, now, &mut self.subscribers);
        self.hub.replayer.advance((core, now, &mut self.hub.engine), &mut self.subscribers);
        self.subscribers.feeds.confirm(&mut self.hub);
    }

    fn take_deliveries(&mut self, core: &mut Core, now: Now, telemetry: &mut Telemetry, inbox: &Arc<Inbox>) {
        self.hub.engine.note_own_delivered(core.own_delivered());
        let mut budget = self.room().min(BYTES_PER_TURN);
        self.more = true;
        if budget == 0 || !self.hub.resume(&mut self.subscribers) {
            return;
        }
        while budget > 0 {
            match core.poll_delivery(now) {
                Some(Delivery::Batch(batch)) => {
                    telemetry.record_delivery(&batch, now);
                    budget = budget.saturating_sub(BYTES_PER_DELIVERY + batch.messages.bytes().len());
                    if !self.hub.deliver(batch, &mut self.subscribers) {
                        return;
                    }
                }
                Some(Delivery::Gap(gap)) => {
                    self.announce_gap(gap, now.time);
                    budget = budget.saturating_sub(BYTES_PER_DELIVERY);
                }
                Some(Delivery::SnapshotPoint(id)) => {
                    if !self.subscribers.feeds.request_snapshot(|| SnapshotRequest::new(id, inbox.clone())) {
                        core.record_snapshot(now, id, None);
                    }
                }
                None => {
                    self.more = false;
                    return;
                }
            }
        }
    }

    fn announce_gap(&mut self, gap: Gap, now: Time) {
        if self.gap_warnings.allows(now, GAP_WARNINGS_PER_WINDOW) {
            let Gap { sender, first, last } = gap;
            tracing::warn!("gap: messages {first} to {last} of sender {sender} can no longer be had");
        }
        self.hub.note_gap(gap);
        self.subscribers.feeds.announce(|| Event::Gap(gap));
        self.announce_to_clients(subject::GAPS, &gap);
    }

    pub fn announce_member(&mut self, member: &Member) {
        tracing::info!(
            "member {:?} at {} is {} (sender {})",
            member.name,
            member.addr,
            member.state,
            member.sender
        );
        self.subscribers.feeds.announce(|| Event::Member(member.clone()));
        self.announce_to_clients(subject::MEMBERS, member);
    }

    fn announce_to_clients(&mut self, subject: &str, event: &impl serde::Serialize) {
        let json = serde_json::to_vec(event).expect("events have only text keys");
        self.hub.engine.announce(subject.as_bytes(), &json.into(), None, &mut self.subscribers);
    }

    pub fn reply(&mut self, to: &ReplyTo, answer: Result<Answer, Error>) {
        self.hub.engine.announce(
            &to.subject,
            &to_json(answer).into(),
            Some(to.client),
            &mut self.subscribers,
        );
    }

    pub fn flush(&mut self, now: Time, core: &Core) {
        self.subscribers.feeds.flush(&mut self.hub.engine, now, core);
        self.subscribers.clients.flush(&mut self.hub.engine, now);
    }
}
