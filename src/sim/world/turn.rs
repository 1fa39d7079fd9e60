//! A simulated node's part in each step of a turn, with its application.

use std::{hash::Hash, net::SocketAddr};

use super::{Datagram, Happening, Run, World, host_at, services::Inbox};
use crate::{
    protocol::{Batch, Core, Event, Gap, Now, Refusal, Sample, SnapshotId},
    pubsub::{Envelope, Hub, engine::ClientId},
    sim::history::{Act, MessageId},
    turn::{self, DiskJob, Host},
    wire::SenderId,
    wording::{Dialect, Style},
};

/// The bytes of a message: different for each, and known to whoever checks them.
fn payload(message: MessageId, len: usize) -> Vec<u8> {
    let stamp = u64::from(message.origin) << 32 | u64::from(message.seq);
    let mut bytes: Vec<u8> =
        (0..len.div_ceil(8) as u64).flat_map(|word| (stamp ^ word << 12).to_le_bytes()).collect();
    bytes.truncate(len);
    bytes
}

/// One run, while it takes its turns. Virtual time stands still meanwhile.
struct Simulated<'a> {
    world: &'a mut World,
    run: usize,
    core: &'a mut Core,
    now: Now,
}

/// The node has met a fatal error.
struct Stopped;

impl Host for Simulated<'_> {
    type Subscribers = Inbox;
    type Error = Stopped;

    fn parts(&mut self) -> (&mut Core, Option<(&mut Hub, &mut Inbox)>) {
        let services = self.world.runs[self.run].services.as_deref_mut();
        (self.core, services.map(|services| (&mut services.hub, &mut services.inbox)))
    }

    fn now(&self) -> Now {
        self.now
    }

    /// The world hands each datagram over as it arrives, just before the turn that it brings about.
    fn receive(&mut self) {}

    fn take_input(&mut self, now: Now) -> Result<(), Stopped> {
        self.world.offer_backlog(self.run, self.core, now);
        Ok(())
    }

    fn send(&mut self, _: Now) -> Result<(), Stopped> {
        self.world.transmit(self.run, self.core);
        Ok(())
    }

    fn begin_deliveries(&mut self, _: Now) -> usize {
        if self.world.runs[self.run].reading { usize::MAX } else { 0 }
    }

    fn note_batch(&mut self, now: Now, batch: &Batch) {
        let Self { world, run, .. } = self;
        (now.time.0, *run, batch.sender, batch.first_seq, batch.messages.len()).hash(&mut world.trace);
        let acts = world.acts_of(batch);
        world.deliveries += acts.len() as u64;
        world.history.diaries[*run].acts.extend(acts.into_iter().map(|act| (now.time, act)));
    }

    fn announce_gap(&mut self, now: Now, gap: Gap) {
        (now.time.0, self.run, gap.sender, gap.first, gap.last).hash(&mut self.world.trace);
        let act = self.world.act_of_gap(gap);
        self.world.history.diaries[self.run].acts.push((now.time, act));
    }

    fn record_snapshot(&mut self, now: Now, id: SnapshotId) {
        // The application's state is its place in its diary.
        let place = self.world.history.diaries[self.run].acts.len();
        self.core.record_snapshot(now, id, Some(place.to_le_bytes().to_vec().into()));
    }

    fn warn_clients(&mut self, now: Now, _: &str, clients: Vec<ClientId>) {
        let told = self.world.history.diaries[self.run].gaps_told.as_mut();
        if let Some(warnings) = told.and_then(|told| told.warnings.as_mut()) {
            warnings.extend((!clients.is_empty()).then_some(now.time));
        }
    }

    fn end_deliveries(&mut self, now: Now) {
        self.world.note_receipts(self.run, self.core, now);
        self.world.serve_followers(self.run, self.core, now);
    }

    fn handle_event(&mut self, _: Now, event: Event) -> Result<(), Stopped> {
        let is_fatal = matches!(event, Event::Fatal(_));
        self.world.note_event(self.run, event);
        if is_fatal { Err(Stopped) } else { Ok(()) }
    }

    fn record(&mut self, sample: Sample) {
        if let Sample::Fanout { peers, messages } = sample {
            self.world.fanouts.record(peers.into(), messages);
        }
    }

    fn has_directory(&self) -> bool {
        let settings = self.core.settings();
        settings.retain_disk > 0 || settings.voters.contains(&settings.name)
    }

    fn begin_disk_job(&mut self, job: DiskJob) {
        let Self { world, run, .. } = self;
        match job {
            DiskJob::Votes(state) => world.begin_write(*run, state),
            DiskJob::Count(count) => {
                drop(world.counts.insert(world.runs[*run].directory.clone(), count.to_bytes()))
            }
            DiskJob::ArchiveWrite(job) => world.begin_archive_write(*run, job),
            DiskJob::ArchiveRead(job) => world.begin_archive_read(*run, job),
        }
    }
}

impl World {
    /// Has a node take turns until it has nothing left to do at this instant.
    pub(super) fn turn(&mut self, run: usize) {
        let Some(mut core) = self.runs[run].core.take() else { return };
        let (now, _span) = (self.clocks(self.runs[run].wall_offset), self.enter_span(run));
        let mut turns = 0;
        while let Ok(has_more) = turn::take(&mut Simulated { world: self, run, core: &mut core, now }) {
            let Run { backlog, services, reading, wake, .. } = &mut self.runs[run];
            let subjects = services.as_ref().map(|services| (&services.hub, &services.inbox));
            let deadline = turn::deadline(&core, subjects, has_more && *reading);
            let is_paused = || services.as_ref().is_some_and(|services| services.is_paused(run));
            let has_input = core.can_publish() && !backlog.is_empty() && !is_paused();
            if deadline > self.now && !has_input {
                if deadline < *wake {
                    *wake = deadline;
                    self.schedule(deadline, Happening::Wake(run));
                }
                break;
            }
            turns += 1;
            assert!(turns < 100_000, "{} is busy for ever without any input", self.history.diaries[run].name);
        }
        self.audit(run, &mut core);
        self.note_problems(run, &core);
        self.runs[run].core = Some(core);
        let diary = &self.history.diaries[run];
        if diary.has_left || diary.error.is_some() {
            self.crash(run);
        }
    }

    fn offer_backlog(&mut self, run: usize, core: &mut Core, now: Now) {
        let Run { backlog, published, largest, services, .. } = &mut self.runs[run];
        while let Some(&len) = backlog.front().filter(|_| core.can_publish()) {
            let message = MessageId { origin: run as u32, seq: published.len() as u32 + 1 };
            let queued = core.memory().queued;
            let outcome = match services {
                Some(services) => services.publish(run, core, now, len),
                None => core.publish(now, &[&payload(message, len)]),
            };
            match outcome {
                Ok(_) => {
                    // A job's envelope grows with its groups.
                    let size = if services.is_some() { core.memory().queued - queued } else { len };
                    *largest = size.max(*largest);
                    published.extend(backlog.pop_front());
                }
                Err(Refusal::Busy) => break,
                Err(_) => backlog.clear(),
            }
        }
        self.note_accepted(run, core);
    }

    /// Enters in the diary what the core has accepted, which includes a hub's own copies.
    pub(super) fn note_accepted(&mut self, run: usize, core: &Core) {
        let (before, all) = (self.runs[run].accepted, core.counters().published);
        self.history.diaries[run].acts.extend((before..all).map(|_| (self.now, Act::Published)));
        self.runs[run].accepted = all;
        if self.has_services && all > before {
            // It may be a copy of another's.
            self.runs[run].largest = self.runs.iter().map(|other| other.largest).max().unwrap_or(0);
        }
    }

    pub(super) fn origin_of(&self, sender: SenderId) -> u32 {
        self.run_of(sender).map_or(u32::MAX, |origin| origin as u32)
    }

    /// Each message's delivery, with whether it has the bytes that were published.
    pub(super) fn acts_of(&self, batch: &Batch) -> Vec<Act> {
        let origin = self.origin_of(batch.sender);
        let act = |(at, bytes): (u64, &[u8])| {
            let message = MessageId { origin, seq: (batch.first_seq + at) as u32 };
            let len = self
                .runs
                .get(origin as usize)
                .and_then(|run| run.published.get((message.seq as usize).wrapping_sub(1)));
            let intact = match self.has_services {
                true => Envelope::decode(bytes).is_some_and(|job| job.body.iter().all(|&byte| byte == 0)),
                false => len.is_some_and(|&len| payload(message, len) == bytes),
            };
            Act::Delivered { message, intact, hops: batch.hops, logical_time: batch.first_time + at }
        };
        (0..).zip(batch.messages.iter()).map(act).collect()
    }

    pub(super) fn act_of_gap(&self, gap: Gap) -> Act {
        Act::Gap { origin: self.origin_of(gap.sender), first: gap.first as u32, last: gap.last as u32 }
    }

    fn transmit(&mut self, run: usize, core: &mut Core) {
        let mut buffer = std::mem::take(&mut self.buffer);
        let Run { addr: from, mtu, .. } = self.runs[run];
        while let Some(transmit) = core.poll_transmit(&mut buffer) {
            (self.now.0, run, transmit.to, &buffer).hash(&mut self.trace);
            if transmit.segment_size > mtu {
                self.history.diaries[run]
                    .excesses
                    .push(format!("sent a datagram of {} bytes", transmit.segment_size));
            }
            for bytes in buffer.chunks(transmit.segment_size) {
                self.send(run, (from, transmit.to), bytes);
            }
        }
        self.buffer = buffer;
        if let Some((to, bytes)) = core.poll_knock() {
            (self.now.0, run, to, &bytes).hash(&mut self.trace);
            let new_port = self.scheduled as u16 | 0x8000;
            self.send(run, (SocketAddr::new(from.ip(), new_port), to), &bytes);
        }
    }

    fn send(&mut self, run: usize, (from, to): (SocketAddr, SocketAddr), bytes: &[u8]) {
        let Some(far_host) = host_at(to) else { return };
        let host = self.runs[run].host;
        let from =
            self.nat.as_mut().filter(|nat| nat.host == host).map_or(from, |nat| nat.lead_out(run, from, to));
        let datagram = || Datagram { from, to, bytes: bytes.to_vec() };
        if self.tap.as_mut().is_none_or(|tap| tap(&datagram())) {
            let arrivals =
                self.links.carry(&mut self.rng, &self.network, self.now, (host, far_host), bytes.len());
            arrivals.into_iter().flatten().for_each(|at| self.inject(at, datagram()));
        }
    }

    fn note_event(&mut self, run: usize, event: Event) {
        let diary = &mut self.history.diaries[run];
        match &event {
            Event::Joined => drop(diary.joined.get_or_insert(self.now)),
            Event::Member(member) => {
                diary.joined.get_or_insert(self.now);
                if self.keeps_details {
                    let (view, is_live) =
                        (diary.views.entry(member.sender).or_default(), member.state.is_live());
                    let others =
                        diary.peers.at(self.now).copied().unwrap_or(0) - usize::from(view.is_on(self.now));
                    view.set(self.now, &is_live);
                    diary.peers.set(self.now, &(others + usize::from(is_live)));
                }
            }
            Event::Snapshot(_, Ok(parts)) => self.history.snapshots.push(parts.clone()),
            Event::Confirmed(ticket, outcome) => self.note_confirmed(run, *ticket, outcome),
            Event::Left => diary.has_left = true,
            Event::Fatal(error) => diary.error = Some(error.word(&Dialect::of(Style::Flag))),
            _ => {}
        }

        if self.keeps_details || !matches!(event, Event::Member(_)) {
            self.runs[run].events.push((self.now, event));
        }
    }
}
