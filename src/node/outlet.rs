//! Takes deliveries from the core, as fast as the slowest subscriber allows.

use std::{sync::Arc, time::Duration};

use super::{
    Event, SnapshotRequest, clients::Clients, feeds::Feeds, inbox::Inbox, telemetry::Telemetry,
    throttle::Throttle,
};
use crate::{
    protocol::{Batch, Core, Delivery, Gap, Member, Now, Time},
    pubsub::subject,
};

/// Small enough that what is written to a client is still in the processor's cache.
const BYTES_PER_TURN: usize = 320 << 10;
/// What any delivery counts for, on top of its messages.
const BYTES_PER_DELIVERY: usize = 64;
/// How soon a full embedded subscription is looked at again.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
const GAP_WARNINGS_PER_WINDOW: u32 = 100;

/// All subscribers, of both kinds.
pub(super) struct Outlet {
    pub clients: Clients,
    pub feeds: Feeds,
    /// A batch that clients have had up to this message.
    unfinished: Option<(Batch, usize)>,
    /// Whether the core may have more than the last turn took.
    more: bool,
    gap_warnings: Throttle,
}

impl Outlet {
    pub(super) fn new(clients: Clients) -> Self {
        Self {
            clients,
            feeds: Feeds::default(),
            unfinished: None,
            more: false,
            gap_warnings: Throttle::default(),
        }
    }

    /// Whether everything that the core had ready is with its subscribers.
    pub(super) fn is_drained(&self) -> bool {
        !self.more && !self.clients.has_output()
    }

    pub(super) fn deadline(&self, core: &Core, now: Time) -> Time {
        let own = match (self.more, self.room()) {
            (false, _) => Time::NEVER,
            (true, 0) => now + RETRY_INTERVAL,
            (true, _) => Time::LONG_AGO,
        };
        own.min(self.clients.deadline(core))
    }

    fn room(&self) -> usize {
        self.clients.room().min(self.feeds.room())
    }

    pub(super) fn deliver(
        &mut self,
        core: &mut Core,
        now: Now,
        telemetry: &mut Telemetry,
        inbox: &Arc<Inbox>,
    ) {
        if self.unfinished.is_none() {
            self.clients.note_own_delivered(core.own_delivered());
        }
        let mut budget = self.room().min(BYTES_PER_TURN);
        self.more = true;
        while budget > 0 {
            let (batch, mut next) = match self.unfinished.take() {
                Some(unfinished) => unfinished,
                None => match core.poll_delivery(now) {
                    Some(Delivery::Batch(batch)) => {
                        telemetry.record_delivery(&batch, now);
                        self.feeds.deliver(&batch);
                        (batch, 0)
                    }
                    Some(Delivery::Gap(gap)) => {
                        self.announce_gap(gap, now.time);
                        budget = budget.saturating_sub(BYTES_PER_DELIVERY);
                        continue;
                    }
                    Some(Delivery::SnapshotPoint(id)) => {
                        if !self.feeds.request_snapshot(|| SnapshotRequest::new(id, Arc::clone(inbox))) {
                            core.record_snapshot(now, id, None);
                        }
                        continue;
                    }
                    None => {
                        self.more = false;
                        return;
                    }
                },
            };
            if !self.clients.deliver(&batch, &mut next) {
                self.unfinished = Some((batch, next));
                return;
            }
            budget = budget.saturating_sub(BYTES_PER_DELIVERY + batch.messages.bytes().len());
        }
    }

    fn announce_gap(&mut self, gap: Gap, now: Time) {
        if self.gap_warnings.allows(now, GAP_WARNINGS_PER_WINDOW) {
            let Gap { sender, first, last } = gap;
            tracing::warn!("gap: messages {first} to {last} of sender {sender} can no longer be had");
        }
        self.feeds.announce(|| Event::Gap(gap));
        self.clients.announce(subject::GAPS, &gap);
    }

    pub(super) fn announce_member(&mut self, member: &Member) {
        tracing::info!(
            "member {:?} at {} is {} (sender {})",
            member.name,
            member.addr,
            member.state,
            member.sender
        );
        self.feeds.announce(|| Event::Member(member.clone()));
        self.clients.announce(subject::MEMBERS, member);
    }

    pub(super) fn flush(&mut self, now: Time) {
        self.feeds.flush(now);
        self.clients.flush(now);
    }
}
