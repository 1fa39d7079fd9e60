//! A gap is over in an instant. It stays a problem for some minutes, so that a scrape or an operator sees it.

use std::{collections::BTreeMap, time::Duration};

use super::{
    names,
    problem::{Problem, ProblemKind},
    time::Time,
};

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

    pub fn problem(&mut self, now: Time) -> Option<Problem> {
        self.victims.retain(|_, until| now < *until);
        let victims =
            Vec::from_iter(self.victims.keys().map(|victim| victim.clone().unwrap_or("this node".into())));
        (!victims.is_empty()).then(|| {
            let text = format!(
                "in the last {MINUTES} minutes, messages were lost to {}; the log has the gaps. To outlast longer \
                 outages, raise --retain and --retain-bytes, or add --retain-disk",
                names::list(&victims)
            );
            Problem::new(ProblemKind::MessagesLost, text)
        })
    }
}
