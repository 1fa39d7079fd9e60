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
        peers::{Peers, Role, Roster, Rtt},
        settings::Settings,
        time::{Clock, Time},
    },
    wire::{Credit, Frame, SenderId},
};

/// How far through retention a reader may be behind: before it is asked how far it has come, before it slows the origin,
/// and at the end of a long silence.
const POLL_DEPTH: f64 = 0.25;
const MAX_DEPTH: f64 = 0.75;
const MAX_SILENT_DEPTH: f64 = 0.95;
/// After this, the origin sends on past a silent reader's credit, as far as retention can make up for.
const SHORT_SILENCE: Duration = Duration::from_millis(250);
/// After these, it stops waiting for a reader that is silent, or that answers and delivers nothing.
const LONG_SILENCE: Duration = Duration::from_secs(3);
const LONG_STALL: Duration = Duration::from_secs(10);
const MIN_POLL_INTERVAL: Duration = Duration::from_millis(5);
/// For a reader that is not in the way yet.
const EARLY_POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_POLLS: usize = 64;
/// The origin's own subscribers may be this far behind.
const MAX_OWN_LAG: usize = 4 << 20;

/// Offsets are costs counted from the start of the origin's stream.
struct Reader {
    /// The offset that it has delivered to, and the one that it may be sent to.
    delivered: u64,
    limit: u64,
    delivered_index: u64,
    /// The last record that was sent before the origin knew of it.
    first_index: u64,
    held: u64,
    polled: Time,
    /// When it was first asked since it last spoke.
    silent_since: Option<Time>,
    /// Since when it holds the origin back without progress.
    blocking: Option<Time>,
    /// Whether the origin has stopped waiting for it, until it makes progress.
    ignored: bool,
}

impl Reader {
    fn new(own: &Stream) -> Self {
        let offset = own.cost_through(own.held().index);
        Self {
            delivered: offset,
            limit: offset + INITIAL_WINDOW / 2,
            delivered_index: 0,
            first_index: own.held().index,
            held: 0,
            polled: Time::LONG_AGO,
            silent_since: None,
            blocking: None,
            ignored: false,
        }
    }

    /// How far through retention the oldest record is that it may still need.
    fn depth(&self, now: Time, log: &Log, own: &Stream) -> f64 {
        let next = self.delivered_index.max(self.first_index).saturating_add(1);
        match own.get(next) {
            Some(stored) => log.depth(now, stored.arrived),
            None if next > own.held().index => 0.0,
            None => 1.0,
        }
    }

    fn silence(&self, clock: &Clock, timeout: Duration) -> Duration {
        self.silent_since.map_or(Duration::ZERO, |since| clock.watched(since).saturating_sub(timeout))
    }
}

pub struct Window {
    has_repair: bool,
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
            has_repair: settings.repair,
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

    pub fn handle_credit(&mut self, own: &Stream, from: SenderId, credit: Credit) {
        let offset = own.cost_through(own.held().index);
        let reader = self.readers.entry(from).or_insert_with(|| Reader::new(own));
        let progressed = credit.delivered > reader.delivered_index;
        reader.delivered_index = reader.delivered_index.max(credit.delivered);
        reader.held = reader.held.max(credit.held);
        reader.silent_since = None;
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
        let catching_up = reader.limit + progress.min(8 * INITIAL_WINDOW) / 2;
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

    fn ask_readers(&mut self, env: &mut Env, peers: &Peers, log: &Log, own: &Stream) -> u64 {
        let (now, offset) = (env.clock.now, own.cost_through(own.held().index));
        self.shared = offset;
        // All origins fill the same retention, so each takes a small step and then looks again.
        let origins = log.iter().filter(|(_, stream)| now.since(stream.head_date) < LONG_SILENCE).count();
        let step = ((self.retain_bytes / 16 / origins.max(1)) as u64).clamp(1, 8 * INITIAL_WINDOW);
        let (mut ceiling, mut polls, mut left_behind) = (offset + step, Vec::new(), None);
        for peer in peers.others().filter_map(|id| peers.roster.get(id)).filter(|peer| !peer.traits().is_edge)
        {
            let reader = self.readers.entry(peer.id).or_insert_with(|| Reader::new(own));
            let silence = reader.silence(&env.clock, peers.timeout(peer.id));
            let depth = reader
                .depth(now, log, own)
                .max((offset - reader.delivered.min(offset)) as f64 / self.retain_bytes as f64);
            let lives_on_credit = !self.has_repair || peers.role(peer.id) == Some(Role::Released);
            if !lives_on_credit || silence >= SHORT_SILENCE {
                // The rest of the retention is made to last for as long as a silent reader is waited for.
                let most = MAX_DEPTH
                    + (MAX_SILENT_DEPTH - MAX_DEPTH) * silence.div_duration_f64(LONG_SILENCE).min(1.0);
                let room = ((most - depth) * self.retain_bytes as f64) as u64;
                if room > 0 {
                    reader.limit = reader.limit.max(offset + room.min(2 * step));
                }
            }
            let is_blocking = reader.limit <= offset;
            if !is_blocking {
                reader.blocking = None;
            } else if !reader.ignored {
                let since = *reader.blocking.get_or_insert(now);
                reader.ignored = silence >= LONG_SILENCE || env.clock.watched(since) >= LONG_STALL;
                left_behind = left_behind.or(reader.ignored.then_some(peer.id));
            }
            let is_poll_due = match reader.blocking.filter(|_| !reader.ignored) {
                // Credit may be on its way.
                Some(since) if lives_on_credit => now >= since.max(reader.polled) + poll_interval(&peers.rtt),
                Some(_) => now >= reader.polled + poll_interval(&peers.rtt),
                None => {
                    let is_in_doubt = depth >= POLL_DEPTH && offset >= reader.delivered + INITIAL_WINDOW / 4;
                    is_in_doubt
                        && !lives_on_credit
                        && now >= reader.polled + EARLY_POLL_INTERVAL.max(peers.timeout(peer.id))
                }
            };
            if is_poll_due && polls.len() < MAX_POLLS {
                reader.polled = now;
                reader.silent_since.get_or_insert(now);
                polls.push(peer.id);
            }
            if !reader.ignored {
                ceiling = ceiling.min(reader.limit);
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
            // Records age, so the readers are looked at again before the next one is sent.
            self.ceiling = self.ceiling.min(self.shared);
        }
    }
}

fn poll_interval(rtt: &Rtt) -> Duration {
    MIN_POLL_INTERVAL.max(rtt.timeout())
}
