//! Gives an application the messages that follow its place, or an exact gap for them.
//!
//! Entries come from this node's `walk`, and from a `fetch` while the walk stands at a hole. Both judge each entry by the
//! reader's one position, which only `take` moves past an entry. So no message is returned twice, whichever source has it
//! first, and the position passes a missing message only as a hole, which becomes a gap if the reader is owed it.

use std::time::Duration;

use rustc_hash::FxHashSet;

use super::{
    cursor::Cursor,
    fetch::{Fetch, Fetched, Remote},
    position::{Position, Verdict},
    senders::Senders,
    walk::{Local, Next, Walk},
};
use crate::{
    protocol::{
        delivery::{Assembler, Assembly, Entry},
        exchange::FINDING_TIME,
        output::{Batch, Gap},
        time::Time,
    },
    wire::{Kind, Mark, Messages, Record, SenderId},
};

/// One call passes over at most so many entries that give the application nothing.
const MAX_STEPS: usize = 256;

/// Where a subscription to the history begins.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Start {
    /// With what the node delivers next.
    Now,
    /// With what was published that long ago.
    Since(Duration),
    /// With what follows a cursor.
    After(Cursor),
}

/// How a reader begins.
pub struct Opening {
    pub start: Start,
    /// What is older than this may be missing without a gap.
    pub since: Time,
    pub now: Time,
    /// A sender that its cursor is to name, though the log has yet to hear of it.
    pub named: Option<SenderId>,
}

pub enum Reading {
    /// The messages of the batch from `first` on.
    Messages {
        batch: Batch,
        first: usize,
    },
    /// The same, but they have turned up after later ones of the common sequence. To deliver them would break the order.
    TooLate {
        batch: Batch,
        first: usize,
    },
    Gap(Gap),
    /// Messages may be missing, of senders that the cluster has forgotten.
    UnknownGap,
    /// Nothing yet, and the reader wants to be polled again.
    Yield,
}

/// Why there is no next entry.
enum Pause {
    /// It has worked for long enough, and wants to go on at once.
    Yield,
    Wait,
}

pub struct Reader {
    /// The cursor to start from, until this node knows enough of the cluster's senders to make a position of it.
    unresolved: Option<Cursor>,
    opened: Time,
    position: Position,
    /// The senders of which it has returned a message. A hole in their streams is a gap, however old it is.
    begun: FxHashSet<SenderId>,
    /// The turn of the last message that it has returned. A message with an earlier one is too late.
    turn: u64,
    forgotten: Vec<SenderId>,
    walk: Walk,
    /// The fetch that is under way, and whether its holes lie just before the tail.
    fetch: Option<(Fetch, bool)>,
    /// Since when the peers have been asked in vain, if a fetch was closed to try the disk again. The next fetch goes
    /// on counting from here, so a disk that fails again and again cannot put off the gap for ever.
    in_vain_since: Option<Time>,
    /// Entries that come before any from the walk or the fetch.
    pending: Vec<Entry>,
    assembler: Assembler,
    has_turns: bool,
}

impl Reader {
    pub fn new(
        id: u64,
        Opening { start, since, now, named }: Opening,
        senders: Senders<'_>,
        has_turns: bool,
    ) -> Self {
        let mut reader = Self {
            unresolved: None,
            opened: now,
            begun: FxHashSet::default(),
            position: Position::of_messages().since(since),
            turn: 0,
            forgotten: Vec::new(),
            walk: Walk::new(id),
            fetch: None,
            in_vain_since: None,
            pending: Vec::new(),
            assembler: Assembler::default(),
            has_turns,
        };
        reader.position.marks.extend(named.map(|sender| (sender, Mark::default())));
        match start {
            Start::Now => {
                let ends = senders.all().map(|sender| (sender, senders.end(sender).mark));
                reader.position.marks.extend(ends.map(|(sender, end)| (sender, Mark { index: 0, ..end })));
                reader.walk = Walk::in_tail(id, senders.hold_back.tail.end());
            }
            Start::Since(_) => reader.position.is_seeking = true,
            Start::After(cursor) => reader.unresolved = Some(cursor),
        }
        reader
    }

    pub fn is_resolved(&self) -> bool {
        self.unresolved.is_none()
    }

    /// The senders that only its cursor knows of.
    pub fn unknown_senders(&self) -> usize {
        self.unresolved.as_ref().map_or(self.forgotten.len(), Cursor::senders)
    }

    pub fn fetch(&self) -> Option<&Fetch> {
        self.fetch.as_ref().map(|(fetch, _)| fetch)
    }

    /// The place after all that it has returned, once it has one.
    pub fn cursor(&self, cluster: u32, senders: Senders<'_>, kept_since: Time) -> Option<Cursor> {
        (self.is_resolved() && !self.position.is_seeking)
            .then(|| Cursor::new(cluster, (&self.position, self.turn, &self.forgotten), senders, kept_since))
    }

    pub fn sweep(&mut self, senders: Senders<'_>) {
        self.position.forget_beyond_limit(|sender| senders.knows(sender));
        self.begun.retain(|sender| self.position.marks.contains_key(sender));
    }

    pub fn close(mut self, local: &mut Local<'_>, remote: &mut Remote<'_>) {
        local.disk.iter_mut().for_each(|disk| disk.forget(self.walk.id()));
        self.fetch.iter_mut().for_each(|(fetch, _)| fetch.close(remote));
    }

    pub fn poll(&mut self, local: &mut Local<'_>, remote: &mut Remote<'_>) -> Option<Reading> {
        if let Some(cursor) = &self.unresolved {
            // The cursor may come from a member that has yet to find this node, and name a sender that only that one knows.
            let may_hear_more =
                !remote.peers.is_certain || remote.env.clock.watched(self.opened) < FINDING_TIME;
            if (may_hear_more && cursor.names_unreported_sender(local.senders))
                || (!remote.peers.is_certain && cursor.has_retired())
            {
                return None;
            }
            let resolved = cursor.resolve(local.senders);
            self.position.marks = resolved.position.marks;
            (self.unresolved, self.turn, self.forgotten) = (None, resolved.turn, resolved.forgotten);
            self.walk.may_lack_more =
                self.has_turns && local.senders.hold_back.tail.may_begin_after(self.turn);
            if resolved.has_unknown_gap {
                return Some(Reading::UnknownGap);
            }
        }
        for _ in 0..MAX_STEPS {
            let reading = match self.next_entry(local, remote) {
                // The first record gives a reader that starts at a time its place. It is put back, so that the
                // application can get that cursor before the first message.
                Ok(first @ Entry::Record { .. }) if self.position.is_seeking => {
                    self.position.is_seeking = false;
                    self.pending.push(first);
                    break;
                }
                Ok(entry) => self.take(entry),
                Err(Pause::Yield) => break,
                Err(Pause::Wait) => return None,
            };
            if reading.is_some() {
                return reading;
            }
        }
        Some(Reading::Yield)
    }

    fn next_entry(&mut self, local: &mut Local<'_>, remote: &mut Remote<'_>) -> Result<Entry, Pause> {
        loop {
            if let Some(entry) = self.pending.pop() {
                return Ok(entry);
            }
            if let Some((mut fetch, _)) =
                self.fetch.take_if(|(fetch, _)| fetch.is_beside_disk && !local.has_unreadable_disk())
            {
                fetch.close(remote);
                self.in_vain_since = Some(fetch.in_vain_since);
                self.walk.may_lack_more |= fetch.may_lack_more;
            }
            if let Some((fetch, is_before_tail)) = &mut self.fetch {
                match fetch.poll(remote, &self.position) {
                    Fetched::Entry(entry) => return Ok(entry),
                    Fetched::Wait => return Err(Pause::Wait),
                    Fetched::Done(left) => {
                        self.walk.accepts_holes_once = *is_before_tail && !left.is_empty();
                        (self.pending, self.fetch) = (left.into_iter().map(Entry::Hole).collect(), None);
                        continue;
                    }
                }
            }
            match self.walk.next(local, &mut self.position) {
                Next::Entry(entry) => return Ok(entry),
                Next::Lack(lack) => {
                    let mut fetch = Fetch::new(remote.env.clock.now, lack.holes, lack.may_lack_more);
                    fetch.is_beside_disk = lack.is_before_tail && local.has_unreadable_disk();
                    fetch.in_vain_since = self.in_vain_since.unwrap_or(fetch.in_vain_since);
                    self.fetch = Some((fetch, lack.is_before_tail));
                }
                Next::Yield => return Err(Pause::Yield),
                Next::Wait | Next::Backfilling => return Err(Pause::Wait),
                Next::End => {
                    self.position.is_seeking = false;
                    return Err(Pause::Wait);
                }
            }
        }
    }

    fn take(&mut self, entry: Entry) -> Option<Reading> {
        let (sender, had) = (entry.sender(), self.position.whole_messages(entry.sender()));
        let is_wanted = matches!(entry, Entry::Hole(_))
            && (self.begun.contains(&sender) || matches!(self.position.judge(&entry), Verdict::Lacking(_)));
        self.position.pass(&entry);
        self.in_vain_since = None;
        match entry {
            Entry::Record { record, turn, .. } => self.unpack(&record, turn, had),
            Entry::Hole(hole) => {
                self.assembler.abandon(sender);
                let (first, last) = (had + 1, hole.end.mark.messages);
                (is_wanted && first <= last).then_some(Reading::Gap(Gap { sender, first, last }))
            }
        }
    }

    /// Makes a reading of a record. The application has `had` so many of its sender's messages, which are left out.
    fn unpack(&mut self, record: &Record, turn: u64, had: u64) -> Option<Reading> {
        let (header, messages) = match record.header.kind {
            Kind::Messages(_) => (record.header, record.messages()?),
            Kind::Control => return None,
            Kind::Fragment { .. } => match self.assembler.add(record) {
                Assembly::Pending => return None,
                Assembly::Whole(first, message) => (first, Messages::one(message)),
                Assembly::Dropped(seq) => {
                    self.position.marks.insert(record.header.sender, Mark { index: 0, messages: seq });
                    return Some(Reading::Gap(Gap { sender: record.header.sender, first: seq, last: seq }));
                }
            },
        };
        let batch = Batch {
            published: Time::LONG_AGO,
            is_repaired: false,
            sender: header.sender,
            first_seq: header.after.messages + 1,
            first_time: record.header.time,
            published_micros: header.published_micros,
            turn,
            hops: 0,
            waited: Duration::ZERO,
            messages,
        };
        let first = had.saturating_sub(header.after.messages) as usize;
        self.begun.insert(header.sender);
        if turn < self.turn {
            return Some(Reading::TooLate { batch, first });
        }
        self.turn = turn;
        Some(Reading::Messages { batch, first })
    }
}
