//! The origin's side: how far it may send, and which readers it has stopped waiting for.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::{
    grants::INITIAL_WINDOW,
    reader::{LONG_SILENCE, Look, MAX_STEP, Reader},
};
use crate::{
    protocol::{
        delivery::HoldBack,
        env::Env,
        log::{Log, Stream},
        monitor::{Monitor, Subject},
        peers::{Peers, Role, Roster, Rtt},
        settings::Settings,
        time::Time,
    },
    wire::{Credit, Frame, SenderId},
};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_POLLS: usize = 64;
/// The origin's own subscribers may be this far behind.
const MAX_OWN_LAG: usize = 4 << 20;

pub struct Window {
    has_repair: bool,
    hold_bytes: usize,
    retain_bytes: usize,
    retain_disk: u64,
    /// How long the retention must last a node that is cut off from all others.
    isolation_time: Duration,
    readers: FxHashMap<SenderId, Reader>,
    /// No reader objects to sending up to here. Readers are looked at again only when it is reached.
    ceiling: u64,
    /// While the ceiling cannot be raised: when to try again, even if no credit has come.
    retry: Option<Time>,
    credited: bool,
    /// The offset at which this node last had a peer.
    shared: u64,
}

impl Window {
    pub fn new(settings: &Settings) -> Self {
        Self {
            has_repair: settings.repair,
            hold_bytes: settings.hold_bytes,
            retain_bytes: settings.retain_bytes,
            retain_disk: settings.retain_disk,
            isolation_time: settings.spans().isolation,
            readers: FxHashMap::default(),
            ceiling: INITIAL_WINDOW / 2,
            retry: None,
            credited: false,
            shared: 0,
        }
    }

    /// When an origin that is held back should try again.
    pub fn deadline(&self) -> Time {
        self.retry.unwrap_or(Time::NEVER)
    }

    pub fn blockers(&self, now: Time) -> impl Iterator<Item = SenderId> {
        self.readers.iter().filter(move |(_, reader)| reader.is_in_the_way(now)).map(|(&id, _)| id)
    }

    pub fn handle_credit(&mut self, own: &Stream, from: SenderId, credit: Credit) {
        self.readers.entry(from).or_insert_with(|| Reader::new(own)).handle_credit(own, credit);
        self.credited = true;
    }

    /// Whether another record may be sent now. Asks the readers that say no for credit.
    pub fn is_open(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack) -> bool {
        let Some(own) = hold_back.log.get(peers.me) else { return true };
        let offset = own.cost_through_held();
        let allowed = (self.hold_bytes / 2 / peers.roster.live_count().max(1))
            .clamp(INITIAL_WINDOW as usize / 2, MAX_OWN_LAG);
        if offset - own.cost_through(hold_back.delivered(peers.me).index) >= allowed as u64 {
            self.retry = None;
            return false;
        }
        if offset >= self.ceiling && (self.credited || self.retry.is_none_or(|retry| retry <= env.clock.now))
        {
            self.credited = false;
            self.ceiling = if peers.roster.live_count() > 1 {
                self.ask_readers(env, peers, &hold_back.log, own)
            } else {
                self.alone(env.clock.now, &mut env.monitor, peers, offset)
            };
            let retry = self
                .retry
                .filter(|&retry| retry > env.clock.now)
                .unwrap_or(env.clock.now + poll_interval(&peers.rtt));
            self.retry = (offset >= self.ceiling).then_some(retry);
        }
        offset < self.ceiling
    }

    /// Returns the new ceiling.
    fn ask_readers(&mut self, env: &mut Env, peers: &Peers, log: &Log, own: &Stream) -> u64 {
        let (clock, offset) = (&env.clock, own.cost_through_held());
        self.shared = offset;
        // All origins fill the same retention, so each takes a small step and then looks again.
        let origins = log.active_origins(clock.now, LONG_SILENCE);
        let step = ((self.retain_bytes / 16 / origins) as u64).clamp(1, MAX_STEP);
        let look = Look {
            clock,
            log,
            own,
            retain_bytes: self.retain_bytes,
            step,
            poll_interval: poll_interval(&peers.rtt),
        };
        let (mut ceiling, mut polls, mut left_behind) = (offset + step, Vec::new(), None);
        for id in peers.others().filter(|&id| !peers.roster.is_edge(id)) {
            let reader = self.readers.entry(id).or_insert_with(|| Reader::new(own));
            let (was_left_behind, lives_on_credit) =
                (reader.is_left_behind, !self.has_repair || peers.role(id) == Some(Role::Released));
            if reader.review(&look, peers.timeout(id), lives_on_credit) && polls.len() < MAX_POLLS {
                reader.note_poll(clock.now);
                polls.push(id);
            }
            left_behind = left_behind.or((reader.is_left_behind && !was_left_behind).then_some(id));
            ceiling = ceiling.min(reader.limit());
        }
        if let Some(head) = log.head(env.clock.now, peers.me) {
            polls.into_iter().for_each(|id| env.outbox.send(peers.roster.path(id), &Frame::Poll(head)));
        }
        if let Some(name) = left_behind.map(|id| peers.roster.name_of(id)) {
            env.monitor.warn(env.clock.now, Subject::LeftBehind, || {
                format!("{name} makes no progress; publishing goes on without it, and it may see a gap")
            });
        }
        ceiling
    }

    /// The ceiling of a node without peers. What it sends now, only it holds.
    fn alone(&mut self, now: Time, monitor: &mut Monitor, peers: &Peers, offset: u64) -> u64 {
        // What a node accepts before it has found its cluster is dated anew then, which takes it to be in memory.
        let retention =
            (self.retain_bytes as u64).max(if peers.met_cluster.is_some() { self.retain_disk } else { 0 });
        let unshared_limit = self.shared + retention / 2;
        if offset < unshared_limit {
            return unshared_limit.min(offset + MAX_STEP);
        }
        if peers.met_cluster.is_none() {
            monitor.warn(now, Subject::Isolated, || {
                "publishers wait: half the retention is full, and no seed has answered".into()
            });
            return offset;
        }
        if peers.roster.out_of_reach().is_empty() {
            return offset + MAX_STEP;
        }
        monitor.warn(now, Subject::Isolated, || {
            "publishers are slowed: every other member is out of reach, and retention is filling up".into()
        });
        // The other half of the retention is made to last.
        let pace = retention as f64 / 2.0 / self.isolation_time.as_secs_f64();
        let waited = self.retry.is_some_and(|retry| retry <= now);
        self.ceiling + if waited { (pace * poll_interval(&peers.rtt).as_secs_f64()).ceil() as u64 } else { 0 }
    }

    pub fn sweep(&mut self, roster: &Roster, own: Option<&Stream>) {
        self.readers.retain(|&id, _| roster.is_live(id));
        self.readers.shrink_to(self.readers.len() * 4);
        if let Some(own) = own.filter(|_| roster.live_count() > 1) {
            self.shared = own.cost_through_held();
            // Records age, so the readers are looked at again before the next one is sent.
            self.ceiling = self.ceiling.min(self.shared);
        }
    }
}

fn poll_interval(rtt: &Rtt) -> Duration {
    MIN_POLL_INTERVAL.max(rtt.timeout())
}
