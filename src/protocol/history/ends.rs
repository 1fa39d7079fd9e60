//! How far each stream goes in the history. Readers read up to there.
//!
//! An end moves with each record that this node delivers. It *jumps* where the node hears of records that it has not
//! delivered: at a start mark, a gap, or a watermark.
//!
//! Where the order links senders, the ends must be *closed*: with each record, they take in all that comes before it. Else a
//! reader could get an effect first, and hear of its cause later. What one node has delivered is closed, and so is a union of
//! such sets. But a jump is only a *claim*, until this node or a member has delivered that far, and so knows what came
//! before. Ends are closed while there is no claim, and so a node that takes a member's ends takes its claims too.

use std::{sync::Arc, time::Duration};

use rustc_hash::{FxHashMap, FxHashSet};
use tracing::debug;

use super::sources::{ENOUGH_PEERS, likely_peers};
use crate::{
    protocol::{
        delivery::{Deliverer, HoldBack, MAX_STREAMS},
        env::Env,
        log::{Checkpoint, Log, MAX_TOMBSTONES},
        peers::Peers,
        roll_call::{Pace, RollCall},
        time::{Clock, Time},
    },
    wire::{Extents, Head, Mark, Question, SenderId},
};

/// A node knows at most so many: its streams, its tombstones and its watermarks.
pub const MAX_SENDERS: usize = MAX_STREAMS + 2 * MAX_TOMBSTONES;
/// Ends can be many, and one member's are enough as a rule.
const PACE: Pace = Pace { first_wave: 1, max_wave: 16, ..Pace::PATIENT };
/// The pause between rounds grows with the time for which they have gone on, between these.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(1);

pub type Marks = FxHashMap<SenderId, Checkpoint>;

#[derive(Default)]
pub struct Ends {
    is_linked: bool,
    /// A reader that falls behind keeps a copy as it was.
    marks: Arc<Marks>,
    /// Raised by every change of those.
    pub version: u64,
    /// Raised whenever the node hears of messages that it has not delivered.
    pub surprises: u64,
    /// Under total order: when this node learned where the streams stood before its first turn, and whether the ends have taken that in.
    first_marks_since: Option<Time>,
    pub has_first_marks: bool,
    /// The jumps that are about to be made.
    jumps: Vec<(SenderId, Checkpoint)>,
    /// Each with the time at which it was made.
    claims: FxHashMap<SenderId, (Checkpoint, Time)>,
    call: Option<RollCall>,
    has_round_begun: bool,
    asking_since: Option<Time>,
    /// The senders of whom a member has yet to deliver records, as far as the latest round has shown.
    coming: FxHashSet<SenderId>,
    /// The senders that some member knows, while this node knows them only from disks.
    pub remembered: FxHashSet<SenderId>,
    /// Those of the others that a reader has passed over, since a wall clock made them seem older than it.
    pub passed_over: FxHashSet<SenderId>,
    /// A round is wanted that begins no earlier than the first. The last whole one began at the second.
    wanted_round: Option<Time>,
    last_round: Option<Time>,
    is_wish_new: bool,
    /// Whether that has had to do without a live member.
    was_anyone_missing: bool,
    /// Whether the latest round began with all members known.
    was_informed: bool,
    /// The live runs with a disk whose ends have come and have not, as of this version of the roster. A disk may tell of
    /// senders that nobody else knows.
    asked_disks: FxHashSet<SenderId>,
    unasked_disks: Vec<SenderId>,
    roster_version: u64,
}

impl Ends {
    pub fn new(is_linked: bool) -> Self {
        Self { is_linked, ..Self::default() }
    }

    pub fn marks(&self) -> &Arc<Marks> {
        &self.marks
    }

    pub fn mark(&self, sender: SenderId) -> Mark {
        self.marks.get(&sender).map_or_else(Mark::default, |end| end.mark)
    }

    /// The further of a stream's end and its claim.
    pub fn known(&self, sender: SenderId) -> Mark {
        self.claims.get(&sender).map(|(claim, _)| claim.mark).into_iter().fold(self.mark(sender), Mark::max)
    }

    /// That of every stream. A sender may come twice.
    pub fn with_claims(&self) -> impl Iterator<Item = (SenderId, Mark)> {
        self.claims.keys().chain(self.marks.keys()).map(|&sender| (sender, self.known(sender)))
    }

    /// Moves an end. Returns whether that was news.
    #[inline]
    pub fn raise(&mut self, sender: SenderId, to: Checkpoint) -> bool {
        let end = Arc::make_mut(&mut self.marks).entry(sender).or_insert(Checkpoint::BEGINNING);
        let is_news = to.mark.index > end.mark.index;
        if is_news {
            (*end, self.version) = (to, self.version + 1);
            if !self.claims.is_empty() && self.known(sender).index <= to.mark.index {
                self.claims.remove(&sender);
            }
        }
        is_news
    }

    /// Takes in where the streams end on this node's disk. Start marks and copies leave those anything but closed.
    pub fn restore(&mut self, stored: &[(SenderId, Checkpoint)]) {
        stored.iter().for_each(|&(sender, end)| _ = self.claim(Time::LONG_AGO, sender, end));
        self.jump();
    }

    /// Hears of records that this node has not delivered. Returns whether that was news.
    pub fn claim(&mut self, now: Time, sender: SenderId, end: Checkpoint) -> bool {
        let known = self.known(sender);
        let is_news = end.mark.index > known.index && self.claims.len() + self.marks.len() < 2 * MAX_SENDERS;
        match is_news {
            true if self.is_linked && end.mark.messages > self.mark(sender).messages => {
                debug!(%sender, through_message = end.mark.messages, "history: a claim");
                self.claims.insert(sender, (end, now));
                self.surprises += 1;
            }
            true => self.jumps.push((sender, end)),
            false => {}
        }
        is_news
    }

    /// Whether readers that have caught up must fall back, before [`jump`](Self::jump).
    pub fn is_about_to_jump(&self) -> bool {
        !self.jumps.is_empty()
    }

    pub fn jump(&mut self) {
        for (sender, end) in std::mem::take(&mut self.jumps) {
            self.surprises += u64::from(end.mark.messages > self.mark(sender).messages);
            if self.raise(sender, end) {
                debug!(%sender, to_message = end.mark.messages, "history: an end jumps");
            }
        }
    }

    pub fn is_claimed(&self, sender: SenderId) -> bool {
        self.claims.contains_key(&sender)
    }

    pub fn has_claims(&self) -> bool {
        !self.claims.is_empty()
    }

    /// Whether the order links senders, and a disk in reach has yet to say what it has.
    pub fn awaits_disk(&self, env: &Env, peers: &Peers) -> bool {
        self.is_linked
            && (self.roster_version != peers.roster.version() && !peers.roster.layout().with_disks.is_empty()
                || self.unasked_disks.iter().any(|&id| peers.is_reachable(&env.outbox, id)))
    }

    /// Whether the members have all been asked since a time, and none has more of these senders on its way. If not, they are.
    pub fn has_asked_since(
        &mut self,
        now: Time,
        since: Time,
        mut senders: impl Iterator<Item = SenderId>,
    ) -> bool {
        let has_asked = self.last_round >= Some(since)
            && !self.was_anyone_missing
            && !senders.any(|sender| self.coming.contains(&sender));
        if !has_asked {
            self.ask_again(now);
        }
        has_asked
    }

    /// Those marks come before all that this node delivers, and may name senders that it has not heard of. It asks the members,
    /// since the senders may as well be from an earlier life of the cluster.
    pub fn take_in_first_marks(&mut self, now: Time, marks: &FxHashMap<SenderId, Mark>) {
        let unknown = Vec::from_iter(self.unknown(Some(marks)).map(|(sender, _)| sender));
        let since = *self.first_marks_since.get_or_insert(now);
        self.has_first_marks = unknown.is_empty() || self.has_asked_since(now, since, unknown.into_iter());
    }

    /// Those of the marks that lie beyond the ends and the claims.
    pub fn unknown(
        &self,
        marks: Option<&FxHashMap<SenderId, Mark>>,
    ) -> impl Iterator<Item = (SenderId, Mark)> {
        let marks = marks.into_iter().flatten().map(|(&sender, &mark)| (sender, mark));
        marks.filter(|&(sender, mark)| mark.messages > self.known(sender).messages)
    }

    pub fn has_seen_first_marks(&self) -> bool {
        self.first_marks_since.is_some()
    }

    /// Has another round made.
    pub fn ask_again(&mut self, now: Time) {
        if self.wanted_round <= self.last_round {
            self.wanted_round = Some(now.max(self.last_round.map_or(now, |last| last + MIN_PAUSE)));
            self.is_wish_new = true;
        }
    }

    /// When the last round began that asked them all.
    pub fn last_round(&self) -> Time {
        self.last_round.unwrap_or(Time::LONG_AGO)
    }

    /// Whether that has made [`advance`](Self::advance) due.
    pub fn take_new_wish(&mut self) -> bool {
        std::mem::take(&mut self.is_wish_new)
    }

    pub fn sweep(&mut self, log: &Log, is_known: impl Fn(SenderId) -> bool) {
        self.remembered.retain(|&sender| !log.knows(sender) && self.marks.contains_key(&sender));
        if self.marks.len() > MAX_SENDERS {
            Arc::make_mut(&mut self.marks).retain(|&sender, _| is_known(sender));
            self.passed_over.retain(|&sender| is_known(sender));
        }
    }
}

/// Asking the members for theirs.
impl Ends {
    pub fn deadline(&self) -> Time {
        self.call.as_ref().map_or(Time::NEVER, RollCall::deadline)
    }

    /// The node `is_informed` if it knows all the members that it can.
    pub fn advance(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        hold_back: &HoldBack,
        (is_informed, has_readers): (bool, bool),
    ) {
        if std::mem::replace(&mut self.roster_version, peers.roster.version()) != peers.roster.version() {
            self.asked_disks.retain(|&id| peers.roster.is_live(id));
            let disks = peers.roster.layout().with_disks.iter().copied();
            self.unasked_disks =
                disks.filter(|id| *id != peers.me && !self.asked_disks.contains(id)).collect();
        }
        let is_wanted = self.wanted_round > self.last_round;
        let (is_whole, asks_disks) =
            (is_wanted || self.has_claims(), is_wanted || (has_readers && self.awaits_disk(env, peers)));
        if !(is_whole || asks_disks) {
            (self.call, self.asking_since) = (None, None);
            return;
        }
        let pause = (env.clock.now.since(*self.asking_since.get_or_insert(env.clock.now)) / 8)
            .clamp(MIN_PAUSE, MAX_PAUSE);
        let first_wave = self.last_round.map_or(Time::LONG_AGO, |last| last + pause).max(env.clock.now);
        self.has_round_begun &= self.call.is_some();
        let call = self.call.get_or_insert_with(|| RollCall::new(env, PACE).not_before(first_wave));
        if env.clock.now < call.deadline() {
            return;
        }
        let mut members = if asks_disks { self.unasked_disks.clone() } else { Vec::new() };
        let others = is_whole.then(|| likely_peers(env, peers, ENOUGH_PEERS)).into_iter().flatten();
        members.extend(Vec::from_iter(others.filter(|id| !members.contains(id))));
        let all = members.len();
        members.retain(|&id| peers.is_reachable(&env.outbox, id));
        let is_anyone_silent = members.len() < all;
        let is_anyone_missing = is_anyone_silent || !peers.roster.out_of_reach().is_empty();
        if !std::mem::replace(&mut self.has_round_begun, true) {
            self.coming.clear();
            self.was_informed = is_informed;
        }
        if call.ask(env, peers, members, Question::Extents).is_none() {
            let began = call.began;
            debug!(
                claims = self.claims.len(),
                coming = self.coming.len(),
                "history: all have told their ends"
            );
            // Nobody has delivered these, so nothing can say what came before them.
            let is_lost = |sender: &SenderId, &mut (_, made): &mut _| {
                made <= began
                    && !self.coming.contains(sender)
                    && hold_back.coming_after(*sender).is_none()
                    && self.was_informed
                    && !(is_anyone_missing && hold_back.log.knows(*sender))
            };
            self.jumps.extend(self.claims.extract_if(is_lost).map(|(sender, (end, _))| (sender, end)));
            (self.last_round, self.was_anyone_missing, self.call) = (Some(began), is_anyone_silent, None);
            self.advance(env, peers, hold_back, (is_informed, has_readers));
        }
    }

    /// The reply to a member. Until this node `has_start_marks`, its claims are not all made, so it vouches for nothing.
    pub fn extents(&self, clock: &Clock, deliverer: &Deliverer, has_start_marks: bool) -> Extents {
        let hold_back = &deliverer.hold_back;
        let head =
            |(&sender, end): (_, &Checkpoint)| Head { sender, mark: end.mark, age: clock.age(end.date) };
        let mut claims = Vec::from_iter(self.claims.iter().map(|(sender, (end, _))| head((sender, end))));
        let mut ends = Vec::from_iter(self.marks.iter().map(head));
        if !has_start_marks {
            claims.append(&mut ends);
        }
        let is_on_disks = |head: &&Head| !hold_back.log.knows(head.sender);
        let only_on_disks = ends.iter().chain(&claims).filter(is_on_disks).map(|head| head.sender).collect();
        // What the cursor has passed may still be on its way through the feed.
        let is_coming =
            |sender, head: Mark| head.messages > hold_back.delivered(sender).min(self.known(sender)).messages;
        let coming = hold_back
            .log
            .iter()
            .filter(|&(sender, stream)| is_coming(sender, stream.head))
            .map(|(sender, _)| sender);
        let missed = self.unknown(deliverer.first_marks()).collect();
        Extents { ends, claims, only_on_disks, coming: coming.collect(), missed }
    }

    /// Returns whether this node has asked for them.
    pub fn handle_extents(&mut self, clock: &Clock, from: SenderId, nonce: u32, extents: &Extents) -> bool {
        let Some(call) = self.call.as_mut().filter(|call| call.nonce == nonce) else { return false };
        call.note_reply(clock.now, from, true);
        self.asked_disks.insert(from);
        self.unasked_disks.retain(|&id| id != from);
        self.coming.extend(extents.coming.iter().take(MAX_STREAMS));
        for &Head { sender, mark, age } in &extents.ends {
            if mark.index > self.mark(sender).index && self.marks.len() + self.jumps.len() < 2 * MAX_SENDERS {
                self.jumps.push((sender, Checkpoint::at(mark, clock.date(age))));
            }
        }
        for &Head { sender, mark, age } in &extents.claims {
            self.claim(clock.now, sender, Checkpoint::at(mark, clock.date(age)));
        }
        true
    }
}
