//! Who is in the cluster: SWIM, with a handshake in front and a roster that nodes compare.
//!
//! This file holds the rules by which probes and hearsay change the roster.

mod detector;
mod greetings;
mod handshake;
mod knocker;
mod pings;
mod rumors;
mod seeker;
mod upkeep;
mod versions;

use std::{collections::BTreeSet, net::SocketAddr, time::Duration};

use rand::Rng;
use tracing::debug;

use self::{
    detector::{Detector, Finding},
    handshake::Handshake,
    knocker::Knocker,
    seeker::Seeker,
    upkeep::Upkeep,
};
use super::{
    known::Peers,
    pathfinder::Pathfinder,
    roster::{Peer, Roster},
};
use crate::{
    protocol::{
        env::Env,
        monitor::{Monitor, Subject},
        outbox::{Outbox, Path},
        output::Event,
        settings::Settings,
        symptom::Symptom,
        time::{Clock, Time},
    },
    wire::{
        Entry, Frame, MAX_PROFILE_BYTES, MemberState, Profile, Rows, SenderId, TableId, Traits, is_valid_name,
    },
};

pub use self::{handshake::refuse, rumors::Rumors, upkeep::MAX_MEMBERS};

/// A leaving node sends this many goodbyes at most. With few members, each gets several.
const GOODBYES: usize = 32;
const GOODBYE_COPIES: usize = 3;
/// A node is cut off once so many probes in a row have failed, which takes as long as a verdict on one member.
/// With more, it could take over ten seconds to become a problem.
const DEAF_PROBES: u32 = 9;

pub struct Membership {
    handshake: Handshake,
    pub seeker: Seeker,
    pub other_versions: versions::OtherVersions,
    knocker: Knocker,
    detector: Detector,
    pub pathfinder: Pathfinder,
    rumors: Rumors,
    upkeep: Upkeep,
    /// When a datagram last came from a member.
    heard: Time,
    /// The probes that have failed since a ping was last answered.
    failed_probes: u32,
}

impl Membership {
    pub fn new(settings: &Settings, now: Time, rng: &mut impl Rng, secret: [u8; 32]) -> Self {
        Self {
            handshake: Handshake::new(secret),
            seeker: Seeker::new(settings.expects_seeds),
            other_versions: Default::default(),
            knocker: Knocker::new(now),
            detector: Detector::new(now, rng),
            pathfinder: Pathfinder::new(),
            rumors: Rumors::default(),
            upkeep: Upkeep::new(settings.retain),
            heard: now,
            failed_probes: 0,
        }
    }

    pub fn deadline(&self) -> Time {
        self.own_deadline().min(self.pathfinder.deadline())
    }

    fn own_deadline(&self) -> Time {
        self.detector.deadline().min(self.rumors.deadline()).min(self.seeker.deadline())
    }

    pub fn advance(&mut self, env: &mut Env, peers: &mut Peers) {
        if env.clock.now < self.own_deadline() {
            return;
        }
        for finding in self.detector.advance(env, peers, &mut self.pathfinder) {
            match finding {
                Finding::Silent(id) => self.accuse(env.clock.now, &mut env.monitor, peers, id),
                Finding::Dead(id) => {
                    debug!(member = %id, "detector: dead, since it has not answered the suspicion in time");
                    self.set_state(env.clock.now, &mut env.monitor, peers, id, MemberState::Dead);
                }
            }
        }

        if env.clock.now >= self.seeker.deadline() {
            let silent = self.seeker.advance(env, &peers.roster);
            self.call(env, peers, silent);
        }
        self.rumors.advance(env, peers, TableId::Members, &peers.roster);
    }

    /// Due about once a second.
    pub fn sweep(&mut self, env: &mut Env, peers: &mut Peers) {
        self.upkeep
            .sweep(&env.clock, &mut env.monitor, peers)
            .into_iter()
            .for_each(|addr| self.seeker.lose(addr));
        self.other_versions.sweep(env.clock.now);
        self.pathfinder.sweep(&env.clock, &mut env.outbox, peers);
        let is_secluded = env.outbox.detours.len() * 3 >= peers.roster.live_count();
        self.revise_profile(peers, |traits| traits.is_secluded = is_secluded);
    }

    /// Returns whether there was an address to call.
    pub fn call_all_missing(&mut self, env: &mut Env, peers: &Peers) -> bool {
        let silent = self.seeker.missing(&peers.roster);
        let has_any = !silent.is_empty();
        self.knocker.hurry(env.clock.now);
        self.call(env, peers, silent);
        has_any
    }

    fn call(&mut self, env: &mut Env, peers: &Peers, mut silent: Vec<SocketAddr>) {
        for &addr in &silent {
            // A seed may be silent because it has yet to be upgraded.
            if self.seeker.is_seed(addr) {
                env.outbox.send_version_probe(addr, crate::wire::VERSION - 1);
            }
            self.handshake.challenge(
                env.clock.now,
                &mut env.outbox,
                Path { addr, id: SenderId::ANYONE },
                None,
            );
        }
        // A member that does not answer may have a successor already.
        let members = BTreeSet::from_iter(self.detector.suspects().chain(self.pathfinder.sought()));
        silent.extend(members.into_iter().filter_map(|id| Some(peers.roster.get(id)?.addr)));
        self.knocker.advance(env, peers, &silent);
    }

    /// Whether the node must not act as a cluster, since the real one is most likely a group that it cannot talk to.
    pub fn is_shut_out(&self, roster: &Roster) -> bool {
        self.seeker.is_shut_out() || self.other_versions.outnumber(roster.live_count())
    }

    /// Takes dead members out of the roster before their time. One that is running after all can come back.
    pub fn forget(&mut self, peers: &mut Peers, dead: Vec<SenderId>) {
        for addr in self.upkeep.forget(peers, dead) {
            self.seeker.lose(addr);
        }
    }

    pub fn symptoms(&self, clock: &Clock, roster: &Roster) -> impl Iterator<Item = Symptom> {
        let is_cut_off = match roster.live_count() {
            1 => !roster.out_of_reach().is_empty(),
            // Greetings are answered where they came from, so they keep members alive for a node that gets nothing else.
            _ => self.failed_probes >= DEAF_PROBES,
        };
        let cut_off = is_cut_off.then_some(Symptom::CutOff);
        let stranded = self.other_versions.symptom().into_iter().chain(self.seeker.symptom(clock));
        stranded.chain(cut_off).chain(self.pathfinder.narrow.symptoms(roster))
    }

    /// Handles a frame of the failure detector, or of a path's checks.
    pub fn handle_frame(&mut self, env: &mut Env, peers: &mut Peers, from: SenderId, frame: Frame) {
        match frame {
            Frame::Ping(nonce) => self.handle_ping(env, peers, from, nonce, None),
            Frame::Ack(ack) => self.handle_ack(env, peers, from, ack, None),
            Frame::Echo { size, is_answer } => self.pathfinder.handle_echo(env, peers, from, size, is_answer),
            Frame::PushToMe => peers.paths.note_push_request(env.clock.now, from),
            _ => unreachable!("no other frame is about members or paths"),
        }
    }

    /// Merges rows of a peer's roster. Returns whether they named new members.
    pub fn merge(&mut self, env: &mut Env, peers: &mut Peers, from: SenderId, rows: &Rows) -> bool {
        let before = peers.roster.count();
        rows.decode().for_each(|entry| self.hear(env, peers, from, entry, rows.are_rumors));
        peers.roster.count() > before
    }

    /// Weighs what `teller` says of a member.
    fn hear(&mut self, env: &mut Env, peers: &mut Peers, teller: SenderId, mut entry: Entry, is_rumor: bool) {
        if entry.id == peers.me {
            return self.hear_of_self(env.clock.now, &mut env.outbox, peers, teller, &entry);
        }
        if !is_sound(&entry) {
            return;
        }
        let id = entry.id;
        if let Some(peer) = peers.roster.get(id).filter(|peer| peer.profile.revision < entry.profile.revision)
        {
            self.set_profile(peers, Peer { profile: entry.profile.clone(), ..peer.clone() });
        }
        let known = peers.roster.get(id);
        if known.is_some_and(|peer| peer.incarnation == entry.incarnation && peer.state == entry.state) {
            return;
        }
        entry.addr = address_from_here(&peers.roster, teller, &entry);
        let Some(known) = known else {
            if entry.state.is_live() && self.upkeep.has_forgotten(id) {
                self.call_back(env, peers, teller, &entry);
            } else if entry.state.is_live() {
                self.put(
                    env.clock.now,
                    &mut env.monitor,
                    peers,
                    Peer { since: env.clock.now, ..Peer::new(entry, env.clock.arrival) },
                );
                if is_rumor {
                    self.rumors.start(id);
                }
            }
            return;
        };
        // A verdict from elsewhere only starts a suspicion here. Otherwise one deaf node could kill everyone.
        let reported_dead = entry.state == MemberState::Dead;
        if reported_dead {
            entry.state = if known.state.is_live() { MemberState::Suspect } else { MemberState::Dead };
        }
        let is_news = entry.state == MemberState::Left
            || (entry.incarnation, entry.state) > (known.incarnation, known.state);
        if known.state == MemberState::Left {
            // Nothing follows a goodbye.
        } else if is_news {
            debug!(member = %id, %teller, state = %entry.state, incarnation = entry.incarnation, "detector: taking a peer's word");
            // An address that this node has checked itself beats hearsay, as long as it works.
            let checked = known.proved > Time::LONG_AGO && known.state == MemberState::Alive;
            let addr = if checked || entry.id == teller { known.addr } else { entry.addr };
            self.put(
                env.clock.now,
                &mut env.monitor,
                peers,
                Peer { addr, incarnation: entry.incarnation, state: entry.state, ..known.clone() },
            );
            if reported_dead && peers.roster.is_live(id) {
                self.detector.suspect(env.clock.now, id, true);
            }
            if is_rumor || !reported_dead {
                self.rumors.start(id);
            }
        } else if known.state == MemberState::Dead && entry.state == MemberState::Alive && !is_rumor {
            self.call_back(env, peers, teller, &entry);
        }
    }

    /// Changes what this node announces of itself.
    pub fn revise_profile(&mut self, peers: &mut Peers, change: impl FnOnce(&mut Traits<'_>)) {
        let Some(me) = peers.roster.get(peers.me) else { return };
        let mut traits = me.traits();
        change(&mut traits);
        if traits != me.traits() {
            debug!(?traits, "profile: revised");
            let profile = Profile::new(me.profile.revision.saturating_add(1), traits);
            self.set_profile(peers, Peer { profile, ..me.clone() });
        }
    }

    /// A profile decides who is pushed to, so a new one is passed on at once.
    fn set_profile(&mut self, peers: &mut Peers, revised: Peer) {
        self.rumors.start(revised.id);
        self.rumors.hurry();
        peers.roster.put(revised);
    }

    fn hear_of_self(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        peers: &mut Peers,
        teller: SenderId,
        entry: &Entry,
    ) {
        let Some(mut me) = peers.roster.get(peers.me).cloned() else { return };
        if entry.state == MemberState::Alive {
            return;
        }
        if entry.incarnation >= me.incarnation && me.state == MemberState::Alive {
            debug!(%teller, "detector: refuting a suspicion of this node");
            me.incarnation = entry.incarnation.saturating_add(1);
            peers.roster.put(me.clone());
            self.rumors.start(peers.me);
        }
        outbox
            .send_rows(peers.roster.path(teller), Rows::of(TableId::Members, [me.entry(now)]).into_rumors());
    }

    /// Suspects a member that failed this node's own probe.
    fn accuse(&mut self, now: Time, monitor: &mut Monitor, peers: &mut Peers, id: SenderId) {
        if peers.roster.is_live(id) {
            self.failed_probes = self.failed_probes.saturating_add(1);
            debug!(member = %id, "detector: suspected, since it has answered neither this node nor its helpers");
            self.set_state(now, monitor, peers, id, MemberState::Suspect);
            self.detector.suspect(now, id, true);
            // A node that hears nobody is more likely deaf than right.
            if now.since(self.heard) < Duration::from_secs(1) {
                self.rumors.start(id);
            }
        }
    }

    fn set_state(
        &mut self,
        now: Time,
        monitor: &mut Monitor,
        peers: &mut Peers,
        id: SenderId,
        state: MemberState,
    ) {
        if let Some(peer) = peers.roster.get(id) {
            self.put(now, monitor, peers, Peer { state, ..peer.clone() });
        }
    }

    /// Every change to another member goes through here, until it is forgotten.
    fn put(&mut self, now: Time, monitor: &mut Monitor, peers: &mut Peers, mut peer: Peer) {
        let before = peers.roster.get(peer.id).map(|old| (old.state, old.incarnation, old.started));
        if before.is_none() && !self.upkeep.make_room(now, peers) {
            return monitor.warn(now, Subject::RosterFull, || {
                format!("the roster is full at {MAX_MEMBERS} members; ignoring more")
            });
        }
        if before.is_none_or(|(state, incarnation, _)| (state, incarnation) != (peer.state, peer.incarnation))
        {
            self.detector.acquit(peer.id);
        }
        if peer.state == MemberState::Suspect {
            self.detector.suspect(now, peer.id, false);
        }
        if before.is_none_or(|(state, ..)| state != peer.state) {
            peer.since = now;
            monitor.emit(Event::Member(peer.member()));
            self.upkeep.note_change(now);
        }
        if !peer.state.is_live() {
            self.pathfinder.forget(peers, peer.id);
        }
        peer.started = before.map_or(peer.started, |(.., started)| started.min(peer.started));
        peers.roster.put(peer);
    }

    pub fn say_goodbye(&mut self, env: &mut Env, peers: &mut Peers) {
        let Some(me) = peers.roster.get(peers.me) else { return };
        let me = Peer { state: MemberState::Left, ..me.clone() };
        let goodbye = Frame::Rows(Rows::of(TableId::Members, [me.entry(env.clock.now)]).into_rumors());
        // Nothing can be sent again later, so each copy gets a datagram of its own.
        let told = peers.sample_neighbours(&mut env.rng, GOODBYES);
        for &peer in told.iter().cycle().take((told.len() * GOODBYE_COPIES).min(GOODBYES)) {
            env.outbox.send_singly(peers.roster.path(peer), &goodbye, 0);
        }
        peers.roster.put(me);
    }
}

fn is_sound(entry: &Entry) -> bool {
    entry.id > SenderId::CUTS && is_valid_name(&entry.name) && entry.profile.body.len() <= MAX_PROFILE_BYTES
}

/// A loopback address from another host means that host.
fn address_from_here(roster: &Roster, teller: SenderId, entry: &Entry) -> SocketAddr {
    let Some(mut told_from) = roster.get(teller).map(|teller| teller.addr) else { return entry.addr };
    let is_local = entry.addr.ip().is_loopback() || entry.addr.ip().is_unspecified();
    if is_local && !entry.pinned && !told_from.ip().is_loopback() {
        told_from.set_port(entry.addr.port());
        return told_from;
    }
    in_scope_of(told_from, entry.addr)
}

/// A link-local address needs the number of its interface, which differs from host to host and so is never sent.
/// One that came from `source` is on the same link as that.
fn in_scope_of(source: SocketAddr, mut addr: SocketAddr) -> SocketAddr {
    if let (SocketAddr::V6(source), SocketAddr::V6(addr)) = (source, &mut addr)
        && addr.ip().is_unicast_link_local()
    {
        addr.set_scope_id(source.scope_id());
    }
    addr
}
