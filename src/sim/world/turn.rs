//! What a node's event loop and its application do, in place of the real ones.

use std::time::Duration;

use super::{Datagram, Happening, Run, World, host_at};
use crate::{
    protocol::{Core, Delivery, Event, Now, Refusal},
    sim::history::{Act, MessageId},
};

const DISK_DELAY: Duration = Duration::from_millis(2);
/// What may be held besides the limit: each stream's next record, and large messages in the making.
const HOLD_BACK_ALLOWANCE: usize = 4 << 20;

/// The bytes of a message: different for each, and known to whoever checks them.
fn payload(message: MessageId, len: usize) -> impl Iterator<Item = u8> {
    let stamp = u64::from(message.origin) << 32 | u64::from(message.seq);
    (0..len).map(move |at| (stamp >> (at % 8 * 8)) as u8 ^ (at / 8) as u8)
}

impl World {
    /// One turn of a node's event loop.
    pub(super) fn turn(&mut self, run: usize) {
        let Some(mut core) = self.runs[run].core.take() else { return };
        let now = self.clocks(self.runs[run].wall_offset);
        let mut rounds = 0;
        let deadline = loop {
            self.offer_backlog(run, &mut core, now);
            core.advance(now);
            self.take_deliveries(run, &mut core, now);
            let can_go_on = core.can_publish() && !self.runs[run].backlog.is_empty();
            let deadline = core.deadline();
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
            self.runs[run].storing = Some(state);
            self.schedule(self.now + DISK_DELAY, Happening::Stored(run));
        }
        while core.poll_sample().is_some() {}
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
        let Run { backlog, published, .. } = &mut self.runs[run];
        while let Some(&len) = backlog.front().filter(|_| core.can_publish()) {
            let message = MessageId { origin: run as u32, seq: published.len() as u32 + 1 };
            match core.publish(now, &[&payload(message, len).collect::<Vec<_>>()]) {
                Ok(_) => {
                    published.extend(backlog.pop_front());
                    self.history.diaries[run].acts.push((self.now, Act::Published));
                }
                Err(Refusal::Busy) => break,
                Err(Refusal::Leaving | Refusal::Impossible(_)) => backlog.clear(),
            }
        }
    }

    fn take_deliveries(&mut self, run: usize, core: &mut Core, now: Now) {
        let acts = &mut self.history.diaries[run].acts;
        let origin_of = |sender| self.senders.get(&sender).map_or(u32::MAX, |&origin| origin as u32);
        while self.runs[run].reading
            && let Some(delivery) = core.poll_delivery(now)
        {
            match delivery {
                Delivery::Batch(batch) => {
                    let origin = origin_of(batch.sender);
                    for (at, bytes) in (0..).zip(batch.messages.iter()) {
                        let message = MessageId { origin, seq: (batch.first_seq + at) as u32 };
                        let len = self
                            .runs
                            .get(origin as usize)
                            .and_then(|run| run.published.get((message.seq as usize).wrapping_sub(1)));
                        let intact = len.is_some_and(|&len| payload(message, len).eq(bytes.iter().copied()));
                        let logical_time = batch.first_time + at;
                        acts.push((
                            self.now,
                            Act::Delivered { message, intact, hops: batch.hops, logical_time },
                        ));
                        self.deliveries += 1;
                    }
                }
                Delivery::Gap(gap) => {
                    let (first, last) = (gap.first as u32, gap.last as u32);
                    acts.push((self.now, Act::Gap { origin: origin_of(gap.sender), first, last }));
                }
                Delivery::SnapshotPoint(id) => {
                    // The application's state is its place in its diary.
                    core.record_snapshot(now, id, Some(acts.len().to_le_bytes().to_vec().into()));
                }
            }
        }
    }

    fn transmit(&mut self, run: usize, core: &mut Core) {
        let mut buffer = std::mem::take(&mut self.buffer);
        let Run { host, addr: from, mtu, .. } = self.runs[run];
        while let Some(transmit) = core.poll_transmit(&mut buffer) {
            if transmit.segment_size > mtu {
                self.history.diaries[run]
                    .excesses
                    .push(format!("sent a datagram of {} bytes", transmit.segment_size));
            }
            let Some(to) = host_at(transmit.to) else { continue };
            for bytes in buffer.chunks(transmit.segment_size) {
                let datagram = || Datagram { from, to: transmit.to, bytes: bytes.to_vec() };
                if self.tap.as_mut().is_none_or(|tap| tap(&datagram())) {
                    let arrivals = self.network.carry(&mut self.rng, self.now, host, to, bytes.len());
                    arrivals.into_iter().flatten().for_each(|at| self.inject(at, datagram()));
                }
            }
        }
        self.buffer = buffer;
    }

    /// Returns whether the node stops.
    fn take_events(&mut self, run: usize, core: &mut Core) -> bool {
        let diary = &mut self.history.diaries[run];
        let mut stops = false;
        while let Some(event) = core.poll_event() {
            match &event {
                Event::Joined => drop(diary.joined.get_or_insert(self.now)),
                Event::Member(member) => {
                    diary.joined.get_or_insert(self.now);
                    if self.keeps_events {
                        diary
                            .views
                            .entry(member.sender)
                            .or_default()
                            .push((self.now, member.state.is_live()));
                    }
                }
                Event::Snapshot(_, Ok(parts)) => self.history.snapshots.push(parts.clone()),
                Event::Fatal(error) => diary.excesses.push(format!("stopped with an error: {error}")),
                _ => {}
            }
            stops |= matches!(event, Event::Left | Event::Fatal(_));
            if self.keeps_events {
                self.runs[run].events.push((self.now, event));
            }
        }
        stops
    }

    /// Notes in the diaries which nodes hold more than their limits allow right now.
    pub fn audit_memory(&mut self) {
        for (run, diary) in self.runs.iter().zip(&mut self.history.diaries) {
            let Some(gauges) = run.core.as_ref().map(|core| core.gauges()) else { continue };
            if gauges.retained_bytes > run.retain_bytes
                || gauges.held_bytes > run.hold_bytes * 5 / 4 + HOLD_BACK_ALLOWANCE
            {
                diary
                    .excesses
                    .push(format!("retained {} bytes and held {}", gauges.retained_bytes, gauges.held_bytes));
            }
        }
    }
}
