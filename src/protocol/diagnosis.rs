//! Names whatever stops delivery or publishing, with its likely cause.
//!
//! Once a second the parts of the protocol list their *symptoms*: the causes that they know. One that has lasted for
//! a while is a problem, so that a restart or an election raises none. *Stalls* catch the causes that nobody
//! foresaw, since they go only by whether something that waits has moved.

use std::{collections::BTreeMap, time::Duration};

use super::{
    monitor::Monitor,
    output::Event,
    problem::ProblemKind,
    recent_gaps::RecentGaps,
    symptom::Symptom,
    time::{Clock, Time},
};

/// With this, a crashed voter is named within ten seconds.
const PATIENCE: Duration = Duration::from_secs(2);
/// A problem that lasts is logged again this often, so that it is in the recent log.
const REMINDER: Duration = Duration::from_secs(60);
/// A standstill is first seen up to a second late, and must be named within ten.
const STALL_TIME: Duration = Duration::from_secs(8);

/// Since when something that waits has stood at one place.
#[derive(Clone, Copy)]
pub struct Standstill {
    pub place: u64,
    pub since: Time,
}

impl Standstill {
    /// The standstill `before`, unless `place` shows progress.
    pub fn at(place: u64, before: Option<Self>, now: Time) -> Self {
        before.filter(|before| before.place == place).unwrap_or(Self { place, since: now })
    }

    pub fn is_stall(&self, clock: &Clock) -> bool {
        clock.watched(self.since) >= STALL_TIME
    }
}

#[derive(Default)]
pub struct Diagnosis {
    pub recent_gaps: RecentGaps,
    /// What the layers around the protocol have found: the subscriptions, the client port and the host.
    pub of_subscriptions: Vec<Symptom>,
    pub of_port: Option<Symptom>,
    pub is_address_lost: bool,
    /// Since when there have been symptoms of each kind.
    since: BTreeMap<ProblemKind, Time>,
    /// The problems, each with the time at which it was last logged.
    current: Vec<(Symptom, Time)>,
}

impl Diagnosis {
    pub fn iter(&self) -> impl Iterator<Item = &Symptom> {
        self.current.iter().map(|(problem, _)| problem)
    }

    /// Takes in all the present symptoms and stalls, and tells the operator what has changed.
    pub fn update(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        mut symptoms: Vec<Symptom>,
        mut stalls: Vec<Symptom>,
    ) {
        self.since.retain(|kind, _| symptoms.iter().any(|symptom| symptom.kind() == *kind));
        symptoms.retain(|symptom| {
            clock.watched(*self.since.entry(symptom.kind()).or_insert(clock.now)) >= PATIENCE
        });
        // A symptom of the same kind says more.
        stalls.retain(|stall| symptoms.iter().all(|symptom| symptom.kind() != stall.kind()));
        let before = std::mem::take(&mut self.current);
        for symptom in symptoms.into_iter().chain(stalls) {
            let known =
                before.iter().find(|(problem, logged)| *problem == symptom && clock.now < *logged + REMINDER);
            if known.is_none() {
                monitor.emit(Event::Problem(symptom.clone()));
            }
            self.current.push((symptom, known.map_or(clock.now, |&(_, logged)| logged)));
        }
        if self.current.is_empty() && !before.is_empty() {
            monitor.emit(Event::Recovered);
        }
    }
}
