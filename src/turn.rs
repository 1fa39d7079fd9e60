//! One turn of a node's event loop: its steps, in their order, without any I/O.
//!
//! A real node and the simulator both run this, each as a [`Host`]. Every step is bounded, so no source of work starves another.

use crate::{
    protocol::{
        ArchiveRead, ArchiveWrite, Batch, Core, Delivery, Event, Gap, Now, Sample, SnapshotId, StoredCount,
        Time,
    },
    pubsub::{Hub, ReplaySinks, engine::ClientId},
};

/// Small enough that what is written to a client is still in the processor's cache.
const BYTES_PER_TURN: usize = 320 << 10;
/// What any delivery counts for, on top of its messages.
const BYTES_PER_DELIVERY: usize = 64;

/// Something to write or read. The host does that away from the loop, and reports to the core when it is done.
pub enum DiskJob {
    Votes(Vec<u8>),
    Count(StoredCount),
    ArchiveWrite(ArchiveWrite),
    ArchiveRead(ArchiveRead),
}

/// What lies around the core: the clock, the network, the disks and the users.
pub trait Host {
    type Subscribers: ReplaySinks;
    /// It ends the turn, and the node.
    type Error;

    /// The core, and the hub with its subscribers. Only simulated applications that use no subjects go without those.
    fn parts(&mut self) -> (&mut Core, Option<(&mut Hub, &mut Self::Subscribers)>);

    fn now(&self) -> Now;

    /// Hands the core the datagrams that have come.
    fn receive(&mut self);

    /// Takes in the users' messages, subscriptions and requests.
    fn take_input(&mut self, now: Now) -> Result<(), Self::Error>;

    /// Sends the datagrams that the core has ready.
    fn send(&mut self, now: Now) -> Result<(), Self::Error>;

    /// Looks at how far the subscribers have read. Returns for how many bytes they have room.
    fn begin_deliveries(&mut self, now: Now) -> usize;

    /// Sees each batch before the hub routes it.
    fn note_batch(&mut self, now: Now, batch: &Batch);

    fn announce_gap(&mut self, now: Now, gap: Gap);

    /// Has the application record its state at this point of the deliveries.
    fn record_snapshot(&mut self, now: Now, id: SnapshotId);

    /// Sends an error about gaps to the clients that get no events.
    fn warn_clients(&mut self, now: Now, text: &str, clients: Vec<ClientId>);

    /// Follows the hub's last step of the turn.
    fn end_deliveries(&mut self, now: Now);

    fn handle_event(&mut self, now: Now, event: Event) -> Result<(), Self::Error>;

    fn record(&mut self, sample: Sample);

    /// Whether the node has a directory to keep the count in.
    fn has_directory(&self) -> bool;

    fn begin_disk_job(&mut self, job: DiskJob);
}

/// Takes one turn. Returns whether the core may have more to deliver.
pub fn take<H: Host>(host: &mut H) -> Result<bool, H::Error> {
    // Datagrams come before commands, so whoever subscribed before a message was sent is in time for it.
    host.receive();
    let now = host.now();
    if let (core, Some((hub, _))) = host.parts() {
        hub.listen(core, now);
    }
    host.take_input(now)?;
    // The peers get their copies first, so that no hop waits for this node's subscribers.
    host.parts().0.advance(now);
    host.send(now)?;

    let now = host.now();
    let has_more = deliver(host, now);
    advance_hub(host, now);
    host.end_deliveries(now);
    // Delivery makes room and has the hub answer, and the peers may be waiting for either.
    host.parts().0.advance(now);
    host.send(now)?;

    while let Some(event) = host.parts().0.poll_event() {
        host.handle_event(now, event)?;
    }
    while let Some(sample) = host.parts().0.poll_sample() {
        host.record(sample);
    }
    begin_disk_jobs(host);
    Ok(has_more)
}

/// When the next turn is due, if the host has nothing new. It `can_deliver` if the last turn has left deliveries, and the
/// subscribers have room for them.
pub fn deadline(core: &Core, subjects: Option<(&Hub, &impl ReplaySinks)>, can_deliver: bool) -> Time {
    // Routing stands still while an origin is asked whether it has refused a request.
    if can_deliver && !subjects.is_some_and(|(hub, _)| hub.engine.refused.is_asking()) {
        return Time::LONG_AGO;
    }
    let of_hub = subjects.map_or(Time::NEVER, |(hub, subscribers)| {
        hub.deadline(core)
            .min(hub.replayer.deadline(core, &hub.engine, subscribers))
            .min(hub.gap_warnings.deadline())
    });
    core.deadline().min(core.archive_deadline()).min(of_hub)
}

/// Returns whether it has stopped before the core had run out.
fn deliver(host: &mut impl Host, now: Now) -> bool {
    let mut budget = host.begin_deliveries(now).min(BYTES_PER_TURN);
    if let (core, Some((hub, subscribers))) = host.parts() {
        hub.engine.note_own_delivered(core.own_delivered());
        // The rest of a batch goes before the next one.
        if budget == 0 || !hub.resume(subscribers) {
            return true;
        }
    }
    while budget > 0 {
        match host.parts().0.poll_delivery(now) {
            Some(Delivery::Batch(batch)) => {
                host.note_batch(now, &batch);
                budget = budget.saturating_sub(BYTES_PER_DELIVERY + batch.messages.bytes().len());
                if host.parts().1.is_some_and(|(hub, subscribers)| !hub.deliver(batch, subscribers)) {
                    break;
                }
            }
            Some(Delivery::Gap(gap)) => {
                host.parts().1.into_iter().for_each(|(hub, _)| hub.note_gap(gap));
                host.announce_gap(now, gap);
                budget = budget.saturating_sub(BYTES_PER_DELIVERY);
            }
            Some(Delivery::SnapshotPoint(id)) => host.record_snapshot(now, id),
            None => return false,
        }
    }
    true
}

fn advance_hub(host: &mut impl Host, now: Now) {
    let warning = host.parts().1.and_then(|(hub, _)| hub.gap_warnings.poll(now.time, &hub.engine));
    if let Some((text, clients)) = warning {
        host.warn_clients(now, &text, clients);
    }
    if let (core, Some((hub, subscribers))) = host.parts() {
        hub.advance(core, now, subscribers);
        hub.replayer.advance((core, now, &mut hub.engine), subscribers);
    }
}

fn begin_disk_jobs(host: &mut impl Host) {
    if let Some(state) = host.parts().0.poll_persist() {
        host.begin_disk_job(DiskJob::Votes(state));
    }
    if host.has_directory()
        && let Some(count) = host.parts().0.poll_count()
    {
        host.begin_disk_job(DiskJob::Count(count));
    }
    if let Some(job) = host.parts().0.poll_archive_write() {
        host.begin_disk_job(DiskJob::ArchiveWrite(job));
    }
    if let Some(job) = host.parts().0.poll_archive_read() {
        host.begin_disk_job(DiskJob::ArchiveRead(job));
    }
}
