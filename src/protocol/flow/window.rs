//! The origin's side: how far it may send, and which readers it has stopped waiting for.

use std::time::Duration;

use rustc_hash::FxHashMap;

use super::grants::INITIAL_WINDOW;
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
    wire::{Credit, Frame, SenderId},
};

/// After this, the origin sends on past a silent reader, as far as retention can make up for.
const SHORT_SILENCE: Duration = Duration::from_millis(250);
/// After these, it stops waiting for a reader that is silent, or that answers and delivers nothing.
const LONG_SILENCE: Duration = Duration::from_secs(3);
const LONG_STALL: Duration = Duration::from_secs(10);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_POLLS: usize = 64;
/// The origin's own subscribers may be this far behind.
const MAX_OWN_LAG: usize = 4 << 20;

/// Offsets are costs counted from the start of the origin's stream.
struct Reader {
    /// The offset that it has delivered to, and the one that it may be sent to.
    delivered: u64,
    limit: u64,
    delivered_index: u64,
    held: u64,
    heard: Time,
    polled: Time,
    /// Since when it holds the origin back without progress.
    blocking: Option<Time>,
    /// Whether the origin has stopped waiting for it, until it makes progress.
    ignored: bool,
}

impl Reader {
    fn new(offset: u64) -> Self {
        Self {
            delivered: offset,
            limit: offset + INITIAL_WINDOW / 2,
            delivered_index: 0,
            held: 0,
            heard: Time::LONG_AGO,
            polled: Time::LONG_AGO,
            blocking: None,
            ignored: false,
        }
    }
}

pub struct Window {
    hold_bytes: usize,
    retain_bytes: usize,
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
            hold_bytes: settings.hold_bytes,
            retain_bytes: settings.retain_bytes,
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

    pub fn holds(&self, reader: SenderId, index: u64) -> bool {
        self.readers.get(&reader).is_some_and(|reader| reader.held >= index)
    }

    pub fn blockers(&self) -> impl Iterator<Item = SenderId> {
        let blocked = self.retry.is_some();
        self.readers
            .iter()
            .filter(move |(_, reader)| blocked && reader.blocking.is_some() && !reader.ignored)
            .map(|(&id, _)| id)
    }

    pub fn handle_credit(&mut self, now: Time, own: &Stream, from: SenderId, credit: Credit) {
        let offset = own.cost_through(own.held().index);
        let reader = self.readers.entry(from).or_insert_with(|| Reader::new(offset));
        let progressed = credit.delivered > reader.delivered_index;
        reader.delivered_index = reader.delivered_index.max(credit.delivered);
        reader.held = reader.held.max(credit.held);
        reader.heard = now;
        let delivered = own.cost_through(reader.delivered_index);
        let progress = delivered.saturating_sub(std::mem::replace(&mut reader.delivered, delivered));
        if progressed {
            reader.blocking = None;
            // It is waited for again from here, not from where it fell behind.
            if std::mem::take(&mut reader.ignored) || reader.limit < offset {
                reader.limit = offset;
            }
        }
        // A reader that is far behind lets the origin go at half its own pace, so it catches up.
        let catching_up = reader.limit + progress.min(credit.window.into()) / 2;
        reader.limit = catching_up.max(delivered + u64::from(credit.window));
        self.credited = true;
    }

    /// Whether another record may be sent now. Asks the readers that say no for credit.
    pub fn is_open(&mut self, env: &mut Env, peers: &Peers, hold_back: &HoldBack) -> bool {
        let Some(own) = hold_back.log.get(peers.me) else { return true };
        let offset = own.cost_through(own.held().index);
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
                self.ask_readers(env, peers, &hold_back.log, offset)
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

    fn ask_readers(&mut self, env: &mut Env, peers: &Peers, log: &Log, offset: u64) -> u64 {
        self.shared = offset;
        // A member that joins is noticed at the next ceiling.
        let mut ceiling = offset + 8 * INITIAL_WINDOW;
        let senders =
            log.iter().filter(|(_, stream)| env.clock.now.since(stream.head_date) < LONG_SILENCE).count();
        let cushion = (self.retain_bytes / 2 / senders.max(1)) as u64;
        let (mut polls, mut left_behind) = (Vec::new(), None);
        for id in peers.others() {
            let reader = self.readers.entry(id).or_insert_with(|| Reader::new(offset));
            let mut limit = reader.limit;
            if limit > offset {
                reader.blocking = None;
            } else if !reader.ignored {
                let since = *reader.blocking.get_or_insert(env.clock.now);
                let silence = env.clock.watched(since.max(reader.heard)).saturating_sub(peers.timeout(id));
                if silence >= SHORT_SILENCE {
                    limit = limit.max(reader.delivered + cushion);
                }
                reader.ignored = silence >= LONG_SILENCE || env.clock.watched(since) >= LONG_STALL;
                left_behind = left_behind.or(reader.ignored.then_some(id));
                if env.clock.now.since(since.max(reader.polled)) >= poll_interval(&peers.rtt)
                    && polls.len() < MAX_POLLS
                {
                    reader.polled = env.clock.now;
                    polls.push(id);
                }
            }
            if !reader.ignored {
                ceiling = ceiling.min(limit);
            }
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
        let unshared_limit = self.shared + self.retain_bytes as u64 / 2;
        if offset < unshared_limit {
            return unshared_limit.min(offset + 8 * INITIAL_WINDOW);
        }
        if peers.met_cluster.is_none() {
            monitor.warn(now, Subject::Isolated, || {
                "publishers wait: half the retention is full, and no seed has answered".into()
            });
            return offset;
        }
        if peers.roster.out_of_reach().is_empty() {
            return offset + 8 * INITIAL_WINDOW;
        }
        monitor.warn(now, Subject::Isolated, || {
            "publishers are slowed: every other member is out of reach, and retention is filling up".into()
        });
        // The other half of the retention is made to last.
        let pace = self.retain_bytes as f64 / 2.0 / self.isolation_time.as_secs_f64();
        let waited = self.retry.is_some_and(|retry| retry <= now);
        self.ceiling + if waited { (pace * poll_interval(&peers.rtt).as_secs_f64()).ceil() as u64 } else { 0 }
    }

    pub fn sweep(&mut self, roster: &Roster, own: Option<&Stream>) {
        self.readers.retain(|&id, _| roster.is_live(id));
        self.readers.shrink_to(self.readers.len() * 4);
        if let Some(own) = own.filter(|_| roster.live_count() > 1) {
            self.shared = own.cost_through(own.held().index);
        }
    }
}

fn poll_interval(rtt: &Rtt) -> Duration {
    MIN_POLL_INTERVAL.max(rtt.timeout())
}
