//! Names whatever stops delivery, with its likely cause.
//!
//! Once a second the parts of the protocol list their symptoms. One that has lasted for a while is a
//! problem, so that a restart or an election raises none.

use std::{collections::BTreeMap, time::Duration};

use super::{
    monitor::Monitor,
    output::Event,
    problem::Problem,
    time::{Clock, Time},
};

/// With this, a crashed voter is named within ten seconds.
const PATIENCE: Duration = Duration::from_secs(2);
/// A problem that lasts is logged again this often, so that it is in the recent log.
const REMINDER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Diagnosis {
    /// Since when there have been symptoms of each kind.
    since: BTreeMap<String, Time>,
    /// The problems, each with the time at which it was last logged.
    current: Vec<(Problem, Time)>,
}

impl Diagnosis {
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
