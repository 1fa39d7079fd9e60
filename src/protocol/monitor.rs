//! What the protocol has to tell its operator: counters, events and warnings.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use super::{output::Event, status::Counters, time::Time, warning::Warning};
use crate::wire::DropReason;

/// Events that the caller has not taken. Beyond this the oldest go.
const MAX_UNREAD: usize = 1 << 16;
const QUIET_TIME: Duration = Duration::from_secs(10);

/// What a warning is about. Each subject is limited on its own, so one cannot drown another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Dropped(u8),
    SameName,
    RosterFull,
    StreamsFull,
    Isolated,
    LeftBehind,
    OtherList,
    DamagedHistory,
    ReaderGap,
    Fallback,
}

impl From<DropReason> for Subject {
    fn from(reason: DropReason) -> Self {
        Self::Dropped(reason as u8)
    }
}

#[derive(Default)]
pub struct Monitor {
    pub counters: Counters,
    events: VecDeque<Event>,
    /// When each subject may come up again, and how many warnings about it were left out.
    quiet: BTreeMap<Subject, (Time, u64)>,
}

impl Monitor {
    pub fn emit(&mut self, event: Event) {
        if self.events.len() == MAX_UNREAD {
            self.events.pop_front();
        }
        self.events.push_back(event);
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    /// Whether there was a warning about this subject in the last few seconds.
    pub fn has_warned(&self, now: Time, subject: Subject) -> bool {
        self.quiet.get(&subject).is_some_and(|&(until, _)| now < until)
    }

    /// Tells the operator, unless the same subject came up a moment ago: bad traffic must not flood the log.
    pub fn warn_of(&mut self, now: Time, subject: Subject, warning: impl FnOnce() -> Warning) {
        let (until, left_out) = self.quiet.entry(subject).or_insert((Time::LONG_AGO, 0));
        if now < *until {
            *left_out += 1;
            return;
        }
        *until = now + QUIET_TIME;
        let warning = match std::mem::take(left_out) {
            0 => warning(),
            more => Warning::Repeated(Box::new(warning()), more),
        };
        self.emit(Event::Warning(warning));
    }

    /// The same for a text that names no setting.
    pub fn warn(&mut self, now: Time, subject: Subject, text: impl FnOnce() -> String) {
        self.warn_of(now, subject, || Warning::Plain(text()));
    }
}
