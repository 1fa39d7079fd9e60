//! One subscription to the history: takes what its reader returns, and hands on what matches.

use std::time::Duration;

use super::{
    durables::{Ack, Durables},
    notice::{Notice, ReplaySinks},
    window::Window,
};
use crate::{
    protocol::{Batch, Core, Cursor, Gap, Now, ReaderId, Reading, Time},
    pubsub::{
        engine::{Engine, Subscriber, SubscriptionKey},
        envelope::Envelope,
        headers,
        matcher::Matcher,
        reply, subject,
    },
    wire::SenderId,
};

/// How often a subscriber is told its place while that moves, and how often it is looked at otherwise. A large cursor adds
/// to both.
const PLACE_INTERVAL: Duration = Duration::from_millis(100);
pub const IDLE_PLACE_INTERVAL: Duration = Duration::from_secs(1);
const PAUSE_PER_SENDER: Duration = Duration::from_micros(50);
/// What any reading counts for, on top of its messages.
const BYTES_PER_READING: usize = 256;
/// What making a cursor counts for.
const BYTES_PER_SENDER: usize = 64;

pub struct ReplayContext<'a, S> {
    pub core: &'a mut Core,
    pub now: Now,
    pub engine: &'a mut Engine,
    pub durables: &'a mut Durables,
    pub sinks: &'a mut S,
    /// How much a subscriber that is behind may have unread.
    pub share: usize,
}

/// A batch whose messages from `first` on have yet to be handed on.
struct PartialBatch {
    batch: Batch,
    first: usize,
    /// Whether they have come too late for the order, and so become gaps.
    is_late: bool,
}

pub struct Replay {
    pub reader: ReaderId,
    pub durable: Option<String>,
    pub window: Option<Window>,
    key: SubscriptionKey,
    subscriber: Subscriber,
    pub filter: String,
    matcher: Matcher<()>,
    unfinished: Option<PartialBatch>,
    /// The place that the subscriber was last told or has given, and when that was.
    told: (Option<Cursor>, Time),
    has_moved: bool,
    /// Whether its reader has caught up, and whether it may have more if not.
    pub is_live: bool,
    has_more: bool,
    is_spent: bool,
    lines: Vec<u8>,
    body: Vec<u8>,
}

impl Replay {
    pub fn new(
        engine: &Engine,
        key: SubscriptionKey,
        reader: ReaderId,
        from: Option<Cursor>,
        durable: Option<String>,
    ) -> Self {
        let (terms, mut matcher) = (engine.table.terms(key), Matcher::default());
        matcher.tree_mut().insert(&terms.filter, ());
        Self {
            reader,
            durable,
            window: None,
            key,
            subscriber: terms.subscriber,
            filter: String::from_utf8_lossy(&terms.filter).into(),
            matcher,
            unfinished: None,
            told: (from, Time::LONG_AGO),
            has_moved: false,
            is_live: false,
            has_more: true,
            is_spent: false,
            lines: Vec::new(),
            body: Vec::new(),
        }
    }

    fn has_room(&self, durables: &Durables) -> bool {
        !self.is_spent && self.durable.as_ref().is_none_or(|name| durables.has_room(name))
    }

    /// Whether it may begin another batch.
    fn is_hungry(&self, durables: &Durables, sinks: &impl ReplaySinks, share: usize) -> bool {
        // One that falls behind has to look through everybody's messages, so a live one may have a burst.
        let share = if self.is_live { usize::MAX } else { share };
        self.has_room(durables)
            && (self.unfinished.is_some()
                || self.window.as_ref().is_none_or(|window| !window.is_full() || window.needs_cursor()))
            && sinks.is_hungry(self.subscriber, share)
    }

    /// Whether it has nothing to do until the feed brings it something.
    pub fn is_idle(&self) -> bool {
        self.is_live
            && !self.has_moved
            && self.unfinished.is_none()
            && self.window.as_ref().is_none_or(|window| window.deadline() == Time::NEVER)
    }

    pub fn deadline(&self, durables: &Durables, sinks: &impl ReplaySinks, share: usize) -> Time {
        let own = match self.has_more || self.unfinished.is_some() {
            _ if !self.is_hungry(durables, sinks, share) => Time::NEVER,
            true => Time::LONG_AGO,
            false if self.has_moved => self.next_place(),
            false => Time::NEVER,
        };
        self.window.as_ref().map_or(own, |window| window.deadline().min(own))
    }

    fn next_place(&self) -> Time {
        let (Some(place), told) = &self.told else { return Time::LONG_AGO };
        if self.window.as_ref().is_some_and(Window::needs_cursor) {
            return Time::LONG_AGO;
        }
        *told
            + if self.has_moved { PLACE_INTERVAL } else { IDLE_PLACE_INTERVAL }
            + PAUSE_PER_SENDER * place.senders() as u32
    }

    /// Gives a live one a batch that concerns it. It falls behind if it cannot take that now.
    #[inline]
    pub fn offer(&mut self, parts: &mut ReplayContext<'_, impl ReplaySinks>, batch: &Batch) {
        if self.unfinished.is_some()
            || self.window.as_ref().is_some_and(Window::is_full)
            || !self.is_hungry(parts.durables, parts.sinks, 0)
        {
            parts.core.decline(self.reader, batch);
            return self.fall_behind();
        }
        if let Some(reading) = parts.core.take_live(self.reader, batch) {
            self.take(parts, reading);
        }
    }

    pub fn fall_behind(&mut self) {
        (self.is_live, self.has_more) = (false, true);
    }

    /// Reads about `budget` bytes at most. Returns how much of that is left.
    pub fn advance(&mut self, parts: &mut ReplayContext<'_, impl ReplaySinks>, mut budget: usize) -> usize {
        if let (Some(text), Subscriber::Client(client)) =
            (self.window.as_mut().and_then(|window| window.poll_complaint(parts.now.time)), self.subscriber)
        {
            parts.sinks.warn(client, &text);
        }
        self.has_more = true;
        while budget > 0 && self.is_hungry(parts.durables, parts.sinks, parts.share) {
            if let Some(unfinished) = self.unfinished.take() {
                budget = budget.saturating_sub(unfinished.batch.messages.bytes().len());
                self.hand_on(parts, unfinished);
                continue;
            }
            budget = budget.saturating_sub(self.tell_place(parts));
            let may_read = !self.is_live && !self.window.as_ref().is_some_and(Window::is_full);
            match may_read.then(|| parts.core.poll_reader(parts.now, self.reader)).flatten() {
                Some(Reading::Yield) => {
                    self.has_moved = true;
                    return 0;
                }
                Some(reading) => budget = budget.saturating_sub(self.take(parts, reading)),
                None => {
                    self.is_live = parts.core.is_live(self.reader);
                    // A full window opens with an answer, and then there may be more.
                    self.has_more =
                        !self.is_live && !may_read && !self.window.as_ref().is_some_and(Window::needs_cursor);
                    return budget.saturating_sub(self.tell_place(parts));
                }
            }
        }
        self.has_more &= !self.is_live;
        budget
    }

    /// Returns what that counts for.
    #[inline]
    fn take(&mut self, parts: &mut ReplayContext<'_, impl ReplaySinks>, reading: Reading) -> usize {
        self.has_moved = true;
        let is_late = matches!(reading, Reading::TooLate { .. });
        match reading {
            Reading::Messages { batch, first } | Reading::TooLate { batch, first } => {
                let bytes = batch.messages.bytes().len();
                self.hand_on(parts, PartialBatch { batch, first, is_late });
                return BYTES_PER_READING + bytes;
            }
            Reading::Gap(gap) => self.notify(parts, Notice::Gap(gap)),
            Reading::UnknownGap => {
                self.notify(parts, Notice::UnknownGap);
                // Only the new place knows that this has been reported.
                self.told.1 = Time::LONG_AGO;
            }
            Reading::Yield => {}
        }
        BYTES_PER_READING
    }

    /// Returns what that counts for.
    fn tell_place(&mut self, parts: &mut ReplayContext<'_, impl ReplaySinks>) -> usize {
        if parts.now.time < self.next_place() {
            return 0;
        }
        (self.has_moved, self.told.1) = (false, parts.now.time);
        let Some(place) = parts.core.cursor_of(self.reader).map(|place| place.with_filter(&self.filter))
        else {
            return 0;
        };
        let senders = place.senders();
        if self.told.0.as_ref() != Some(&place) || self.window.as_ref().is_some_and(Window::needs_cursor) {
            self.told.0 = Some(place.clone());
            self.notify(parts, Notice::Place(place));
        }
        BYTES_PER_READING + senders * BYTES_PER_SENDER
    }

    fn hand_on(
        &mut self,
        parts: &mut ReplayContext<'_, impl ReplaySinks>,
        PartialBatch { batch, first, is_late }: PartialBatch,
    ) {
        let mut next = first;
        for bytes in batch.messages.iter().skip(first) {
            if !self.has_room(parts.durables) {
                break;
            }
            let (index, seq) = (next, batch.first_seq + next as u64);
            next += 1;
            let Some(envelope) = self.select(bytes) else { continue };
            match self.subscriber {
                _ if self.durable.is_some() && parts.engine.refused.contains(batch.sender, seq) => {}
                _ if is_late => {
                    self.notify(parts, Notice::Gap(Gap { sender: batch.sender, first: seq, last: seq }))
                }
                Subscriber::Library(_) => {
                    parts.engine.replay(self.key, &batch, index, bytes, envelope, parts.sinks)
                }
                Subscriber::Client(_) => self.write_to_client(parts, &batch, index, envelope),
            }
        }
        self.unfinished =
            (next < batch.messages.len()).then_some(PartialBatch { batch, first: next, is_late });
    }

    /// The message, if a plain subscription with the same filter would get it.
    #[inline]
    fn select<'a>(&mut self, bytes: &'a [u8]) -> Option<Envelope<'a>> {
        let (envelope, assignments) = Envelope::decode_assigned(bytes)?;
        let is_sound = envelope.reply.is_empty() || subject::check_word(envelope.reply).is_ok();
        (is_sound && !assignments.is_copy && !self.matcher.lookup(envelope.subject).is_empty())
            .then_some(envelope)
    }

    fn write_to_client(
        &mut self,
        parts: &mut ReplayContext<'_, impl ReplaySinks>,
        batch: &Batch,
        index: usize,
        envelope: Envelope<'_>,
    ) {
        let (sender, seq) = (batch.sender, batch.first_seq + index as u64);
        self.lines.clear();
        let Some(name) = &self.durable else {
            reply::put_metadata(&mut self.lines, batch, index);
            reply::put_number_header(&mut self.lines, "Rumord-Turn", batch.turn);
            let envelope = reply::with_headers(&envelope, &self.lines, &mut self.body);
            self.window.iter_mut().for_each(|window| window.note_sent(parts.now.time, envelope.body.len()));
            self.is_spent = parts.engine.write_to(self.key, envelope, parts.sinks);
            return;
        };
        // The reply subject is needed for the acknowledgement.
        let envelope = match envelope.reply {
            [] => envelope,
            reply => {
                headers::put_reply(&mut self.lines, reply);
                reply::with_headers(&envelope, &self.lines, &mut self.body)
            }
        };
        self.is_spent = write_durably(parts, self.key, Ack { name, sender, seq }, batch.turn, envelope);
    }

    /// Its name for an operator.
    fn describe(&self) -> String {
        match &self.durable {
            Some(name) => format!("the durable subscription {name:?}"),
            None => format!("a cursor on {:?}", self.filter),
        }
    }

    fn notify(&mut self, parts: &mut ReplayContext<'_, impl ReplaySinks>, notice: Notice) {
        if self.is_spent {
            return;
        }
        match notice {
            Notice::Gap(gap) => parts.core.note_reader_gap(&self.describe(), Some(gap)),
            Notice::UnknownGap => parts.core.note_reader_gap(&self.describe(), None),
            Notice::Place(_) => {}
        }
        let ack = match (self.subscriber, self.durable.as_deref(), &notice) {
            (Subscriber::Library(id), ..) => return parts.sinks.notify(id, notice),
            (_, None, _) => None,
            (_, Some(name), Notice::Place(place)) => return parts.durables.note_place(name, place.clone()),
            (_, Some(name), Notice::Gap(gap)) => Some(Ack { name, sender: gap.sender, seq: gap.last }),
            (_, Some(name), Notice::UnknownGap) => Some(Ack { name, sender: SenderId::ANYONE, seq: 0 }),
        };
        let (subject, payload) = notice.to_message();
        let reply = match (&mut self.window, notice) {
            (Some(window), Notice::Place(_)) => window.note_cursor(parts.now.time, self.key, payload.len()),
            (Some(window), _) => {
                window.note_sent(parts.now.time, payload.len());
                String::new()
            }
            (None, _) => String::new(),
        };
        let envelope = Envelope { reply: reply.as_bytes(), ..Envelope::plain(subject.as_bytes(), &payload) };
        self.is_spent = match ack {
            Some(ack) => write_durably(parts, self.key, ack, 0, envelope),
            None => parts.engine.write_to(self.key, envelope, parts.sinks),
        };
    }
}

/// Returns whether the subscription has had as many messages as it wanted.
fn write_durably(
    parts: &mut ReplayContext<'_, impl ReplaySinks>,
    key: SubscriptionKey,
    ack: Ack<'_>,
    turn: u64,
    envelope: Envelope<'_>,
) -> bool {
    parts.durables.note_sent(ack, turn, envelope.body.len());
    parts.engine.write_to(key, Envelope { reply: ack.to_subject().as_bytes(), ..envelope }, parts.sinks)
}
