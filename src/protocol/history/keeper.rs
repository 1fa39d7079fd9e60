//! One node's history: its parts, and the order in which they run.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{
    archive::{Answer, Change, Opened, Outcome, Question, Read, Write},
    archiver::Archiver,
    copier::Copier,
    cursor::Cursor,
    disk::Disk,
    ends::Ends,
    feed::{Fed, Feed},
    handover::Handover,
    query::{Found, Sieve},
    reader::{Opening, Reader, Reading, Scene, Start},
    readers::{Live, ReaderId, Readers},
    server::Server,
    sources::{Queries, Sources},
};
use crate::{
    protocol::{
        count::{Attendance, Count},
        delivery::{Deliverer, Entry, HoldBack},
        env::Env,
        exchange::FINDING_TIME,
        log::{Checkpoint, Log, Stored, Tombstones},
        monitor::Subject,
        output::{Batch, Refusal},
        peers::Peers,
        settings::{Order, Settings},
        status::HistoryStatus,
        symptom::Symptom,
        time::{Clock, Time},
        warning::Warning,
    },
    wire::{self, DiskState, Extents, Head, Nack, SenderId},
};

/// While the ends are not closed, the feed waits with up to so much for the live readers. Then they fall behind.
const MAX_PAUSED_BYTES: usize = 8 << 20;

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

    /// Whether it is catching up, or helping a peer to.
    pub fn is_fetching(&self) -> bool {
        self.readers.has_behind()
            || self.server.is_serving()
            || self.archive.as_ref().is_some_and(|(_, copier)| copier.is_copying())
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
                (Entry::Hole(..), Some((_, copier))) => copier.is_due = true,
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
        self.is_due = false;
        self.queries.read_link(around.env, around.peers);
        let facts = (around.peers.is_certain || is_alone(around.env, around.peers), self.readers.count() > 0);
        self.ends.advance(around.env, around.peers, around.deliverer.log(), facts);
        self.jump();
        self.server.advance(&mut sources!(self, around), self.last_delivery);

        // A founder that has stored the names of other members expects them to find it.
        let is_expected = || {
            !around.peers.is_certain
                && !around.peers.is_stranded
                && around.count.attendance(around.peers) == Attendance::Unsure
        };
        let are_known = around.peers.has_tables && self.has_start_marks(around.deliverer) && !is_expected();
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
            self.is_due |= copier.advance(&mut sources, &self.ends, are_known);
        }
    }

    /// Whether the start marks that this node knows of have reached the ends or their claims.
    fn has_start_marks(&self, deliverer: &Deliverer) -> bool {
        !deliverer.is_starting() && self.feed.holes == 0 && deliverer.hold_back.passed.is_empty()
    }

    /// Whether readers may read up to the ends.
    fn is_closed(&self, env: &Env, peers: &Peers, deliverer: &Deliverer) -> bool {
        let is_informed = peers.has_tables || peers.is_certain || is_alone(env, peers);
        if !self.order.links_senders() {
            return peers.is_caught_up || is_informed;
        }
        is_informed
            && !self.ends.has_claims()
            && self.feed.holes == 0
            && !self.is_reading_ahead(deliverer)
            && !self.ends.awaits_disk(env, peers)
    }

    fn is_reading_ahead(&self, deliverer: &Deliverer) -> bool {
        self.order == Order::Total && deliverer.is_starting()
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

/// What the members tell each other.
impl History {
    pub fn watermarks(&self) -> &Tombstones {
        &self.watermarks
    }

    /// Returns whether that was news.
    fn raise_watermark(&mut self, sender: SenderId, end: Checkpoint) -> bool {
        let is_news = sender > SenderId::CUTS
            && end.date > self.watermarks.horizon()
            && end.mark.index > self.watermarks.get(sender).map_or(0, |known| known.mark.index);
        if is_news {
            self.watermarks.insert(sender, end);
        }
        is_news
    }

    pub fn merge_watermark(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        Head { sender, mark, age }: Head,
    ) {
        let end = Checkpoint::at(mark, clock.date(age));
        // Delivery will never bring what the log has not even heard of.
        let head =
            hold_back.log.get(sender).map_or_else(|| hold_back.delivered(sender), |stream| stream.head);
        if self.raise_watermark(sender, end) && mark.index > head.index {
            hold_back.passed.push(Entry::Hole(sender, end));
        }
    }

    /// Whether this node has what it can get of the history of a member that it has `met` then. If not, it sees to that.
    pub fn has_copied(&mut self, now: Time, met: Time) -> bool {
        let Some((_, copier)) = &mut self.archive else { return false };
        if copier.covers(now, met) {
            return !copier.is_due && !copier.is_copying();
        } else if self.ends.last_round() < met {
            self.ends.ask_again(now);
        } else {
            copier.is_due |= !copier.is_copying();
        }
        self.is_due = true;
        false
    }

    /// Begins to wait for a member that has, if this one keeps any message.
    pub fn hand_over(&mut self, env: &mut Env, timeout: Duration) {
        let has_messages = self.archive.is_some() && self.ends.with_claims().any(|(_, end)| end.messages > 0);
        self.handover = has_messages.then(|| Handover::new(env, timeout));
    }

    /// As [`Handover::advance`].
    pub fn is_handing_over(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        call: impl FnOnce(&mut Env) -> bool,
    ) -> bool {
        self.handover.take_if(|handover| !handover.advance(env, peers, call));
        self.handover.is_some()
    }

    pub fn handle_copied(&mut self, nonce: u32) {
        self.handover.take_if(|handover| handover.call.nonce == nonce);
    }

    pub fn extents(&self, clock: &Clock, deliverer: &Deliverer) -> Extents {
        self.ends.extents(clock, &deliverer.hold_back, !self.is_reading_ahead(deliverer))
    }

    pub fn handle_extents(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        from: SenderId,
        nonce: u32,
        extents: &Extents,
    ) {
        if self.ends.handle_extents(clock, from, nonce, extents) {
            let only_on_disks = FxHashSet::from_iter(&extents.only_on_disks);
            for &head in extents.ends.iter().chain(&extents.claims) {
                if only_on_disks.contains(&head.sender) {
                    self.merge_watermark(clock, hold_back, head);
                } else if !hold_back.log.knows(head.sender) && self.watermarks.get(head.sender).is_some() {
                    self.ends.remembered.insert(head.sender);
                }
            }
            self.jump();
        }
    }
}

/// Readers.
impl History {
    pub fn open_reader(&mut self, around: Around<'_>, opening: Opening) -> Result<ReaderId, Refusal> {
        if matches!(&opening.start, Start::After(cursor) if cursor.cluster() != self.cluster) {
            return Err(Refusal::Impossible(
                "the cursor is from a cluster with another name or order".into(),
            ));
        }
        let senders = around.deliverer.log().iter().map(|(sender, _)| sender);
        // A cursor that names no sender could not tell that the cluster has been restarted, and has forgotten it all.
        let own = self.ends.marks().keys().all(|&sender| sender == SenderId::CUTS).then_some(around.peers.me);
        let delivered =
            senders.chain(own).map(|sender| (sender, around.deliverer.delivered_messages(sender)));
        let delivered = delivered.filter(|&(sender, had)| had > 0 || Some(sender) == own);
        let is_from_now = opening.start == Start::Now;
        let id = self.readers.add(Reader::new(&around.env.clock, opening, &self.ends, delivered))?;
        // It goes live before the feed can get ahead of it, if it can.
        if is_from_now
            && self.is_closed(around.env, around.peers, around.deliverer)
            && self.has_start_marks(around.deliverer)
        {
            let reading = self.poll_reader(around, id);
            assert!(reading.is_none(), "nothing comes between the ends and now");
        }
        Ok(id)
    }

    #[inline]
    pub fn poll_reader(&mut self, around: Around<'_>, id: ReaderId) -> Option<Reading> {
        let (is_closed, has_start_marks) = (
            self.is_closed(around.env, around.peers, around.deliverer),
            self.has_start_marks(around.deliverer),
        );
        let scene = Scene {
            ends: &mut self.ends,
            watermarks: &self.watermarks,
            deliverer: around.deliverer,
            is_linked: self.order.links_senders(),
            is_closed,
            has_start_marks: has_start_marks
                && (around.peers.has_tables || around.peers.is_certain || around.peers.met_cluster.is_none()),
            bytes: 0,
            has_room: false,
        };
        let reading = self.readers.poll(&mut sources!(self, around), scene, id);
        self.is_due |= self.ends.take_new_wish();
        reading
    }

    pub fn is_live(&self, id: ReaderId) -> bool {
        self.readers.get(id).is_some_and(Reader::is_live)
    }

    /// Whether [`poll_live`](Self::poll_live) has something.
    pub fn has_live(&self, env: &Env, peers: &Peers, deliverer: &Deliverer) -> bool {
        let is_paused = || {
            !self.is_closed(env, peers, deliverer)
                && self.feed.holes == 0
                && self.feed.bytes < MAX_PAUSED_BYTES
        };
        self.readers.is_broken
            || (self.readers.has_live() && self.feed.has_more(self.durable_entries()) && !is_paused())
    }

    #[inline]
    pub fn poll_live(&mut self, Around { env, peers, deliverer, .. }: &Around<'_>) -> Option<Live> {
        while self.has_live(env, peers, deliverer) {
            if std::mem::take(&mut self.readers.is_broken) {
                return Some(Live::Break);
            }
            match if self.is_closed(env, peers, deliverer) {
                self.feed.step(env.clock.now, &mut self.ends, true)
            } else {
                Fed::Break
            } {
                Fed::Batch(batch) => return Some(Live::Batch(batch)),
                Fed::Break => {
                    self.readers.break_off(&self.ends);
                    self.is_due = true;
                }
                Fed::Nothing => self.jump(),
            }
        }
        None
    }

    #[inline]
    pub fn take_live(&mut self, id: ReaderId, batch: &Batch) -> Option<Reading> {
        self.readers.take_live(id, batch)
    }

    pub fn decline(&mut self, id: ReaderId, batch: &Batch) {
        self.readers.decline(&self.ends, id, batch);
    }

    pub fn close_reader(&mut self, around: Around<'_>, id: ReaderId) {
        self.readers.close(&mut sources!(self, around), id);
    }

    pub fn cursor(&self, hold_back: &HoldBack, id: ReaderId) -> Option<Cursor> {
        let kept_since = self.archive.as_ref().map_or(Time::NEVER, |(disk, _)| disk.extent.since);
        let place = self.readers.get(id)?.cursor_place(&self.ends)?;
        Some(Cursor::new(self.cluster, place, self.ends.marks(), &hold_back.log, kept_since))
    }

    /// How many messages this node knows of that follow a cursor.
    pub fn lag(&self, hold_back: &HoldBack, cursor: &Cursor) -> u64 {
        let had = cursor.resolve(self.ends.marks(), &hold_back.log, Vec::new()).had;
        let lag = |(sender, end): (_, &Checkpoint)| {
            end.mark.messages.saturating_sub(had.get(sender).copied().unwrap_or(0))
        };
        self.ends.marks().iter().map(lag).fold(0, u64::saturating_add)
    }
}

/// The archive's jobs.
impl History {
    /// How it stands with a stream on the disk, if there is one.
    pub fn disk_state(&self, sender: SenderId) -> Option<DiskState> {
        let (archiver, (disk, _)) = self.archiver.as_ref().zip(self.archive.as_ref())?;
        Some(DiskState {
            synced: archiver.synced(sender),
            is_in_trouble: !disk.is_writable || archiver.has_dropped(),
        })
    }

    /// Takes over a request for records that are not in retention, if the archive may have them.
    pub fn look_up(&mut self, asker: SenderId, nack: &Nack) -> bool {
        let first = nack.ranges.first().map_or(u64::MAX, |&(first, _)| first);
        let may_have = |(disk, _): &&mut (Disk, _)| {
            disk.is_readable && disk.extent.bytes > 0 && first <= self.ends.known(nack.sender).index
        };
        let Some((disk, _)) = self.archive.as_mut().filter(may_have) else { return false };
        disk.ask(Question::Repair { asker, nack: nack.clone() });
        true
    }

    /// Returns the revision for [`is_saved`](Self::is_saved).
    pub fn save_durables(&mut self, encode: impl FnOnce() -> Vec<u8>) -> u64 {
        let Some((disk, _)) = self.archive.as_mut().filter(|_| self.archiver.is_some()) else { return 0 };
        disk.push(Change::SaveDurables(encode()));
        disk.barrier()
    }

    /// Also true if there is no disk that works, since nobody must wait for that.
    pub fn is_saved(&self, revision: u64) -> bool {
        self.archive.as_ref().is_none_or(|(disk, _)| disk.has_passed(revision) || !disk.is_writable)
    }

    pub fn write_deadline(&self) -> Time {
        self.archive.as_ref().map_or(Time::NEVER, |(disk, _)| disk.deadline())
    }

    /// The `last` write of a run takes all that is left, even while another is under way.
    pub fn poll_write(&mut self, clock: &Clock, hold_back: &mut HoldBack, is_last: bool) -> Option<Write> {
        self.take_new_entries(clock, hold_back);
        let (disk, _) = self.archive.as_mut().filter(|(disk, _)| is_last || clock.now >= disk.deadline())?;
        if is_last {
            disk.push(Change::Seal);
        }
        self.archiver.iter_mut().for_each(Archiver::begin_write);
        Some(disk.begin_write(clock.now))
    }

    pub fn poll_read(&mut self, now: Time) -> Option<Read> {
        self.archive.as_mut()?.0.poll_read(now)
    }

    /// Returns a request for repair that is now to be answered, with what the archive has for it.
    pub fn handle_outcome(
        &mut self,
        env: &mut Env,
        log: &Log,
        Outcome(answer): Outcome,
    ) -> Option<(SenderId, Nack, Vec<Stored>)> {
        let ((disk, copier), Clock { now, .. }) = (self.archive.as_mut()?, &env.clock);
        let (question, found, damaged) = match answer {
            Answer::Written { failure, extent } => {
                if disk.end_write(*now, failure, extent) {
                    self.archiver.iter_mut().for_each(Archiver::note_written);
                }
                return None;
            }
            Answer::Read { question, found, damaged } => (question, disk.end_read(*now, found), damaged),
        };
        if let Some(file) = damaged {
            copier.is_due = true;
            let warning = || Warning::DamagedHistory { dir: self.data_dir.clone(), file: file.to_string() };
            env.monitor.warn_of(*now, Subject::DamagedHistory, warning);
        }
        match question {
            Question::Query(number, lookup) => {
                let unreadable = || Found::nothing(&lookup.query.wants, wire::Rest::Unreadable);
                self.queries.note_reply(number, Some(found.unwrap_or_else(unreadable)));
                None
            }
            // A stored date may rest on a wall clock, even a peer's, and must not make a record seem older than a node. So the log dates them.
            Question::Repair { asker, nack } => {
                let end = log.tombstones().get(nack.sender);
                let date = |index| match log.get(nack.sender) {
                    Some(stream) => stream.latest_date(index),
                    None => end.filter(|end| index <= end.mark.index).map_or(*now, |end| end.date),
                };
                let records = found
                    .into_iter()
                    .flat_map(|found| found.records)
                    .map(|it| (date(it.record.index()).min(*now), it.record));
                let records = records.map(|(date, record)| Stored::new(record, date, *now)).collect();
                Some((asker, nack, records))
            }
        }
    }
}
