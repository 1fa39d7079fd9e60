//! How far an origin may send, and which readers it has stopped waiting for.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::receiver::{LONG_SILENCE, Look, MAX_STEP, MIN_WINDOW, Receiver};
use crate::{
    protocol::{
        delivery::HoldBack,
        env::Env,
        log::{Log, Stream},
        monitor::{Monitor, Subject},
        peers::{Peers, Roster, Rtt},
        settings::Settings,
        time::Time,
    },
    wire::{Frame, Holding, Question, SenderId},
};

const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_POLLS: usize = 64;
/// The origin's own subscribers may be this far behind.
const MAX_OWN_LAG: usize = 4 << 20;

pub struct Window {
    has_repair: bool,
    fanout: usize,
    receive_buffer: usize,
    hold_bytes: usize,
    retain_bytes: usize,
    retain_disk: u64,
    /// How long the retention must last a node that is cut off from all others.
    isolation_time: Duration,
    readers: FxHashMap<SenderId, Receiver>,
    /// No reader objects to sending up to here. Readers are looked at again only when it is reached.
    ceiling: u64,
    /// While the ceiling cannot be raised: when to try again, even if no reader has answered.
    retry: Option<Time>,
    has_news: bool,
    /// The offset at which this node last had a peer.
    shared: u64,
}

impl Window {
    pub fn new(settings: &Settings) -> Self {
        Self {
            has_repair: settings.repair,
            fanout: settings.fanout,
            receive_buffer: settings.receive_buffer,
            hold_bytes: settings.hold_bytes,
            retain_bytes: settings.retain_bytes,
            retain_disk: settings.retain_disk,
            isolation_time: settings.retain,
            readers: FxHashMap::default(),
            ceiling: MIN_WINDOW,
            retry: None,
            has_news: false,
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

    pub fn handle_holding(&mut self, own: &Stream, from: SenderId, holding: Holding) {
        self.readers.entry(from).or_insert_with(|| Receiver::new(own)).handle_holding(own, holding);
        self.has_news = true;
    }

    /// The window that this node gives each origin.
    ///
    /// Without repair, every copy must fit the socket's buffer, of which the kernel's bookkeeping takes up to half.
    pub fn own_window(&self, now: Time, roster: &Roster, log: &Log) -> u32 {
        if self.has_repair {
            return MIN_WINDOW as u32;
        }
        let copies = self.fanout.min(roster.live_count().saturating_sub(1)).max(1);
        let for_all = (self.receive_buffer / 2 / copies).min(self.retain_bytes / 4).min(1 << 30);
        (for_all / log.active_origins(now, LONG_SILENCE)).max(MIN_WINDOW as usize) as u32
    }

    /// Whether another record may be sent now. Asks the readers that say no how far they have come.
    pub fn is_open(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack) -> bool {
        let Some(own) = hold_back.log.get(peers.me) else { return true };
        let offset = own.cost_through_held();
        let allowed =
            (self.hold_bytes / 2 / peers.roster.live_count().max(1)).clamp(MIN_WINDOW as usize, MAX_OWN_LAG);
        if offset - own.cost_through(hold_back.delivered(peers.me).index) >= allowed as u64 {
            self.retry = None;
            return false;
        }
        if offset >= self.ceiling && (self.has_news || self.retry.is_none_or(|retry| retry <= env.clock.now))
        {
            self.has_news = false;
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
            has_repair: self.has_repair,
            step,
            poll_interval: poll_interval(&peers.rtt),
        };
        let (mut ceiling, mut polls, mut left_behind) = (offset + step, Vec::new(), None);
        for id in peers.others().filter(|&id| !peers.roster.is_edge(id)) {
            let reader = self.readers.entry(id).or_insert_with(|| Receiver::new(own));
            let was_left_behind = reader.is_left_behind;
            if reader.review(&look, peers.timeout(id)) && polls.len() < MAX_POLLS {
                reader.note_poll(clock.now);
                polls.push(id);
            }
            left_behind = left_behind.or((reader.is_left_behind && !was_left_behind).then_some(id));
            ceiling = ceiling.min(reader.limit());
        }
        if let Some(head) = log.head(env.clock.now, peers.me) {
            // Any reply will do, so the question needs no nonce.
            let question = Frame::Ask { nonce: 0, question: Question::Holding(head) };
            polls.into_iter().for_each(|id| env.outbox.send(peers.roster.path(id), &question));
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
