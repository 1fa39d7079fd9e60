//! Waits until every live member holds what this node has published, and has synced it if it has a disk.

use std::time::Duration;

use rand::seq::IndexedRandom;

use crate::{
    protocol::{env::Env, flow::Window, log::Log, origin::Origin, output::Ticket, peers::Peers, time::Time},
    wire::{Frame, SenderId},
};

const MAX_WAITING: usize = 4096;
const MAX_POLLS: usize = 64;
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(2);
const MAX_POLL_INTERVAL: Duration = Duration::from_millis(200);
/// A node that has just joined may not know all the members yet.
const ROSTER_TIME: Duration = Duration::from_millis(250);

struct Confirmation {
    ticket: Ticket,
    /// The last message in question, and a record at or after its end once it is in the stream.
    seq: u64,
    index: Option<u64>,
    began: Time,
    expires: Time,
}

pub struct Confirmations {
    expects_seeds: bool,
    waiting: Vec<Confirmation>,
    next_poll: Time,
    credited: bool,
}

impl Confirmations {
    pub fn new(expects_seeds: bool) -> Self {
        Self { expects_seeds, waiting: Vec::new(), next_poll: Time::NEVER, credited: false }
    }

    pub fn has_room(&self) -> bool {
        self.waiting.len() < MAX_WAITING
    }

    pub fn begin(&mut self, now: Time, peers: &Peers, ticket: Ticket, seq: u64, timeout: Duration) {
        self.waiting.push(Confirmation { ticket, seq, index: None, began: now, expires: now + timeout });
        self.next_poll = self.next_poll.min(now + peers.push_time());
        self.credited = true;
    }

    pub fn note_credit(&mut self) {
        self.credited = true;
    }

    pub fn deadline(&self) -> Time {
        self.next_poll
    }

    /// Returns the confirmations that have ended, each with the names of those who lack the messages. This
    /// node has its own records on its disk up to the index `synced`, which is the highest there is if it has none.
    pub fn advance(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        log: &Log,
        origin: &Origin,
        window: &Window,
        synced: u64,
    ) -> Vec<(Ticket, Vec<String>)> {
        let mut ended = Vec::new();
        if self.waiting.is_empty() || !(std::mem::take(&mut self.credited) || env.clock.now >= self.next_poll)
        {
            return ended;
        }
        self.waiting.retain_mut(|confirmation| {
            if origin.completed() >= confirmation.seq {
                confirmation.index.get_or_insert(origin.end().index);
            }
            let expired = env.clock.now >= confirmation.expires;
            let is_lacking =
                |id: &SenderId| !confirmation.index.is_some_and(|index| window.holds(*id, index));
            if confirmation.seq > 0 && !expired && peers.others().any(|id| is_lacking(&id)) {
                return true;
            }
            let mut lacking: Vec<_> =
                peers.others().filter(is_lacking).map(|id| peers.roster.name_of(id)).collect();
            lacking.extend(unreached(env.clock.now, peers, self.expects_seeds, confirmation));
            let is_unsynced = confirmation.index.is_some_and(|index| synced < index);
            lacking.extend(is_unsynced.then(|| peers.roster.name_of(peers.me)));
            lacking.retain(|_| confirmation.seq > 0);
            let waits = !expired && !lacking.is_empty();
            if !waits {
                lacking.sort();
                ended.push((confirmation.ticket, lacking));
            }
            waits
        });
        self.poll_members(env, peers, log, window);
        ended
    }

    fn poll_members(&mut self, env: &mut Env, peers: &Peers, log: &Log, window: &Window) {
        let Some(newest) = self.waiting.last() else {
            self.next_poll = Time::NEVER;
            return;
        };
        if env.clock.now < self.next_poll {
            return;
        }
        let patience = (env.clock.now.since(newest.began) / 8).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL);
        self.next_poll = env.clock.now + patience.max(peers.rtt.timeout());
        let Some((index, head)) = self
            .waiting
            .iter()
            .filter_map(|waiting| waiting.index)
            .max()
            .zip(log.head(env.clock.now, peers.me))
        else {
            return;
        };
        let lacking: Vec<_> = peers.others().filter(|&id| !window.holds(id, index)).collect();
        for &id in lacking.sample(&mut env.rng, MAX_POLLS) {
            env.outbox.send(peers.roster.path(id), &Frame::Poll(head));
        }
    }
}

/// Why an empty list of live members that lack a message does not mean that it is safe.
fn unreached(now: Time, peers: &Peers, expects_seeds: bool, confirmation: &Confirmation) -> Vec<String> {
    let knows_cluster = !expects_seeds || peers.met_cluster.is_some_and(|met| now.since(met) >= ROSTER_TIME);
    if !knows_cluster {
        return vec!["(the cluster, which this node has not found yet)".into()];
    }
    if peers.others().next().is_some() {
        return Vec::new();
    }
    // If all fell silent at once, it is this node that is cut off.
    let lost = peers.roster.out_of_reach().into_iter().filter(|peer| peer.since >= confirmation.began);
    let unsent = confirmation.index.is_none().then(|| peers.roster.name_of(peers.me));
    lost.map(|peer| peer.name.clone()).chain(unsent).collect()
}
