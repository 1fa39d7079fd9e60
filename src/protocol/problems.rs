//! Names whatever stops delivery, with its likely cause.
//!
//! Once a second the parts of the protocol list their symptoms. One that has lasted for a while is a
//! problem, so that a restart or an election raises none.

use std::{collections::BTreeMap, time::Duration};

use serde::{Deserialize, Serialize};

use super::{
    monitor::Monitor,
    output::Event,
    time::{Clock, Time},
};

/// With this, a crashed voter is named within ten seconds.
const PATIENCE: Duration = Duration::from_secs(2);
/// A problem that lasts is logged again this often, so that it is in the recent log.
const REMINDER: Duration = Duration::from_secs(60);

/// Something that an operator should look into.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// A short, stable name, such as `voter_missing`. Later releases may add more.
    pub kind: String,
    /// What is wrong, its likely cause, and the fix.
    pub text: String,
}

/// The kinds of problem. docs/monitoring.md lists them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProblemKind {
    VoterMissing,
    VoterRefused,
    VoterWaiting,
    DiskStalled,
    OrderStalled,
}

impl ProblemKind {
    pub const ALL: [Self; 5] =
        [Self::VoterMissing, Self::VoterRefused, Self::VoterWaiting, Self::DiskStalled, Self::OrderStalled];

    /// Its name in the status and in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::VoterMissing => "voter_missing",
            Self::VoterRefused => "voter_refused",
            Self::VoterWaiting => "voter_waiting",
            Self::DiskStalled => "disk_stalled",
            Self::OrderStalled => "order_stalled",
        }
    }
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, text: String) -> Self {
        Self { kind: kind.label().into(), text }
    }
}

#[derive(Default)]
pub struct Problems {
    /// Since when there have been symptoms of each kind.
    since: BTreeMap<String, Time>,
    /// The problems, each with the time at which it was last logged.
    current: Vec<(Problem, Time)>,
}

impl Problems {
    pub fn iter(&self) -> impl Iterator<Item = &Problem> {
        self.current.iter().map(|(problem, _)| problem)
    }

    /// Takes in all the present symptoms, and tells the operator what has changed.
    pub fn update(&mut self, clock: &Clock, monitor: &mut Monitor, symptoms: Vec<Problem>) {
        self.since.retain(|kind, _| symptoms.iter().any(|symptom| symptom.kind == *kind));
        let before = std::mem::take(&mut self.current);
        for symptom in symptoms {
            if clock.watched(*self.since.entry(symptom.kind.clone()).or_insert(clock.now)) < PATIENCE {
                continue;
            }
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
