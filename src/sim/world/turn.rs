//! What a node's event loop and its application do, in place of the real ones.

use std::{hash::Hash, net::SocketAddr};

use super::{Datagram, Happening, Run, World, host_at};
use crate::{
    protocol::{Batch, Core, Delivery, Event, Gap, Now, Refusal, Sample, Time},
    pubsub::Envelope,
    sim::history::{Act, MessageId},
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

impl World {
    /// One turn of a node's event loop.
    pub(super) fn turn(&mut self, run: usize) {
        let Some(mut core) = self.runs[run].core.take() else { return };
        let (now, _span) = (self.clocks(self.runs[run].wall_offset), self.enter_span(run));
        let mut rounds = 0;
        let deadline = loop {
            self.runs[run].services.iter_mut().for_each(|services| services.hub.listen(&mut core, now));
            self.offer_backlog(run, &mut core, now);
            core.advance(now);
            self.take_deliveries(run, &mut core, now);
            self.advance_services(run, &mut core, now);
            self.serve_followers(run, &mut core, now);
            self.begin_archive_jobs(run, &mut core);
            let Run { backlog, services, reading, .. } = &self.runs[run];
            let is_paused = || services.as_ref().is_some_and(|services| services.is_paused(run));
            let can_resume =
                *reading && services.as_ref().is_some_and(|services| services.hub.engine.can_resume());
            let can_go_on = can_resume || (core.can_publish() && !backlog.is_empty() && !is_paused());
            let deadline = services
                .iter()
                .map(|services| services.hub.deadline(&core).min(services.hub.gap_warnings.deadline()))
                .fold(core.deadline().min(core.archive_deadline()), Time::min);
            if deadline > self.now && !can_go_on {
                break deadline;
            }
            rounds += 1;
            assert!(
                rounds < 100_000,
                "{} is busy for ever without any input",
                self.history.diaries[run].name
            );
        };
        self.transmit(run, &mut core);
        if let Some(state) = core.poll_persist() {
            self.begin_write(run, state);
        }
        let settings = core.settings();
        if (settings.retain_disk > 0 || settings.voters.contains(&settings.name))
            && let Some(count) = core.poll_count()
        {
            self.counts.insert(self.runs[run].directory.clone(), count.to_bytes());
        }
        self.audit(run, &mut core);
        self.note_problems(run, &core);
        while let Some(sample) = core.poll_sample() {
            if let Sample::Fanout { peers, messages } = sample {
                self.fanouts.record(peers.into(), messages);
            }
        }
        if deadline < self.runs[run].wake {
            self.runs[run].wake = deadline;
            self.schedule(deadline, Happening::Wake(run));
        }
        let stops = self.take_events(run, &mut core);
        self.runs[run].core = Some(core);
        if stops {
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

    fn take_deliveries(&mut self, run: usize, core: &mut Core, now: Now) {
        while self.runs[run].reading
            && self.runs[run]
                .services
                .as_mut()
                .is_none_or(|services| services.hub.resume(&mut services.inbox))
            && let Some(delivery) = core.poll_delivery(now)
        {
            let acts = match delivery {
                Delivery::Batch(batch) => {
                    (self.now.0, run, batch.sender, batch.first_seq, batch.messages.len())
                        .hash(&mut self.trace);
                    let acts = self.acts_of(&batch);
                    self.deliveries += acts.len() as u64;
                    if let Some(services) = &mut self.runs[run].services {
                        services.hub.deliver(batch, &mut services.inbox);
                    }
                    acts
                }
                Delivery::Gap(gap) => {
                    (self.now.0, run, gap.sender, gap.first, gap.last).hash(&mut self.trace);
                    self.runs[run].services.iter_mut().for_each(|services| services.hub.note_gap(gap));
                    vec![self.act_of_gap(gap)]
                }
                Delivery::SnapshotPoint(id) => {
                    // The application's state is its place in its diary.
                    let place = self.history.diaries[run].acts.len();
                    core.record_snapshot(now, id, Some(place.to_le_bytes().to_vec().into()));
                    continue;
                }
            };
            self.history.diaries[run].acts.extend(acts.into_iter().map(|act| (self.now, act)));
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

    /// Returns whether the node stops.
    fn take_events(&mut self, run: usize, core: &mut Core) -> bool {
        let mut stops = false;
        while let Some(event) = core.poll_event() {
            let diary = &mut self.history.diaries[run];
            match &event {
                Event::Joined => drop(diary.joined.get_or_insert(self.now)),
                Event::Member(member) => {
                    diary.joined.get_or_insert(self.now);
                    if self.keeps_details {
                        let (view, is_live) =
                            (diary.views.entry(member.sender).or_default(), member.state.is_live());
                        let others = diary.peers.at(self.now).copied().unwrap_or(0)
                            - usize::from(view.is_on(self.now));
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
            stops |= matches!(event, Event::Left | Event::Fatal(_));
            if self.keeps_details || !matches!(event, Event::Member(_)) {
                self.runs[run].events.push((self.now, event));
            }
        }
        stops
    }
}
