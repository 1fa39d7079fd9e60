//! One node's part in all inquiries: those that it makes, and what it notes for those of others.

use super::{
    confirm::Confirmations,
    recorder::Recorder,
    snapshot::Snapshots,
    survey::{Sightings, Surveys},
};
use crate::{
    protocol::{
        env::Env,
        log::Log,
        origin::Origin,
        peers::{Peers, Roster},
        settings::Settings,
        time::Time,
    },
    wire::{self, Reply, SenderId},
};

pub struct Inquiries {
    pub confirmations: Confirmations,
    pub surveys: Surveys,
    pub sightings: Sightings,
    pub snapshots: Snapshots,
    pub recorder: Recorder,
}

impl Inquiries {
    pub fn new(settings: &Settings) -> Self {
        Self {
            confirmations: Confirmations::new(),
            surveys: Surveys::new(settings.repair),
            sightings: Sightings::default(),
            snapshots: Snapshots::default(),
            recorder: Recorder::default(),
        }
    }

    pub fn deadline(&self) -> Time {
        self.confirmations.deadline().min(self.surveys.deadline()).min(self.snapshots.deadline())
    }

    /// Due before this node's records are sent, since probes are among those.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, origin: &mut Origin, log: &Log) {
        self.surveys.advance(env, peers, origin, &self.sightings, log);
        self.snapshots.advance(env, peers, &self.recorder);
    }

    /// Due about once a second.
    pub fn sweep(&mut self, now: Time, roster: &Roster) {
        self.confirmations.sweep(roster);
        self.recorder.sweep(now);
    }

    pub fn survey_report(&self, id: u64, log: &Log) -> Reply {
        Reply::Report(wire::encode(&self.sightings.report(id, log)).into())
    }

    pub fn snapshot_report(&self, id: u64, roster: &Roster) -> Option<Reply> {
        Some(Reply::Report(wire::encode(&self.recorder.report(roster, id)?).into()))
    }

    pub fn handle_report(&mut self, now: Time, from: SenderId, nonce: u32, report: &[u8]) {
        self.surveys.handle_report(now, from, nonce, report);
        self.snapshots.handle_report(now, from, nonce, report);
    }
}
