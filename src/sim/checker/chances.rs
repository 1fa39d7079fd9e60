//! Whether a run had a fair chance to fetch a record.
//!
//! At its slowest, a node compares notes with one random member a second, and is picked by one as often.
//! Such a try finds the record if it meets a holder and its datagrams arrive. A chance is fair once so
//! many tries should have found it that to miss with them all would be a fluke.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::{
    Excuse,
    links::{chained_to, quality},
};
use crate::{
    protocol::Time,
    sim::{
        history::{History, RecordId},
        network::Conditions,
    },
};

const TRIES_PER_SECOND: f64 = 2.0;
const DATAGRAMS_PER_TRY: i32 = 3;
/// With all members holding the record and no loss, this many finds take four seconds.
const FAIR_FINDS: f64 = 8.0;
/// Nodes that count each other as dead must meet again first, which takes this many times as long.
const REUNION: f64 = 6.0;
/// Nodes that only a chain of links joins must find a detour first, and their datagrams cross several links.
const DETOUR: f64 = 6.0;

/// How often a second a node with so many `peers` would find a record at one of them.
fn finds_per_second(conditions: Conditions, peers: usize) -> f64 {
    // A burst of loss ends only as datagrams come, which in a quiet cluster takes seconds.
    let steadiness = if conditions.burst > 1.0 && conditions.loss > 0.0 { 0.5 } else { 1.0 };
    TRIES_PER_SECOND * (1.0 - conditions.loss).powi(DATAGRAMS_PER_TRY) * steadiness / peers.max(1) as f64
}

/// A stretch of time in which one run can reach another, with its finds a second.
struct Contact {
    during: Range<Time>,
    rate: f64,
    /// Whether the asking run's hold-back buffer is full.
    is_full: bool,
}

pub(super) struct Chances<'a> {
    history: &'a History,
    /// By the asking run and the holder. Worked out when first needed.
    contacts: FxHashMap<(usize, usize), Vec<Contact>>,
    /// By run and origin: the indexes of the records that it had, each with the time by which it had
    /// that one and all earlier ones that it ever got.
    progress: FxHashMap<(usize, u32), Vec<(u32, Time)>>,
    /// By origin and index, what `first_expiry` gives.
    expiries: FxHashMap<u32, Vec<Time>>,
}

impl<'a> Chances<'a> {
    pub fn new(history: &'a History) -> Self {
        Self {
            history,
            contacts: FxHashMap::default(),
            progress: FxHashMap::default(),
            expiries: FxHashMap::default(),
        }
    }

    /// Why `run` did not have `record` when it went on without it at `gave_up`. If it did have it,
    /// or should have, the error says so.
    pub fn excuse(&mut self, run: usize, record: RecordId, gave_up: Time) -> Result<Excuse, String> {
        let history = self.history;
        let diary = &history.diaries[run];
        if let Some(own) = diary.holdings.get(&record).filter(|own| own.from <= gave_up) {
            return Err(format!("it had {record} from {}", own.from));
        }
        let holders: Vec<_> = (history.diaries.iter().enumerate())
            .filter_map(|(holder, diary)| Some((holder, *diary.holdings.get(&record)?)))
            .collect();
        let made = holders.iter().map(|(_, holding)| holding.from).min().expect("its maker held it");
        let has_died =
            |&(holder, _): &(usize, _)| history.diaries[holder].stopped.is_some_and(|at| at <= gave_up);
        let (has_expired, have_all_died) =
            (self.first_expiry(record) <= gave_up, holders.iter().all(has_died));
        if !has_expired && !have_all_died && gave_up < made + diary.retain {
            return Err(format!("{record} was made only at {made}, and had left nobody's retention"));
        }
        // Repair goes through a stream in order, so a record's turn comes after those before it.
        let turn = self.progress_before(run, record).min(gave_up);

        let (mut finds, mut finds_if_roomy, mut best) = (0.0, 0.0, (0.0, run, turn..gave_up));
        for &(holder, holding) in holders.iter().filter(|&&(holder, _)| holder != run) {
            let window = holding.from.max(turn)..holding.until.min(gave_up);
            let contacts =
                self.contacts.entry((run, holder)).or_insert_with(|| contacts(history, run, holder));
            let before = finds;
            for Contact { during, rate, is_full } in contacts.iter() {
                let gain =
                    rate * during.end.min(window.end).since(during.start.max(window.start)).as_secs_f64();
                finds += if *is_full { 0.0 } else { gain };
                finds_if_roomy += gain;
            }
            if finds - before > best.0 {
                best = (finds - before, holder, window);
            }
        }
        if finds >= FAIR_FINDS {
            let (_, holder, Range { start, end }) = best;
            return Err(format!(
                "{record} was there for {finds:.0} tries, at run {holder} from {start} to {end}"
            ));
        }
        Ok(match () {
            () if finds_if_roomy >= FAIR_FINDS => Excuse::HoldBackFull,
            () if !has_expired && have_all_died => Excuse::HoldersDied,
            () => Excuse::Expired,
        })
    }

    /// When a run first let this record go, or a later one of its stream. From then on it says that both have expired.
    fn first_expiry(&mut self, record: RecordId) -> Time {
        let expiries = self.expiries.entry(record.origin).or_insert_with(|| {
            let mut expiries = Vec::new();
            let holdings = self.history.diaries.iter().flat_map(|diary| &diary.holdings);
            for (id, holding) in holdings.filter(|(id, _)| id.origin == record.origin) {
                expiries.resize(expiries.len().max(id.index as usize + 1), Time::NEVER);
                expiries[id.index as usize] = holding.until.min(expiries[id.index as usize]);
            }
            (1..expiries.len()).rev().for_each(|at| expiries[at - 1] = expiries[at - 1].min(expiries[at]));
            expiries
        });
        expiries[record.index as usize]
    }

    /// When `run` last got a record from before `record` in the same stream.
    fn progress_before(&mut self, run: usize, record: RecordId) -> Time {
        let progress = self.progress.entry((run, record.origin)).or_insert_with(|| {
            let holdings = self.history.diaries[run].holdings.iter();
            let mut progress: Vec<_> = holdings
                .filter(|(id, _)| id.origin == record.origin)
                .map(|(id, holding)| (id.index, holding.from))
                .collect();
            progress.sort_unstable();
            (1..progress.len()).for_each(|at| progress[at].1 = progress[at].1.max(progress[at - 1].1));
            progress
        });
        progress[..progress.partition_point(|&(index, _)| index < record.index)]
            .last()
            .map_or(Time::LONG_AGO, |&(_, at)| at)
    }
}

fn contacts(history: &History, run: usize, holder_run: usize) -> Vec<Contact> {
    let (asker, holder) = (&history.diaries[run], &history.diaries[holder_run]);
    let views = [asker.view_of(holder), holder.view_of(asker)];
    let mut changes: Vec<Time> = history.weather.changes().chain(asker.peers.changes()).collect();
    // Any run may be a link in a chain.
    for diary in &history.diaries {
        changes.extend(diary.frozen.changes().chain([diary.started]).chain(diary.stopped));
    }
    changes.extend(
        views.iter().flat_map(|view| view.changes()).chain(asker.full.changes()).chain([Time::NEVER]),
    );
    changes.sort_unstable();
    changes.dedup();

    let contact = |during: Range<Time>| {
        let at = during.start;
        let weather = history.weather.at(at)?;
        let finds = |peers| finds_per_second(weather.conditions, peers);
        let direct =
            (quality(weather, asker.host, holder.host) * (1.0 - weather.stragglers)).powi(DATAGRAMS_PER_TRY);
        let is_chained = || chained_to(history, run, at).contains(&holder_run);
        let rate = match views.map(|view| view.at(at)) {
            [Some(true), Some(true)] => {
                let way = if direct == 0.0 && is_chained() { 1.0 / DETOUR } else { direct };
                finds(asker.peers.at(at).copied().unwrap_or(0)) * way
            }
            // Neither has an address to call.
            [None, None] => 0.0,
            _ => finds(asker.views.len()) * direct / REUNION,
        };
        (asker.is_awake(at) && holder.is_awake(at)).then(|| Contact {
            during,
            rate,
            is_full: asker.full.is_on(at),
        })
    };
    changes.windows(2).filter_map(|pair| contact(pair[0]..pair[1])).collect()
}
