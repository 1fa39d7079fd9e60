//! A chain of working links is enough: for messages, and for members to count each other as live.

use std::time::Duration;

use super::{Checker, Fate, Promise};
use crate::{
    protocol::{DEFAULT_MTU, Time},
    sim::{history::History, network::Weather},
};

/// From the moment that links break. Once detours are found, messages take no longer than their hops.
pub const CHAIN_TIME: Duration = Duration::from_secs(10);

/// The share of full datagrams that a link passes, both ways, apart from what the whole network loses.
pub(super) fn quality(weather: &Weather, a: usize, b: usize) -> f64 {
    let one_way = |from, to| {
        let flaw = weather.flaw(from, to);
        let passes = weather.connects(from, to) && flaw.max_bytes.is_none_or(|most| most >= DEFAULT_MTU);
        if passes { 1.0 - flaw.loss } else { 0.0 }
    };
    one_way(a, b).min(one_way(b, a))
}

/// The runs that sound links and awake runs join to `run` at that time, with `run` itself.
pub(super) fn chained_to(history: &History, run: usize, at: Time) -> Vec<usize> {
    let (diaries, mut chained) = (&history.diaries, vec![run]);
    let Some(weather) = history.weather.at(at) else { return chained };
    let mut others: Vec<_> =
        (0..diaries.len()).filter(|&other| other != run && diaries[other].is_awake(at)).collect();
    let mut next = 0;
    while let Some(near) = chained.get(next).map(|&near| &diaries[near]) {
        let is_linked = |far: &mut usize| {
            let far = &diaries[*far];
            quality(weather, near.host, far.host) == 1.0
                && near.view_of(far).is_on(at)
                && far.view_of(near).is_on(at)
        };
        chained.extend(others.extract_if(.., is_linked));
        next += 1;
    }
    chained
}

impl Checker<'_> {
    pub(super) fn check_chains(&mut self, run: usize, fates: &[Fate]) {
        let (history, diary) = (self.history, &self.history.diaries[run]);
        let Some(calm) = history.calm.clone().filter(|calm| diary.is_awake(calm.start)) else { return };
        for other in chained_to(history, run, calm.start) {
            let mut changes = diary.view_of(&history.diaries[other]).changes();
            if let Some(at) = changes.find(|at| calm.contains(at) && *at > calm.start) {
                self.report(Promise::Chained, run, format!("took run {other} for dead at {at}"));
            }
            let is_late = |&found: &usize| {
                let due = self.messages[found].published + CHAIN_TIME;
                let is_in_time = matches!(fates[found], Fate::Delivered(place) if diary.acts[place].0 <= due);
                self.messages[found].published >= calm.start && due <= calm.end && !is_in_time
            };
            if let Some(late) = (self.offsets[other]..self.offsets[other + 1]).find(is_late) {
                let id = self.messages[late].id;
                self.report(Promise::Chained, run, format!("did not deliver {id} within {CHAIN_TIME:?}"));
            }
        }
    }
}
