//! Keeps a client that reads the history from being sent more than it has dealt with.
//!
//! A stock client reads its socket however slow its callback is, and drops what its own queue has no room for. Its next
//! cursor would then pass over those messages. So each cursor has a reply subject, and the node stays within a window of the
//! last one that was answered.

use std::time::Duration;

use super::durables::MAX_UNACKNOWLEDGED_BYTES;
use crate::{
    protocol::Time,
    pubsub::{engine::SubscriptionKey, subject},
};

/// The first cursor comes before any message, so a client that answers has done so long before this.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Amount {
    messages: u64,
    bytes: u64,
}

/// What the reply subject of a cursor says: whose it is, and how much had been sent up to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Receipt {
    pub key: SubscriptionKey,
    /// Tells it from an earlier subscription with the same key.
    serial: u64,
    sent: Amount,
}

impl Receipt {
    pub fn parse(subject: &[u8]) -> Option<Self> {
        let mut tokens = str::from_utf8(subject).ok()?.strip_prefix(subject::READ)?.splitn(4, '.');
        let mut number = || tokens.next()?.parse::<u64>().ok();
        Some(Self {
            key: number()?.try_into().ok()?,
            serial: number()?,
            sent: Amount { messages: number()?, bytes: number()? },
        })
    }
}

pub struct Window {
    serial: u64,
    size: Amount,
    /// How much has been sent: in all, up to the last cursor, and up to the last one that was answered.
    sent: Amount,
    told: Amount,
    answered: Option<Amount>,
    /// When to tell a client that has never answered.
    complaint: Time,
    has_complained: bool,
}

impl Window {
    pub fn new(serial: u64, messages: usize) -> Self {
        let (size, none) = (
            Amount { messages: (messages as u64).max(2), bytes: MAX_UNACKNOWLEDGED_BYTES as u64 },
            Amount::default(),
        );
        Self {
            serial,
            size,
            sent: none,
            told: none,
            answered: None,
            complaint: Time::NEVER,
            has_complained: false,
        }
    }

    fn has_sent(&self, since: Amount, share: u64) -> bool {
        self.sent.messages - since.messages >= self.size.messages / share
            || self.sent.bytes - since.bytes >= self.size.bytes / share
    }

    pub fn is_full(&self) -> bool {
        self.has_sent(self.answered.unwrap_or_default(), 1)
    }

    /// Whether the client must get a cursor now, or it would have none to answer in time.
    pub fn needs_cursor(&self) -> bool {
        self.told == Amount::default() || self.has_sent(self.told, 2)
    }

    pub fn note_sent(&mut self, now: Time, bytes: usize) {
        self.sent = Amount { messages: self.sent.messages + 1, bytes: self.sent.bytes + bytes as u64 };
        if self.answered.is_none() && !self.has_complained && self.is_full() {
            self.complaint = self.complaint.min(now + PATIENCE);
        }
    }

    /// Notes a cursor, and returns its reply subject.
    pub fn note_cursor(&mut self, now: Time, key: SubscriptionKey, bytes: usize) -> String {
        self.note_sent(now, bytes);
        self.told = self.sent;
        format!("{}{key}.{}.{}.{}", subject::READ, self.serial, self.sent.messages, self.sent.bytes)
    }

    pub fn note_answer(&mut self, Receipt { serial, sent, .. }: Receipt) {
        let answered = self.answered.unwrap_or_default();
        if serial == self.serial
            && (answered.messages..=self.sent.messages).contains(&sent.messages)
            && sent.bytes <= self.sent.bytes
        {
            (self.answered, self.complaint) = (Some(sent), Time::NEVER);
        }
    }

    pub fn deadline(&self) -> Time {
        self.complaint
    }

    /// The text of an error for the client, if that is due. Stock clients survive one that begins like this.
    pub fn poll_complaint(&mut self, now: Time) -> Option<String> {
        (now >= self.complaint).then(|| {
            (self.complaint, self.has_complained) = (Time::NEVER, true);
            format!(
                "Permissions Violation for Publish to \"{}\": not a permissions problem: the history waits for this client; \
                 reply to each message on {0} once all before it is dealt with, or add \"window\": false to {}",
                subject::CURSOR,
                subject::START
            )
        })
    }
}
