//! Judges how busy a member of a queue group is, for clients and the library alike.

use std::time::Duration;

use super::limits::LONG_BACKLOG_BYTES;
use crate::{protocol::Time, wire::Workload};

/// How often a member is looked at while it has jobs or is busy. This also bounds how often the other nodes are told.
pub const REVIEW_INTERVAL: Duration = Duration::from_millis(50);
/// A member is slow once so much waits for it, or once anything has for so long, and until nothing does.
const SLOW_BYTES: usize = 256 << 10;
const SLOW_AFTER: Duration = Duration::from_millis(250);
const FULL_BYTES: usize = 3 * LONG_BACKLOG_BYTES;
/// Jobs that have waited for so long go to a free member: half of them at a time, so that two members end up sharing them.
const RELIEF_AFTER: Duration = Duration::from_secs(1);
const RELIEF_INTERVAL: Duration = Duration::from_millis(250);
const MAX_RELIEF_JOBS: usize = 4096;

#[derive(Default)]
pub struct Gauge {
    pub load: Workload,
    /// Since when something has waited at every review, and when relief is next due.
    waiting: Option<(Time, Time)>,
}

impl Gauge {
    /// Judges a member for which `bytes` wait.
    pub fn review(&mut self, now: Time, bytes: usize, is_silent: bool) -> Workload {
        self.waiting = (bytes > 0).then(|| self.waiting.unwrap_or((now, now + RELIEF_AFTER)));
        let is_slow = self.waiting.is_some_and(|(since, _)| {
            bytes > SLOW_BYTES
                || now >= since + SLOW_AFTER
                || !matches!(self.load, Workload::Free | Workload::Silent)
        });
        // A backlog that hovers about a limit must not be news at every review.
        let is_over = |load, limit: usize| bytes >= if self.load >= load { limit / 4 * 3 } else { limit };
        self.load = match (is_slow, is_silent) {
            _ if is_over(Workload::Full, FULL_BYTES) => Workload::Full,
            _ if is_over(Workload::Behind, LONG_BACKLOG_BYTES) => Workload::Behind,
            (true, true) => Workload::Stuck,
            (false, true) => Workload::Silent,
            (true, false) => Workload::Slow,
            (false, false) => Workload::Free,
        };
        self.load
    }

    /// How many of the jobs that wait are to be offered to free members now.
    pub fn relief(&mut self, now: Time, jobs: usize) -> usize {
        let Some((_, due)) = self.waiting.as_mut().filter(|(_, due)| now >= *due) else { return 0 };
        *due = now + RELIEF_INTERVAL;
        jobs.div_ceil(2).min(MAX_RELIEF_JOBS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_load_rises_at_once_and_falls_only_with_a_margin() {
        let mut gauge = Gauge::default();
        let loads = [100, 300, 100, 8192, 7000, 30_000, 20_000, 10_000, 1, 0, 100]
            .map(|kib| gauge.review(Time(0), kib << 10, false));
        use Workload::*;
        assert_eq!(loads, [Free, Slow, Slow, Behind, Behind, Full, Full, Behind, Slow, Free, Free]);
        assert_eq!(gauge.review(Time(0), 1, true), Silent);
        assert_eq!(gauge.review(Time(0) + SLOW_AFTER, 1, true), Stuck);
        let relief = [SLOW_AFTER, RELIEF_AFTER, RELIEF_AFTER].map(|wait| gauge.relief(Time(0) + wait, 5));
        assert_eq!(relief, [0, 3, 0]);
    }
}
