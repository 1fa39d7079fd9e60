//! The fault campaign. One seed picks a cluster, a load and a run of faults. Then the faults stop,
//! and every promise must hold.

mod chains;
mod history;
mod majority;
mod operator;
mod plan;
mod rest;
mod services;
#[cfg(test)]
mod tests;
mod trial;

use std::{
    collections::BTreeSet,
    panic::{self, AssertUnwindSafe},
};

use tracing::subscriber::NoSubscriber;

use self::{plan::Plan, trial::Trial};
pub use super::checker::Excuse;
use super::history::{Acts, Following};

/// Cutting a plan down stops after this many tries, or fewer for a cluster of over ten, where each takes much longer.
const MAX_SHRINK_TRIALS: usize = 500;

/// A seed that kept every promise.
#[derive(Debug)]
pub struct Pass {
    /// How many were checked.
    pub deliveries: u64,
    /// The excuses that it needed.
    pub excuses: BTreeSet<Excuse>,
    /// A hash of all its datagrams and deliveries.
    pub trace: u64,
}

/// A seed that broke a promise.
#[derive(Debug)]
pub struct Failure {
    /// What went wrong. Each begins with its kind and a colon.
    pub findings: Vec<String>,
    /// The cluster, the faults in order, and what each run delivered.
    pub story: Vec<String>,
}

/// The command that runs one seed again.
pub fn replay_command(seed: u64) -> String {
    format!("scripts/campaign 1 {seed}")
}

/// Runs one seed.
pub fn run(seed: u64) -> Result<Pass, Failure> {
    run_plan(&Plan::draw(seed))
}

/// Runs one seed. If it fails, leaves out all the steps that it fails in the same way without.
/// Only the last run writes to the debug log.
pub fn run_and_shrink(seed: u64) -> Result<Pass, Failure> {
    run_plan(&tracing::subscriber::with_default(NoSubscriber::new(), || shrink(Plan::draw(seed))))
}

fn shrink(mut plan: Plan) -> Plan {
    let kind_of_failure = |plan: &Plan| run_plan(plan).err()?.findings[0].split(':').next().map(String::from);
    let Some(kind) = kind_of_failure(&plan) else { return plan };
    let (mut chunk, mut at) = (plan.steps.len().div_ceil(4), 0);
    for _ in 0..MAX_SHRINK_TRIALS * 100 / plan.nodes.len().max(10).pow(2) {
        if at >= plan.steps.len() {
            (chunk, at) = (chunk / 2, 0);
        }
        if chunk == 0 {
            break;
        }
        let mut shorter = plan.clone();
        shorter.steps.drain(at..plan.steps.len().min(at + chunk));
        if kind_of_failure(&shorter).as_ref() == Some(&kind) {
            plan = shorter;
        } else {
            at += chunk;
        }
    }
    plan
}

fn run_plan(plan: &Plan) -> Result<Pass, Failure> {
    let mut trial = Trial::new(plan);
    let outcome = panic::catch_unwind(AssertUnwindSafe(|| trial.play()))
        .unwrap_or(Err("Panic: a node panicked".into()));
    let verdict = trial.verdict();
    let mut findings: Vec<_> =
        outcome.err().into_iter().chain(verdict.violations.iter().map(ToString::to_string)).collect();
    findings.dedup();
    if findings.is_empty() {
        let (deliveries, trace) = (trial.world.deliveries, trial.world.trace());
        return Ok(Pass { deliveries, excuses: verdict.excuses, trace });
    }
    let diaries = trial.world.history.diaries.iter().enumerate();
    let story = trial
        .story
        .into_iter()
        .chain(diaries.map(|(run, diary)| format!("run {run} saw{}", Acts(&diary.acts))));
    let followings = trial.world.history.followings.iter().enumerate().map(
        |(follower, Following { placed, acts, unknown_gaps, .. })| {
            format!(
                "follower {follower}, placed at {placed:?}, with unknown gaps at {unknown_gaps:?}, saw{}",
                Acts(acts)
            )
        },
    );
    Err(Failure { findings, story: story.chain(followings).collect() })
}
