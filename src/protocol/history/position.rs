//! A place in the history: how far each sender's stream has been had.

use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        delivery::{Entry, Hole, MAX_STREAMS},
        log::{Checkpoint, MAX_TOMBSTONES},
        time::{Clock, Time},
    },
    wire::{HistoryRequest, Kind, Mark, SenderId},
};

/// A node knows at most so many: its streams, its tombstones and its watermarks.
pub const MAX_SENDERS: usize = MAX_STREAMS + 2 * MAX_TOMBSTONES;

#[derive(Clone, Debug)]
pub struct Position {
    /// A sender that is not here is new. An application counts only messages, so its indexes are 0, except in the middle
    /// of a large message.
    pub marks: FxHashMap<SenderId, Mark>,
    wants_controls: bool,
    /// What is older than this may be missing without a gap.
    since: Time,
    /// Whether records from before `since` are passed over too. That ends with the first record that is not.
    pub is_seeking: bool,
}

/// What an entry means at a position.
pub enum Verdict {
    Had,
    /// The position is to move past this in silence, and the entry is then judged again.
    Unwanted(Hole),
    /// The entry is this hole, or follows it.
    Lacking(Hole),
    /// It is the next record of its stream.
    Next,
}

impl Position {
    /// An application's, which has had nothing and wants every message.
    pub fn of_messages() -> Self {
        Self { marks: FxHashMap::default(), wants_controls: false, since: Time::LONG_AGO, is_seeking: false }
    }

    /// An archive's. It wants every record, since repair may be asked for any.
    pub fn of_records() -> Self {
        Self { wants_controls: true, ..Self::of_messages() }
    }

    pub fn is_of_messages(&self) -> bool {
        !self.wants_controls
    }

    /// The same, without minding what is missing from before a date.
    pub fn since(self, since: Time) -> Self {
        Self { since, ..self }
    }

    /// The same, and it wants nothing from before then.
    pub fn seeking(self) -> Self {
        Self { is_seeking: true, ..self }
    }

    pub fn to_request(&self, clock: &Clock) -> HistoryRequest {
        let marks = self.marks.iter().map(|(&sender, &mark)| (sender, mark)).collect();
        let Self { wants_controls, is_seeking, .. } = *self;
        HistoryRequest { marks, wants_controls, since: clock.age(self.since), is_seeking }
    }

    pub fn from_request(request: HistoryRequest, clock: &Clock) -> Self {
        let HistoryRequest { marks, wants_controls, since, is_seeking } = request;
        Self { marks: marks.into_iter().collect(), wants_controls, since: clock.date(since), is_seeking }
    }

    pub fn mark(&self, sender: SenderId) -> Mark {
        self.marks.get(&sender).copied().unwrap_or_default()
    }

    /// Whether it has had all that it wants of a stream up to `end`.
    pub fn covers(&self, sender: SenderId, end: Mark) -> bool {
        let mark = self.mark(sender);
        if self.wants_controls || mark.index > 0 {
            end.index <= mark.index
        } else {
            end.messages <= mark.messages
        }
    }

    /// Whether it can do without a stretch of a stream, be that here or not.
    pub fn is_indifferent_to(&self, sender: SenderId, end: Checkpoint) -> bool {
        self.covers(sender, end.mark) || (self.is_seeking && end.date < self.since)
    }

    pub fn judge(&self, entry: &Entry) -> Verdict {
        let (sender, end) = (entry.sender(), entry.end());
        let hole = match entry {
            _ if self.covers(sender, end.mark) => return Verdict::Had,
            Entry::Hole(hole) => *hole,
            Entry::Record { date, .. } if self.is_seeking && *date < self.since => Hole::open(sender, end),
            Entry::Record { record, .. } if self.covers(sender, record.header.after) => return Verdict::Next,
            Entry::Record { record, date, .. } => {
                Hole::open(sender, Checkpoint::at(record.header.after, *date))
            }
        };
        if hole.end.date < self.since { Verdict::Unwanted(hole) } else { Verdict::Lacking(hole) }
    }

    /// Notes a sender that has published no message yet. A cursor that named no sender could not tell later that the
    /// cluster has forgotten it.
    pub fn note_had(&mut self, entry: &Entry) {
        if entry.end().mark.messages == 0 {
            self.marks.entry(entry.sender()).or_default();
        }
    }

    /// Moves past an entry that it has not had.
    pub fn pass(&mut self, entry: &Entry) {
        let mut is_in_message = false;
        if let Entry::Record { record, .. } = entry {
            self.is_seeking = false;
            is_in_message = match record.header.kind {
                Kind::Fragment { last, .. } => !last,
                // Controls may stand between the parts of a large message.
                Kind::Control => self.mark(record.header.sender).index > 0,
                Kind::Messages(_) => false,
            };
        }
        let (end, mark) = (entry.end().mark, self.marks.entry(entry.sender()).or_default());
        *mark = Mark {
            index: if self.wants_controls || is_in_message { end.index } else { 0 },
            messages: end.messages.max(mark.messages),
        };
    }

    /// Drops the senders that its node has forgotten, once they are so many that it matters.
    pub fn forget_beyond_limit(&mut self, is_known: impl Fn(SenderId) -> bool) {
        if self.marks.len() > MAX_SENDERS {
            self.marks.retain(|&sender, _| is_known(sender));
        }
    }

    /// How many of a sender's messages an application has had whole.
    pub fn whole_messages(&self, sender: SenderId) -> u64 {
        assert!(!self.wants_controls, "only an application's position counts whole messages");
        let mark = self.mark(sender);
        mark.messages.saturating_sub(u64::from(mark.index > 0))
    }
}
