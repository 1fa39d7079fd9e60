//! One node's protocol state, and the turn in which its parts run.

use std::{collections::VecDeque, net::SocketAddr};

use crate::{
    protocol::{
        count::Count,
        delivery::{Deliverer, Output},
        diagnosis::Diagnosis,
        env::Env,
        exchange::{AntiEntropy, CatchUp},
        flow::Flow,
        history::History,
        inquiry::Inquiries,
        origin::Origin,
        output::{Custody, Delivery, Event, SnapshotId, Ticket, Transmit},
        peers::{Membership, Peers},
        repair::{Repair, news::News},
        roll_call::RollCall,
        samples::Sample,
        settings::Settings,
        spread::{Spreader, shortcuts::Deferred},
        symptom::Symptom,
        time::{Now, SWEEP_INTERVAL, Time},
        voters::Voter,
        warning::Fatal,
    },
    wire::{Frame, Header, Key, SenderId},
};

/// Of what a node accepted before it found the cluster, this much is pushed; repair brings the rest.
const MAX_FIRST_PUSH: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No seed has answered yet.
    Seeking,
    Running,
    /// With the ticket of its last confirmation, until that has ended.
    Leaving(Option<Ticket>),
    Gone,
}

/// Where a record that this node has made sets out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Start {
    Rings,
    Tree,
    /// On either, once it has taken its shortcuts.
    Deferred,
    Nowhere,
}

/// One node's protocol. Inputs are `handle_*` and requests; outputs are `poll_*`.
///
/// After any input call [`advance`](Self::advance), and again at the [`deadline`](Self::deadline).
pub struct Core {
    pub(super) settings: Settings,
    pub(crate) env: Env,
    pub(crate) peers: Peers,
    /// `None` with a fixed roster.
    pub(super) membership: Option<Membership>,

    /// It stays empty with a fixed roster.
    pub(super) count: Count,
    pub(super) origin: Origin,
    pub(super) spreader: Spreader,
    pub(super) deferred: Option<Deferred>,
    pub(super) repair: Repair,
    pub(super) news: News,
    pub(super) anti_entropy: AntiEntropy,
    pub(super) catch_up: CatchUp,
    pub(super) flow: Flow,
    pub(super) deliverer: Deliverer,
    pub(super) history: History,
    pub(super) voter: Option<Voter>,
    /// Under way while the order needs a checkpoint.
    pub(super) standings_call: Option<RollCall>,
    pub(super) inquiries: Inquiries,
    pub(super) diagnosis: Diagnosis,

    /// What has come for the subscription layer.
    pub(super) peering_frames: VecDeque<(SenderId, Frame)>,

    pub(super) phase: Phase,
    pub(super) tickets: u64,
    /// Whether something has happened since the last `advance` that it must look at.
    pub(super) is_advance_due: bool,
    pub(super) next_sweep: Time,
}

impl Core {
    /// This run's sender id.
    pub fn id(&self) -> SenderId {
        self.peers.me
    }

    /// Replaces the addresses of the seeds.
    pub fn set_seeds(&mut self, now: Now, seeds: Vec<SocketAddr>) {
        self.env.clock.set(now);
        if let Some(membership) = &mut self.membership {
            membership.seeker.set_seeds(self.env.clock.now, seeds);
        }
    }

    /// Says whether there are more seeds, whose names have no address yet.
    pub fn set_seeds_unresolved(&mut self, are_some_unresolved: bool) {
        if let Some(membership) = &mut self.membership {
            membership.seeker.are_some_unresolved = are_some_unresolved;
        }
    }

    /// Says whether the host has lost the address that the node is bound to.
    pub fn set_address_lost(&mut self, is_lost: bool) {
        self.diagnosis.is_address_lost = is_lost;
    }

    /// Says what is wrong with the client port, if anything.
    pub fn set_port_symptom(&mut self, symptom: Option<Symptom>) {
        self.diagnosis.of_port = symptom;
    }

    /// Replaces the keys of a node that was started with some.
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        self.env.outbox.codec.set_keys(keys);
    }

    /// When `advance` is next due. It may be in the past.
    pub fn deadline(&self) -> Time {
        if self.phase == Phase::Gone {
            return Time::NEVER;
        }
        if self.is_advance_due || self.deliverer.log().has_changed() {
            return self.env.clock.now;
        }
        let deadlines = [
            self.membership.as_ref().map_or(Time::NEVER, Membership::deadline),
            self.count.deadline(),
            self.voter.as_ref().map_or(Time::NEVER, Voter::deadline),
            if self.origin.has_drafts() {
                self.flow.deadline().min(self.origin.deadline())
            } else {
                Time::NEVER
            },
            self.deferred.as_ref().map_or(Time::NEVER, Deferred::deadline),
            self.repair.deadline(),
            self.news.deadline(),
            self.anti_entropy.deadline(),
            self.deliverer.deadline(),
            self.history.deadline(self.env.clock.now),
            self.inquiries.deadline(),
            self.catch_up.deadline(),
            self.standings_deadline(),
            self.env.links.deadline(),
        ];
        deadlines.into_iter().fold(self.next_sweep, Time::min).max(self.env.clock.now)
    }

    /// Runs the timers that are due, sends what was published, and answers what has come in.
    pub fn advance(&mut self, now: Now) {
        self.env.clock.set(now);
        if self.phase == Phase::Gone {
            return;
        }
        self.is_advance_due = false;
        // Membership goes first, so that every later step sees who is live now.
        if let Some(membership) = &mut self.membership {
            membership.advance(&mut self.env, &mut self.peers);
        }
        self.read_long_responses();
        self.notice_cluster();
        self.catch_up.advance(&mut self.env, &mut self.peers);
        if self.env.clock.now >= self.next_sweep {
            self.sweep();
        }
        self.keep_count();
        // What has arrived is looked at before anything is sent: it may call for an acknowledgement or a NACK.
        self.pass_on_changes();
        self.deliverer.settle_starts(&mut self.env, &self.peers);
        self.seek_standings();
        self.pass_on_changes();
        self.inquiries.advance(&mut self.env, &self.peers, &mut self.origin, self.deliverer.log());
        self.send_own_records();
        let leads = self.voter.as_ref().is_some_and(Voter::leads);
        let hopeless = self.deliverer.run_repair(&mut self.env, &mut self.peers, &mut self.repair, leads);
        self.review_lag();
        // Those two have changed streams again, which a voter must know to order them in this turn.
        self.pass_on_changes();
        self.run_voter(hopeless);
        self.advance_history();
        // The rest tells others what this node holds, so it comes when that is settled.
        self.spreader.offer(&mut self.env, &self.peers, self.deliverer.log());
        self.news.advance(&mut self.env, &self.peers, self.deliverer.log());
        self.run_exchange();
        self.settle_confirmations();
        let way_to = |id| Some((self.peers.roster.path(id)?, self.peers.timeout(id)));
        self.env.links.advance(self.env.clock.now, &mut self.env.outbox, way_to);

        // Paths are checked last, when it is known whom this turn has asked something.
        match &mut self.membership {
            Some(membership) => membership.note_sending(&mut self.env, &mut self.peers),
            None => (self.env.outbox.asked, self.env.outbox.crowded) = Default::default(),
        }
    }

    /// Tells every part which streams have changed, and acts on their control records.
    fn pass_on_changes(&mut self) {
        self.deliverer.handle_controls(&self.env.clock, &mut self.env.monitor, &self.peers);
        while let Some(sender) = self.deliverer.poll_changed(&self.env.clock, &self.peers) {
            self.repair.notice(self.env.clock.now, &self.peers, self.deliverer.log(), sender);
            self.news.notice(self.env.clock.now, &self.peers, self.deliverer.log(), sender);
            if let Some(voter) = &mut self.voter {
                voter.notice(sender);
            }
        }
    }

    fn sweep(&mut self) {
        self.next_sweep = self.env.clock.now + SWEEP_INTERVAL;
        self.deliverer.sweep(&self.env.clock, &mut self.env.monitor, &self.peers);
        let (history, around) = self.history();
        history.sweep(around);
        self.flow.sweep(&mut self.env, &self.peers, self.deliverer.log());
        self.repair.sweep();
        self.count.sweep();
        self.inquiries.sweep(self.env.clock.now, &self.peers.roster);
        self.env.links.sweep(|id| Some(self.peers.roster.get(id)?.state));
        self.peers.reordering.sweep(self.spreader.load.is_heavy(self.env.clock.now));

        if let Some(membership) = &mut self.membership {
            membership.sweep(&mut self.env, &mut self.peers);
            let silent_voters = self.voter.iter().flat_map(|voter| voter.silent_peers(&self.env.clock));
            for id in self.repair.take_fruitless_peers(self.env.clock.now).into_iter().chain(silent_voters) {
                membership.pathfinder.narrow.sound(self.env.clock.now, &self.peers, id);
            }
        }
        if self.lack_of_majority().is_some() {
            self.inquiries.confirmations.note_minority(self.origin.accepted());
        }
        self.diagnose();
    }

    /// Tells the others if this node has begun or ceased to lag. A fixed roster has no room for such news.
    fn review_lag(&mut self) {
        let overworked = self.repair.overworked_since().map(|since| self.env.clock.watched(since));
        if self.membership.is_some()
            && self.settings.repair
            && let Some(is_lagging) = self.flow.lag.review(
                self.env.clock.now,
                overworked,
                &self.flow.inflow.losses,
                self.deliverer.log().intake,
            )
        {
            self.revise_profile(|traits| traits.is_lagging = is_lagging);
        }
    }

    /// When a node first finds its cluster, what it has accepted so far counts as published now.
    fn notice_cluster(&mut self) {
        let (clock, roster) = (&self.env.clock, &self.peers.roster);
        let found_seed =
            self.membership.as_mut().is_none_or(|membership| membership.seeker.has_found(clock, roster));
        self.peers.is_stranded = self.membership.as_ref().is_some_and(|membership| {
            membership.seeker.is_stranded() || membership.other_versions.outnumber(roster.live_count())
        });
        if self.phase == Phase::Seeking && found_seed {
            self.phase = Phase::Running;
            self.env.monitor.emit(Event::Joined);
        }
        if self.peers.met_cluster.is_some() || !(found_seed || self.peers.roster.live_count() > 1) {
            return;
        }
        let (me, log) = (self.peers.me, &mut self.deliverer.hold_back.log);
        self.peers.met_cluster = Some(self.env.clock.now);
        log.redate(self.env.clock.now, me);
        let Some(own) = log.get(me) else { return };
        let first = own.records().next().map_or(1, |oldest| oldest.record.index());
        let end = own.cost_through(first - 1) + MAX_FIRST_PUSH as u64;
        for index in first..=own.held().index {
            if let Some(stored) =
                log.record_mut(me, index).filter(|stored| stored.offset <= end || !self.settings.repair)
            {
                self.spreader.forward(&mut self.env, &self.peers, stored, me, None);
            }
        }
    }

    /// Stops at once, without a goodbye.
    pub(super) fn fail(&mut self, reason: Fatal) {
        self.phase = Phase::Gone;
        self.env.monitor.emit(Event::Fatal(reason));
    }

    /// The next thing in delivery order. Not asking holds the origins back.
    pub fn poll_delivery(&mut self, now: Now) -> Option<Delivery> {
        self.env.clock.set(now);
        if !self.history.take_new_entries(&self.env.clock, &mut self.deliverer.hold_back) {
            return None;
        }
        if let Some(snapshot) = self.inquiries.snapshots.poll_unbegun() {
            self.inquiries.recorder.begin(self.env.clock.now, &self.peers, snapshot);
            return Some(Delivery::SnapshotPoint(SnapshotId(snapshot)));
        }
        loop {
            if self.deliverer.log().has_changed() {
                self.pass_on_changes();
                self.is_advance_due = true;
            }
            let (now, waiting) = (self.env.clock.now, self.deliverer.log().waiting_bytes());
            let output = self.deliverer.poll(&self.env.clock, &mut self.env.monitor, &self.peers);
            // Its own undelivered records may be what has kept this node from sending.
            self.is_advance_due |= self.origin.has_drafts() && self.deliverer.log().waiting_bytes() < waiting;
            match output {
                None if self.deliverer.log().has_changed() => {}
                None => return None,
                Some(Output::Batch(batch)) => {
                    self.env.monitor.counters.delivered += batch.messages.len() as u64;
                    self.inquiries.recorder.note_batch(&batch);
                    return Some(Delivery::Batch(batch));
                }
                Some(Output::Gap(gap)) => {
                    let counters = &mut self.env.monitor.counters;
                    counters.gaps += 1;
                    counters.gap_messages = counters.gap_messages.saturating_add(gap.len());
                    self.inquiries.recorder.note_gap(&gap);
                    self.diagnosis.recent_gaps.note(now, None);
                    return Some(Delivery::Gap(gap));
                }
                Some(Output::Marker { sender, snapshot, sent }) => {
                    let is_first = !self.inquiries.recorder.knows(snapshot);
                    if is_first {
                        self.inquiries.recorder.begin(self.env.clock.now, &self.peers, snapshot);
                    }
                    self.inquiries.recorder.note_marker(snapshot, sender, sent);
                    if is_first {
                        return Some(Delivery::SnapshotPoint(SnapshotId(snapshot)));
                    }
                }
            }
        }
    }

    /// Fills `buffer` with the next datagrams for one address: at most 64, and 65,000 bytes.
    pub fn poll_transmit(&mut self, buffer: &mut Vec<u8>) -> Option<Transmit> {
        let transmit = self.env.outbox.poll(buffer)?;
        self.env.monitor.counters.datagrams_sent += buffer.len().div_ceil(transmit.segment_size) as u64;
        self.env.monitor.counters.bytes_sent += buffer.len() as u64;
        Some(transmit)
    }

    /// A datagram to send from a port that is new, and its address. There is about one a second at most.
    pub fn poll_knock(&mut self) -> Option<(SocketAddr, Vec<u8>)> {
        let ((to, frames), mut datagram) = (self.env.outbox.knock.take()?, Vec::new());
        self.env.outbox.codec.wrap(SenderId::ANYONE, &mut datagram, |out| out.extend(frames));
        self.env.monitor.counters.datagrams_sent += 1;
        self.env.monitor.counters.bytes_sent += datagram.len() as u64;
        Some((to, datagram))
    }

    /// The records that the push has brought or taken from here since the last call, which starts
    /// the tracing. This is how the simulator tells the push's share from repair's.
    pub fn take_pushed(&mut self) -> Vec<Header> {
        self.spreader.trace.replace(Vec::new()).unwrap_or_default()
    }

    /// The records that have come and gone since the last call, which starts the tracing. From
    /// these the simulator's checker tells whether a gap could have been avoided.
    pub fn take_custody(&mut self) -> Vec<Custody> {
        self.deliverer.hold_back.log.custody.replace(Vec::new()).unwrap_or_default()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.env.monitor.poll_event()
    }

    /// The next observation for the histograms.
    pub fn poll_sample(&mut self) -> Option<Sample> {
        self.spreader.samples.pop().or_else(|| self.deliverer.hold_back.log.samples.pop())
    }

    /// A voter's whole state, if it must be stored. Answer with `handle_persisted`.
    pub fn poll_persist(&mut self) -> Option<Vec<u8>> {
        self.voter.as_mut()?.poll_persist(self.env.clock.now)
    }

    /// The state from the last `poll_persist` is safely on disk.
    pub fn handle_persisted(&mut self, now: Now) {
        self.env.clock.set(now);
        self.is_advance_due = true;
        if let Some(Err(reason)) = self.voter.as_mut().map(Voter::handle_persisted) {
            self.fail(reason);
        }
    }
}
