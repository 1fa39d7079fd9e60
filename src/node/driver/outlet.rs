//! The subscribers of a real node, and what they are told besides messages.

use std::time::Duration;

use crate::{
    node::{
        base::{Error, Throttle},
        bridge::{Event, Feeds},
        clients::{Clients, to_json},
        requests::{Answer, ReplyTo},
    },
    protocol::{Core, Gap, Member, Time},
    pubsub::{
        Hub, Notice, ReplaySinks,
        engine::{ClientId, Routed, Sinks, Subscriber, Terms, Written},
        subject,
    },
    turn,
};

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
    fn is_hungry(&self, subscriber: Subscriber, bytes: usize) -> bool {
        match subscriber {
            Subscriber::Client(client) => self.clients.is_hungry(client, bytes),
            Subscriber::Library(id) => self.feeds.is_hungry(id, bytes),
        }
    }

    fn warn(&mut self, client: ClientId, text: &str) {
        self.clients.send_error(client, text);
    }

    fn notify(&mut self, library: u64, notice: Notice) {
        self.feeds.notify(library, notice);
    }
}

pub struct Outlet {
    pub hub: Hub,
    pub subscribers: Subscribers,
    /// Whether the core may have more than the last turn took.
    pub more: bool,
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
        let has_room = self.room() > 0;
        let retry = if self.more && !has_room { now + RETRY_INTERVAL } else { Time::NEVER };
        turn::deadline(core, Some((&self.hub, &self.subscribers)), self.more && has_room)
            .min(retry)
            .min(self.subscribers.clients.deadline(core, &self.hub))
            .min(self.subscribers.feeds.calls.deadline())
            .min(self.subscribers.feeds.workers.deadline())
    }

    pub fn room(&self) -> usize {
        self.subscribers.clients.room().min(self.subscribers.feeds.room())
    }

    pub fn announce_gap(&mut self, gap: Gap, now: Time) {
        if self.gap_warnings.allows(now, GAP_WARNINGS_PER_WINDOW) {
            let Gap { sender, first, last } = gap;
            tracing::warn!("gap: messages {first} to {last} of sender {sender} can no longer be had");
        }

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
