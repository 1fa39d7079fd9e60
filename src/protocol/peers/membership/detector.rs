//! Finds members that have stopped answering: SWIM's probes, and the suspicion that follows.
//!
//! Suspicion travels by gossip, but a verdict does not. Each node pings a suspect itself before it
//! calls it dead, so a node that is deaf, frozen or back from a partition cannot kill anyone.

use std::{collections::BTreeMap, time::Duration};

use rand::{Rng, RngExt};

use crate::{
    protocol::{
        env::Env,
        outbox::Outbox,
        peers::{known::Peers, pathfinder::Pathfinder},
        time::{Clock, Time},
    },
    wire::{Rows, SenderId, TableId},
};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
/// A probe has three tries: alone, and twice with scouts through helpers.
const TRIES: u8 = 3;
/// If several members fall silent at once, this node may have lost its paths. It then takes the time to find detours.
/// A member behind a detour gets as many, since each link on the way adds its loss.
const TRIES_IN_TROUBLE: u8 = 7;
const MIN_TRY_TIME: Duration = Duration::from_millis(350);
const HELPERS: usize = 3;
/// Members often go together, and a node that is left alone has nobody to share the probing with. So each death leads to
/// probes of so many others that no way leads to.
const PROBES_PER_DEATH: usize = 16;
/// The time that a suspect has to clear its name.
const SUSPICION: Duration = Duration::from_secs(4);
/// Nodes that only heard of a suspicion leave it to gossip until this long before its end.
const LAST_CALL: Duration = Duration::from_secs(2);
const CALL_INTERVAL: Duration = Duration::from_millis(250);

struct Probe {
    target: SenderId,
    sent: Time,
    tries: u8,
    due: Time,
    /// Whether a detour has led to the target. A check may give that up before its first answer is back.
    is_far: bool,
}

impl Probe {
    fn new(now: Time, target: SenderId) -> Self {
        Self { target, sent: now, tries: 0, due: now, is_far: false }
    }
}

struct Suspicion {
    since: Time,
    /// Whether this node calls the suspect from the start.
    eager: bool,
}

/// What the detector has found out.
pub enum Finding {
    Silent(SenderId),
    Dead(SenderId),
}

pub struct Detector {
    next_probe: Time,
    probes: Vec<Probe>,
    suspicions: BTreeMap<SenderId, Suspicion>,
    next_call: Time,
}

impl Detector {
    pub fn new(now: Time, rng: &mut impl Rng) -> Self {
        Self {
            next_probe: now + PROBE_INTERVAL.mul_f64(rng.random()),
            probes: Vec::new(),
            suspicions: BTreeMap::new(),
            next_call: Time::NEVER,
        }
    }

    pub fn deadline(&self) -> Time {
        self.probes.iter().map(|probe| probe.due).fold(self.next_probe.min(self.next_call), Time::min)
    }

    pub fn suspect(&mut self, now: Time, id: SenderId, eager: bool) {
        self.suspicions.entry(id).or_insert(Suspicion { since: now, eager }).eager |= eager;
        self.next_call = self.next_call.min(if eager { now } else { now + CALL_INTERVAL });
    }

    pub fn suspects(&self) -> impl Iterator<Item = SenderId> {
        self.suspicions.keys().copied()
    }

    pub fn acquit(&mut self, id: SenderId) {
        self.suspicions.remove(&id);
    }

    /// Notes that a member has answered a ping that was `sent` then.
    pub fn note_alive(&mut self, id: SenderId, sent: Time) {
        self.probes.retain(|probe| probe.target != id || sent < probe.sent);
    }

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, pathfinder: &mut Pathfinder) -> Vec<Finding> {
        let mut findings = Vec::new();
        if env.clock.now >= self.next_probe {
            self.next_probe = env.clock.now + PROBE_INTERVAL;
            self.probes.extend(peers.pick(&mut env.rng).map(|target| Probe::new(env.clock.now, target)));
        }
        self.probes.retain_mut(|probe| {
            if probe.sent < env.clock.woke {
                return false;
            }
            if probe.due <= env.clock.now {
                probe.is_far |= env.outbox.detours.contains_key(&probe.target);
                let is_in_trouble = || probe.is_far || pathfinder.is_trouble_widespread();
                if probe.tries == TRIES_IN_TROUBLE || (probe.tries >= TRIES && !is_in_trouble()) {
                    findings.push(Finding::Silent(probe.target));
                    return false;
                }
                pathfinder.check(env.clock.now, probe.target);
                let helpers = if probe.tries == 0 {
                    Vec::new()
                } else {
                    peers.sample_neighbours(&mut env.rng, HELPERS + 1)
                };
                for helper in helpers.into_iter().filter(|&id| id != probe.target).take(HELPERS) {
                    pathfinder.scout_through(env, peers, helper, probe.target);
                }
                probe.tries += 1;
                probe.due = env.clock.now + MIN_TRY_TIME.max(peers.timeout(probe.target));
            }
            true
        });
        if env.clock.now >= self.next_call {
            let dead = self.call_suspects(&env.clock, &mut env.outbox, peers);
            let is_new = |id: &SenderId| {
                !self.suspicions.contains_key(id) && self.probes.iter().all(|probe| probe.target != *id)
            };
            let next = Vec::from_iter(pathfinder.sought().filter(is_new).take(dead.len() * PROBES_PER_DEATH));
            self.probes.extend(next.into_iter().map(|target| Probe::new(env.clock.now, target)));
            findings.extend(dead.into_iter().map(Finding::Dead));
        }
        findings
    }

    /// Returns those whose time is up.
    fn call_suspects(&mut self, clock: &Clock, outbox: &mut Outbox, peers: &Peers) -> Vec<SenderId> {
        let (allowed, mut dead) = (SUSPICION + peers.rtt.timeout() * 2, Vec::new());
        for (&id, suspicion) in &self.suspicions {
            let waited = clock.watched(suspicion.since);
            if waited >= allowed {
                dead.push(id);
            } else if (suspicion.eager || waited >= SUSPICION - LAST_CALL)
                && let Some(peer) = peers.roster.get(id)
            {
                // Whoever hears that it is suspected answers with a higher incarnation.
                outbox.send_rows(peers.roster.path(id), Rows::of(TableId::Members, [peer.entry(clock.now)]));
            }
        }
        self.next_call = if self.suspicions.is_empty() { Time::NEVER } else { clock.now + CALL_INTERVAL };
        dead
    }
}
