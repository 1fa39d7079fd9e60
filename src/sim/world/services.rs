//! Applications that use subjects: queue groups, requests, and subscribers that fall behind. They run the real hub.

use rustc_hash::FxHashMap;

use crate::{
    protocol::{Core, Now, Peering, Refusal},
    pubsub::{
        Envelope, Hub, Notice, Recall, ReplaySinks, Revision,
        engine::{ClientId, Routed, Sinks, Subscriber, SubscriptionKey, Terms, Written},
    },
    sim::history::Job,
    wire::{Group, Workload},
};

const CLIENT: ClientId = ClientId { slot: 0, serial: 1 };
/// A node's messages take turns among so many topics.
pub const TOPICS: u32 = 3;

/// What a worker subscribes to. Job `n` of run `r` has the subject `t<n mod TOPICS>.r.n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Worker {
    /// `None` for all.
    pub topic: Option<u32>,
    pub group: Option<u16>,
}

/// A run's hub, with one client that has all its subscriptions.
pub struct Services {
    pub hub: Hub,
    pub inbox: Inbox,
    workers: FxHashMap<Worker, Vec<SubscriptionKey>>,
    /// What its subscriptions need for all to be in force.
    revision: Revision,
    pub jobs: u32,
}

#[derive(Default)]
pub struct Inbox {
    is_behind: bool,
    /// Unless it is free, the client leaves the jobs of groups unread: each with its group, and whether it was a copy.
    load: Workload,
    unread: Vec<(u16, Vec<u8>, bool)>,
    /// The jobs that have come, with the group and whether it was a copy, and those that nobody has matched.
    pub received: Vec<(Job, Option<u16>, bool)>,
    pub unmatched: Vec<Job>,
}

impl Services {
    pub fn new(core: &Core, now: Now) -> Self {
        let mut hub = Hub::new(core, now.time);
        hub.subscribe(terms("reply.>".into(), None));
        Self {
            hub,
            inbox: Inbox::default(),
            workers: FxHashMap::default(),
            revision: Revision::default(),
            jobs: 0,
        }
    }

    pub fn start_worker(&mut self, worker: Worker) {
        let filter = worker.topic.map_or("*.*.*".into(), |topic| format!("t{topic}.>"));
        let (key, revision) = self.hub.subscribe(terms(filter, worker.group));
        self.workers.entry(worker).or_default().push(key);
        self.revision = self.revision.max(revision);
        self.set_load(self.inbox.load);
    }

    pub fn stop_workers(&mut self, ends: impl Fn(&Worker) -> bool) {
        let keys = self.workers.extract_if(|worker, _| ends(worker)).flat_map(|(_, keys)| keys);
        keys.for_each(|key| drop(self.hub.engine.table.unsubscribe(key)));
    }

    pub fn are_workers_in_force(&mut self) -> bool {
        self.hub.is_in_force(self.revision)
    }

    pub fn set_behind(&mut self, is_behind: bool) {
        self.inbox.is_behind = is_behind;
        if !is_behind {
            self.hub.engine.table.note_caught_up(Subscriber::Client(CLIENT));
        }
    }

    pub fn set_load(&mut self, load: Workload) {
        self.inbox.load = load;
        self.hub.engine.table.set_load(Subscriber::Client(CLIENT), load);
        if load == Workload::Free {
            let read =
                |(group, job, is_copy): (u16, Vec<u8>, bool)| (job_of(&decode(&job)), Some(group), is_copy);
            self.inbox.received.extend(self.inbox.unread.drain(..).map(read));
        }
    }

    /// Offers the unread jobs to the other members.
    pub fn recall(&mut self, peering: &Peering<'_>, why: Recall) {
        self.inbox
            .unread
            .retain(|(group, job, _)| !self.hub.recall(peering, why, named(*group), decode(job)));
    }

    fn next_subject(&self, run: usize) -> String {
        format!("t{}.{run}.{}", self.jobs % TOPICS, self.jobs)
    }

    pub fn is_paused(&self, run: usize) -> bool {
        self.hub.pauses().holds_back(self.next_subject(run).as_bytes())
    }

    /// Publishes the run's next job, as a request.
    pub fn publish(&mut self, run: usize, core: &mut Core, now: Now, len: usize) -> Result<u64, Refusal> {
        if self.is_paused(run) {
            return Err(Refusal::Busy);
        }
        let (subject, reply, body) =
            (self.next_subject(run), format!("reply.{run}.{}", self.jobs), vec![0; len]);
        let envelope = Envelope { reply: reply.as_bytes(), ..Envelope::plain(subject.as_bytes(), &body) };
        let seq = self.hub.publish(core, now, &envelope)?;
        self.hub.watch_request(now.time, seq, Subscriber::Client(CLIENT), envelope.reply);
        self.jobs += 1;
        Ok(seq)
    }
}

fn named(group: u16) -> Group {
    Group::named(&group.to_le_bytes())
}

fn decode(job: &[u8]) -> Envelope<'_> {
    Envelope::decode(job).expect("the inbox has encoded it")
}

fn job_of(envelope: &Envelope<'_>) -> Job {
    let subject = String::from_utf8_lossy(envelope.subject);
    let mut numbers = subject.split('.').skip(1).filter_map(|number| number.parse().ok());
    Job { origin: numbers.next().unwrap_or_default(), number: numbers.next().unwrap_or_default() }
}

fn terms(filter: String, group: Option<u16>) -> Terms {
    Terms {
        subscriber: Subscriber::Client(CLIENT),
        filter: filter.into_bytes().into(),
        group: group.map(named),
        sid: Vec::from_iter(group.into_iter().flat_map(u16::to_le_bytes)).into(),
        with_metadata: false,
    }
}

impl Sinks for Inbox {
    fn has_room(&self) -> bool {
        true
    }

    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> Written {
        let (job, group) = (job_of(&message.envelope), to.sid.first_chunk().copied().map(u16::from_le_bytes));
        match (message.source.and_then(|source| Envelope::decode_assigned(source.bytes)), group) {
            (Some((envelope, assigned)), Some(group)) if self.load != Workload::Free => {
                self.unread.push((group, envelope.to_bytes(), assigned.is_copy))
            }
            (Some((_, assigned)), _) => self.received.push((job, group, assigned.is_copy)),
            (None, _) => self.unmatched.push(job),
        }
        Written { copied: 0, is_behind: self.is_behind }
    }

    fn note_spent(&mut self, _: &Terms) {}
}

/// Followers read from the core directly, so the hub has no subscription to the history.
impl ReplaySinks for Inbox {
    fn is_hungry(&self, _: Subscriber, _: usize) -> bool {
        true
    }

    fn warn(&mut self, _: ClientId, _: &str) {
        unreachable!("only subscriptions to the history have windows")
    }

    fn notify(&mut self, _: u64, _: Notice) {
        unreachable!("only the library's subscriptions to the history get notices")
    }
}
