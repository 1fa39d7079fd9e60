//! The ordering stage: which stream's cursor moves next, and what that hands to the application.
//!
//! The stages hold no records. They pick a stream, and the log gives up its next record.

mod assembler;
mod stages;
mod symptoms;
mod waits;

use std::collections::VecDeque;

use self::{
    assembler::{Assembler, Assembly},
    stages::{Causal, Lamport, Ready, Total, note_heads},
};
use super::{
    context::Context,
    flow::Grants,
    log::{Log, Skip, Stored},
    output::{Batch, Gap},
    settings::Order,
    time::Time,
};
use crate::wire::{Control, Head, Header, Kind, Messages, Record, SenderId};

pub(super) enum Stage {
    Fifo(Ready),
    Causal(Causal),
    Lamport(Box<Lamport>),
    Total(Total),
}

/// The next thing in order.
pub enum Output {
    Batch(Batch),
    Gap(Gap),
    /// A snapshot's marker from a sender that had sent this many messages before it.
    Marker {
        sender: SenderId,
        snapshot: u64,
        sent: u64,
    },
}

pub struct Deliverer {
    stage: Stage,
    /// Without order: held records that need not wait for the cursor.
    early: VecDeque<(SenderId, u64)>,
    assembler: Assembler,
    /// Large messages that were given up half-way.
    unfinished: Vec<Gap>,
}

impl Deliverer {
    pub fn new(cx: &Context, inherited_cuts: u64) -> Self {
        let stage = match cx.settings.order {
            Order::None | Order::Fifo => Stage::Fifo(Ready::default()),
            Order::Causal => Stage::Causal(Causal::default()),
            Order::Lamport => Stage::Lamport(Box::new(Lamport::new(cx))),
            Order::Total => Stage::Total(Total::new(inherited_cuts)),
        };
        Self { stage, early: VecDeque::new(), assembler: Assembler::default(), unfinished: Vec::new() }
    }

    pub fn assembling_bytes(&self) -> usize {
        self.assembler.bytes()
    }

    /// How many messages of a sender are wholly behind its cursor.
    pub fn delivered_messages(&self, log: &Log, sender: SenderId) -> u64 {
        log.delivered(sender).messages.saturating_sub(self.assembler.is_assembling(sender).into())
    }

    /// Whether this node's messages may enter its stream yet.
    pub fn may_send(&self) -> bool {
        !matches!(&self.stage, Stage::Lamport(lamport) if !lamport.group.is_admitted())
    }

    pub fn deadline(&self) -> Time {
        match &self.stage {
            Stage::Lamport(lamport) => lamport.deadline(),
            Stage::Total(total) if total.is_resync_due() => Time::LONG_AGO,
            _ => Time::NEVER,
        }
    }

    /// The dependencies of this node's next record.
    pub fn take_deps(&mut self, cx: &Context, log: &Log) -> Vec<Head> {
        if let Stage::Causal(causal) = &mut self.stage { causal.take_deps(cx, log) } else { Vec::new() }
    }

    /// The records that the stage needs this node to send now.
    pub fn take_controls(&mut self, cx: &mut Context, log: &mut Log) -> Vec<Control> {
        match &mut self.stage {
            Stage::Lamport(lamport) => lamport.take_controls(cx, log),
            Stage::Total(total) => total.take_controls(),
            _ => Vec::new(),
        }
    }

    /// Notes a record that has just been stored.
    pub fn note_stored(&mut self, cx: &Context, record: &Record) {
        if let Stage::Lamport(lamport) = &mut self.stage {
            lamport.note_stored(cx, record);
        } else if cx.settings.order == Order::None && matches!(record.header.kind, Kind::Messages(_)) {
            self.early.push_back((record.header.sender, record.index()));
        }
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, cx: &Context, log: &Log, sender: SenderId) {
        match &mut self.stage {
            Stage::Fifo(ready) => ready.push(sender),
            Stage::Causal(causal) => {
                causal.ready.push(sender);
                causal.wake(log, sender);
            }
            Stage::Lamport(lamport) => lamport.notice(cx, log, sender),
            Stage::Total(_) => {}
        }
    }

    /// Handles a control record from `date` as soon as it arrives, wherever the cursor is.
    pub fn handle_control(
        &mut self,
        cx: &mut Context,
        log: &mut Log,
        from: SenderId,
        control: &Control,
        date: Time,
    ) {
        match (&mut self.stage, control) {
            (Stage::Lamport(lamport), Control::View(roll)) if from != cx.id => {
                lamport.group.handle_roll(cx, log, from, roll, date)
            }
            (Stage::Total(_), Control::Cut(runs)) if from == SenderId::CUTS => {
                note_heads(cx, log, runs, date)
            }
            _ => {}
        }
    }

    pub fn sweep(&mut self, cx: &mut Context, log: &mut Log) {
        self.unfinished.extend(self.assembler.sweep(log));
        match &mut self.stage {
            Stage::Fifo(_) => {}
            Stage::Causal(causal) => causal.sweep(log),
            Stage::Lamport(lamport) => lamport.group.sweep(cx, log),
            Stage::Total(total) => total.sweep(cx, log),
        }
    }

    pub fn poll(&mut self, cx: &mut Context, log: &mut Log, grants: &mut Grants) -> Option<Output> {
        loop {
            let output = if let Some(gap) = self.unfinished.pop() {
                Some(Output::Gap(gap))
            } else if let Some(skip) = log.skips.pop_front() {
                self.gap(skip).map(Output::Gap)
            } else if let Some((sender, index)) = self.early.pop_front() {
                let Some(stored) = log.get_mut(sender).and_then(|stream| stream.get_mut(index)) else {
                    continue;
                };
                stored.taken_early = true;
                let stored = stored.clone();
                self.open(cx, log, grants, &stored)
            } else {
                let next = self.next(cx, log);
                if !log.skips.is_empty() {
                    continue;
                }
                self.take(cx, log, grants, next?)
            };
            if output.is_some() {
                return output;
            }
        }
    }

    /// The stream whose next record may be delivered. Asking again gives the same answer.
    fn next(&mut self, cx: &mut Context, log: &mut Log) -> Option<SenderId> {
        match &mut self.stage {
            Stage::Fifo(ready) => ready.front(log),
            Stage::Causal(causal) => causal.next(cx, log),
            Stage::Lamport(lamport) => lamport.next(cx, log),
            Stage::Total(total) => total.next(cx, log),
        }
    }

    fn take(
        &mut self,
        cx: &mut Context,
        log: &mut Log,
        grants: &mut Grants,
        sender: SenderId,
    ) -> Option<Output> {
        let stored = log.take(cx, sender)?;
        match &mut self.stage {
            Stage::Fifo(ready) => ready.rotate(),
            Stage::Causal(causal) => {
                if sender != cx.id && stored.record.header.kind != Kind::Control {
                    causal.note_delivered(sender, stored.record.index());
                }
                causal.ready.push(sender);
                causal.wake(log, sender);
            }
            Stage::Lamport(_) | Stage::Total(_) => {}
        }
        if stored.taken_early {
            return None;
        }
        let output = self.open(cx, log, grants, &stored)?;
        if let (Output::Batch(_), Some(stream)) = (&output, log.get_mut(sender)) {
            stream.after_gap = false;
        }
        Some(output)
    }

    /// What a record gives the application.
    fn open(&mut self, cx: &Context, log: &mut Log, grants: &mut Grants, stored: &Stored) -> Option<Output> {
        grants.note_taken(cx, stored);
        let header = stored.record.header;
        let sender = header.sender;
        if !log.admit(cx, stored) {
            return None;
        }
        let batch = |first: Header, messages| {
            Output::Batch(Batch {
                sender,
                first_seq: first.after.messages + 1,
                first_time: header.time,
                published_micros: first.published_micros,
                hops: stored.hops,
                held: cx.now.since(stored.arrived),
                messages,
            })
        };
        match header.kind {
            Kind::Messages(_) => Some(batch(header, stored.record.messages()?)),
            Kind::Fragment { .. } => match self.assembler.add(&stored.record) {
                Assembly::Pending => None,
                Assembly::Whole(first, message) => Some(batch(first, Messages::one(message))),
                Assembly::Dropped(seq) => Some(Output::Gap(Gap { sender, first: seq, last: seq })),
            },
            Kind::Control => match stored.record.control()? {
                Control::Marker(snapshot) => {
                    Some(Output::Marker { sender, snapshot, sent: header.after.messages })
                }
                _ => None,
            },
        }
    }

    /// The messages that a skip has cost, if any were owed.
    fn gap(&mut self, skip: Skip) -> Option<Gap> {
        match &mut self.stage {
            Stage::Total(total) if skip.sender == SenderId::CUTS => total.note_lost_cuts(),
            Stage::Lamport(lamport) => lamport.group.note_lost_records(skip.sender),
            _ => {}
        }
        let first = self.assembler.abandon(skip.sender).unwrap_or(skip.from.messages + 1);
        (skip.owed && first <= skip.to.messages).then_some(Gap {
            sender: skip.sender,
            first,
            last: skip.to.messages,
        })
    }
}
