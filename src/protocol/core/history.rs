//! What a node's users can read of its history, and the jobs for its archive.

use super::turn::Core;
use crate::{
    protocol::{
        env::Env,
        history::{
            Around, Cursor, History, Live, Opened, Opening, Outcome, Read, ReaderId, Reading, Sieve, Write,
        },
        log::Stored,
        monitor::Subject,
        origin::Draft,
        output::{Batch, Gap, Refusal},
        repair::serve,
        time::{Now, Time},
        voters::Voter,
    },
    wire::{Control, Nack, SenderId},
};

impl Core {
    /// Gives a new node the archive that its settings ask for, before any other call.
    pub fn use_archive(&mut self, opened: &Opened) {
        // Under Lamport order the sequence goes on after a restart of the whole group only if the clocks do.
        self.origin.witness_time(opened.lamport_time);
        self.deliverer.note_stored(&opened.ends);
        self.history.use_archive(&self.settings, self.env.clock.now, opened);
    }

    /// Says how filters match messages, so that only what a reader wants is sent to it.
    pub fn set_sieve(&mut self, sieve: Sieve) {
        self.history.set_sieve(sieve);
    }

    /// The history, once it has taken what has been delivered, and what it needs of the other parts.
    #[inline]
    pub(super) fn history(&mut self) -> (&mut History, Around<'_>) {
        let Self { history, env, peers, count, deliverer, .. } = self;
        history.take_new_entries(&env.clock, &mut deliverer.hold_back);
        (history, Around { env, peers, count, deliverer })
    }

    /// Delivery gets what it lacks of the copy. That may soon be the only one, and repair asks only the peers.
    pub(super) fn advance_history(&mut self) {
        let (history, around) = self.history();
        history.advance(around);
        let Self { env: Env { clock, monitor, .. }, peers, deliverer, .. } = self;
        for stored in self.history.take_copied().into_iter().filter(|_| self.settings.repair) {
            let sender = stored.record.header.sender;
            if let Some(stored) = deliverer.store(clock, monitor, peers, stored, sender) {
                monitor.counters.repaired += stored.record.header.kind.messages();
                self.origin.witness(&stored.record);
            }
        }
    }

    /// Begins to read the history.
    pub fn open_reader(&mut self, now: Now, opening: Opening) -> Result<ReaderId, Refusal> {
        self.env.clock.set(now);
        self.is_advance_due = true;
        // The other nodes must know this one as a sender, in case the cursor can name no other.
        let has_no_sender = self.deliverer.log().iter().all(|(sender, _)| sender == SenderId::CUTS);
        if has_no_sender && !self.origin.has_drafts() {
            self.origin.enqueue(Draft::control(&self.env.clock, &Control::Empty));
        }
        let (history, around) = self.history();
        history.open_reader(around, opening)
    }

    /// The next reading of a reader that is behind. One that is not polled holds nobody up. It takes gaps if it falls off the
    /// end of the history.
    pub fn poll_reader(&mut self, now: Now, reader: ReaderId) -> Option<Reading> {
        self.env.clock.set(now);
        let (history, around) = self.history();
        history.poll_reader(around, reader)
    }

    /// Whether this node or a peer is reading its way through the history, while there is live traffic.
    pub fn is_replaying_beside_live(&self) -> bool {
        self.history.competes_with_live(self.env.clock.now)
    }

    /// Whether a reader has caught up. It then gets its messages from [`poll_live`](Self::poll_live).
    pub fn is_live(&self, reader: ReaderId) -> bool {
        self.history.is_live(reader)
    }

    /// What is new for the readers that have caught up. This must be asked in each turn, and again while
    /// [`has_live`](Self::has_live).
    #[inline]
    pub fn poll_live(&mut self) -> Option<Live> {
        let (history, around) = self.history();
        history.poll_live(&around)
    }

    pub fn has_live(&self) -> bool {
        self.history.has_live(&self.env, &self.peers, &self.deliverer)
    }

    /// Gives such a reader the latest batch.
    #[inline]
    pub fn take_live(&mut self, reader: ReaderId, batch: &Batch) -> Option<Reading> {
        self.history.take_live(&self.peers, self.deliverer.log(), reader, batch)
    }

    /// Leaves it before the latest batch, and so behind.
    pub fn decline(&mut self, reader: ReaderId, batch: &Batch) {
        self.history.decline(reader, batch);
    }

    /// Tells the operator that a reader has taken a gap, of unknown size if there is none to show.
    pub fn note_reader_gap(&mut self, reader: &str, gap: Option<Gap>) {
        let (now, monitor) = (self.env.clock.now, &mut self.env.monitor);
        let counters = &mut monitor.counters;
        counters.reader_gaps += 1;
        counters.reader_gap_messages = counters.reader_gap_messages.saturating_add(gap.map_or(0, Gap::len));
        monitor.warn(now, Subject::ReaderGap, || match gap {
            Some(Gap { sender, first, last }) => {
                format!("gap: {reader} will never get messages {first} to {last} of sender {sender}")
            }
            None => {
                format!("gap: {reader} may have missed messages, since the history has gone back")
            }
        });
        self.diagnosis.recent_gaps.note(now, Some(reader));
    }

    pub fn close_reader(&mut self, reader: ReaderId) {
        let (history, around) = self.history();
        history.close_reader(around, reader);
    }

    /// The place after all that a reader has returned. A new one may take a moment to have one.
    pub fn cursor_of(&self, reader: ReaderId) -> Option<Cursor> {
        self.history.cursor(&self.deliverer.hold_back, reader)
    }

    /// How many messages follow a cursor, on any subject.
    pub fn lag_of(&self, cursor: &Cursor) -> u64 {
        self.history.lag(&self.deliverer.hold_back, cursor)
    }

    /// Stores the durable subscriptions, if there is a disk. Returns the revision for [`is_saved`](Self::is_saved).
    pub fn save_durables(&mut self, encode: impl FnOnce() -> Vec<u8>) -> u64 {
        self.history.save_durables(encode)
    }

    /// Whether they are as durable as they get.
    pub fn is_saved(&self, revision: u64) -> bool {
        self.history.is_saved(revision)
    }

    /// The next job for the archive's writer. Answer with [`handle_archive`](Self::handle_archive).
    pub fn poll_archive_write(&mut self) -> Option<Write> {
        self.history.poll_write(&self.env.clock, &mut self.deliverer.hold_back, false)
    }

    /// The writer's last job, at the end of the run. It needs no answer.
    pub fn last_archive_write(&mut self) -> Option<Write> {
        self.history.poll_write(&self.env.clock, &mut self.deliverer.hold_back, true)
    }

    /// When [`poll_archive_write`](Self::poll_archive_write) is next due.
    pub fn archive_deadline(&self) -> Time {
        self.history.write_deadline()
    }

    /// The next job for the archive's reader. Answer with [`handle_archive`](Self::handle_archive).
    pub fn poll_archive_read(&mut self) -> Option<Read> {
        self.history.poll_read(self.env.clock.now)
    }

    pub fn handle_archive(&mut self, now: Now, outcome: Outcome) {
        self.env.clock.set(now);
        self.is_advance_due = true;
        self.inquiries.confirmations.note_disk();
        for (asker, nack, records) in
            self.history.handle_outcome(&mut self.env, self.deliverer.log(), outcome)
        {
            // The request's ages count from its arrival, which was about now.
            self.env.clock.arrival = self.env.clock.now;
            let records = if records.is_empty() { self.rebuild_cuts(&nack) } else { records };
            self.answer_nack(asker, &nack, &records);
        }
    }

    /// Answers from memory, unless the first record is only on the disk.
    pub(super) fn handle_nack(&mut self, from: SenderId, nack: &Nack) {
        let rebuilt = self.rebuild_cuts(nack);
        let is_at_hand = nack.ranges.first().is_none_or(|&(first, _)| {
            rebuilt.first().is_some_and(|cut| cut.record.index() == first)
                || self.deliverer.log().get(nack.sender).is_some_and(|stream| stream.get(first).is_some())
        });
        if is_at_hand
            || !serve::may_serve(self.settings.spread, &self.peers, nack)
            || !self.history.look_up(&self.env.clock, from, nack)
        {
            self.answer_nack(from, nack, &rebuilt);
        }
    }

    fn rebuild_cuts(&self, nack: &Nack) -> Vec<Stored> {
        let rebuild = |voter: &Voter| voter.rebuild_cuts(&self.env.clock, self.deliverer.log(), nack);
        self.voter.as_ref().map(rebuild).unwrap_or_default()
    }

    fn answer_nack(&mut self, from: SenderId, nack: &Nack, rebuilt: &[Stored]) {
        let Self { env, peers, deliverer, settings, .. } = self;
        serve::handle_nack(env, peers, deliverer.log(), settings.spread, from, nack, rebuilt);
    }
}
