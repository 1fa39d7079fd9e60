//! Whatever stops delivery or publishing for ten seconds is a problem.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use super::{Checker, Fate, Promise};
use crate::{protocol::Time, sim::history::Diary};

const UNSEEN_TIME: Duration = Duration::from_secs(10);

impl Checker<'_> {
    /// A message waits once the run has it or a later one, and has come to all before it.
    pub(super) fn check_stalls(&mut self, run: usize, fates: &[Fate]) {
        // An experiment's history does not say who had which record.
        if self.history.contents.is_empty() {
            return;
        }
        let diary = &self.history.diaries[run];
        let end = diary.stopped.unwrap_or(self.history.end);
        let mut arrivals = vec![BTreeMap::new(); self.history.diaries.len()];
        for (record, holding) in &diary.holdings {
            if let Some(arrivals) = arrivals.get_mut(record.origin as usize) {
                arrivals.insert(record.index, holding.from);
            }
        }
        for (origin, arrivals) in arrivals.iter().enumerate() {
            let (mut delivered, mut sent) = (diary.started, diary.started);
            let own = self.offsets[origin]..self.offsets[origin + 1];
            for (message, &fate) in self.messages[own.clone()].iter().zip(&fates[own]) {
                let Range { start: first, end: last } = message.records;
                let mut waits = Vec::new();
                if origin == run {
                    let made = |index| arrivals.get(&index).map_or(end, |&at| at);
                    waits.push(("send", message.published.max(sent)..made(first)));
                    sent = if message.is_sent { made(last - 1) } else { end };
                }
                let came = match fate {
                    Fate::Delivered(place) | Fate::Gap(place) => diary.acts[place].0,
                    Fate::Unseen if message.is_owed_to(diary) => end,
                    Fate::Unseen => continue,
                };
                if came > delivered.max(message.published) + UNSEEN_TIME && first < last {
                    let known = arrivals.range(first..).map(|(_, &at)| at).min();
                    waits.extend(known.map(|known| ("deliver", known.max(delivered)..came)));
                }
                delivered = delivered.max(came);
                for (verb, wait) in waits.into_iter().filter(|(_, wait)| wait.end > wait.start + UNSEEN_TIME)
                {
                    if let Some(since) = unseen_standstill(diary, wait) {
                        let what =
                            format!("could not {verb} {} from {since} on, and named no problem", message.id);
                        return self.report(Promise::NeverStuckUnseen, run, what);
                    }
                }
            }
        }
    }
}

/// The start of ten seconds of a `wait` in which the run was awake, and had no problem.
fn unseen_standstill(diary: &Diary, wait: Range<Time>) -> Option<Time> {
    let changes = diary.frozen.changes().chain(diary.troubled.changes());
    let mut times: Vec<_> = changes.filter(|at| wait.contains(at)).chain([wait.start, wait.end]).collect();
    times.sort_unstable();
    let is_unseen = |span: &&[Time]| {
        span[1] > span[0] + UNSEEN_TIME && diary.is_awake(span[0]) && !diary.troubled.is_on(span[0])
    };
    times.windows(2).find(is_unseen).map(|span| span[0])
}
