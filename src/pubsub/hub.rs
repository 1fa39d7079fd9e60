//! One node's side of publish and subscribe: all that lies between its users and the protocol's core.
//!
//! `turn` has the order in which a node calls its steps.

use std::{sync::Arc, time::Duration};

use super::{
    assigner::Assigner,
    engine::{Change, Engine, Sinks, Subscriber, SubscriptionKey, Terms},
    envelope::Envelope,
    gap_warnings::GapWarnings,
    interests::{Directory, Pages, Pauses, Pusher},
    matcher::Matcher,
    queries::{Goal, Queries, Request},
    replays::Replayer,
    responders::Unanswered,
    symptoms,
    unassigned::Owed,
};
use crate::{
    metrics::Exposition,
    protocol::{Batch, Channel, Core, Gap, Now, Peering, Refusal, SWEEP_INTERVAL, Time},
    wire::{
        Frame, Group, MAX_QUERY_BLOCKS, Purpose, Question, Reply, Response, SenderId, Service, Subscriptions,
        Workload,
    },
};

/// Members look for a restarted node, so one that is still alone after this long has no cluster to learn from.
const LONELY_TIME: Duration = Duration::from_secs(10);
/// So long after its start, a node's subscribers wait for it to find its cluster. Until it has, a request to them could
/// be told that nobody listens.
const JOIN_TIME: Duration = Duration::from_secs(1);
const MAX_TELLINGS: usize = 16;
/// A slow member's jobs are taken from it only so many at a time, since they may make the next member busy in turn.
const RELIEF_BYTES: usize = 1 << 20;

/// Why a job is taken back from the member that it waits for. The member must never get it then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recall {
    /// The member is busy. It keeps the job unless another is free.
    Relief,
    /// It has left its group, but still reads. It keeps the job unless there is another.
    Left,
    /// It reads no more.
    Gone,
}

/// A state of this node's interests. A subscription is in force once the live members know of its revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Revision(u64);

pub struct Hub {
    pub engine: Engine,
    pub replayer: Replayer,
    pub gap_warnings: GapWarnings,
    me: SenderId,
    is_edge: bool,
    pages: Pages,
    pusher: Pusher,
    directory: Directory,
    assigner: Assigner,
    queries: Queries,
    unanswered: Unanswered,
    /// The latest revision that the members know, or have been waited for long enough, and the latest that somebody
    /// waits for.
    told: Option<Revision>,
    wanted: Revision,
    started: Time,
    next_sweep: Time,
    no_responders: u64,
}

/// Subscribing and publishing.
impl Hub {
    pub fn new(core: &Core, now: Time) -> Self {
        Self {
            engine: Engine::new(core.id()),
            replayer: Replayer::default(),
            gap_warnings: GapWarnings::default(),
            me: core.id(),
            is_edge: core.is_edge(),
            pages: Pages::new(),
            pusher: Pusher::default(),
            directory: Directory::default(),
            assigner: Assigner::default(),
            queries: Queries::default(),
            unanswered: Unanswered::new(),
            told: None,
            wanted: Revision::default(),
            started: now,
            next_sweep: now,
            no_responders: 0,
        }
    }

    /// Whether every node has room to know of it, if it is in a queue group.
    pub fn has_room_for_group(&self, terms: &Terms) -> bool {
        let is_full = self.pages.is_full() || self.directory.is_full();
        terms.queue_interest().is_none_or(|interest| !is_full || self.pages.since(&interest).is_some())
    }

    pub fn subscribe(&mut self, terms: Terms) -> (SubscriptionKey, Revision) {
        let interest = terms.queue_interest();
        let key = self.engine.table.subscribe(terms);
        self.take_changes();
        (key, Revision(interest.and_then(|interest| self.pages.since(&interest)).unwrap_or(0)))
    }

    /// Whether a subscription with this revision is in force. If not, that is seen to, and takes a few seconds at most.
    pub fn is_in_force(&mut self, revision: Revision) -> bool {
        self.wanted = self.wanted.max(revision);
        self.told >= Some(revision)
    }

    /// Moves on whenever more subscriptions have come into force.
    pub fn told(&self) -> Option<Revision> {
        self.told
    }

    /// Publishers must heed these. A new value takes their place whenever they may have changed.
    #[inline]
    pub fn pauses(&self) -> &Arc<Pauses> {
        self.directory.pauses.in_force()
    }

    /// The subjects must have been checked.
    #[inline]
    pub fn publish(&mut self, core: &mut Core, now: Now, envelope: &Envelope) -> Result<u64, Refusal> {
        self.take_changes();
        let (seq, assigned) = self.assigner.publish(core, now, &mut self.directory.queues, envelope)?;
        match self.engine.correspondents.note_published(envelope) {
            _ if !assigned.is_empty() && !envelope.reply.is_empty() => {
                core.address_latest(assigned.iter().map(|&(_, node)| node))
            }
            Some(node) if assigned.is_empty() => core.address_latest([node]),
            _ => {}
        }
        Ok(seq)
    }

    /// The same for an envelope that is encoded already.
    #[inline]
    pub fn publish_encoded(&mut self, core: &mut Core, now: Now, message: &[u8]) -> Result<u64, Refusal> {
        let is_plain = self.engine.correspondents.has_no_askers() && !Envelope::is_request(message);
        if is_plain && self.assigner.is_needless(&self.directory.queues) {
            return core.publish(now, &[message]);
        }
        self.publish(core, now, &Envelope::decode(message).expect("this node has encoded it"))
    }

    /// Has the asker told if no subscription anywhere matches the request that it has just published as `seq`.
    pub fn watch_request(&mut self, now: Time, seq: u64, asker: Subscriber, reply: &[u8]) {
        self.unanswered.add(now, Request { seq, published: now, asker, reply: reply.into() });
    }

    /// Whether queue groups may still be owed copies of what has passed through here.
    pub fn owes_copies(&self, peering: &Peering<'_>) -> bool {
        let may_learn = peering.met_cluster().is_none() || !peering.is_alone();
        self.assigner.has_copies_due() || (self.assigner.has_early_messages() && may_learn)
    }

    #[inline]
    fn take_changes(&mut self) {
        if self.engine.table.changes.is_empty() {
            return;
        }
        for change in std::mem::take(&mut self.engine.table.changes) {
            let (Change::Added(interest) | Change::Removed(interest)) = &change;
            // An edge node pauses only its own publishers.
            let is_told = !(self.is_edge && interest.purpose == Purpose::Pause);
            match change {
                Change::Added(_) if is_told => self.pages.add(interest),
                Change::Removed(_) if is_told => self.pages.remove(interest),
                _ => {}
            }
            self.directory.count(self.me, interest, if matches!(change, Change::Added(_)) { 1 } else { -1 });
        }
    }
}

/// Delivering.
impl Hub {
    /// As [`Engine::deliver`].
    pub fn deliver(&mut self, batch: Batch, sinks: &mut impl Sinks) -> bool {
        self.engine.deliver(batch, |group| self.directory.queues.has_group(group), sinks)
    }

    /// The node will never deliver these messages, and cannot tell whether a subscription would have matched them.
    pub fn note_gap(&mut self, gap: Gap) {
        self.engine.matched.doubt(gap.sender, gap.last);
        self.gap_warnings.note(gap);
    }

    pub fn resume(&mut self, sinks: &mut impl Sinks) -> bool {
        self.engine.resume(|group| self.directory.queues.has_group(group), sinks)
    }
}

/// The jobs that members of queue groups have not taken.
impl Hub {
    /// Has a job published again for its group. Returns false if its member is to keep it.
    pub fn recall(&mut self, peering: &Peering<'_>, why: Recall, group: Group, job: Envelope<'_>) -> bool {
        self.take_changes();
        let mut least_load = || self.directory.queues.least_load(peering, job.subject, group);
        let is_taken = match why {
            Recall::Relief => {
                self.assigner.bytes_due() < RELIEF_BYTES && least_load() == Some(Workload::Free)
            }
            Recall::Left => self.assigner.has_room() && least_load().is_some(),
            Recall::Gone => true,
        };
        if is_taken {
            self.assigner.reassign(Owed::Group(group), job.to_bytes());
        }
        is_taken
    }

    /// Counts the jobs that a member may or may not have had before it went.
    pub fn note_in_doubt(&mut self, jobs: u64, cause: impl FnOnce() -> String) {
        self.assigner.losses.note_in_doubt(jobs, cause);
    }

    /// The size of the copies that wait for room in the core.
    pub fn copy_bytes_due(&self) -> usize {
        self.assigner.bytes_due()
    }

    /// The numbers of jobs that are in doubt, and of those that no member has got.
    pub fn lost_jobs(&self) -> (u64, u64) {
        (self.assigner.losses.in_doubt, self.assigner.losses.dropped)
    }

    /// Logs the jobs that are lost because the node ends now.
    pub fn give_up_copies(&mut self) {
        self.assigner.give_up();
    }
}

/// Talking to the other nodes.
impl Hub {
    /// When `advance` is next due. The core's own deadlines bring about the sweeps.
    pub fn deadline(&self, core: &Core) -> Time {
        let has_work = !self.engine.table.changes.is_empty()
            || (self.assigner.has_copies_due() && core.can_publish())
            || self.must_tell();
        let deadlines = [
            self.pusher.deadline(&self.pages, core.roster_version()),
            self.queries.deadline(),
            self.unanswered.deadline(),
            self.engine.refused.deadline(),
            if self.told.is_none() { self.started + JOIN_TIME } else { Time::NEVER },
        ];
        if has_work { Time::LONG_AGO } else { deadlines.into_iter().fold(Time::NEVER, Time::min) }
    }

    /// Takes in what the other nodes have said.
    pub fn listen(&mut self, core: &mut Core, now: Now) {
        let mut peering = core.peering(now);
        self.take_changes();
        self.watch_durables(&mut peering);
        self.engine.refused.review(&peering);
        for Channel { peer, .. } in peering.links().take_active(Service::Interests) {
            self.directory.read_pages(peering.links(), peer);
            self.pusher.resume(peering.links(), &self.pages, peer);
        }
        while let Some((from, frame)) = peering.poll_frame() {
            match frame {
                Frame::Ask { nonce, question: Question::Subscriptions(blocks) } => {
                    let answer = answer(&self.engine, &self.pages, &self.directory, &peering, from, &blocks);
                    peering.respond(from, nonce, Reply::Subscriptions(answer));
                }
                Frame::Ask { nonce, question: Question::Refusals(block) } => {
                    peering.respond(from, nonce, self.assigner.refusals.answer(block))
                }
                Frame::Response(Response { nonce, reply: Reply::Refusals(blocks), .. }) => {
                    self.engine.refused.handle_answer(&peering, from, nonce, blocks)
                }
                Frame::Response(response) => self.queries.handle_answer(
                    &mut peering,
                    from,
                    &response,
                    self.directory.revision_of(from),
                ),
                _ => unreachable!("the core keeps no other frames for the subscriptions"),
            }
        }
        self.directory.pauses.review(&peering);
        if peering.met_cluster().is_some() || peering.now() >= self.started + JOIN_TIME {
            self.told.get_or_insert_default();
        }
    }

    /// Tells the other nodes what has changed here, asks them what this node must know, and acts on the answers.
    pub fn advance(&mut self, core: &mut Core, now: Now, sinks: &mut impl Sinks) {
        self.listen(core, now);
        let mut peering = core.peering(now);
        self.pusher.advance(&mut peering, &self.pages);
        self.engine.refused.advance(&mut peering);
        self.begin_queries(&mut peering);
        let Self { queries, engine, pages, directory, me, .. } = self;
        for outcome in queries
            .advance(&mut peering, |peering, blocks| answer(engine, pages, directory, peering, *me, blocks))
        {
            self.conclude(outcome, sinks);
        }
        if now.time >= self.next_sweep {
            self.next_sweep = now.time + SWEEP_INTERVAL;
            self.assigner.sweep(&mut peering, &self.directory.queues);
            self.directory.sweep(&mut peering);
            self.pusher.sweep();
            self.engine.matched.sweep(now.time, |id| peering.state_of(id).is_some());
            let symptoms = symptoms::gather(&peering, &mut self.directory);
            peering.set_symptoms(symptoms);
        }
        self.assigner.losses.dropped += std::mem::take(&mut self.engine.orphans);
        self.engine.unserved.drain(..).for_each(|(owed, message)| self.assigner.reassign(owed, message));
        self.assigner.publish_copies(core, now, &mut self.directory.queues);
    }

    fn watch_durables(&mut self, peering: &mut Peering<'_>) {
        let Some(filters) = self.replayer.durables.take_filters() else { return };
        let (mut matcher, has_any) = (Matcher::default(), filters.len() > 0);
        filters.for_each(|filter| matcher.tree_mut().insert(filter.as_bytes(), ()));
        self.engine.durables = has_any.then_some(matcher);
        peering.set_has_durables(has_any);
    }

    fn must_tell(&self) -> bool {
        let tellings = || {
            self.queries
                .goals()
                .filter_map(|goal| if let Goal::Told(told) = goal { Some(*told) } else { None })
        };
        self.wanted > self.told.unwrap_or_default()
            && tellings().max() < Some(self.wanted.0)
            && tellings().count() < MAX_TELLINGS
    }

    fn begin_queries(&mut self, peering: &mut Peering<'_>) {
        if self.must_tell() {
            self.queries.begin(peering, Goal::Told(self.pages.revision()));
        }
        self.unanswered.advance(peering, &mut self.queries);
        if let Some(met) = peering.met_cluster()
            && !self.assigner.is_informed()
            && !self.queries.goals().any(|goal| matches!(goal, Goal::Learned))
            && (!peering.is_alone() || peering.now() >= met + LONELY_TIME)
        {
            self.queries.begin(peering, Goal::Learned);
        }
    }

    /// A member that has not answered in time holds nobody up any longer. But it leaves a request in doubt.
    fn conclude(&mut self, (goal, have_all_answered): (Goal, bool), sinks: &mut impl Sinks) {
        match goal {
            Goal::Learned => self.assigner.note_informed(),
            Goal::Told(revision) => self.told = self.told.max(Some(Revision(revision))),
            Goal::Unmatched { requests, .. } => {
                let is_refused =
                    |request: &Request| have_all_answered && self.assigner.refusals.refuse(request.seq);
                for Request { asker, reply, .. } in requests.into_iter().filter(is_refused) {
                    self.no_responders += 1;
                    self.engine.answer_no_responders(asker, &reply, sinks);
                }
            }
        }
    }

    #[rustfmt::skip]
    pub fn expose(&self, out: &mut Exposition) {
        out.gauge("subscriptions", "Subscriptions, embedded ones included.", self.engine.table.count() as u64);
        out.gauge("paused_filters", "Filters whose publishers wait for a subscriber that is far behind.", self.pauses().count() as u64);
        out.gauge("durables", "Durable subscriptions.", self.replayer.durables.count() as u64);
        out.counter("no_responders", "Requests from this node that no subscription matched.", self.no_responders);
        out.counter("queue_reassigned", "Messages that were published again for a queue group.", self.assigner.reassigned);
        let (in_doubt, dropped) = self.lost_jobs();
        out.counter("queue_dropped", "Messages whose member of a queue group had gone, and that could not be passed on.", dropped);
        out.counter("queue_in_doubt", "Messages that a member of a queue group may not have had before it or its node went.", in_doubt);
    }
}

/// What this node has to say to the query of `asker`, which may be itself.
fn answer(
    engine: &Engine,
    pages: &Pages,
    directory: &Directory,
    peering: &Peering<'_>,
    asker: SenderId,
    blocks: &[u64],
) -> Subscriptions {
    Subscriptions {
        own_revision: pages.revision(),
        copy_revision: directory.revision_of(asker),
        delivered: engine.routed(asker, peering.delivered(asker)),
        matched: blocks
            .iter()
            .take(MAX_QUERY_BLOCKS)
            .map(|&block| engine.matched.block(asker, block))
            .collect(),
    }
}
