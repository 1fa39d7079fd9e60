//! A position as an application keeps it, good on any node of the cluster.
//!
//! A cursor counts the messages that it has had of each sender, and a sender that it does not name is new to it. Every
//! start of a node makes a sender, and some disk may keep its messages for ever, so such a list would only grow.
//!
//! A cursor therefore *retires* the senders that it has read in full and whose messages its node no longer keeps. It keeps
//! only the total of their messages, and the latest of them stay named, as *anchors*. They ended before any sender that is
//! new to the cursor. So a node sorts the senders that are not named by the dates of their ends, and takes the first for
//! retired, as many as make that total. A date that is a little off then does no harm.
//!
//! No total fits if the node has forgotten some, or knows an old sender that the cursor has never met. It then takes those for
//! retired that ended before the last anchor. If that is too many, the reader gets a gap of unknown size.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt,
    str::FromStr,
};

use rustc_hash::FxHashMap;

use super::ends::Marks;
use crate::{
    protocol::{log::Log, time::Time},
    stored::{self, Unreadable, cursor::Standing},
    wire::SenderId,
};

const ANCHORS: usize = 16;
/// Beyond so many unknown senders, those whose gap has been reported are dropped.
const MAX_FORGOTTEN: usize = 64;
pub const MAX_PASSED_OVER: usize = 64;

/// A place in the cluster's messages, good on any of its nodes.
///
/// It has passed over the messages that its subscription's filter did not match, so it serves no other filter.
///
/// Its text form is one line, with a version and a checksum. `to_string` and `parse` convert, and
/// [`save`](Self::save) and [`load`](Self::load) keep it in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    fields: Fields,
    /// Cursors that 0.1.0 has stored have none.
    filter: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Fields {
    /// A hash of the cluster's name and order.
    cluster: u32,
    /// The turn of the last message.
    turn: u64,
    retired_messages: u64,
    /// The wall clock, in microseconds since 1970, before which its reader wanted nothing.
    born: Option<u64>,
    /// How many messages of each sender it has had.
    marks: BTreeMap<SenderId, (u64, Standing)>,
}

/// Why a text is no [`Cursor`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CursorError {
    /// There is no text at all.
    #[error("it is empty")]
    Empty,
    /// It does not begin like one.
    #[error("it is not a rumord cursor")]
    Foreign,
    /// A later release has written it.
    #[error("it was written by a later release of rumord")]
    Version,
    /// Its checksum is wrong.
    #[error("it is damaged")]
    Damaged,
}

/// Where a reader stands.
pub struct Place<'a> {
    /// How many messages of each sender it has had.
    pub had: FxHashMap<SenderId, u64>,
    pub turn: u64,
    /// The senders whose loss it has reported, sorted.
    pub forgotten: &'a [SenderId],
    /// Those that only a wall clock has made it pass over, and how far.
    pub passed_over: &'a VecDeque<(SenderId, u64)>,
    pub born: Option<u64>,
}

/// What a cursor means on this node.
pub struct Resolved {
    pub had: FxHashMap<SenderId, u64>,
    pub turn: u64,
    pub forgotten: Vec<SenderId>,
    pub passed_over: VecDeque<(SenderId, u64)>,
    /// Whether it may have missed messages that nobody can count any more.
    pub has_unknown_gap: bool,
}

impl Cursor {
    /// Only senders that ended before `kept_since` may be retired, since this node keeps nothing of them. Those that `are_done`
    /// will publish no more.
    pub(super) fn new(
        cluster: u32,
        Place { had, turn, forgotten, passed_over, born }: Place<'_>,
        ends: &Marks,
        are_done: impl Fn(SenderId) -> bool,
        kept_since: Time,
    ) -> Self {
        let (mut marks, mut finished) = (BTreeMap::new(), Vec::new());
        for (&sender, &had) in &had {
            let end = ends.get(&sender).filter(|end| end.mark.messages >= had);
            let is_forgotten = end.is_none() && forgotten.binary_search(&sender).is_ok();
            let standing = match () {
                () if is_forgotten => Standing::Forgotten,
                () if passed_over.contains(&(sender, had)) => Standing::PassedOver,
                () => Standing::Named,
            };
            marks.insert(sender, (had, standing));
            let end = end.filter(|end| are_done(sender) && had == end.mark.messages && end.date < kept_since);
            finished.extend(end.map(|end| (end.date, sender)));
        }
        finished.sort_unstable();
        let (retired, anchors) = finished.split_at(finished.len().saturating_sub(ANCHORS));
        let retired_messages = retired
            .iter()
            .filter_map(|(_, sender)| marks.remove(sender))
            .fold(0, |all: u64, (had, _)| all.saturating_add(had));
        if retired_messages > 0 {
            anchors.iter().for_each(|&(_, sender)| {
                _ = marks.entry(sender).and_modify(|mark| mark.1 = Standing::Anchor)
            });
            // An old sender that the reader has yet to reach would be taken for retired, so it is named with a count of 0.
            let unread =
                ends.iter().filter(|&(sender, end)| !had.contains_key(sender) && end.mark.messages > 0);
            marks.extend(unread.map(|(&sender, _)| (sender, (0, Standing::Named))));
        }
        Self { fields: Fields { cluster, turn, retired_messages, born, marks }, filter: None }
    }

    /// The same place, for use with this filter only.
    pub(crate) fn with_filter(self, filter: &str) -> Self {
        Self { filter: Some(filter.into()), ..self }
    }

    /// The error says why it cannot serve this filter.
    pub(crate) fn check_filter(&self, filter: &str) -> Result<(), String> {
        match &self.filter {
            Some(own) if own != filter => Err(format!(
                "the cursor is for the filter {own:?}, and has passed over other subjects; \
                 keep it for that filter, and give {filter:?} a cursor of its own"
            )),
            _ => Ok(()),
        }
    }

    pub(super) fn cluster(&self) -> u32 {
        self.fields.cluster
    }

    pub(super) fn born(&self) -> Option<u64> {
        self.fields.born
    }

    /// The senders that it names and that `is_unknown` says yes to, given how many of their messages it has had. They are sorted.
    pub(super) fn unknown_senders(&self, is_unknown: impl Fn(SenderId, u64) -> bool) -> Vec<SenderId> {
        self.fields
            .marks
            .iter()
            .filter(|&(&sender, &(had, _))| is_unknown(sender, had))
            .map(|(&sender, _)| sender)
            .collect()
    }

    /// Whether it has yet to report a gap for one of those.
    pub(super) fn has_unreported(&self, unknown: &[SenderId]) -> bool {
        unknown.iter().any(|sender| self.fields.marks[sender].1 != Standing::Forgotten)
    }

    pub(super) fn resolve(&self, ends: &Marks, log: &Log, mut unknown: Vec<SenderId>) -> Resolved {
        let (Fields { marks, turn, .. }, has_unreported) = (&self.fields, self.has_unreported(&unknown));
        let mut had = FxHashMap::from_iter(marks.iter().map(|(&sender, &(had, _))| (sender, had)));
        let retired = self.retired(ends, log);
        let total = retired.iter().fold(0, |all: u64, &(_, messages)| all.saturating_add(messages));
        had.extend(retired);
        // Each restart of a whole cluster without disks adds forgotten senders. To bound the cursor, those of earlier
        // restarts are dropped once there are too many.
        if has_unreported && unknown.len() > MAX_FORGOTTEN {
            let is_reported =
                |sender: &mut SenderId| marks[sender].1 == Standing::Forgotten && !ends.contains_key(sender);
            unknown.extract_if(.., is_reported).for_each(|sender| _ = had.remove(&sender));
        }
        Resolved {
            had,
            // A history that has gone back counts its turns again, and its new messages would seem too late.
            turn: if has_unreported { 0 } else { *turn },
            forgotten: unknown,
            passed_over: marks
                .iter()
                .filter(|(_, (_, standing))| *standing == Standing::PassedOver)
                .map(|(&sender, &(had, _))| (sender, had))
                .take(MAX_PASSED_OVER)
                .collect(),
            has_unknown_gap: has_unreported || total > self.fields.retired_messages,
        }
    }

    /// The senders that it has retired, as far as this node can tell, with their messages.
    fn retired(&self, ends: &Marks, log: &Log) -> Vec<(SenderId, u64)> {
        let Fields { marks, retired_messages, .. } = &self.fields;
        // An anchor that has published more since dates nothing.
        let date_of = |(sender, &(had, _)): (_, &(u64, Standing))| {
            Some(ends.get(sender).filter(|end| end.mark.messages == had)?.date)
        };
        let anchors = marks.iter().filter(|(_, (_, standing))| *standing == Standing::Anchor);
        let Some(last_anchor) = anchors.filter_map(date_of).max() else { return Vec::new() };
        // So may a retired sender have, if it was only cut off.
        let earlier_end = |sender| Some(log.past(sender, last_anchor)).filter(|end| end.mark.messages > 0);
        let unnamed = ends.iter().filter(|(sender, _)| !marks.contains_key(sender));
        let unnamed = unnamed.map(|(&sender, &end)| {
            (sender, if end.date > last_anchor { earlier_end(sender).unwrap_or(end) } else { end })
        });
        let mut unnamed = Vec::from_iter(unnamed.map(|(sender, end)| (end.date, sender, end.mark.messages)));
        unnamed.sort_unstable();
        let mut totals = unnamed.iter().scan(0u64, |all, &(.., messages)| {
            *all = all.saturating_add(messages);
            Some(*all)
        });
        let count = totals.position(|total| total == *retired_messages).map(|last| last + 1);
        unnamed.truncate(count.unwrap_or_else(|| unnamed.partition_point(|&(date, ..)| date <= last_anchor)));
        unnamed
            .into_iter()
            .filter(|&(.., messages)| messages > 0)
            .map(|(_, sender, messages)| (sender, messages))
            .collect()
    }

    /// Moves past a message, or past the last one of a gap.
    pub(crate) fn advance(&mut self, sender: SenderId, seq: u64, turn: u64) {
        let mark = self.fields.marks.entry(sender).or_insert((0, Standing::Named));
        (*mark, self.fields.turn) = ((seq.max(mark.0), Standing::Named), turn.max(self.fields.turn));
    }

    /// How many senders it names.
    pub(crate) fn senders(&self) -> usize {
        self.fields.marks.len()
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fields: Fields { cluster, turn, retired_messages, born, marks }, filter } = self.clone();
        let marks = marks.into_iter().map(|(sender, mark)| (sender.into(), mark)).collect();
        f.write_str(
            &stored::cursor::Cursor { cluster, turn, retired_messages, marks, filter, born }.to_text(),
        )
    }
}

impl FromStr for Cursor {
    type Err = CursorError;

    /// White space around the text, and a byte order mark before it, are ignored.
    fn from_str(text: &str) -> Result<Self, CursorError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let stored::cursor::Cursor { cluster, turn, retired_messages, marks, filter, born } =
            stored::cursor::Cursor::from_text(text).map_err(|fault| match fault {
                _ if text.is_empty() => CursorError::Empty,
                _ if !text.starts_with(stored::cursor::PREFIX) => CursorError::Foreign,
                Unreadable::Damaged => CursorError::Damaged,
                Unreadable::Later(_) => CursorError::Version,
            })?;
        let marks = marks.into_iter().map(|(sender, mark)| (sender.into(), mark)).collect();
        Ok(Self { fields: Fields { cluster, turn, retired_messages, born, marks }, filter })
    }
}
