//! Tells clients of the node's gaps by an error, unless they listen to `$RUMORD.gap`. An error is the one thing that every
//! stock client brings to its application's notice unasked.

use std::time::Duration;

use super::{
    engine::{ClientId, Engine},
    subject::GAPS,
};
use crate::protocol::{Gap, Time};

/// Gaps can come by the thousand, so those within this time share one error.
const INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct GapWarnings {
    /// The first gap that has yet to be told, and the messages in those after it.
    untold: Option<(Gap, u64)>,
    next: Time,
}

impl GapWarnings {
    pub fn note(&mut self, gap: Gap) {
        self.untold =
            Some(self.untold.map_or((gap, 0), |(first, more)| (first, more.saturating_add(gap.len()))));
    }

    pub fn deadline(&self) -> Time {
        if self.untold.is_some() { self.next } else { Time::NEVER }
    }

    /// The text of an error that is due, and the clients that are to get it.
    pub fn poll(&mut self, now: Time, engine: &Engine) -> Option<(String, Vec<ClientId>)> {
        let (Gap { sender, first, last }, more) = self.untold.take_if(|_| now >= self.next)?;
        self.next = now + INTERVAL;
        let more = if more == 0 { String::new() } else { format!(", and {more} more") };
        // Stock clients close for good on most errors. They survive one that begins like this, and end no subscription
        // over it as long as it is about publishing.
        let text = format!(
            "Permissions Violation for Publish to \"{GAPS}.{sender}.{first}-{last}\": not a permissions problem: rumord \
             lost messages {first}-{last} from sender {sender}{more}; subscribe to {GAPS} to get events instead"
        );
        Some((text, engine.clients_deaf_to_gaps()))
    }
}
