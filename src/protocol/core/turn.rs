//! One node's protocol state, and the turn in which its parts run.

use std::{net::SocketAddr, time::Duration};

use super::requests::Phase;
use crate::{
    protocol::{
        context::Context,
        delivery::{Deliverer, Output},
        flow::{Grants, Window},
        inquiry::{Confirmations, Pages, Recorder, Sightings, Snapshots, Surveys},
        log::{Log, Stored},
        origin::{Draft, Origin},
        output::{Custody, Delivery, Event, SnapshotId, Transmit},
        peers::Membership,
        problems::Problems,
        repair::{AntiEntropy, Repair},
        spread::Spreader,
        status::Sample,
        time::{Now, Time},
        voters::Voter,
    },
    wire::{Control, Head, Header, Key, SenderId},
};

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Some timer is due every second, so a longer pause between calls means that the process was frozen.
const FREEZE: Duration = Duration::from_millis(1250);
/// Of what a node accepted before it found the cluster, this much is pushed; repair brings the rest.
const MAX_BACKLOG_PUSH: usize = 1 << 20;

/// One node's protocol. Inputs are `handle_*` and requests; outputs are `poll_*`.
///
/// After any input call [`advance`](Self::advance), and again at the [`deadline`](Self::deadline).
pub struct Core {
    pub(in crate::protocol) cx: Context,
    /// `None` with a fixed roster.
    pub(super) membership: Option<Membership>,
    pub(super) log: Log,
    pub(super) origin: Origin,
    pub(super) spreader: Spreader,
    pub(super) repair: Repair,
    pub(super) anti_entropy: AntiEntropy,
    pub(super) window: Window,
    pub(super) grants: Grants,
    pub(super) deliverer: Deliverer,
    pub(super) voter: Option<Voter>,
    pub(super) confirmations: Confirmations,
    pub(super) surveys: Surveys,
    pub(super) sightings: Sightings,
    pub(super) snapshots: Snapshots,
    pub(super) recorder: Recorder,
    pub(super) pages: Pages,
    pub(super) problems: Problems,
    pub(super) phase: Phase,
    pub(super) tickets: u64,
    /// Whether something has happened since the last `advance` that it must look at.
    pub(super) stirred: bool,
    pub(super) next_sweep: Time,
}

impl Core {
    /// This run's sender id.
    pub fn id(&self) -> SenderId {
        self.cx.id
    }

    /// Replaces the addresses of the seeds.
    pub fn set_seeds(&mut self, now: Now, seeds: Vec<SocketAddr>) {
        self.set_time(now);
        if let Some(membership) = &mut self.membership {
            membership.set_seeds(self.cx.now, seeds);
        }
    }

    /// Replaces the keys of a node that was started with some.
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        self.cx.outbox.codec.set_keys(keys);
    }

    pub(super) fn set_time(&mut self, now: Now) {
        self.cx.wall_micros = now.wall_micros;
        if now.time > self.cx.now {
            if now.time > self.cx.now + FREEZE {
                self.cx.woke = now.time;
            }
            self.cx.now = now.time;
        }
    }

    /// When `advance` is next due. It may be in the past.
    pub fn deadline(&self) -> Time {
        if self.phase == Phase::Gone {
            return Time::NEVER;
        }
        if self.stirred || self.grants.is_due() || self.log.is_touched() {
            return self.cx.now;
        }
        let deadlines = [
            self.membership.as_ref().map_or(Time::NEVER, Membership::deadline),
            self.voter.as_ref().map_or(Time::NEVER, Voter::deadline),
            if self.origin.has_drafts() { self.window.deadline() } else { Time::NEVER },
            self.repair.deadline(),
            self.anti_entropy.deadline(),
            self.deliverer.deadline(),
            self.confirmations.deadline(),
            self.surveys.deadline(),
            self.snapshots.deadline(),
        ];
        deadlines.into_iter().fold(self.next_sweep, Time::min).max(self.cx.now)
    }

    /// Runs the timers that are due, sends what was published, and answers what has come in.
    pub fn advance(&mut self, now: Now) {
        self.set_time(now);
        if self.phase == Phase::Gone {
            return;
        }
        self.stirred = false;
        if let Some(membership) = &mut self.membership {
            membership.advance(&mut self.cx);
        }
        self.notice_cluster();
        if self.cx.now >= self.next_sweep {
            self.sweep();
        }
        self.spread_changes();
        self.surveys.advance(&mut self.cx, &mut self.origin, &self.sightings);
        self.send_own_records();
        self.repair.advance(&mut self.cx, &mut self.log);
        self.spread_changes();
        self.sequence();
        self.spreader.offer(&mut self.cx, &self.log);
        self.anti_entropy.advance(&mut self.cx, &self.log);
        self.grants.advance(&mut self.cx, &self.log);
        self.snapshots.advance(&mut self.cx, &self.recorder);
        self.settle_confirmations();
    }

    /// Tells every part which streams have changed, and acts on their control records.
    fn spread_changes(&mut self) {
        while let Some((record, date)) = self.log.controls.pop_front() {
            match (record.control(), &mut self.voter) {
                (Some(Control::Resync), Some(voter)) => voter.handle_resync(),
                (Some(control), _) => self.deliverer.handle_control(
                    &mut self.cx,
                    &mut self.log,
                    record.header.sender,
                    &control,
                    date,
                ),
                (None, _) => {}
            }
        }
        while let Some(sender) = self.log.poll_touched() {
            self.deliverer.notice(&self.cx, &self.log, sender);
            self.repair.notice(&self.cx, &self.log, sender);
            self.anti_entropy.notice(&self.cx, &self.log, sender);
            if let Some(voter) = &mut self.voter {
                voter.notice(sender);
            }
        }
    }

    fn sweep(&mut self) {
        self.next_sweep = self.cx.now + SWEEP_INTERVAL;
        self.log.sweep(&mut self.cx);
        self.deliverer.sweep(&mut self.cx, &mut self.log);
        self.grants.sweep(&self.cx, &self.log);
        self.window.sweep(&self.cx, self.log.get(self.cx.id));
        self.recorder.sweep(&self.cx);
        let mut symptoms = self.deliverer.symptoms(&self.cx, &self.log);
        symptoms.extend(self.voter.iter().flat_map(|voter| voter.symptoms(&self.cx, &self.log)));
        self.problems.update(&mut self.cx, symptoms);
    }

    /// When a node first finds its cluster, what it has accepted so far counts as published now.
    fn notice_cluster(&mut self) {
        let found_seed = self.membership.as_ref().is_none_or(Membership::found_seed);
        if self.phase == Phase::Seeking && found_seed {
            self.phase = Phase::Running;
            self.cx.emit(Event::Joined);
        }
        if self.cx.met_cluster.is_some() || !(found_seed || self.cx.roster.live_count() > 1) {
            return;
        }
        let Self { cx, log, spreader, .. } = self;
        cx.met_cluster = Some(cx.now);
        let Some(own) = log.get_mut(cx.id) else { return };
        own.redate(cx.now);
        let first = own.log().next().map_or(1, |oldest| oldest.record.index());
        let end = own.cost_through(first - 1) + MAX_BACKLOG_PUSH as u64;
        for index in first..=own.held().index {
            if let Some(stored) =
                own.get_mut(index).filter(|stored| stored.offset <= end || !cx.settings.repair)
            {
                spreader.forward(cx, stored, cx.id);
            }
        }
        log.touch(cx.id);
    }

    fn send_own_records(&mut self) {
        // A leaving node hands over the little that it has accepted, whatever the readers say.
        let leaving = matches!(self.phase, Phase::Leaving(_));
        while self.origin.has_drafts()
            && self.deliverer.may_send()
            && (leaving || self.window.is_open(&mut self.cx, &self.log))
            && let Some(draft) = self.origin.pop_draft()
        {
            let mut deps = self.deliverer.take_deps(&self.cx, &self.log);
            for carrier in self.origin.shed_deps(&mut self.cx, &draft, &mut deps) {
                self.originate(Stored::new(carrier, self.cx.now, self.cx.now), true);
            }
            self.send_draft(&draft, &deps);
        }
        for control in self.deliverer.take_controls(&mut self.cx, &mut self.log) {
            self.send_draft(&Draft::control(&self.cx, &control), &[]);
        }
    }

    fn send_draft(&mut self, draft: &Draft, deps: &[Head]) {
        let record = self.origin.seal(&mut self.cx, draft, deps);
        self.originate(Stored::new(record, self.cx.now, self.cx.now), true);
    }

    fn sequence(&mut self) {
        let Some(voter) = &mut self.voter else { return };
        match voter.advance(&mut self.cx, &mut self.log) {
            Ok((cuts, leads)) => cuts.into_iter().for_each(|cut| self.originate(cut, leads)),
            Err(reason) => self.fail(reason),
        }
    }

    /// Stops at once, without a goodbye.
    pub(super) fn fail(&mut self, reason: String) {
        self.phase = Phase::Gone;
        self.cx.emit(Event::Fatal(reason));
    }

    /// Stores a record that this node has made, and with `push` starts its wave.
    fn originate(&mut self, made: Stored, push: bool) {
        let cx = &mut self.cx;
        let Some(stored) = self.log.insert(cx, made, cx.id) else { return };
        self.deliverer.note_stored(cx, &stored.record);
        if push && cx.met_cluster.is_some() {
            let fanout = self.spreader.forward(cx, stored, cx.id);
            self.sightings.note(cx, stored, fanout);
        }
    }

    /// The next thing in delivery order. Not asking holds the origins back.
    pub fn poll_delivery(&mut self, now: Now) -> Option<Delivery> {
        self.set_time(now);
        if let Some(snapshot) = self.snapshots.poll_unbegun() {
            self.recorder.begin(&self.cx, snapshot);
            return Some(Delivery::SnapshotPoint(SnapshotId(snapshot)));
        }
        loop {
            if self.log.is_touched() {
                self.spread_changes();
                self.stirred = true;
            }
            let backlog = self.log.waiting_bytes();
            let output = self.deliverer.poll(&mut self.cx, &mut self.log, &mut self.grants);
            // Its own backlog may be what has kept this node from sending.
            self.stirred |= self.origin.has_drafts() && self.log.waiting_bytes() < backlog;
            match output {
                None if self.log.is_touched() => {}
                None => return None,
                Some(Output::Batch(batch)) => {
                    self.cx.counters.delivered += batch.messages.len() as u64;
                    self.recorder.note_batch(&batch);
                    return Some(Delivery::Batch(batch));
                }
                Some(Output::Gap(gap)) => {
                    let counters = &mut self.cx.counters;
                    counters.gaps += 1;
                    counters.gap_messages = counters.gap_messages.saturating_add(gap.last - gap.first + 1);
                    self.recorder.note_gap(&gap);
                    return Some(Delivery::Gap(gap));
                }
                Some(Output::Marker { sender, snapshot, sent }) => {
                    let is_first = !self.recorder.knows(snapshot);
                    if is_first {
                        self.recorder.begin(&self.cx, snapshot);
                    }
                    self.recorder.note_marker(snapshot, sender, sent);
                    if is_first {
                        return Some(Delivery::SnapshotPoint(SnapshotId(snapshot)));
                    }
                }
            }
        }
    }

    /// Fills `buffer` with the next datagrams for one address: at most 64, and 65,000 bytes.
    pub fn poll_transmit(&mut self, buffer: &mut Vec<u8>) -> Option<Transmit> {
        let transmit = self.cx.outbox.poll(buffer)?;
        self.cx.counters.datagrams_sent += buffer.len().div_ceil(transmit.segment_size) as u64;
        self.cx.counters.bytes_sent += buffer.len() as u64;
        Some(transmit)
    }

    /// The records that the push has brought or taken from here since the last call, which starts
    /// the tracing. This is how the simulator tells the push's share from repair's.
    pub fn take_pushed(&mut self) -> Vec<Header> {
        self.spreader.trace.replace(Vec::new()).unwrap_or_default()
    }

    /// The records that have come and gone since the last call, which starts the tracing. From
    /// these the simulator's checker tells whether a gap could have been avoided.
    pub fn take_custody(&mut self) -> Vec<Custody> {
        self.log.trace.replace(Vec::new()).unwrap_or_default()
    }

    /// The next event.
    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    /// The next observation for the histograms.
    pub fn poll_sample(&mut self) -> Option<Sample> {
        self.cx.samples.pop_front()
    }

    /// A voter's whole state, if it must be stored. Answer with `handle_persisted`.
    pub fn poll_persist(&mut self) -> Option<Vec<u8>> {
        self.voter.as_mut()?.poll_persist(self.cx.now)
    }

    /// The state from the last `poll_persist` is safely on disk.
    pub fn handle_persisted(&mut self, now: Now) {
        self.set_time(now);
        if let Some(voter) = &mut self.voter {
            voter.handle_persisted();
            self.stirred = true;
        }
    }
}
