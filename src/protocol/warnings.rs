//! Keeps bad traffic from flooding the log.

use std::{collections::BTreeMap, time::Duration};

use super::time::Time;
use crate::wire::DropReason;

const QUIET_TIME: Duration = Duration::from_secs(10);

/// What a warning is about. Each subject is limited on its own, so one cannot drown another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Subject {
    Dropped(u8),
    NoSeed,
    SameName,
    RosterFull,
    StreamsFull,
    Isolated,
    LeftBehind,
    OtherList,
}

impl From<DropReason> for Subject {
    fn from(reason: DropReason) -> Self {
        Self::Dropped(reason as u8)
    }
}

#[derive(Default)]
pub struct Warnings {
    /// When each subject may come up again, and how often it was held back.
    quiet: BTreeMap<Subject, (Time, u64)>,
}

impl Warnings {
    pub fn admit(&mut self, now: Time, subject: Subject, text: impl FnOnce() -> String) -> Option<String> {
        let (until, held_back) = self.quiet.entry(subject).or_insert((Time::LONG_AGO, 0));
        if now < *until {
            *held_back += 1;
            return None;
        }
        *until = now + QUIET_TIME;
        Some(match std::mem::take(held_back) {
            0 => text(),
            more => format!("{} (and {more} more like it)", text()),
        })
    }
}
