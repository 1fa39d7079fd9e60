//! Every sender's stream, within limits: what was seen, what waits, and what is kept for repair.

mod checkpoints;
mod retention;
mod stream;
#[cfg(test)]
mod tests;
mod tombstones;

use std::collections::VecDeque;

use rustc_hash::FxHashMap;

pub use self::{
    checkpoints::Checkpoint,
    stream::{Stored, Stream, cost},
};
use self::{
    retention::Kept,
    tombstones::{End, Tombstones},
};
use super::{context::Context, hashing::Buckets, output::Custody, time::Time, warnings::Subject};
use crate::wire::{Head, Kind, Mark, Record, SenderId};

/// Open streams, and how many of them a sender outside the roster may find open.
pub const MAX_STREAMS: usize = 32_768;
const MAX_STREAMS_FOR_UNKNOWN: usize = 8_192;
/// With the hold-back buffer full, a quarter more is open to records this close to the cursor.
const NEAR_CURSOR: u64 = 64;

/// The cursor of a stream has moved without handing records over.
#[derive(Clone, Copy, Debug)]
pub struct Skip {
    pub sender: SenderId,
    pub from: Mark,
    pub to: Mark,
    /// False for records from before this node's start, which make no gap.
    pub owed: bool,
}

#[derive(Default)]
pub struct Log {
    streams: FxHashMap<SenderId, Box<Stream>>,
    tombstones: Tombstones,
    /// Over the heads of the open streams.
    heads: Buckets,
    /// Retained records in the order of their delivery, and how many have had their copies counted.
    kept: VecDeque<Kept>,
    settled: usize,
    retained_bytes: usize,
    waiting_bytes: usize,
    /// Streams whose start, head or `have` has moved, each once.
    touched: Vec<SenderId>,
    /// Control records that have just come in, with their dates. Each is in a stream too.
    pub controls: VecDeque<(Record, Time)>,
    /// Consecutive skips of one stream are merged, so there are few.
    pub skips: VecDeque<Skip>,
    /// If asked for: the records that have come and gone.
    pub trace: Option<Vec<Custody>>,
}

impl Log {
    pub fn get(&self, sender: SenderId) -> Option<&Stream> {
        self.streams.get(&sender).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, sender: SenderId) -> Option<&mut Stream> {
        self.streams.get_mut(&sender).map(Box::as_mut)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = (SenderId, &Stream)> {
        self.streams.iter().map(|(&sender, stream)| (sender, stream.as_ref()))
    }

    pub fn tombstones(&self) -> &Tombstones {
        &self.tombstones
    }

    pub fn heads(&self) -> &Buckets {
        &self.heads
    }

    pub fn retained_bytes(&self) -> usize {
        self.retained_bytes
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting_bytes
    }

    /// The record at the cursor of a sender's stream.
    pub fn next(&self, sender: SenderId) -> Option<&Stored> {
        self.get(sender)?.next()
    }

    /// Where the cursor of a sender's stream stands, be it open, retired or unknown.
    pub fn delivered(&self, sender: SenderId) -> Mark {
        let retired = || self.tombstones.get(sender).map(|end| end.mark);
        self.get(sender).map(Stream::delivered).or_else(retired).unwrap_or_default()
    }

    pub fn head(&self, cx: &Context, sender: SenderId) -> Option<Head> {
        self.get(sender).map(|stream| Head { sender, mark: stream.head, age: cx.age(stream.head_date) })
    }

    pub fn is_touched(&self) -> bool {
        !self.touched.is_empty()
    }

    pub fn poll_touched(&mut self) -> Option<SenderId> {
        let sender = self.touched.pop()?;
        if let Some(stream) = self.get_mut(sender) {
            stream.touched = false;
        }
        Some(sender)
    }

    pub fn touch(&mut self, sender: SenderId) {
        if let Some(stream) = self.streams.get_mut(&sender)
            && !std::mem::replace(&mut stream.touched, true)
        {
            self.touched.push(sender);
        }
    }

    /// Makes sure that the sender has a stream, unless there are too many.
    pub fn open(&mut self, cx: &mut Context, sender: SenderId) -> bool {
        if self.streams.contains_key(&sender) {
            return true;
        }
        let member = cx.roster.get(sender).map(|peer| peer.started);
        let limit =
            if member.is_some() || sender == SenderId::CUTS { MAX_STREAMS } else { MAX_STREAMS_FOR_UNKNOWN };
        if self.streams.len() >= limit || sender == SenderId::ANYONE {
            cx.warn(Subject::StreamsFull, || {
                format!("{limit} senders have open streams; ignoring more for now")
            });
            return false;
        }
        let stream = self.streams.entry(sender).or_insert(Box::new(Stream::new(cx.now)));
        if let Some(End { at, has_begun }) = self.tombstones.remove(sender) {
            stream.first_taken = if has_begun { at.mark.index } else { u64::MAX };
            self.start(cx, sender, at);
        } else if member.is_some_and(|date| date >= cx.owed_since()) {
            self.start(cx, sender, Checkpoint::ORIGIN);
        }
        true
    }

    /// Settles that this node's share of a stream begins after `start`. Only the first call counts.
    pub fn start(&mut self, cx: &Context, sender: SenderId, start: Checkpoint) {
        let Some(stream) = self.get_mut(sender).filter(|stream| !stream.is_started()) else { return };
        let mark = stream.start_at(start);
        self.raise_head(cx, sender, start.mark, start.date, None);
        self.jump(cx, sender, mark);
    }

    /// Learns from `informant` that a sender has come as far as `mark`, at about `date`.
    pub fn note_head(
        &mut self,
        cx: &mut Context,
        sender: SenderId,
        mark: Mark,
        date: Time,
        informant: SenderId,
    ) {
        if sender == cx.id || !self.is_news(sender, mark.index, date) || !self.open(cx, sender) {
            return;
        }
        self.raise_head(cx, sender, mark, date, Some(informant));
        if date < cx.skippable_before() {
            self.start(cx, sender, Checkpoint::at(mark, date));
            // An earlier guess at the start may have been too cautious.
            let stream = &self.streams[&sender];
            if stream.held().index < mark.index && stream.first_taken > mark.index {
                self.skip(cx, sender, Checkpoint::at(mark, date));
            }
        }
    }

    /// Learns from `informant` where the stream of a sender who is long gone ended.
    pub fn note_tombstone(
        &mut self,
        cx: &mut Context,
        sender: SenderId,
        end: Mark,
        date: Time,
        informant: SenderId,
    ) {
        let unknown = self.get(sender).is_none() && sender != cx.id && sender > SenderId::CUTS;
        if unknown && date < cx.skippable_before() && self.is_news(sender, end.index, date) {
            let has_begun = self.tombstones.remove(sender).is_some_and(|known| known.has_begun);
            self.tombstones.insert(sender, End { at: Checkpoint::at(end, date), has_begun });
        } else {
            self.note_head(cx, sender, end, date, informant);
        }
    }

    /// Whether word of record `index` is worth a stream.
    pub fn is_news(&self, sender: SenderId, index: u64, date: Time) -> bool {
        self.streams.contains_key(&sender)
            || self
                .tombstones
                .get(sender)
                .map_or(index > 0 && date > self.tombstones.horizon(), |end| index > end.mark.index)
    }

    fn raise_head(
        &mut self,
        cx: &Context,
        sender: SenderId,
        mark: Mark,
        date: Time,
        informant: Option<SenderId>,
    ) {
        let Some(stream) = self.streams.get_mut(&sender) else { return };
        if mark.index == stream.head.index {
            // Every estimate of a date errs on the late side.
            stream.head_date = stream.head_date.min(date);
        } else if mark.index > stream.head.index {
            for index in [stream.head.index, mark.index].into_iter().filter(|&index| index > 0) {
                self.heads.toggle(sender, index);
            }
            if stream.is_complete() {
                stream.moved = cx.now;
            }
            (stream.head, stream.head_date, stream.informant) = (mark, date, informant);
            self.touch(sender);
        }
    }

    /// The last index of a stream that there is room for.
    pub fn room_through(&self, cx: &Context, stream: &Stream) -> u64 {
        // The record at the cursor always gets in, or a full buffer could wait for it for ever.
        let limit = cx.settings.hold_bytes;
        match self.waiting_bytes {
            held if held < limit => u64::MAX,
            held if held < limit + limit / 4 => stream.delivered().index + NEAR_CURSOR,
            _ => stream.delivered().index + 1,
        }
    }

    /// Takes in a record from `from` and returns it, unless it is a duplicate or finds no room.
    pub fn insert(&mut self, cx: &mut Context, stored: Stored, from: SenderId) -> Option<&mut Stored> {
        let (sender, end) = (stored.record.header.sender, stored.record.end());
        if !self.is_news(sender, end.index, stored.date) || !self.open(cx, sender) {
            return None;
        }
        self.raise_head(cx, sender, end, stored.date, Some(from).filter(|&from| from != cx.id));
        if end.index == 1 && stored.date >= cx.owed_since() {
            self.start(cx, sender, Checkpoint::ORIGIN);
        }
        let stream = &self.streams[&sender];
        if stream.has_seen(end.index) {
            return None;
        }
        if from != cx.id && end.index > self.room_through(cx, stream) {
            cx.counters.shed += 1;
            return None;
        }
        self.touch(sender);
        self.waiting_bytes += stored.cost();
        self.note_custody(|| Custody::Stored(stored.record.clone()));
        cx.clock.merge(crate::clock::LamportTime(stored.record.last_time()));
        if stored.record.header.kind == Kind::Control {
            self.controls.push_back((stored.record.clone(), stored.date));
        }
        let stream = self.streams.get_mut(&sender)?;
        let before = stream.held();
        stream.insert(stored);
        if stream.held() != before {
            stream.moved = cx.now;
        }
        stream.get_mut(end.index)
    }

    /// Moves a stream's cursor past its next record, which is retained from now on.
    pub fn take(&mut self, cx: &mut Context, sender: SenderId) -> Option<Stored> {
        let stored = self.streams.get_mut(&sender)?.pass()?.clone();
        self.waiting_bytes -= stored.cost();
        self.retained_bytes += stored.cost();
        self.kept.push_back(Kept { sender, index: stored.record.index(), since: cx.now });
        self.trim(cx);
        Some(stored)
    }

    /// Whether a record is to be handed over: it is from this node's time, or follows one that was.
    pub fn admit(&mut self, cx: &Context, stored: &Stored) -> bool {
        let index = stored.record.index();
        self.get_mut(stored.record.header.sender).is_some_and(|stream| {
            if stored.date >= cx.owed_since() {
                stream.first_taken = stream.first_taken.min(index);
            }
            index >= stream.first_taken
        })
    }

    /// Moves a started stream's cursor to `end`, handing nothing over. That makes a gap, unless
    /// the records are from before this node's start.
    pub fn skip(&mut self, cx: &mut Context, sender: SenderId, end: Checkpoint) {
        let (from, to) = (self.delivered(sender), end.mark);
        let Some(stream) = self.get(sender).filter(|_| to.index > from.index) else { return };
        let date = end.date.min(stream.latest_date(to.index));
        let owed = date >= cx.started || stream.first_taken <= from.index;
        while self.next(sender).is_some_and(|next| next.record.index() <= to.index) {
            self.take(cx, sender);
        }
        if self.get(sender).is_some_and(|stream| stream.held().index < to.index) {
            self.raise_head(cx, sender, to, date, None);
            self.jump(cx, sender, to);
        }
        // Records from just before the start make no gap, but may have named causes that are delivered.
        if let Some(stream) = self.get_mut(sender).filter(|_| owed || date >= cx.skippable_before()) {
            stream.note_lost(from, Checkpoint::at(to, date));
        }
        self.touch(sender);
        match self.skips.iter_mut().rfind(|skip| skip.sender == sender) {
            Some(earlier) if earlier.to == from && earlier.owed == owed => earlier.to = to,
            _ => self.skips.push_back(Skip { sender, from, to, owed }),
        }
    }

    fn jump(&mut self, cx: &Context, sender: SenderId, to: Mark) {
        let Some(stream) = self.streams.get_mut(&sender) else { return };
        stream.moved = cx.now;
        for stored in stream.jump(to) {
            self.waiting_bytes -= stored.cost();
            self.note_custody(|| Custody::Discarded(stored.record));
        }
        self.touch(sender);
    }

    fn note_custody(&mut self, change: impl FnOnce() -> Custody) {
        if let Some(trace) = &mut self.trace {
            trace.push(change());
        }
    }
}
