//! One node's history: its parts, and the order in which they run.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{
    archive::{Change, Lane, Opened},
    archiver::Archiver,
    copier::Copier,
    disk::Disk,
    ends::Ends,
    feed::Feed,
    handover::Handover,
    query::Sieve,
    readers::Readers,
    server::Server,
    sources::{Queries, Sources},
};
use crate::{
    protocol::{
        count::{Attendance, Count},
        delivery::{Deliverer, Entry, HoldBack},
        env::Env,
        exchange::FINDING_TIME,
        log::{Checkpoint, Stored, Tombstones},
        peers::Peers,
        settings::{Order, Settings},
        status::HistoryStatus,
        symptom::Symptom,
        time::{Clock, Time},
    },
    wire::{self, Mark, SenderId},
};

/// For so long after a delivery, replays and copies give way to live traffic.
const BUSY_TIME: Duration = Duration::from_secs(1);

/// The other parts of a node that its history needs.
pub struct Around<'a> {
    pub env: &'a mut Env,
    pub peers: &'a Peers,
    pub count: &'a Count,
    pub deliverer: &'a Deliverer,
}

pub struct History {
    /// What cursors know the cluster by.
    cluster: u32,
    order: Order,
    data_dir: String,
    /// How far each stream goes on any member's disk, as of that member's start. After a restart of the whole cluster that
    /// is all that anybody knows of the earlier senders. It is kept apart from the log's heads and tombstones: its dates
    /// bridge an outage by the wall clock, which must never decide what a plain subscriber is owed.
    watermarks: Tombstones,
    feed: Feed,
    ends: Ends,
    readers: Readers,
    queries: Queries,
    server: Server,
    /// Unless the node has no archive.
    archive: Option<(Disk, Copier)>,
    /// If that is on disk.
    archiver: Option<Archiver>,
    /// If it is in memory: for how long it keeps a record, and how much it may have beside the retention.
    retain: Duration,
    retain_bytes: usize,
    replay: Duration,
    /// The runs with a disk that were live at the last sweep.
    disks: Vec<SenderId>,
    handover: Option<Handover>,
    last_delivery: Time,
    is_due: bool,
}

/// Borrows the parts that a fetch needs, and leaves the others free.
macro_rules! sources {
    ($history:ident, $around:ident) => {
        Sources {
            env: $around.env,
            peers: $around.peers,
            count: $around.count,
            hold_back: &$around.deliverer.hold_back,
            disk: $history.archive.as_mut().map(|(disk, _)| disk),
            queries: &mut $history.queries,
        }
    };
}

mod jobs;
mod members;
mod reading;

/// A node that finds no cluster must still read its own history.
fn is_alone(env: &Env, peers: &Peers) -> bool {
    peers.met_cluster.is_none() && env.clock.now >= env.clock.started + FINDING_TIME
}

impl History {
    pub fn new(settings: &Settings) -> Self {
        Self {
            cluster: crc32fast::hash(&wire::encode(&(&settings.cluster, settings.order))),
            order: settings.order,
            data_dir: settings.data_dir.clone().unwrap_or_default(),
            watermarks: Tombstones::default(),
            feed: Feed::default(),
            ends: Ends::new(settings.order.links_senders()),
            readers: Readers::default(),
            queries: Queries::new(settings),
            server: Server::default(),
            archive: None,
            archiver: None,
            retain: settings.retain,
            retain_bytes: settings.retain_bytes,
            replay: settings.replay,
            disks: Vec::new(),
            handover: None,
            last_delivery: Time::LONG_AGO,
            is_due: false,
        }
    }

    pub fn use_archive(&mut self, settings: &Settings, now: Time, opened: &Opened) {
        assert_eq!(self.feed.end(), 0, "the archive must get every entry");
        opened.ends.iter().for_each(|&(sender, end)| _ = self.raise_watermark(sender, end));
        self.ends.restore(&opened.ends);
        self.archive = Some((Disk::new(opened.extent), Copier::new(settings, now)));
        self.archiver = (settings.retain_disk > 0).then(|| Archiver::new(settings));
    }

    pub fn set_sieve(&mut self, sieve: Sieve) {
        self.queries.sieve = sieve;
    }

    /// Whether anything here waits for the node to get to know its cluster.
    pub fn is_impatient(&self, peers: &Peers) -> bool {
        !peers.is_certain && (self.readers.count() > 0 || self.archiver.is_some())
    }

    /// Whether the node has its copy of the peers' history, or has waited long enough for it.
    pub fn is_ready(&self, now: Time) -> bool {
        self.archive.as_ref().is_none_or(|(_, copier)| copier.is_ready(now))
    }

    /// Whether it is catching up, or helping a peer to, while there is live traffic.
    pub fn competes_with_live(&self, now: Time) -> bool {
        self.has_live_traffic(now)
            && (self.readers.has_behind()
                || self.server.is_serving()
                || self.archive.as_ref().is_some_and(|(_, copier)| copier.is_copying()))
    }

    fn has_live_traffic(&self, now: Time) -> bool {
        now < self.last_delivery + BUSY_TIME
    }

    pub fn deadline(&self, now: Time) -> Time {
        let copy = self.archive.as_ref().map_or(Time::NEVER, |(_, copier)| copier.deadline(now));
        let own = if self.is_due { now } else { Time::NEVER };
        let handover = self.handover.as_ref().map_or(Time::NEVER, |handover| handover.call.deadline());
        [copy, handover, self.readers.deadline(now), self.server.deadline(), self.ends.deadline()]
            .into_iter()
            .fold(own, Time::min)
    }

    /// Takes what has been delivered. Returns whether delivery may go on.
    #[inline]
    pub fn take_new_entries(&mut self, clock: &Clock, hold_back: &mut HoldBack) -> bool {
        self.archive.iter_mut().for_each(|(disk, _)| disk.review(clock));
        for entry in hold_back.passed.drain(..) {
            if let Some((archiver, (disk, _))) = self.archiver.as_mut().zip(self.archive.as_mut()) {
                archiver.take(disk, &entry);
            }
            match (&entry, &mut self.archive) {
                (Entry::Record(_), _) => self.last_delivery = clock.now,
                (Entry::Hole(_, end), Some((_, copier))) => {
                    copier.is_due = true;
                    copier.has_heard_of_older |= end.mark.messages > 0 && end.date < clock.started;
                }
                (Entry::Hole(..), None) => {}
            }
            self.feed.push(entry);
        }
        while !self.readers.has_live() && self.feed.has_more(self.durable_entries()) {
            self.feed.step(clock.now, &mut self.ends, false);
            self.jump();
        }
        self.archiver
            .as_ref()
            .zip(self.archive.as_ref())
            .is_none_or(|(archiver, (disk, _))| archiver.has_room(disk))
    }

    /// Nobody waits for a disk that does not work.
    fn durable_entries(&self) -> u64 {
        let working = self
            .archiver
            .as_ref()
            .filter(|_| self.archive.as_ref().is_some_and(|(disk, _)| disk.is_writable));
        working.map_or(u64::MAX, Archiver::synced_entries)
    }

    #[inline]
    fn jump(&mut self) {
        if self.ends.is_about_to_jump() {
            self.readers.break_off(&self.ends);
            self.ends.jump();
            self.is_due = true;
        }
    }

    /// [`take_new_entries`](Self::take_new_entries) comes first.
    pub fn advance(&mut self, around: Around<'_>) {
        self.queries.read_link(around.env, around.peers);
        let facts = (around.peers.is_certain || is_alone(around.env, around.peers), self.readers.count() > 0);
        if let Some(marks) = around.deliverer.first_marks().filter(|_| !self.ends.has_first_marks) {
            if !self.ends.has_seen_first_marks() {
                self.store_first_marks(marks);
            }
            self.ends.take_in_first_marks(around.env.clock.now, marks);
        }
        let last_round = self.ends.last_round();
        self.ends.advance(around.env, around.peers, &around.deliverer.hold_back, facts);
        self.is_due = self.ends.last_round() > last_round;
        self.jump();
        let is_live = self.has_live_traffic(around.env.clock.now);
        self.server.advance(&mut sources!(self, around), is_live);

        // A founder that has stored the names of other members expects them to find it.
        let is_expected = || {
            !around.peers.is_certain
                && !around.peers.is_stranded
                && around.count.attendance(around.peers) == Attendance::Unsure
        };
        let are_known =
            || around.peers.has_tables && self.feed.has_start_marks(around.deliverer) && !is_expected();
        if let Some((disk, copier)) = &mut self.archive {
            self.archiver.iter_mut().for_each(|archiver| archiver.review(&around.env.clock, disk, copier));
            let Around { env, peers, count, deliverer } = around;
            let mut sources = Sources {
                env,
                peers,
                count,
                hold_back: &deliverer.hold_back,
                disk: Some(disk),
                queries: &mut self.queries,
            };
            self.is_due |= copier.advance(&mut sources, &self.ends, &are_known);
        }
    }

    /// The records that [`advance`](Self::advance) has copied, and that the log lacks.
    pub fn take_copied(&mut self) -> Vec<Stored> {
        self.archive.as_mut().map(|(_, copier)| std::mem::take(&mut copier.for_log)).unwrap_or_default()
    }

    /// Notes on the disk that a stream goes so far. Where the order links senders, a later run must know what came before
    /// the records that this one stores, even if no member in its reach does.
    fn store_end(&mut self, sender: SenderId, end: Checkpoint) {
        let is_needed = self.archiver.is_some() && self.order.links_senders();
        if let Some((disk, _)) = self.archive.as_mut().filter(|(disk, _)| is_needed && disk.is_writable) {
            disk.append(Lane::Live, Entry::Hole(sender, end));
        }
    }

    fn store_first_marks(&mut self, marks: &FxHashMap<SenderId, Mark>) {
        for (&sender, &mark) in marks {
            if let Some(end) = self.watermarks.get(sender).filter(|end| end.mark < mark) {
                self.store_end(sender, Checkpoint { mark, ..end });
            }
        }
    }

    /// Whether readers may read up to the ends.
    fn is_closed(&self, env: &Env, peers: &Peers, deliverer: &Deliverer) -> bool {
        let is_informed = peers.has_tables || peers.is_certain || is_alone(env, peers);
        if !self.order.links_senders() {
            return peers.is_caught_up() || is_informed;
        }
        is_informed
            && !self.ends.has_claims()
            && self.feed.holes == 0
            && !self.is_reading_ahead(deliverer)
            && !self.ends.awaits_disk(env, peers)
    }

    fn is_reading_ahead(&self, deliverer: &Deliverer) -> bool {
        self.order == Order::Total
            && (deliverer.is_starting() || (deliverer.first_marks().is_some() && !self.ends.has_first_marks))
    }

    /// Due about once a second.
    pub fn sweep(&mut self, around: Around<'_>) {
        let (now, log) = (around.env.clock.now, around.deliverer.log());
        self.queries.absent.sweep(now, around.peers, around.count, log);
        self.feed.sweep(log);
        self.ends.sweep(log, |sender| log.knows(sender) || self.watermarks.get(sender).is_some());
        self.readers.sweep(&mut sources!(self, around));
        let Some((disk, copier)) = &mut self.archive else { return };
        if let Some(archiver) = &mut self.archiver {
            archiver.sweep(|sender| log.get(sender).is_some());
            // A disk that is back may have what nobody had in the last round.
            let disks = &around.peers.roster.layout().with_disks;
            if let Some(&back) =
                disks.iter().find(|&id| *id != around.peers.me && self.disks.binary_search(id).is_err())
            {
                (copier.is_due, copier.first_peer) = (true, Some(back));
            }
            self.disks.clone_from(disks);
            self.disks.sort_unstable();
        } else if disk.extent.bytes > 0 {
            // The copy is the older part of the retention, unless it was asked for on top of that.
            let (bytes, before) = match self.replay {
                Duration::ZERO => (self.retain_bytes.saturating_sub(log.retained_bytes()), now - self.retain),
                replay if now < around.env.clock.started + replay.max(self.retain) => {
                    (self.retain_bytes, Time::LONG_AGO)
                }
                _ => (0, now),
            };
            if disk.extent.bytes > bytes as u64 || disk.extent.since < before {
                disk.push(Change::Trim { bytes: bytes as u64, before });
            }
        }
    }

    pub fn symptom(&self, clock: &Clock) -> Option<Symptom> {
        self.archive.as_ref().filter(|_| self.archiver.is_some())?.0.symptom(clock, &self.data_dir)
    }

    pub fn stall(&self, clock: &Clock) -> Option<Symptom> {
        let is_stalled = |(disk, copier): &(Disk, Copier)| disk.is_writable && copier.is_stalled(clock);
        self.readers.stall(clock).or(self
            .archive
            .as_ref()
            .is_some_and(is_stalled)
            .then(|| Symptom::HistoryStalled { disks: Vec::new() }))
    }

    pub fn status(&self, now: Time) -> HistoryStatus {
        let extent = self.archiver.as_ref().and(self.archive.as_ref()).map(|(disk, _)| disk.extent);
        HistoryStatus {
            readers: self.readers.count(),
            disk_bytes: extent.map(|extent| extent.bytes),
            disk_seconds: extent.map(|extent| now.since(extent.since).as_secs()),
            backfilling: self.archive.as_ref().is_some_and(|(_, copier)| copier.is_copying()),
        }
    }
}
