//! Judges a history against the promises. It shares no logic with the protocol: it knows what the
//! applications saw, which records each node had and when, and what the faults were.

mod answers;
mod chains;
mod chances;
mod excuse;
mod followers;
mod gaps;
mod limits;
mod links;
mod orders;
mod readers_gaps;
mod senders;
mod services;
mod snapshots;
mod stalls;
mod starts;

use std::{collections::BTreeSet, fmt, ops::Range, time::Duration};

use self::chances::Chances;
pub use self::excuse::Excuse;
use super::history::{Diary, History, MessageId};
use crate::protocol::{Order, Time};

/// How long a message may take along a chain, from the moment that links break.
pub const CHAIN_TIME: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Reliable,
    Intact,
    Once,
    Ordered,
    NeverSilent,
    FromItsStart,
    Bounded,
    NeverStuckUnseen,
    /// A cursor gets everything after its place, or an exact gap.
    Resumable,
    /// Along a chain of links, messages cross within seconds and nobody is taken for dead.
    Chained,
    ConsistentSnapshot,
    /// A voter that was started by mistake never votes, and no other node stops with an error.
    RightVoters,
    /// No message goes to two members of a queue group.
    OneMember,
    /// No request that a subscription gets is answered with "no responders".
    TrueNoResponders,
    /// As many nodes have a confirmed message as the answer says, and as were needed.
    TrueConfirmation,
}

#[derive(Clone, Debug, Default)]
pub struct Verdict {
    pub violations: Vec<Violation>,
    /// The excuses without which there would be more.
    pub excuses: BTreeSet<Excuse>,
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
    /// Whether a gap needs no reason. That is for histories that do not say who had which record.
    pub gaps_allowed: bool,
}

#[derive(Clone)]
struct Message {
    id: MessageId,
    published: Time,
    /// When a member of the cluster first delivered it.
    first_delivered: Time,
    /// Whether a node that stayed up published or delivered it.
    survives: bool,
    /// The indexes of the records that carry it, and whether its origin made them all.
    records: Range<u32>,
    is_sent: bool,
}

impl Message {
    fn is_owed_to(&self, diary: &Diary) -> bool {
        self.published >= diary.started
    }
}

/// What a run made of a message, with the place of that act in its diary.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Fate {
    Unseen,
    Delivered(usize),
    Gap(usize),
}

struct Checker<'a> {
    history: &'a History,
    terms: Terms,
    /// All messages, by origin and number, and where each origin's begin.
    messages: Vec<Message>,
    offsets: Vec<usize>,
    chances: Chances<'a>,
    verdict: Verdict,
}

/// Every broken promise in a history that has come to rest.
pub fn check(history: &History, terms: Terms) -> Vec<Violation> {
    judge(history, terms).violations
}

pub fn judge(history: &History, terms: Terms) -> Verdict {
    let mut checker = Checker::new(history, terms);
    // A follower also gets what only a disk has kept through a crash, which no run is owed.
    let sequence = checker.merge_sequences(&[]);
    if sequence.is_some() && !history.followings.is_empty() {
        checker.merge_sequences(&history.followings);
    }
    for run in 0..history.diaries.len() {
        checker.check_conduct(run);
        let fates = checker.check_acts(run);
        checker.check_coverage(run, &fates);
        checker.check_start(run);
        checker.check_gaps(run);
        checker.check_gaps_are_told(run);
        checker.check_confirmations(run);
        checker.check_chains(run, &fates);
        checker.check_stalls(run, &fates);
        checker.check_causes(run, &fates);
        if let Some(sequence) = &sequence {
            checker.check_sequence(run, &fates, sequence);
        }
    }
    history.snapshots.iter().for_each(|parts| checker.check_snapshot(parts));
    (0..history.followings.len()).for_each(|follower| checker.check_follower(follower));
    checker.check_services();
    checker.verdict
}

impl<'a> Checker<'a> {
    fn new(history: &'a History, terms: Terms) -> Self {
        let (messages, offsets) = (Vec::new(), vec![0]);
        let mut checker = Self {
            history,
            terms,
            messages,
            offsets,
            chances: Chances::new(history),
            verdict: Verdict::default(),
        };
        for (origin, diary) in (0..).zip(&history.diaries) {
            checker.messages.extend((1..).zip(diary.publishing_times()).map(|(seq, published)| Message {
                id: MessageId { origin, seq },
                published,
                first_delivered: Time::NEVER,
                survives: diary.stopped.is_none(),
                records: 0..0,
                is_sent: false,
            }));
            checker.offsets.push(checker.messages.len());
        }
        for diary in &history.diaries {
            for (at, id) in diary.deliveries() {
                let Some(message) = checker.message_mut(id) else { continue };
                message.first_delivered =
                    message.first_delivered.min(at.max(diary.joined.unwrap_or(Time::NEVER)));
                message.survives |= diary.stopped.is_none();
            }
        }
        for (record, contents) in &history.contents {
            for seq in contents.seqs.clone() {
                let Some(message) = checker.message_mut(MessageId { origin: record.origin, seq }) else {
                    continue;
                };
                let first = if message.records.is_empty() { record.index } else { message.records.start };
                (message.records, message.is_sent) = (first..record.index + 1, contents.ends);
            }
        }
        checker
    }

    fn report(&mut self, promise: Promise, run: usize, what: String) {
        let detail = format!("run {run} ({}) {what}", self.history.diaries[run].name);
        self.verdict.violations.push(Violation { promise, detail });
    }

    /// The place of a message in `messages`, if it was published.
    fn find(&self, id: MessageId) -> Option<usize> {
        let (first, end) = (self.offsets.get(id.origin as usize)?, self.offsets.get(id.origin as usize + 1)?);
        Some(first + (id.seq as usize).checked_sub(1)?).filter(|at| at < end)
    }

    fn message_mut(&mut self, id: MessageId) -> Option<&mut Message> {
        self.find(id).map(|found| &mut self.messages[found])
    }

    /// Checks what a run did besides delivering.
    fn check_conduct(&mut self, run: usize) {
        let diary = &self.history.diaries[run];
        diary.excesses.iter().for_each(|excess| self.report(Promise::Bounded, run, excess.clone()));
        match &diary.error {
            _ if diary.is_impostor && diary.has_written => {
                self.report(Promise::RightVoters, run, "was started by mistake, and was let vote".into())
            }
            Some(error) if !diary.is_impostor => {
                self.report(Promise::RightVoters, run, format!("stopped with an error: {error}"))
            }
            _ => {}
        }
    }
}
