//! A position as an application keeps it, good on any node of the cluster.
//!
//! A cursor counts the messages that it has had of each sender, and a sender that it does not name is new to it. Every
//! start of a node makes a sender, and some disk may keep its messages for ever, so such a list would only grow.
//!
//! A cursor therefore *retires* the senders that it has read in full and whose messages its node no longer keeps. The
//! latest of them stay named, as *anchors*. A node that resolves the cursor takes every unnamed sender that ended before
//! the last anchor for retired. Two things could make that wrong, and each has its guard:
//!
//! - Nodes date the end of a stream a little differently. [`MARGIN`] covers that.
//! - The node may know an old sender that the cursor has never met, as after a long partition. So the cursor also keeps
//!   the total of the messages that it has retired. If the node counts more, the reader gets a gap of unknown size.

use std::{collections::BTreeMap, fmt, str::FromStr, time::Duration};

use super::{position::Position, senders::Senders};
use crate::{
    protocol::{log::Checkpoint, time::Time},
    stored::{self, Unreadable, cursor::Standing},
    wire::{Mark, SenderId},
};

const ANCHORS: usize = 16;
/// Beyond so many unknown senders, those whose gap has been reported are dropped.
const MAX_FORGOTTEN: usize = 64;
/// A sender is retired only if it ended so long before the last anchor, and a node takes it for retired if it ended up
/// to half as long after that anchor. So the two nodes' dates may differ without a message coming twice. And since an
/// anchor has left retention, which lasts at least this long, no sender that began after the cursor was made is taken
/// for retired.
const MARGIN: Duration = Duration::from_secs(1);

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

/// What a cursor means on this node.
pub struct Resolved {
    pub position: Position,
    pub turn: u64,
    /// The senders that it names and that this node does not know, sorted.
    pub forgotten: Vec<SenderId>,
    /// Whether it may have missed messages that nobody can count any more.
    pub has_unknown_gap: bool,
}

impl Cursor {
    /// The cursor at a position. Only senders that ended before `kept_since` may be retired, since this node keeps
    /// nothing of them.
    pub(super) fn new(
        cluster: u32,
        (position, turn, forgotten): (&Position, u64, &[SenderId]),
        senders: Senders<'_>,
        kept_since: Time,
    ) -> Self {
        let (mut marks, mut finished) = (BTreeMap::new(), Vec::new());
        for &sender in position.marks.keys().filter(|&&sender| sender != SenderId::CUTS) {
            let (had, end, is_known) =
                (position.whole_messages(sender), senders.end(sender), senders.knows(sender));
            let is_forgotten = !is_known && forgotten.binary_search(&sender).is_ok();
            marks.insert(sender, (had, if is_forgotten { Standing::Forgotten } else { Standing::Named }));
            let is_closed = is_known && senders.hold_back.log.get(sender).is_none();
            if is_closed && had == end.mark.messages && end.date < kept_since {
                finished.push((end.date, sender));
            }
        }
        finished.sort_unstable();
        let (older, anchors) = finished.split_at(finished.len().saturating_sub(ANCHORS));
        let threshold = anchors.last().map_or(Time::LONG_AGO, |&(date, _)| date);
        let retired = older.iter().take_while(|&&(date, _)| date + MARGIN <= threshold);
        let retired_messages = retired
            .filter_map(|(_, sender)| marks.remove(sender))
            .fold(0, |all: u64, (had, _)| all.saturating_add(had));
        if retired_messages > 0 {
            anchors.iter().for_each(|&(_, sender)| {
                _ = marks.entry(sender).and_modify(|mark| mark.1 = Standing::Anchor)
            });
            // An old sender that the reader has yet to reach would be taken for retired, so it is named with a count of
            // 0.
            let unread = senders.all().filter(|&sender| {
                !position.marks.contains_key(&sender)
                    && before(senders, sender, threshold + MARGIN).messages > 0
            });
            marks.extend(unread.map(|sender| (sender, (0, Standing::Named))));
        }
        Self { fields: Fields { cluster, turn, retired_messages, marks }, filter: None }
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

    /// Whether it stands for senders that it does not name.
    pub(super) fn has_retired(&self) -> bool {
        self.fields.retired_messages > 0
    }

    /// Whether it names a sender that this node does not know, and has yet to report a gap for that.
    pub(super) fn names_unreported_sender(&self, senders: Senders<'_>) -> bool {
        self.unknown(senders).any(|(_, standing)| standing != Standing::Forgotten)
    }

    pub(super) fn unknown_senders(&self, senders: Senders<'_>) -> usize {
        self.unknown(senders).count()
    }

    fn unknown(&self, senders: Senders<'_>) -> impl Iterator<Item = (SenderId, Standing)> {
        let unknown = self.fields.marks.iter().filter(move |&(&sender, _)| !senders.knows(sender));
        unknown.map(|(&sender, &(_, standing))| (sender, standing))
    }

    pub(super) fn resolve(&self, senders: Senders<'_>) -> Resolved {
        let (Fields { marks, .. }, mut position) = (&self.fields, Position::of_messages());
        position
            .marks
            .extend(marks.iter().map(|(&sender, &(messages, _))| (sender, Mark { index: 0, messages })));

        let anchors = marks.iter().filter(|(_, (_, standing))| *standing == Standing::Anchor);
        let mut retired_messages = 0u64;
        if let Some(threshold) = anchors.map(|(&sender, &(had, _))| date_of(senders, sender, had)).max() {
            for sender in senders.all().filter(|sender| !marks.contains_key(sender)) {
                let messages = before(senders, sender, threshold + MARGIN / 2).messages;
                position.marks.extend((messages > 0).then_some((sender, Mark { index: 0, messages })));
                retired_messages = retired_messages.saturating_add(messages);
            }
        }

        // Each restart of a whole cluster without disks adds forgotten senders. To bound the cursor, those of earlier
        // restarts are dropped once there are too many.
        let has_unreported = self.names_unreported_sender(senders);
        let is_crowded = has_unreported && self.unknown_senders(senders) > MAX_FORGOTTEN;
        let (dropped, forgotten): (Vec<_>, Vec<_>) =
            self.unknown(senders).partition(|&(_, standing)| is_crowded && standing == Standing::Forgotten);
        dropped.iter().for_each(|(sender, _)| _ = position.marks.remove(sender));
        Resolved {
            position,
            // A cluster that has forgotten senders may count its turns from 0 again, and all its messages would seem
            // too late.
            turn: if has_unreported { 0 } else { self.fields.turn },
            forgotten: forgotten.into_iter().map(|(sender, _)| sender).collect(),
            has_unknown_gap: has_unreported || retired_messages > self.fields.retired_messages,
        }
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

/// The date of a sender's end, if it ended with so many messages. An anchor that has published more since dates
/// nothing, so that gives the earliest date.
fn date_of(senders: Senders<'_>, sender: SenderId, messages: u64) -> Time {
    let Checkpoint { mark, date } = senders.end(sender);
    if mark.messages == messages { date } else { Time::LONG_AGO }
}

/// Where a stream stood at a date. If that is not known, it is the beginning, so that nothing is taken for retired.
fn before(senders: Senders<'_>, sender: SenderId, date: Time) -> Mark {
    let end = Some(senders.end(sender)).filter(|end| end.date <= date);
    end.or_else(|| Some(senders.hold_back.log.get(sender)?.past(date)))
        .map_or_else(Mark::default, |end| end.mark)
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { fields: Fields { cluster, turn, retired_messages, marks }, filter } = self.clone();
        let marks = marks.into_iter().map(|(sender, mark)| (sender.into(), mark)).collect();
        f.write_str(&stored::cursor::Cursor { cluster, turn, retired_messages, marks, filter }.to_text())
    }
}

impl FromStr for Cursor {
    type Err = CursorError;

    /// White space around the text, and a byte order mark before it, are ignored.
    fn from_str(text: &str) -> Result<Self, CursorError> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let stored::cursor::Cursor { cluster, turn, retired_messages, marks, filter } =
            stored::cursor::Cursor::from_text(text).map_err(|fault| match fault {
                _ if text.is_empty() => CursorError::Empty,
                _ if !text.starts_with(stored::cursor::PREFIX) => CursorError::Foreign,
                Unreadable::Damaged => CursorError::Damaged,
                Unreadable::Later(_) => CursorError::Version,
            })?;
        let marks = marks.into_iter().map(|(sender, mark)| (sender.into(), mark)).collect();
        Ok(Self { fields: Fields { cluster, turn, retired_messages, marks }, filter })
    }
}
