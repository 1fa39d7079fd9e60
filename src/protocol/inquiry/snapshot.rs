//! The node that asks for a snapshot: it starts the markers, and collects every member's part.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::RngExt;

use super::recorder::Recorder;
use crate::{
    protocol::{
        env::Env,
        output::{Event, NodeSnapshot, Refusal, Ticket},
        peers::{Peers, Roster},
        roll_call::{Pace, RollCall},
        time::Time,
    },
    wire::{self, Question, SenderId},
};

const MAX_SNAPSHOTS: usize = 8;

struct Snapshot {
    ticket: Ticket,
    id: u64,
    expires: Time,
    /// The members at the start, this node included, with their names and parts.
    members: BTreeMap<SenderId, (String, Option<NodeSnapshot>)>,
    call: RollCall,
    failure: Option<String>,
}

#[derive(Default)]
pub struct Snapshots {
    snapshots: Vec<Snapshot>,
    /// Snapshots whose point this node has yet to put into its own deliveries.
    unbegun: VecDeque<u64>,
}

impl Snapshots {
    pub fn begin(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        ticket: Ticket,
        timeout: Duration,
    ) -> Result<(), Refusal> {
        if self.snapshots.len() == MAX_SNAPSHOTS {
            return Err(Refusal::Impossible(format!(
                "this node is taking {MAX_SNAPSHOTS} snapshots; wait for one to end"
            )));
        }
        let (id, now) = (env.rng.random(), env.clock.now);
        let members = peers
            .roster
            .live()
            .iter()
            .map(|&member| (member, (peers.roster.name_of(member), None)))
            .collect();
        let call = RollCall::new(env, Pace::PATIENT).not_before(now + peers.push_time() * 2);
        self.snapshots.push(Snapshot { ticket, id, expires: now + timeout, members, call, failure: None });
        self.unbegun.push_back(id);
        Ok(())
    }

    pub fn poll_unbegun(&mut self) -> Option<u64> {
        self.unbegun.pop_front()
    }

    pub fn deadline(&self) -> Time {
        self.snapshots
            .iter()
            .map(|snapshot| snapshot.call.deadline().min(snapshot.expires))
            .min()
            .unwrap_or(Time::NEVER)
    }

    pub fn handle_report(&mut self, now: Time, from: SenderId, nonce: u32, report: &[u8]) {
        if let Some(snapshot) = self.snapshots.iter_mut().find(|snapshot| snapshot.call.nonce == nonce) {
            let is_enough = snapshot.take_part(from, wire::decode_extensible(report));
            snapshot.call.note_reply(now, from, is_enough);
        }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, recorder: &Recorder) {
        if env.clock.now < self.deadline() {
            return;
        }

        self.snapshots.retain_mut(|snapshot| {
            if env.clock.now >= snapshot.call.deadline() {
                let others = snapshot.members.keys().copied().filter(|&member| member != peers.me);
                snapshot.call.ask(env, peers, others, Question::Snapshot(snapshot.id));
            }
            if snapshot.missing().any(|(member, _)| member == peers.me) {
                snapshot.take_part(peers.me, recorder.report(&peers.roster, snapshot.id));
            }
            let Some(outcome) = snapshot.outcome(env.clock.now, &peers.roster) else { return true };
            env.monitor.emit(Event::Snapshot(snapshot.ticket, outcome));
            false
        });
        self.unbegun.retain(|&id| self.snapshots.iter().any(|snapshot| snapshot.id == id));
    }
}

impl Snapshot {
    /// Returns whether the member need not be asked again.
    fn take_part(&mut self, member: SenderId, report: Option<Result<NodeSnapshot, String>>) -> bool {
        match report {
            Some(Ok(mut part)) if self.members.keys().all(|sender| part.in_flight.contains_key(sender)) => {
                part.keep_senders(|sender| self.members.contains_key(&sender));
                self.members.entry(member).and_modify(|(name, slot)| {
                    *slot = Some(NodeSnapshot { name: name.clone(), sender: member, ..part });
                });
            }
            Some(Err(reason)) => {
                let name = self.members.get(&member).map_or("a member", |(name, _)| name);
                self.failure = Some(format!("{name} could not take part: {}", reason.escape_debug()));
            }
            _ => return false,
        }
        true
    }

    fn missing(&self) -> impl Iterator<Item = (SenderId, &str)> {
        self.members
            .iter()
            .filter(|(_, (_, part))| part.is_none())
            .map(|(&member, (name, _))| (member, name.as_str()))
    }

    fn outcome(&mut self, now: Time, roster: &Roster) -> Option<Result<Vec<NodeSnapshot>, String>> {
        if let Some(failure) = self.failure.take() {
            return Some(Err(failure));
        }
        if self.missing().next().is_none() {
            let mut parts: Vec<_> =
                std::mem::take(&mut self.members).into_values().filter_map(|(_, part)| part).collect();
            parts.sort_by(|a, b| a.name.cmp(&b.name));
            return Some(Ok(parts));
        }
        if let Some((_, name)) = self.missing().find(|&(member, _)| !roster.is_live(member)) {
            return Some(Err(format!(
                "{name} went away before it had given its part; take another snapshot"
            )));
        }
        (now >= self.expires).then(|| {
            let names: Vec<_> = self.missing().map(|(_, name)| name).collect();
            Err(format!(
                "no part came in time from {}; `rumord status` shows who is unwell",
                names.join(", ")
            ))
        })
    }
}
