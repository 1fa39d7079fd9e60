//! Where this node's share of each stream starts. No other file decides that.
//!
//! A node is owed what was published after it started. So each stream has a *start mark*: every record after it is
//! delivered or is a gap, and no other is. The mark moves only on proof that a record is older than the node, so nothing
//! that is owed is passed over. Once the application has had anything of the stream, it never moves again.
//!
//! Such proof may also be missing because nobody has offered it. So before a stream *starts*, and delivers, the node makes
//! a `start_call` for it. It makes another before a gap that would be the stream's first event.
//!
//! Under total order, only the stream of cuts starts like that. Each other one starts where it stood after that cut.

use std::{collections::BTreeMap, time::Duration};

use rustc_hash::{FxHashMap, FxHashSet};
use tracing::debug;

use super::{entry::Entry, hold_back::HoldBack, start_call::StartCall};
use crate::{
    protocol::{
        env::Env,
        log::{Checkpoint, Log},
        monitor::{Monitor, Subject},
        peers::{Peers, Roster},
        settings::{Order, Settings},
        time::{Clock, Time},
    },
    wire::{Age, Head, Header, Mark, Past, SenderId},
};

/// No datagram is taken to be on its way for longer, as in TCP. So a node that has been up for longer than that and a
/// record's age knows that the record is owed, without a call.
const DATAGRAM_LIFE: Duration = Duration::from_secs(120);
/// Further calls wait until one of these has ended.
const MAX_CALLS: usize = 256;
/// The most open streams. Senders outside the roster get a smaller share, so that they cannot crowd members out.
pub const MAX_STREAMS: usize = 32_768;
const MAX_STREAMS_FOR_UNKNOWN: usize = 8_192;

/// Word that a stream has come at least this far.
#[derive(Clone, Copy, Debug)]
pub struct Hint {
    pub sender: SenderId,
    pub reached: Checkpoint,
    /// Who said so, and so is likely to have the records.
    pub informant: SenderId,
}

impl Hint {
    /// The hint in a head whose age counts from `told`.
    pub fn of(head: Head, told: Time, informant: SenderId) -> Self {
        Self { sender: head.sender, reached: Checkpoint::at(head.mark, told - head.age.span()), informant }
    }
}

/// What settles the start marks of the nodes' streams.
enum Rule {
    /// All nodes have started together, as in a fixed roster.
    Beginning,
    Calls,
    /// Total order: where the streams stood before this node's first cut, once that is known.
    Order(Option<FxHashMap<SenderId, Mark>>),
}

pub struct Starts {
    rule: Rule,
    /// The senders whose start marks are final: the application has had a record or a gap, or they have said that they had
    /// published nothing. That outlives their streams, or one that is back from the dead could lose records without a gap.
    begun: FxHashSet<SenderId>,
    /// Without order: the mark before the earliest record that was delivered ahead of its stream's cursor.
    earliest_taken: FxHashMap<SenderId, Mark>,
    /// Where the streams ended on this node's disk at its start. That is from before it, whatever the clocks say.
    pub stored: FxHashMap<SenderId, Mark>,
    /// The version of the roster whose members have all been called.
    called_roster: u64,
    /// `None` for a call that has yet to ask anybody.
    calls: BTreeMap<SenderId, Option<StartCall>>,
    next_call: Time,
    /// The streams that have had their second call.
    confirmed: FxHashSet<SenderId>,
    /// The last cut before this node's first.
    cut_before: u64,
    /// The last cut of an earlier life of the cluster, once a member has said.
    last_old_cut: Option<u64>,
    /// The streams that have started before a mark whose turn has passed.
    pub missed_turns: Vec<(SenderId, Mark)>,
}

/// What the node learns of the streams.
impl Starts {
    pub fn new(settings: &Settings, is_roster_fixed: bool) -> Self {
        Self {
            rule: match settings.order {
                _ if is_roster_fixed => Rule::Beginning,
                Order::Total => Rule::Order(None),
                _ => Rule::Calls,
            },
            begun: FxHashSet::default(),
            stored: FxHashMap::default(),
            called_roster: 0,
            calls: BTreeMap::new(),
            next_call: Time::NEVER,
            confirmed: FxHashSet::default(),
            cut_before: 0,
            last_old_cut: None,
            earliest_taken: FxHashMap::default(),
            missed_turns: Vec::new(),
        }
    }

    /// Notes that the application has had a record of a stream, or a gap.
    #[inline]
    pub fn note_begun(&mut self, sender: SenderId) {
        self.begun.insert(sender);
    }

    /// Notes a record that was delivered out of turn. The start mark may still move, but not past that.
    pub fn note_early(&mut self, Header { sender, after, .. }: Header) {
        self.earliest_taken.entry(sender).and_modify(|mark| *mark = after.min(*mark)).or_insert(after);
    }

    /// Takes in a hint, and opens its stream if need be. Returns whether there is one.
    pub fn note_head(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &Peers,
        hold_back: &mut HoldBack,
        Hint { sender, reached, informant }: Hint,
    ) -> bool {
        let is_open = hold_back.log.get(sender).is_some()
            || (hold_back.log.is_news(sender, reached)
                && self.open(clock, monitor, peers, hold_back, sender));
        if is_open {
            hold_back.log.raise_head(
                clock.now,
                sender,
                reached,
                Some(informant).filter(|&id| id != peers.me),
            );
            if reached.date < clock.started {
                self.raise(clock.now, hold_back, sender, reached);
            } else if let Some(&stored) = self.stored.get(&sender) {
                let date = clock.started - Duration::from_millis(1);
                self.raise(clock.now, hold_back, sender, Checkpoint::at(stored.min(reached.mark), date));
            }
        }
        is_open
    }

    /// Takes in where a stream ended, if all of it is from before this node's time. Such a stream is never
    /// opened: a newcomer to an old cluster hears of more of them than there is room for. Returns whether it was so.
    pub fn note_tombstone(
        &self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        Hint { sender, reached, .. }: Hint,
    ) -> bool {
        let log = &mut hold_back.log;
        let is_unknown =
            log.get(sender).is_none() && sender > SenderId::CUTS && !self.begun.contains(&sender);
        let is_old = is_unknown && reached.date < clock.started && log.is_news(sender, reached);
        if is_old {
            log.set_tombstone(sender, reached);
            hold_back.passed.push(Entry::Hole(sender, reached));
        }
        is_old
    }

    /// Learns, as the voters' leader, which cuts were decided before it could propose any. Those up to `last_old` name no
    /// sender that a running member knows, so they are from an earlier life of the cluster, and nobody is owed them.
    pub fn note_ledger(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        hold_back: &mut HoldBack,
        (last_old, last): (u64, Checkpoint),
    ) {
        let (Env { clock, monitor, .. }, sender) = (env, SenderId::CUTS);
        if hold_back.log.get(sender).is_none() {
            self.open(clock, monitor, peers, hold_back, sender);
        }
        if self.last_old_cut.is_none() {
            // An earlier leader may have begun to follow the cuts since it was asked.
            self.calls.remove(&sender);
        }
        self.last_old_cut = Some(self.last_old_cut.map_or(last_old, |known| known.min(last_old)));
        self.note_head(clock, monitor, peers, hold_back, Hint { sender, reached: last, informant: peers.me });
        if last.mark.index == 0 {
            self.start(clock.now, hold_back, sender);
        } else {
            self.call(sender);
        }
    }

    /// Under total order: learns where the streams stood after a `cut`, the last before this node's first.
    pub fn note_first_marks(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        cut: u64,
        marks: FxHashMap<SenderId, Mark>,
    ) {
        if let Rule::Order(known) = &mut self.rule {
            (*known, self.cut_before) = (Some(marks), cut);
            for sender in Vec::from_iter(hold_back.log.iter().map(|(sender, _)| sender)) {
                self.raise_to_first_cut(clock, hold_back, sender);
                if hold_back.log.get(sender).is_some_and(|stream| stream.is_started()) {
                    self.note_missed_turns(hold_back, sender);
                }
                hold_back.log.mark_changed(sender);
            }
        }
    }

    /// The reply to a newcomer that asks how far a stream had come `age` ago.
    pub fn reply(&self, clock: &Clock, peers: &Peers, log: &Log, sender: SenderId, age: Age) -> Past {
        let (date, is_following) =
            (clock.date(age), log.get(sender).is_some_and(|stream| stream.is_started()));
        // What a node has accepted before it finds its cluster counts as published then.
        let known = if peers.met_cluster.is_some() { log.past(sender, date) } else { Checkpoint::BEGINNING };
        Past {
            head: Head { sender, mark: known.mark, age: clock.age(known.date) },
            is_origin: sender == peers.me
                || (is_following && clock.started <= date && peers.origins_of(sender).0.contains(&peers.me)),
            last_old_cut: self.last_old_cut.filter(|_| is_following && sender == SenderId::CUTS),
        }
    }

    /// Gives a sender a stream, unless there are too many.
    fn open(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &Peers,
        hold_back: &mut HoldBack,
        sender: SenderId,
    ) -> bool {
        let is_known = peers.roster.get(sender).is_some() || sender == SenderId::CUTS;
        let limit = if is_known { MAX_STREAMS } else { MAX_STREAMS_FOR_UNKNOWN };
        if hold_back.log.iter().len() >= limit || sender == SenderId::ANYONE {
            let text = || format!("{limit} senders have open streams; ignoring more for now");
            monitor.warn(clock.now, Subject::StreamsFull, text);
            return false;
        }
        hold_back.open(clock.now, sender);
        if sender == peers.me || self.begun.contains(&sender) || matches!(self.rule, Rule::Beginning) {
            self.start(clock.now, hold_back, sender);
        }
        true
    }

    /// Forgets the senders that the log has forgotten.
    pub fn sweep(&mut self, log: &Log, roster: &Roster) {
        self.earliest_taken.retain(|sender, _| !self.begun.contains(sender));
        self.stored.retain(|sender, _| !self.begun.contains(sender));
        self.confirmed.retain(|&sender| log.get(sender).is_some());
        if self.begun.len() > log.iter().len() + log.tombstones().count() + roster.live_count() {
            self.begun.retain(|&sender| {
                log.get(sender).is_some() || log.tombstones().get(sender).is_some() || roster.is_live(sender)
            });
        }
    }
}

/// Settling a start mark.
impl Starts {
    /// The furthest that a start mark may go, if the order has a say in it. A record that had no turn before this node's
    /// first cut will have a later one, however old it is.
    fn ceiling(&self, sender: SenderId) -> Option<Mark> {
        let Rule::Order(marks) = &self.rule else { return None };
        (sender != SenderId::CUTS)
            .then(|| marks.as_ref().and_then(|marks| marks.get(&sender).copied()).unwrap_or_default())
    }

    /// Takes in proof that a record is from before this node's start.
    fn raise(&self, now: Time, hold_back: &mut HoldBack, sender: SenderId, old: Checkpoint) {
        if !self.begun.contains(&sender) {
            let mark = self
                .ceiling(sender)
                .into_iter()
                .chain(self.earliest_taken.get(&sender).copied())
                .fold(old.mark, Mark::min);
            hold_back.raise_start(now, sender, Checkpoint { mark, ..old });
        }
    }

    /// What a cut from before this node's start has named is from before it too.
    fn raise_to_first_cut(&self, clock: &Clock, hold_back: &mut HoldBack, sender: SenderId) {
        let date = hold_back.log.get(SenderId::CUTS).map(|cuts| cuts.latest_date(self.cut_before));
        if let Some((mark, date)) = self.ceiling(sender).zip(date.filter(|&date| date < clock.started)) {
            self.raise(clock.now, hold_back, sender, Checkpoint::at(mark, date));
        }
    }

    /// Notes records that are about to be given up. The ceiling has kept them for their turn, but those that are known to
    /// be older than this node are no gap.
    pub fn note_loss(
        &mut self,
        clock: &Clock,
        hold_back: &mut HoldBack,
        sender: SenderId,
        through: Checkpoint,
    ) {
        if !self.begun.contains(&sender) && self.ceiling(sender).is_some() {
            let known = hold_back.log.past(sender, clock.started - Duration::from_micros(1));
            let old = if through.date < clock.started { through } else { known };
            hold_back.raise_start(clock.now, sender, Checkpoint { mark: old.mark.min(through.mark), ..old });
        }
        if hold_back.delivered(sender) < through.mark {
            self.note_begun(sender);
        }
    }

    fn start(&mut self, now: Time, hold_back: &mut HoldBack, sender: SenderId) {
        let mark = hold_back.delivered(sender);
        debug!(%sender, after_message = mark.messages, "start: the stream begins");
        hold_back.log.start(now, sender);
        self.calls.remove(&sender);
        self.note_missed_turns(hold_back, sender);
    }

    fn note_missed_turns(&mut self, hold_back: &HoldBack, sender: SenderId) {
        self.missed_turns.extend(
            self.ceiling(sender).filter(|&end| end > hold_back.delivered(sender)).map(|end| (sender, end)),
        );
    }

    /// Looks at a stream that has changed. If it has yet to start, that is done, or a call is made for it.
    pub fn notice(&mut self, clock: &Clock, hold_back: &mut HoldBack, sender: SenderId) {
        if hold_back.log.get(sender).is_none_or(|stream| stream.is_started()) {
            return;
        }
        let is_settled = match (self.ceiling(sender), &self.rule) {
            (Some(_), Rule::Order(None)) => return,
            (Some(mark), _) => {
                self.raise_to_first_cut(clock, hold_back, sender);
                hold_back.delivered(sender) >= mark
            }
            (None, _) => {
                let first = hold_back.log.get(sender).and_then(|stream| stream.get(stream.held().index + 1));
                sender != SenderId::CUTS
                    && first.is_some_and(|first| first.date > clock.started + DATAGRAM_LIFE)
            }
        };
        if is_settled {
            self.start(clock.now, hold_back, sender);
        } else if sender == SenderId::CUTS
            || hold_back.log.get(sender).is_some_and(|stream| !stream.is_complete())
        {
            self.call(sender);
        }
    }

    fn call(&mut self, sender: SenderId) {
        self.calls.entry(sender).or_insert_with(|| {
            self.next_call = Time::LONG_AGO;
            None
        });
    }

    /// Whether the records after a stream's cursor may be reported as a gap. The first call may have missed members that
    /// know them to be old, so a gap at the start mark waits for a second.
    pub fn may_lose(&mut self, sender: SenderId) -> bool {
        let is_sure = self.begun.contains(&sender)
            || self.ceiling(sender).is_some()
            || matches!(self.rule, Rule::Beginning);
        if !is_sure && self.confirmed.insert(sender) {
            self.call(sender);
        }
        is_sure || !self.calls.contains_key(&sender)
    }

    /// Whether a call is under way for a stream that has yet to start.
    pub fn is_calling(&self, log: &Log) -> bool {
        self.calls.keys().any(|&sender| log.get(sender).is_some_and(|stream| !stream.is_started()))
    }

    /// Under total order: where the streams stood before this node's first cut, once that is known.
    pub fn first_marks(&self) -> Option<Option<&FxHashMap<SenderId, Mark>>> {
        if let Rule::Order(marks) = &self.rule { Some(marks.as_ref()) } else { None }
    }

    pub fn deadline(&self) -> Time {
        self.next_call
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, hold_back: &mut HoldBack) {
        let now = env.clock.now;
        // The members are called before they publish, so that a first message does not wait for that.
        if matches!(self.rule, Rule::Calls)
            && now < env.clock.started + DATAGRAM_LIFE
            && std::mem::replace(&mut self.called_roster, peers.roster.version()) != peers.roster.version()
        {
            for member in peers.others() {
                if !self.begun.contains(&member)
                    && hold_back.log.get(member).is_none_or(|stream| !stream.is_started())
                {
                    self.call(member);
                }
            }
        }
        if now < self.next_call {
            return;
        }
        let mut ended = Vec::new();
        for (&sender, call) in self.calls.iter_mut().take(MAX_CALLS) {
            let call = call.get_or_insert_with(|| StartCall::new(env));
            if now >= call.deadline() && call.ask(env, peers, &hold_back.log, sender) {
                let stream = hold_back.log.get(sender).filter(|stream| !stream.is_started());
                // Only the leader can be the first to follow the cuts.
                let awaits_leader = sender == SenderId::CUTS && self.last_old_cut.is_none();
                let needs_answer = stream.is_some_and(|stream| {
                    awaits_leader
                        || (stream.hole_end() > stream.held() && call.lacks_answer(&env.clock, peers, sender))
                });
                if needs_answer { call.repeat(now) } else { ended.push(sender) }
            }
        }
        for sender in ended {
            self.calls.remove(&sender);
            let Some(stream) = hold_back.log.get(sender).filter(|stream| !stream.is_started()) else {
                continue;
            };
            if let Some(index) = self.last_old_cut.filter(|_| sender == SenderId::CUTS) {
                // A cut that was pushed to this node is of its own time, whatever a restarted leader knows.
                let index = stream
                    .records_from(0)
                    .next()
                    .map_or(index, |first| index.min(first.record.header.after.index));
                let old = Checkpoint::at(Mark { index, messages: 0 }, stream.latest_date(index).min(now));
                hold_back.raise_start(now, sender, old);
            }
            self.start(now, hold_back, sender);
        }
        let deadlines =
            self.calls.values().take(MAX_CALLS).map(|call| call.as_ref().map_or(now, StartCall::deadline));
        self.next_call = deadlines.min().unwrap_or(Time::NEVER);
    }

    pub fn handle_reply(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        hold_back: &mut HoldBack,
        from: SenderId,
        nonce: u32,
        past: Past,
    ) {
        let sender = past.head.sender;
        let Some(Some(call)) = self.calls.get_mut(&sender) else { return };
        debug!(%sender, member = %from, had = past.head.mark.messages, past.is_origin, "start: a reply");
        let old = call.handle_reply(&env.clock, peers, from, nonce, past);
        self.next_call = self.next_call.min(call.deadline());
        let Some(reached) = old else { return };
        self.last_old_cut = self.last_old_cut.into_iter().chain(past.last_old_cut).min();
        if from == sender && reached.mark.index == 0 && hold_back.log.get(sender).is_none() {
            self.begun.insert(sender);
        }
        self.note_head(
            &env.clock,
            &mut env.monitor,
            peers,
            hold_back,
            Hint { sender, reached, informant: from },
        );
    }
}
