//! A gap is over in an instant. It stays a problem for some minutes, so that a scrape or an operator sees it.

use std::{collections::BTreeMap, time::Duration};

use super::{symptom::Symptom, time::Time};

const MINUTES: u64 = 5;
const MAX_READERS: usize = 64;

#[derive(Default)]
pub struct RecentGaps {
    /// Until when each is named. `None` is the node itself.
    victims: BTreeMap<Option<String>, Time>,
}

impl RecentGaps {
    /// The node has taken a gap, or else the `reader` that these words describe.
    pub fn note(&mut self, now: Time, reader: Option<&str>) {
        self.victims.insert(reader.map(Into::into), now + Duration::from_secs(MINUTES * 60));
        if self.victims.len() > MAX_READERS {
            let oldest =
                self.victims.iter().min_by_key(|&(_, until)| until).map(|(victim, _)| victim.clone());
            oldest.iter().for_each(|victim| _ = self.victims.remove(victim));
        }
    }

    pub fn symptom(&mut self, now: Time) -> Option<Symptom> {
        self.victims.retain(|_, until| now < *until);
        (!self.victims.is_empty()).then(|| Symptom::MessagesLost {
            minutes: MINUTES,
            readers: self.victims.keys().cloned().collect(),
        })
    }
}
