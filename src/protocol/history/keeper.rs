//! One node's history: its parts, and the order in which they run.

use std::{collections::BTreeMap, time::Duration};

use super::{
    archive::{Answer, Change, Opened, Outcome, Question, Read, Write},
    archiver::Archiver,
    cursor::Cursor,
    download::Downloads,
    fetch::Remote,
    reader::{Opening, Reader, Reading, Start},
    senders::Senders,
    upload::Uploads,
    walk::Local,
};
use crate::{
    protocol::{
        delivery::{HoldBack, Hole},
        env::Env,
        exchange::FINDING_TIME,
        log::{Checkpoint, Log, Stored, Tombstones},
        monitor::Subject,
        output::Refusal,
        peers::Peers,
        settings::{Order, Settings},
        status::HistoryStatus,
        symptom::Symptom,
        time::{Clock, Time},
        warning::Warning,
    },
    wire::{self, DiskState, Head, Nack, SenderId},
};

/// Of all readers together. Clients say what is in a cursor, so it needs a limit of its own.
const MAX_UNKNOWN_SENDERS: usize = 1 << 20;
const MAX_READERS: usize = 4096;
/// Names a reader until it is closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReaderId(u64);

pub struct History {
    /// What cursors know the cluster by.
    cluster: u32,
    order: Order,
    search_time: Duration,
    data_dir: String,
    archiver: Option<Archiver>,
    /// How far each stream goes on any member's disk, as of that member's start. After a restart of the whole cluster that
    /// is all that anybody knows of the earlier senders. It is kept apart from the log's heads and tombstones: its dates
    /// bridge an outage by the wall clock, which must never decide what a plain subscriber is owed.
    watermarks: Tombstones,
    /// Whether the node is likely to know where all the streams stand. Nothing is read before, so that a first cursor is whole.
    is_settled: bool,
    readers: BTreeMap<ReaderId, Reader>,
    downloads: Downloads,
    uploads: Uploads,
    /// How many walks there have been.
    walks: u64,
    is_due: bool,
}

impl History {
    pub fn new(settings: &Settings) -> Self {
        Self {
            cluster: crc32fast::hash(&wire::encode(&(&settings.cluster, settings.order))),
            order: settings.order,
            search_time: settings.retain,
            data_dir: settings.data_dir.clone().unwrap_or_default(),
            archiver: None,
            watermarks: Tombstones::default(),
            is_settled: false,
            readers: BTreeMap::new(),
            downloads: Downloads::default(),
            uploads: Uploads::default(),
            walks: 0,
            is_due: false,
        }
    }

    pub fn use_archive(&mut self, settings: &Settings, now: Time, hold_back: &mut HoldBack, opened: &Opened) {
        assert_eq!(hold_back.tail.end(), 0, "the archive must get every entry");
        opened.ends.iter().for_each(|&(sender, end)| _ = self.raise_watermark(sender, end));
        hold_back.tail.unsaved = Some(Vec::new());
        self.archiver = Some(Archiver::new(settings, opened, now));
    }

    fn senders<'a>(&'a self, hold_back: &'a HoldBack) -> Senders<'a> {
        Senders { hold_back, watermarks: &self.watermarks }
    }

    /// Whether anything here waits for the node to get to know its cluster.
    pub fn is_impatient(&self, peers: &Peers) -> bool {
        !peers.is_certain && (!self.readers.is_empty() || self.archiver.is_some())
    }

    pub fn deadline(&self, now: Time) -> Time {
        let fetches = self
            .readers
            .values()
            .filter_map(Reader::fetch)
            .chain(self.archiver.iter().flat_map(Archiver::fetch));
        fetches.map(|fetch| fetch.deadline(now)).fold(if self.is_due { now } else { Time::NEVER }, Time::min)
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, hold_back: &mut HoldBack) {
        self.is_settled = self.is_settled || self.has_settled(&env.clock, peers, &hold_back.log);
        self.uploads.take_requests(
            env,
            &mut self.walks,
            hold_back.tail.end(),
            self.archiver.as_mut().map(|archiver| &mut archiver.disk),
        );

        self.take_new_entries(&env.clock, hold_back);
        let Self { archiver, downloads, search_time, .. } = self;
        let mut remote = Remote { env, peers, downloads, search_time: *search_time, order: self.order };
        self.is_due =
            self.is_settled && archiver.as_mut().is_some_and(|archiver| archiver.backfill(&mut remote));
        let senders = Senders { hold_back, watermarks: &self.watermarks };
        let mut local = Local { senders, disk: archiver.as_mut().map(|archiver| &mut archiver.disk) };
        self.is_due |= self.uploads.advance(env, &mut local);
        self.downloads.advance(env, peers);
    }

    fn has_settled(&self, clock: &Clock, peers: &Peers, log: &Log) -> bool {
        // The messages of a sender that is heard of late are read late. Turns show that, but nothing shows a cause that is late.
        let knows_senders = if self.order == Order::Causal { peers.is_certain } else { peers.is_caught_up };
        // A node that finds no cluster must still read its own history.
        clock.now >= clock.started + FINDING_TIME
            || (knows_senders && log.iter().all(|(_, stream)| stream.is_started() || stream.is_complete()))
    }

    /// Hands the archive what has been delivered. Returns whether delivery may go on.
    #[inline]
    pub fn take_new_entries(&mut self, clock: &Clock, hold_back: &mut HoldBack) -> bool {
        self.archiver.as_mut().is_none_or(|archiver| {
            archiver.disk.review(clock);
            archiver.take_from(clock.now, &mut hold_back.tail);
            archiver.has_room()
        })
    }

    /// Due about once a second.
    pub fn sweep(&mut self, clock: &Clock, hold_back: &HoldBack) {
        let senders = Senders { hold_back, watermarks: &self.watermarks };

        self.readers.values_mut().for_each(|reader| reader.sweep(senders));
        if let Some(archiver) = &mut self.archiver {
            archiver.sweep(
                clock.now,
                |sender| hold_back.log.get(sender).is_some(),
                |sender| senders.knows(sender),
            );
        }
    }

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
        if self.raise_watermark(sender, end) && self.senders(hold_back).beyond_log(sender).is_some() {
            hold_back.tail.note_hole(&hold_back.log, Hole::open(sender, end));
        }
    }

    pub fn symptom(&self, clock: &Clock) -> Option<Symptom> {
        self.archiver.as_ref()?.disk.symptom(clock, &self.data_dir)
    }

    pub fn stall(&self, clock: &Clock) -> Option<Symptom> {
        let mut fetches = self
            .readers
            .values()
            .filter_map(Reader::fetch)
            .chain(self.archiver.iter().flat_map(Archiver::fetch));
        fetches.find_map(|fetch| fetch.stall(clock))
    }

    pub fn status(&self, now: Time) -> HistoryStatus {
        let disk = self.archiver.as_ref().map(|archiver| &archiver.disk);
        let extent = self.on_disk().map(|archiver| archiver.disk.extent);
        HistoryStatus {
            readers: self.readers.len(),
            disk_bytes: extent.map(|extent| extent.bytes),
            disk_seconds: extent.map(|extent| now.since(extent.since).as_secs()),
            backfilling: disk.is_some_and(|disk| disk.is_backfilling),
        }
    }
}

/// Readers.
impl History {
    pub fn open_reader(&mut self, hold_back: &HoldBack, opening: Opening) -> Result<ReaderId, Refusal> {
        if matches!(&opening.start, Start::After(cursor) if cursor.cluster() != self.cluster) {
            return Err(Refusal::Impossible(
                "the cursor is from a cluster with another name or order".into(),
            ));
        }
        if self.readers.len() >= MAX_READERS {
            return Err(Refusal::Impossible(format!(
                "the node has {MAX_READERS} readers of its history already"
            )));
        }
        self.walks += 1;
        let reader = Reader::new(self.walks, opening, self.senders(hold_back), self.order.has_turns());
        if self.readers.values().chain([&reader]).map(Reader::unknown_senders).sum::<usize>()
            > MAX_UNKNOWN_SENDERS
        {
            return Err(Refusal::Impossible(format!(
                "the cursors on this node name over {MAX_UNKNOWN_SENDERS} senders that it does not know; try again later"
            )));
        }
        self.readers.insert(ReaderId(self.walks), reader);
        Ok(ReaderId(self.walks))
    }

    fn with_sources<T>(
        &mut self,
        (env, peers, hold_back): (&mut Env, &Peers, &HoldBack),
        act: impl FnOnce(&mut BTreeMap<ReaderId, Reader>, &mut Local<'_>, &mut Remote<'_>) -> T,
    ) -> T {
        let Self { archiver, downloads, readers, watermarks, search_time, .. } = self;
        let senders = Senders { hold_back, watermarks };
        let mut local = Local { senders, disk: archiver.as_mut().map(|archiver| &mut archiver.disk) };
        let mut remote = Remote { env, peers, downloads, search_time: *search_time, order: self.order };
        act(readers, &mut local, &mut remote)
    }

    pub fn poll_reader(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        hold_back: &mut HoldBack,
        id: ReaderId,
    ) -> Option<Reading> {
        // A hole begins its backfill before any reader comes to it.
        self.take_new_entries(&env.clock, hold_back);
        self.is_settled.then_some(())?;
        self.with_sources((env, peers, hold_back), |readers, local, remote| {
            readers.get_mut(&id)?.poll(local, remote)
        })
    }

    pub fn close_reader(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack, id: ReaderId) {
        self.with_sources((env, peers, hold_back), |readers, local, remote| {
            readers.remove(&id).into_iter().for_each(|reader| reader.close(local, remote));
        });
    }

    pub fn cursor(&self, hold_back: &HoldBack, id: ReaderId) -> Option<Cursor> {
        let kept_since = self.archiver.as_ref().map_or(Time::NEVER, |archiver| archiver.disk.extent.since);
        let reader = self.readers.get(&id).filter(|_| self.is_settled)?;
        reader.cursor(self.cluster, self.senders(hold_back), kept_since)
    }

    /// How many messages this node knows of that follow a cursor.
    pub fn lag(&self, hold_back: &HoldBack, cursor: &Cursor) -> u64 {
        let (senders, position) = (self.senders(hold_back), cursor.resolve(self.senders(hold_back)).position);
        let lag = |sender| senders.end(sender).mark.messages.saturating_sub(position.mark(sender).messages);
        senders.all().map(lag).fold(0, u64::saturating_add)
    }
}

/// The disk.
impl History {
    fn on_disk(&self) -> Option<&Archiver> {
        self.archiver.as_ref().filter(|archiver| archiver.is_on_disk())
    }

    /// How it stands with a stream, if there is one.
    pub fn disk_state(&self, sender: SenderId) -> Option<DiskState> {
        let archiver = self.on_disk()?;
        Some(DiskState { synced: archiver.synced(sender), is_in_trouble: archiver.is_in_trouble() })
    }

    /// Takes over a request for records that have left memory, if the disk may have them.
    pub fn look_up(&mut self, clock: &Clock, asker: SenderId, nack: &Nack) -> bool {
        let first = nack.ranges.first().map_or(u64::MAX, |&(first, _)| first);
        let Some(archiver) = self.archiver.as_mut().filter(|archiver| archiver.may_have(nack.sender, first))
        else {
            return false;
        };
        let since = clock.started;
        archiver.disk.ask(Question::Repair { asker, nack: nack.clone(), since });
        true
    }

    /// Returns the revision for [`is_saved`](Self::is_saved).
    pub fn save_durables(&mut self, encode: impl FnOnce() -> Vec<u8>) -> u64 {
        self.archiver
            .as_mut()
            .filter(|archiver| archiver.is_on_disk())
            .map_or(0, |archiver| archiver.save_durables(encode()))
    }

    /// Also true if there is no disk that works, since nobody must wait for that.
    pub fn is_saved(&self, revision: u64) -> bool {
        self.on_disk()
            .is_none_or(|archiver| archiver.saved_durables() >= revision || !archiver.disk.is_writable)
    }

    pub fn write_deadline(&self) -> Time {
        self.archiver.as_ref().map_or(Time::NEVER, |archiver| archiver.disk.deadline())
    }

    /// The `last` write of a run takes all that is left, even while another is under way.
    pub fn poll_write(&mut self, clock: &Clock, hold_back: &mut HoldBack, is_last: bool) -> Option<Write> {
        self.take_new_entries(clock, hold_back);
        let archiver =
            self.archiver.as_mut().filter(|archiver| is_last || clock.now >= archiver.disk.deadline())?;
        if is_last {
            archiver.disk.push(Change::Seal);
        }
        Some(archiver.begin_write(clock.now))
    }

    pub fn poll_read(&mut self, now: Time) -> Option<Read> {
        self.archiver.as_mut()?.disk.poll_read(now)
    }

    /// Returns a request that is now to be answered, with what the disk has for it.
    pub fn handle_outcome(
        &mut self,
        env: &mut Env,
        Outcome(answer): Outcome,
    ) -> Option<(SenderId, Nack, Vec<Stored>)> {
        let (archiver, now) = (self.archiver.as_mut()?, env.clock.now);
        match answer {
            Answer::Written { failure, extent } => archiver.end_write(now, failure, extent),
            Answer::Walk { walk, chunk } => {
                let chunk = archiver.disk.end_read(now, chunk);
                if let Some(file) = chunk.as_ref().and_then(|chunk| chunk.damaged) {
                    env.monitor.warn_of(now, Subject::DamagedHistory, || Warning::DamagedHistory {
                        dir: self.data_dir.clone(),
                        file: file.to_string(),
                    });
                }
                archiver.disk.keep_chunk(walk, chunk);
            }
            Answer::Repair { asker, nack, records } => {
                return Some((asker, nack, archiver.disk.end_read(now, records).unwrap_or_default()));
            }
        }
        None
    }
}
