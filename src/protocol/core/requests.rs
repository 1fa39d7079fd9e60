//! What a node's users can ask of it.

use std::time::Duration;

use bytes::Bytes;

use super::turn::{Core, Phase};
use crate::{
    protocol::{
        inquiry::{ConfirmFacts, ConfirmSubject, SurveyPlan},
        names,
        origin::Draft,
        output::{Event, Needed, Refusal, SnapshotId, Ticket, Unconfirmed},
        settings::{MAX_MESSAGE_BYTES, Order, Spread},
        time::Now,
        warning::Warning,
    },
    wire::{Control, SenderId},
};

/// How long a leaving node waits for the others to hold what it has accepted.
const HANDOVER_TIME: Duration = Duration::from_secs(4);

impl Core {
    /// Whether `publish` would take a message now.
    pub fn can_publish(&self) -> bool {
        self.origin.has_room()
    }

    /// This node's own messages up to this number have all been delivered, or reported as gaps.
    pub fn own_delivered(&self) -> u64 {
        self.deliverer.delivered_messages(self.peers.me)
    }

    /// Messages that were accepted, and that no other node can have yet.
    pub fn unsent(&self) -> u64 {
        self.origin.accepted() - self.origin.completed()
    }

    /// Accepts the message that `parts` make together, and returns its sequence number.
    pub fn publish(&mut self, now: Now, parts: &[&[u8]]) -> Result<u64, Refusal> {
        self.begin_request(now)?;
        let len = parts.iter().map(|part| part.len()).sum();
        if len > MAX_MESSAGE_BYTES {
            return Err(Refusal::Impossible(format!(
                "a message of {len} bytes is over the limit of {MAX_MESSAGE_BYTES}"
            )));
        }
        if !self.can_publish() {
            return Err(Refusal::Busy);
        }
        self.env.monitor.counters.published += 1;
        Ok(self.origin.accept(&self.env.clock, parts, len))
    }

    /// Says which nodes wait for the message that has just been published, so that it may take a shortcut to them.
    pub fn address_latest(&mut self, nodes: impl IntoIterator<Item = SenderId>) {
        // Under the other orders a message must reach more nodes than those before anyone can deliver it.
        let is_free = matches!(self.settings.order, Order::None | Order::Fifo | Order::Causal);
        if is_free && self.settings.spread == Spread::Auto && self.settings.repair {
            self.origin.address(nodes);
        }
    }

    /// Asks whether what was published so far is safe: see [`Event::Confirmed`]. The asker has no interest in the
    /// messages up to the number `after`.
    pub fn confirm(
        &mut self,
        now: Now,
        after: u64,
        needed: Needed,
        timeout: Duration,
    ) -> Result<Ticket, Refusal> {
        self.begin_request(now)?;
        if !self.inquiries.confirmations.has_room() {
            return Err(Refusal::Busy);
        }
        Ok(self.begin_confirmation(after, Some(needed), timeout))
    }

    /// Sends `probes` one `interval` apart, and waits up to `patience` for the members to have them
    /// and to say so: see [`Event::Surveyed`].
    pub fn survey(
        &mut self,
        now: Now,
        probes: usize,
        interval: Duration,
        patience: Duration,
    ) -> Result<Ticket, Refusal> {
        self.begin_request(now)?;
        if !self.can_publish() {
            return Err(Refusal::Busy);
        }
        let ticket = self.next_ticket();
        self.inquiries
            .surveys
            .begin(
                self.env.clock.now,
                &mut self.env.rng,
                &self.peers,
                ticket,
                SurveyPlan { probes, interval, patience },
            )
            .map(|()| ticket)
    }

    /// Ends a survey whose answer nobody waits for. Other requests end by themselves in time.
    pub fn cancel(&mut self, ticket: Ticket) {
        self.inquiries.surveys.cancel(ticket);
    }

    /// Takes a consistent snapshot of the cluster: see [`Event::Snapshot`].
    pub fn snapshot(&mut self, now: Now, timeout: Duration) -> Result<Ticket, Refusal> {
        self.begin_request(now)?;
        if self.settings.order == Order::None {
            return Err(Refusal::Unordered);
        }
        let ticket = self.next_ticket();
        self.inquiries.snapshots.begin(&mut self.env, &self.peers, ticket, timeout).map(|()| ticket)
    }

    /// Answers a snapshot point. `state` is the application's, with all deliveries before the point
    /// and all publishing before this call in it, and nothing else.
    pub fn record_snapshot(&mut self, now: Now, id: SnapshotId, state: Option<Bytes>) {
        self.env.clock.set(now);
        self.is_advance_due = true;
        if self.inquiries.recorder.record(id.0, self.origin.accepted(), state) {
            self.origin.enqueue(Draft::control(&self.env.clock, &Control::Marker(id.0)));
        }
    }

    /// Stops accepting, hands over, and says goodbye. [`Event::Left`] follows within five seconds.
    pub fn leave(&mut self, now: Now) {
        if self.begin_request(now).is_ok() {
            self.phase = Phase::Leaving(Some(self.begin_confirmation(0, None, HANDOVER_TIME)));
            self.history.hand_over(&mut self.env, HANDOVER_TIME);
        }
    }

    pub(super) fn begin_request(&mut self, now: Now) -> Result<(), Refusal> {
        self.env.clock.set(now);
        self.is_advance_due = true;
        if matches!(self.phase, Phase::Seeking | Phase::Running) { Ok(()) } else { Err(Refusal::Leaving) }
    }

    fn next_ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    fn begin_confirmation(&mut self, after: u64, needed: Option<Needed>, timeout: Duration) -> Ticket {
        let (ticket, subject) =
            (self.next_ticket(), ConfirmSubject { after, seq: self.origin.accepted(), needed });
        self.inquiries.confirmations.begin(&mut self.env, &self.peers, ticket, subject, timeout);
        ticket
    }

    pub(super) fn settle_confirmations(&mut self) {
        let facts = ConfirmFacts {
            peers: &self.peers,
            count: &self.count,
            log: self.deliverer.log(),
            origin: &self.origin,
            disk: self.history.disk_state(self.peers.me),
        };
        for (ticket, outcome) in self.inquiries.confirmations.advance(&mut self.env, &facts) {
            if self.phase != Phase::Leaving(Some(ticket)) {
                self.env.monitor.emit(Event::Confirmed(ticket, outcome));
                continue;
            }
            if let Err(Unconfirmed::Lacking(lacking)) = outcome {
                self.env.monitor.emit(Event::Warning(Warning::Plain(format!(
                    "leaving, though this node's last messages have not reached {}",
                    names::list(&lacking)
                ))));
            }
            self.phase = Phase::Leaving(None);
        }
        let call =
            |env: &mut _| self.membership.as_mut().is_some_and(|it| it.call_all_missing(env, &self.peers));
        if !self.history.is_handing_over(&mut self.env, &self.peers, call)
            && self.phase == Phase::Leaving(None)
        {
            if let Some(membership) = &mut self.membership {
                membership.say_goodbye(&mut self.env, &mut self.peers);
            }
            self.phase = Phase::Gone;
            self.env.monitor.emit(Event::Left);
        }
    }
}
