//! Finds out which paths work, and finds detours around those that do not.
//!
//! A path is *checked* with a few pings: when the failure detector probes the member, when a question to it goes
//! unanswered, or when the `census` says so. If none is answered directly, the path is broken, and `scouts` look for a
//! detour. The pings of a later check take the detour too, and if those fail as well, the search begins again.

mod census;
mod narrow;
mod scouts;
pub mod stamp;
mod wide;

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use rand::seq::IteratorRandom;
use tracing::debug;

use self::{census::Census, narrow::NarrowPaths, scouts::Scouts, wide::WidePaths};
use super::{known::Peers, rtt::MAX_SAMPLE};
use crate::{
    protocol::{
        detour::Detour,
        env::Env,
        outbox::Outbox,
        time::{Clock, Time},
    },
    wire::{Cargo, Frame, MAX_RELAYS, Relayed, SenderId},
};

/// At 10% loss, one check in 800 fails by chance.
const PINGS_PER_CHECK: u8 = 4;
/// The least time between two pings of a check, and between two rounds of the census and the scouts.
const INTERVAL: Duration = Duration::from_millis(125);
/// A member that has answered within this time is not checked on mere doubt.
const FRESH: Duration = Duration::from_secs(1);
/// When no path has broken for so long, those still sought are unlikely to be found soon, and rounds slow down.
const EAGER_TIME: Duration = Duration::from_secs(8);
const SLOW_INTERVAL: Duration = Duration::from_secs(2);
/// How many relays a node asks for pushes: one to each side, if it stands in a row.
const PUSHING_RELAYS: usize = 2;

struct Check {
    began: Time,
    pings: u8,
    pinged: Time,
    due: Time,
    /// Whether a failure leads to a search for a detour. It does not if the check is only for another node's scout.
    is_own: bool,
}

pub struct Pathfinder {
    checks: BTreeMap<SenderId, Check>,
    /// No check is due before this.
    next_ping: Time,
    census: Census,
    scouts: Scouts,
    next_round: Time,
    /// When a member was last added to those sought.
    last_loss: Time,
    pub wide: WidePaths,
    pub narrow: NarrowPaths,
}

/// Checks.
impl Pathfinder {
    pub fn new() -> Self {
        Self {
            checks: BTreeMap::new(),
            next_ping: Time::NEVER,
            census: Census::default(),
            scouts: Scouts::default(),
            next_round: Time::LONG_AGO,
            last_loss: Time::LONG_AGO,
            wide: WidePaths::default(),
            narrow: NarrowPaths::default(),
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_ping.min(self.round_deadline()).min(self.narrow.deadline())
    }

    fn round_deadline(&self) -> Time {
        if self.census.is_active() || !self.scouts.sought.is_empty() { self.next_round } else { Time::NEVER }
    }

    /// Whether several members have just stopped answering. The fault may then lie with this node's own paths.
    pub fn is_trouble_widespread(&self) -> bool {
        let is_failing = |(id, check): &(_, &Check)| check.pings > 2 && !self.scouts.sought.contains(*id);
        self.scouts.sought.len() + self.checks.iter().filter(is_failing).count() > 1
    }

    /// The live members with a broken path and no detour.
    pub fn sought(&self) -> impl Iterator<Item = SenderId> {
        self.scouts.sought.iter().copied()
    }

    /// Checks a member's path now.
    pub fn check(&mut self, now: Time, id: SenderId) {
        self.begin_check(now, id, now, true);
    }

    /// Checks a member's path, unless it has answered lately.
    fn doubt(&mut self, now: Time, peers: &Peers, id: SenderId, is_own: bool) {
        if now >= peers.paths.answers(id).any + FRESH {
            self.begin_check(now, id, now, is_own);
        }
    }

    fn begin_check(&mut self, now: Time, id: SenderId, first_ping: Time, is_own: bool) {
        let fresh = Check { began: now, pings: 0, pinged: now, due: first_ping, is_own };
        let check = self.checks.entry(id).or_insert(fresh);
        check.is_own |= is_own;
        if check.pings == 0 {
            check.due = check.due.min(first_ping);
        }
        self.next_ping = self.next_ping.min(check.due);
    }

    fn end_check(&mut self, id: SenderId) {
        self.checks.remove(&id);
        if self.checks.is_empty() {
            self.next_ping = Time::NEVER;
        }
    }

    /// Notes a question to a member. Its path is checked if no answer comes, or if its round trip is not known.
    pub fn note_question(&mut self, now: Time, peers: &Peers, to: SenderId) {
        let is_measured = peers.paths.answers(to).round_trip.is_some();
        self.begin_check(
            now,
            to,
            if is_measured { now + INTERVAL.max(peers.timeout(to)) } else { now },
            true,
        );
    }

    pub fn note_answer(&mut self, now: Time, from: SenderId) {
        if self.checks.get(&from).is_some_and(|check| check.pings == 0 && check.due > now) {
            self.end_check(from);
        }
    }

    /// Notes a datagram that has come directly. If the path was broken, it may have healed. If it `is_astray`, having
    /// come from elsewhere than the path leads, the path may have broken.
    pub fn note_datagram(&mut self, now: Time, peers: &Peers, from: SenderId, is_astray: bool) {
        if is_astray || peers.paths.is_broken(from) {
            self.doubt(now, peers, from, true);
        }
    }

    pub fn advance(&mut self, env: &mut Env, peers: &mut Peers) {
        self.narrow.advance(env, peers);
        self.send_pings(env, peers);
        let now = env.clock.now;
        if now >= self.round_deadline() {
            self.next_round = now + if now < self.last_loss + EAGER_TIME { INTERVAL } else { SLOW_INTERVAL };
            self.census.is_wanted |= !self.scouts.sought.is_empty();
            self.census.next_round(now, &mut env.rng, peers).into_iter().for_each(|id| self.check(now, id));
            self.scouts.send_round(env, peers, now >= self.last_loss + FRESH);
            self.send_pings(env, peers);
        }
    }

    fn send_pings(&mut self, env: &mut Env, peers: &mut Peers) {
        let now = env.clock.now;
        if now < self.next_ping {
            return;
        }
        self.checks.retain(|&id, _| peers.roster.is_live(id));
        let mut failed = Vec::new();
        for (&id, check) in self.checks.iter_mut().filter(|(_, check)| check.due <= now) {
            // The silence of a node's own freeze is no fault of the path.
            if check.began < env.clock.woke {
                (check.began, check.pings) = (now, 0);
            }
            if check.pings == PINGS_PER_CHECK {
                failed.push((id, check.began, check.is_own));
                continue;
            }
            (check.pings, check.pinged, check.due) =
                (check.pings + 1, now, now + INTERVAL.max(peers.timeout(id)));
            let ping = Frame::Ping(stamp::of(now));
            env.outbox.send_singly(peers.roster.path(id), &ping, 0);
            if let Some(detour) = env.outbox.detours.get(&id).cloned() {
                env.outbox.send_along(&detour, id, Cargo::Whole, &ping);
            }
        }
        for (id, began, is_own) in failed {
            self.checks.remove(&id);
            if peers.paths.note_failure(id, began) {
                debug!(member = %id, "paths: no direct answer");
                self.census.is_wanted |= is_own;
            }
            if peers.paths.answers(id).any < began || !env.outbox.detours.contains_key(&id) {
                let had_detour = env.outbox.detours.remove(&id).is_some();
                if is_own || had_detour {
                    self.seek(now, id);
                }
            }
        }
        self.next_ping = self.checks.values().map(|check| check.due).min().unwrap_or(Time::NEVER);
    }

    fn seek(&mut self, now: Time, id: SenderId) {
        if self.scouts.sought.insert(id) {
            (self.last_loss, self.next_round) = (now, self.next_round.min(now + INTERVAL));
        }
    }

    /// Takes in a live member's answer to the ping that was `sent` then, and `waited` in its socket. It came directly, or
    /// else by the `detour`.
    pub fn handle_ack(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        from: SenderId,
        sent: Time,
        waited: Duration,
        detour: Option<Detour>,
    ) {
        let (round_trip, was_broken) = (env.clock.arrival.since(sent), peers.paths.is_broken(from));
        let is_latest = sent > peers.paths.answers(from).any;
        peers.paths.note_answer(
            from,
            sent,
            round_trip.saturating_sub(waited).min(MAX_SAMPLE),
            detour.is_none(),
        );
        let check = self.checks.get(&from).filter(|check| check.began <= sent);
        // An answer to an earlier ping may have waited in a frozen process.
        if detour.is_none() && check.is_some_and(|check| check.pinged == sent) {
            peers.rtt.record(round_trip);
        }
        if check.is_some() && (detour.is_none() || was_broken) {
            self.end_check(from);
        }
        match detour {
            Some(detour) if was_broken && (is_latest || !env.outbox.detours.contains_key(&from)) => {
                self.adopt(env, peers, from, detour)
            }
            None if !peers.paths.is_broken(from) => {
                env.outbox.detours.remove(&from);
                self.scouts.sought.remove(&from);
            }
            _ => {}
        }
        if was_broken && !peers.paths.is_broken(from) {
            debug!(member = %from, "paths: a direct answer again");
            // Paths often heal together. Each that has leads to a check of two more.
            for id in peers.paths.broken().sample(&mut env.rng, 2) {
                self.check(env.clock.now, id);
            }
        }
    }

    pub fn handle_echo(&mut self, env: &mut Env, peers: &Peers, from: SenderId, size: u16, is_answer: bool) {
        match is_answer {
            _ if usize::from(size) <= env.outbox.sizes.base => {
                self.narrow.handle_echo(env.clock.now, &mut env.outbox, peers, from, size, is_answer)
            }
            true => self.wide.handle_answer(&mut env.outbox, from),
            // The way back need not carry as much.
            false => {
                env.outbox.send_singly(peers.roster.path(from), &Frame::Echo { size, is_answer: true }, 0)
            }
        }
    }

    /// Forgets a member that has departed.
    pub fn forget(&mut self, peers: &mut Peers, id: SenderId) {
        self.scouts.sought.remove(&id);
        peers.paths.forget(id);
    }
}

/// Detours.
impl Pathfinder {
    /// Notes that a live member has sent by a detour, of which `back` is the reverse. It has no path to this node
    /// then, so the answers need a detour too.
    pub fn note_detour(&mut self, env: &mut Env, peers: &Peers, from: SenderId, back: &Detour) {
        let now = env.clock.now;
        match env.outbox.detours.get(&from) {
            Some(own) if own == back => {}
            // The member may have changed its detour because this one has failed.
            Some(_) => self.doubt(now, peers, from, true),
            None if peers.paths.is_broken(from) || now >= peers.paths.answers(from).direct + FRESH => {
                self.adopt(env, peers, from, back.clone());
                self.check(now, from);
            }
            None => {}
        }
    }

    /// Takes a detour into use, from the last of its relays that this node is sure to reach directly.
    fn adopt(&mut self, env: &mut Env, peers: &Peers, to: SenderId, mut detour: Detour) {
        let is_near = |&id: &SenderId| {
            !peers.paths.is_broken(id) && env.clock.now < peers.paths.answers(id).direct + FRESH * 2
        };
        if let Some(at) = detour.relays.iter().rposition(is_near)
            && let Some(first) = peers.roster.get(detour.relays[at])
        {
            detour = Detour { relays: detour.relays.split_off(at), addr: first.path().addr };
        }
        if env.outbox.detours.get(&to) != Some(&detour) {
            debug!(member = %to, relays = ?detour.relays, "paths: taking a detour");
            self.scouts.lead = Some(detour.relays[0]);
            env.outbox.detours.insert(to, detour);
        }
        self.scouts.sought.remove(&to);
    }

    /// Pings a node through `helper`.
    pub fn scout_through(&self, env: &mut Env, peers: &Peers, helper: SenderId, to: SenderId) {
        let Some(peer) = peers.roster.get(helper).filter(|_| helper != to) else { return };
        let mut way = env
            .outbox
            .detours
            .get(&helper)
            .cloned()
            .unwrap_or(Detour { relays: Vec::new(), addr: peer.path().addr });
        way.relays.push(helper);
        scouts::send(env, peers, &way, to);
    }

    /// Passes on frames that are on their way between two other members.
    pub fn relay(&mut self, env: &mut Env, peers: &Peers, mut relayed: Relayed) {
        if let Cargo::Scout { insists } = relayed.cargo
            && relayed.relays.last() == Some(&peers.me)
        {
            self.doubt(env.clock.now, peers, relayed.to, insists);
            if let Some(rest) =
                env.outbox.detours.get(&relayed.to).filter(|_| peers.paths.is_broken(relayed.to))
            {
                let turns_back =
                    rest.relays.iter().any(|id| *id == relayed.from || relayed.relays.contains(id));
                if turns_back || relayed.relays.len() + rest.relays.len() > MAX_RELAYS {
                    return;
                }
                relayed.relays.extend(&rest.relays);
            }
        }
        if let Some(next) = relayed.next_after(peers.me).and_then(|id| peers.roster.path(id)) {
            env.monitor.counters.relayed += 1;
            env.outbox.pass_on(next, relayed);
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, clock: &Clock, outbox: &mut Outbox, peers: &mut Peers) {
        peers.paths.sweep(clock.now, &peers.roster);
        self.wide.sweep(clock.now, outbox);
        let mut uses = BTreeMap::<SenderId, usize>::new();
        outbox.detours.retain(|&id, _| peers.roster.is_live(id));
        for (&id, detour) in &outbox.detours {
            let first = detour.relays[0];
            if peers.paths.is_broken(first) || detour.relays.iter().any(|&relay| !peers.roster.is_live(relay))
            {
                self.check(clock.now, id);
            } else if peers.paths.is_broken(id) {
                *uses.entry(first).or_default() += 1;
            }
        }
        // A relay pushes to only a few of its neighbours, and may be the only one that can push to this node.
        let mut relays = Vec::from_iter(uses);
        relays.sort_by_key(|&(_, uses)| Reverse(uses));
        for &(relay, _) in relays.iter().take(PUSHING_RELAYS) {
            outbox.send(peers.roster.path(relay), &Frame::PushToMe);
        }
    }
}
