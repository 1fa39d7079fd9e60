//! Judges a history against the promises. It knows the diaries and nothing of the protocol: no
//! clocks, no dependencies, no records.

use std::{collections::BTreeSet, fmt, time::Duration};

use serde::Serialize;

use super::history::{Act, History, MessageId};
use crate::protocol::{NodeSnapshot, Order, Time};

const START_TOLERANCE: Duration = Duration::from_secs(1);
const NOWHERE: usize = usize::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Reliable,
    Intact,
    Once,
    Ordered,
    NeverSilent,
    FromItsStart,
    Bounded,
    ConsistentSnapshot,
}

/// A limit of the promises, as docs/guarantees.md states it. Each allows a gap that would else be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    /// The gap reaches back before the node's start, since nobody in reach could date the messages.
    Undated,
    /// A voter restarted before the node had heard of the sender, so it went on without the message.
    TakenForRestart,
    /// A node with a full hold-back buffer waited out a hole, and what came after expired meanwhile.
    HoldBackFull,
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Undated => "a gap that reaches back before the start",
            Self::TakenForRestart => "a gap after voters restarted out of sight",
            Self::HoldBackFull => "a gap behind a full hold-back buffer",
        })
    }
}

#[derive(Clone, Debug, Default)]
pub struct Verdict {
    pub violations: Vec<Violation>,
    /// The limits without which there would be more.
    pub limits: BTreeSet<Limit>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation {
    pub promise: Promise,
    pub detail: String,
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.promise, self.detail)
    }
}

/// What the cluster was configured to promise.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub order: Order,
    /// False without repair.
    pub reliable: bool,
    /// Whether an outage may have outlasted the retention.
    pub gaps_allowed: bool,
}

#[derive(Clone, Copy)]
struct Message {
    id: MessageId,
    published: Time,
    /// When a member of the cluster first delivered it.
    first_delivered: Time,
    /// Whether a node that stayed up published or delivered it.
    survives: bool,
}

struct Checker<'a> {
    history: &'a History,
    terms: Terms,
    /// All messages, by origin and number, and where each origin's begin.
    messages: Vec<Message>,
    offsets: Vec<usize>,
    verdict: Verdict,
}

/// Every broken promise in a history that has come to rest.
pub fn check(history: &History, terms: Terms) -> Vec<Violation> {
    judge(history, terms).violations
}

pub fn judge(history: &History, terms: Terms) -> Verdict {
    let mut checker =
        Checker { history, terms, messages: Vec::new(), offsets: vec![0], verdict: Verdict::default() };
    checker.list_messages();
    let mut agreed: Vec<(usize, Vec<usize>)> = Vec::new();
    for (run, diary) in history.diaries.iter().enumerate() {
        diary.excesses.iter().for_each(|excess| checker.report(Promise::Bounded, run, excess.clone()));
        let (places, gapped) = checker.check_acts(run);
        checker.check_coverage(run, &places, &gapped);
        checker.check_precedence(run, &places);
        if matches!(terms.order, Order::Total | Order::Lamport) {
            agreed.iter().for_each(|(other, _)| checker.check_agreement(run, &places, *other));
            // One node that has delivered everything stands for all who agree with it.
            if agreed.last().is_none_or(|(_, places)| places.contains(&NOWHERE)) {
                agreed.push((run, places));
            }
        }
    }
    history.snapshots.iter().for_each(|parts| checker.check_snapshot(parts));
    checker.verdict
}

impl Checker<'_> {
    fn report(&mut self, promise: Promise, run: usize, what: String) {
        let detail = format!("run {run} ({}) {what}", self.history.diaries[run].name);
        self.verdict.violations.push(Violation { promise, detail });
    }

    fn find(&self, id: MessageId) -> Option<usize> {
        let (first, end) = (self.offsets.get(id.origin as usize)?, self.offsets.get(id.origin as usize + 1)?);
        Some(first + (id.seq as usize).checked_sub(1)?).filter(|at| at < end)
    }

    fn list_messages(&mut self) {
        for (origin, diary) in (0..).zip(&self.history.diaries) {
            self.messages.extend((1..).zip(diary.publishing_times()).map(|(seq, published)| Message {
                id: MessageId { origin, seq },
                published,
                first_delivered: Time::NEVER,
                survives: diary.stopped.is_none(),
            }));
            self.offsets.push(self.messages.len());
        }
        for diary in &self.history.diaries {
            for (at, id) in diary.deliveries() {
                if let Some(message) = self.find(id).map(|found| &mut self.messages[found]) {
                    message.first_delivered =
                        message.first_delivered.min(at.max(diary.joined.unwrap_or(Time::NEVER)));
                    message.survives |= diary.stopped.is_none();
                }
            }
        }
    }

    /// Checks each delivery and gap by itself. Returns, for every message, its place in the diary
    /// and whether it is in a gap.
    fn check_acts(&mut self, run: usize) -> (Vec<usize>, Vec<bool>) {
        let diary = &self.history.diaries[run];
        let (mut places, mut gapped) = (vec![NOWHERE; self.messages.len()], vec![false; self.messages.len()]);
        let is_too_old = |message: Message| message.first_delivered + START_TOLERANCE < diary.started;
        let mut latest_time = 0;
        for (place, &(at, act)) in diary.acts.iter().enumerate() {
            match act {
                Act::Delivered { message: id, intact, logical_time, .. } => {
                    let Some(found) = self.find(id).filter(|_| intact) else {
                        self.report(
                            Promise::Intact,
                            run,
                            format!("delivered {id:?}, which nobody published like that"),
                        );
                        continue;
                    };
                    if std::mem::replace(&mut places[found], place) != NOWHERE || gapped[found] {
                        self.report(Promise::Once, run, format!("delivered {id:?} again, or after its gap"));
                    }
                    if is_too_old(self.messages[found]) {
                        self.report(
                            Promise::FromItsStart,
                            run,
                            format!("delivered {id:?} from before its start"),
                        );
                    }
                    if self.terms.order == Order::Lamport && logical_time < latest_time {
                        self.report(
                            Promise::Ordered,
                            run,
                            format!("delivered {id:?} after a later Lamport time"),
                        );
                    }
                    latest_time = logical_time;
                }
                Act::Gap { origin, first, last } => {
                    let ends = [first, last].map(|seq| self.find(MessageId { origin, seq }));
                    let [Some(from), Some(to)] = ends else {
                        let what = format!("reported {act:?}, beyond what was published");
                        self.report(Promise::NeverSilent, run, what);
                        continue;
                    };
                    if (from..=to).any(|at| places[at] != NOWHERE || gapped[at]) {
                        let what = format!("reported {act:?}, which overlaps what it had");
                        self.report(Promise::NeverSilent, run, what);
                    }
                    let (first, last) = (self.messages[from], self.messages[to]);
                    // What has left retention is dated only roughly, and not at all without its origin.
                    let origin = &self.history.diaries[origin as usize];
                    let is_undatable = match self.terms.gaps_allowed {
                        true => !is_too_old(last) || origin.stopped.is_some() || !diary.saw_live(origin, at),
                        false => origin.stopped.is_some() && !last.survives,
                    };
                    if is_too_old(first) && is_undatable {
                        self.verdict.limits.insert(Limit::Undated);
                    } else if is_too_old(first) {
                        self.report(
                            Promise::FromItsStart,
                            run,
                            format!("reported {act:?} from before its start"),
                        );
                    }
                    gapped[from..=to].fill(true);
                }
                Act::Published => {}
            }
        }
        (places, gapped)
    }

    /// Whether, after a message was ordered, a voter restarted before `run` had heard of its origin.
    fn is_taken_for_restart(&self, run: usize, message: Message) -> bool {
        let diaries = &self.history.diaries;
        let met = diaries[run].met(&diaries[message.id.origin as usize]);
        diaries.iter().any(|voter| voter.has_voted && (message.published..met).contains(&voter.started))
    }

    fn check_coverage(&mut self, run: usize, places: &[usize], gapped: &[bool]) {
        let diary = &self.history.diaries[run];
        if diary.stopped.is_some() || !self.terms.reliable {
            return;
        }
        for at in 0..self.messages.len() {
            let Message { id, published, survives, .. } = self.messages[at];
            if places[at] != NOWHERE || !survives || published < diary.started {
                continue;
            }
            match (gapped[at], self.terms.gaps_allowed) {
                (true, true) => {}
                (true, false) if self.is_taken_for_restart(run, self.messages[at]) => {
                    self.verdict.limits.insert(Limit::TakenForRestart);
                }
                (true, false) => {
                    self.report(Promise::Reliable, run, format!("gave up on {id:?}, which was to be had"))
                }
                (false, true) => {
                    self.report(Promise::NeverSilent, run, format!("has neither {id:?} nor a gap for it"))
                }
                (false, false) => self.report(Promise::Reliable, run, format!("never delivered {id:?}")),
            }
        }
    }

    /// Each message must come after those that its sender had sent before, and under the causal
    /// orders after those that it had delivered.
    fn check_precedence(&mut self, run: usize, places: &[usize]) {
        let (history, order) = (self.history, self.terms.order);
        let mut origins: Vec<_> = self.messages.iter().map(|message| message.id.origin as usize).collect();
        origins.dedup();
        for origin in origins.into_iter().filter(|_| order != Order::None) {
            let mut next = self.offsets[origin];
            // Of the sender's past so far, what this run delivered last.
            let mut latest: Option<(usize, MessageId)> = None;
            for (_, act) in &history.diaries[origin].acts {
                let found = match *act {
                    Act::Published => {
                        next += 1;
                        Some(next - 1)
                    }
                    Act::Delivered { message, .. } if order != Order::Fifo => self.find(message),
                    _ => None,
                };
                let Some(found) = found.filter(|&found| places[found] != NOWHERE) else { continue };
                let id = self.messages[found].id;
                if let Some((_, earlier)) =
                    latest.filter(|&(place, _)| *act == Act::Published && place > places[found])
                {
                    self.report(Promise::Ordered, run, format!("delivered {id:?} before {earlier:?}"));
                }
                latest = latest.max(Some((places[found], id)));
            }
        }
    }

    fn check_agreement(&mut self, run: usize, places: &[usize], other: usize) {
        let theirs =
            self.history.diaries[other].deliveries().filter_map(|(_, id)| Some((places[self.find(id)?], id)));
        let common: Vec<_> = theirs.filter(|&(place, _)| place != NOWHERE).collect();
        if let Some([(_, a), (_, b)]) = common.windows(2).find(|pair| pair[0].0 > pair[1].0) {
            self.report(
                Promise::Ordered,
                run,
                format!("delivered {b:?} before {a:?}, and run {other} after"),
            );
        }
    }

    /// A simulated application's state is the length of its diary, so the cut can be looked up.
    fn check_snapshot(&mut self, parts: &[NodeSnapshot]) {
        let history = self.history;
        let cut_of = |part: &NodeSnapshot| {
            let run = history.diaries.iter().position(|diary| diary.sender == Some(part.sender))?;
            let length = usize::from_le_bytes(part.state.as_deref()?.try_into().ok()?);
            Some((run, history.diaries[run].acts.split_at_checked(length)?))
        };
        let Some(cuts) = parts.iter().map(cut_of).collect::<Option<Vec<_>>>() else {
            return self.report(Promise::ConsistentSnapshot, 0, "took a snapshot that lacks a state".into());
        };
        for (a, &(origin, (before, _))) in parts.iter().zip(&cuts) {
            let sent = before.iter().filter(|(_, act)| *act == Act::Published).count() as u64;
            for (b, &(run, (before, after))) in parts.iter().zip(&cuts) {
                let seqs = |acts: &[(Time, Act)]| -> Vec<u64> {
                    let of_origin = |&(_, act): &(Time, Act)| match act {
                        Act::Delivered { message, .. } if message.origin as usize == origin => {
                            Some(message.seq.into())
                        }
                        _ => None,
                    };
                    acts.iter().filter_map(of_origin).collect()
                };
                let crossing: Vec<_> = seqs(after).into_iter().filter(|&seq| seq <= sent).collect();
                let captured = b
                    .in_flight_messages
                    .iter()
                    .filter(|(sender, ..)| *sender == a.sender)
                    .map(|(_, seq, _)| *seq);
                let counts = b.delivered.get(&a.sender).zip(b.in_flight.get(&a.sender));
                let holds = a.sent == sent
                    && seqs(before).iter().all(|&seq| seq <= sent)
                    && counts == Some((&(sent - crossing.len() as u64), &(crossing.len() as u64)))
                    && captured.eq(crossing);
                if !holds {
                    self.report(
                        Promise::ConsistentSnapshot,
                        run,
                        format!("counts {counts:?} of the {sent} that run {origin} sent"),
                    );
                }
            }
        }
    }
}
