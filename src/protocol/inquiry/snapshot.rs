//! The node that asks for a snapshot: it starts the markers, and collects every member's part.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use rand::RngExt;

use super::{collect::Collection, recorder::Recorder};
use crate::{
    protocol::{
        context::Context,
        output::{Event, NodeSnapshot, Refusal, Ticket},
        settings::Order,
        time::Time,
    },
    wire::{self, Page, SenderId, Topic},
};

const MAX_SNAPSHOTS: usize = 8;
const CHECK_INTERVAL: Duration = Duration::from_millis(20);

struct Snapshot {
    ticket: Ticket,
    id: u64,
    expires: Time,
    /// The members at the start, this node included, with their names and parts.
    members: BTreeMap<SenderId, (String, Option<NodeSnapshot>)>,
    collection: Collection,
    failure: Option<String>,
}

#[derive(Default)]
pub struct Snapshots {
    snapshots: Vec<Snapshot>,
    /// Snapshots for which this node has yet to cut its own deliveries.
    unbegun: VecDeque<u64>,
    next_check: Time,
}

impl Snapshots {
    pub fn begin(&mut self, cx: &mut Context, ticket: Ticket, timeout: Duration) -> Result<(), Refusal> {
        if cx.settings.order == Order::None {
            return Err(Refusal::Impossible(
                "a snapshot needs ordered streams; run the cluster with --order fifo or stronger".into(),
            ));
        }
        if self.snapshots.len() == MAX_SNAPSHOTS {
            return Err(Refusal::Impossible(format!(
                "this node is taking {MAX_SNAPSHOTS} snapshots; wait for one to end"
            )));
        }
        let id = cx.rng.random();
        let members = cx.roster.live().iter().map(|&member| (member, (cx.name_of(member), None))).collect();
        let mut collection = Collection::new(Topic::Snapshot(id));
        cx.peers().for_each(|member| collection.add(member, cx.now + cx.push_time() * 2));
        self.snapshots.push(Snapshot {
            ticket,
            id,
            expires: cx.now + timeout,
            members,
            collection,
            failure: None,
        });
        self.unbegun.push_back(id);
        Ok(())
    }

    pub fn poll_unbegun(&mut self) -> Option<u64> {
        self.unbegun.pop_front()
    }

    pub fn deadline(&self) -> Time {
        self.snapshots
            .iter()
            .map(|snapshot| snapshot.collection.deadline().min(self.next_check))
            .min()
            .unwrap_or(Time::NEVER)
    }

    pub fn handle_page(&mut self, cx: &mut Context, from: SenderId, page: &Page) {
        let Some(snapshot) =
            self.snapshots.iter_mut().find(|snapshot| snapshot.collection.topic == page.topic)
        else {
            return;
        };
        let Some(bytes) = snapshot.collection.handle_page(cx, from, page) else { return };
        if !snapshot.take_part(from, wire::decode(&bytes)) {
            snapshot.collection.add(from, cx.now + CHECK_INTERVAL);
        }
    }

    pub fn advance(&mut self, cx: &mut Context, recorder: &Recorder) {
        if cx.now < self.deadline() {
            return;
        }
        self.next_check = cx.now + CHECK_INTERVAL;
        self.snapshots.retain_mut(|snapshot| {
            snapshot.collection.advance(cx);
            if snapshot.missing().any(|(member, _)| member == cx.id) {
                snapshot.take_part(cx.id, recorder.report(cx, snapshot.id));
            }
            let Some(outcome) = snapshot.outcome(cx) else { return true };
            cx.emit(Event::Snapshot(snapshot.ticket, outcome));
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

    fn outcome(&mut self, cx: &Context) -> Option<Result<Vec<NodeSnapshot>, String>> {
        if let Some(failure) = self.failure.take() {
            return Some(Err(failure));
        }
        if self.missing().next().is_none() {
            let mut parts: Vec<_> =
                std::mem::take(&mut self.members).into_values().filter_map(|(_, part)| part).collect();
            parts.sort_by(|a, b| a.name.cmp(&b.name));
            return Some(Ok(parts));
        }
        if let Some((_, name)) = self.missing().find(|&(member, _)| !cx.roster.is_live(member)) {
            return Some(Err(format!(
                "{name} went away before it had given its part; take another snapshot"
            )));
        }
        (cx.now >= self.expires).then(|| {
            let names: Vec<_> = self.missing().map(|(_, name)| name).collect();
            Err(format!(
                "no part came in time from {}; `rumord status` shows who is unwell",
                names.join(", ")
            ))
        })
    }
}
