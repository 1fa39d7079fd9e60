//! What a node's own word changes in the roster, once it has proved its address: it joins, moves or comes back.

use std::net::SocketAddr;

use tracing::debug;

use super::{Membership, in_scope_of, is_sound};
use crate::{
    protocol::{
        env::Env,
        monitor::{Monitor, Subject},
        outbox::{Outbox, Path},
        peers::{known::Peers, roster::Peer},
        time::{Clock, Time},
        warning::Warning,
    },
    wire::{Entry, Greeting, MemberState, SenderId},
};

impl Membership {
    /// Asks whoever sent `received` bytes from `source` to prove itself.
    pub fn challenge(&mut self, now: Time, outbox: &mut Outbox, source: Path, received: usize) {
        self.handshake.challenge(now, outbox, source, Some(received));
    }

    /// Notes a datagram from a member, and checks on it if it comes from a new address, or is thought dead.
    pub fn heard_from(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        peers: &Peers,
        source: Path,
        received: usize,
    ) {
        self.heard = now;
        let Some(peer) = peers.roster.get(source.id) else { return };
        let is_astray = peer.path() != source;
        self.pathfinder.note_datagram(now, peers, source.id, is_astray && peer.pinned);
        let may_move = !peer.pinned || peers.paths.is_broken(source.id);
        if peer.state == MemberState::Dead || (is_astray && may_move) {
            self.challenge(now, outbox, source, received);
        }
    }

    /// Calls back a node that has knocked, at the `port` that it gossips on. A live member has a way here already.
    pub fn handle_knock(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        mut source: Path,
        port: u16,
        received: usize,
    ) {
        source.addr.set_port(port);
        if port != 0 && source.id > SenderId::CUTS && !peers.roster.is_live(source.id) {
            self.challenge(env.clock.now, &mut env.outbox, source, received);
        }
    }

    /// Returns whether it made a live member of a node that was not one.
    pub fn handle_greeting(
        &mut self,
        env: &mut Env,
        peers: &mut Peers,
        source: Path,
        greeting: Greeting,
        received: usize,
    ) -> bool {
        let was_live = peers.roster.is_live(source.id);
        let mut proved = false;
        if source.id == peers.me {
            // A node among its own seeds gets its own challenge back.
            if let Some(cookie) =
                greeting.challenge.filter(|cookie| self.handshake.is_fresh(env.clock.now, cookie))
            {
                self.seeker.met_itself(in_scope_of(source.addr, cookie.addr), peers.me);
            }
            return false;
        }
        if let Some((cookie, entry)) = &greeting.proof
            && entry.id == source.id
            && is_sound(entry)
            && self.handshake.is_fresh(env.clock.now, cookie)
        {
            let challenged = in_scope_of(source.addr, cookie.addr);
            self.seeker.met(challenged, source.id);
            proved = challenged == source.addr;
            if proved {
                self.take_in(
                    &env.clock,
                    &mut env.monitor,
                    peers,
                    entry.clone(),
                    source.addr,
                    Time(cookie.issued),
                );
                self.learn_own_address(peers, in_scope_of(source.addr, greeting.seen_at));
            }
        }
        self.handshake.answer(
            &env.clock,
            &mut env.outbox,
            peers,
            source,
            &greeting,
            (!proved).then_some(received),
        );
        let is_new = !was_live && peers.roster.is_live(source.id);
        if let Some((cookie, _)) = greeting.proof.filter(|_| is_new) {
            peers.rtt.record(env.clock.arrival.since(Time(cookie.issued) + greeting.waited.span()));
        }
        is_new
    }

    /// Takes in a node that has answered, from `source`, a challenge made at `challenged`.
    fn take_in(
        &mut self,
        clock: &Clock,
        monitor: &mut Monitor,
        peers: &mut Peers,
        mut entry: Entry,
        source: SocketAddr,
        challenged: Time,
    ) {
        let known = peers.roster.get(entry.id);
        // An answer to an older challenge than the last change may be a recording.
        let outdated =
            |peer: &Peer| challenged <= peer.proved || (!peer.state.is_live() && challenged < peer.since);
        if known.is_some_and(|peer| peer.state == MemberState::Left || outdated(peer))
            || entry.state != MemberState::Alive
        {
            return;
        }
        entry.incarnation = entry.incarnation.max(known.map_or(0, |peer| peer.incarnation));
        entry.addr = if entry.pinned { in_scope_of(source, entry.addr) } else { source };
        if let Some(peer) = known.filter(|peer| peer.profile.revision > entry.profile.revision) {
            entry.profile = peer.profile.clone();
        }
        let (id, addr) = (entry.id, entry.addr);
        // A NAT may still lead the pinned address to an earlier run. The way by which the proof has come does work.
        let (is_broken, is_in_use) =
            (peers.paths.is_broken(id), known.is_some_and(|peer| peer.path().addr == source));
        let fallback = Some(source).filter(|_| source != addr && (is_broken || is_in_use));
        if fallback.is_some() && !is_in_use {
            monitor.warn_of(clock.now, Subject::Fallback, || Warning::Fallback {
                name: entry.name.clone(),
                advertised: addr,
                reached: source,
            });
        }
        if is_broken && entry.pinned && !is_in_use {
            self.pathfinder.check(clock.now, id);
        }
        if known.is_none() {
            self.failed_probes = 0;
        }
        if !peers.roster.is_live(id) {
            self.rumors.start(id);
        }
        self.seeker.met(addr, id);
        self.other_versions.met(source);
        self.upkeep.remember(id);
        self.put(
            clock.now,
            monitor,
            peers,
            Peer { proved: challenged, since: clock.now, fallback, ..Peer::new(entry, clock.arrival) },
        );

        // Two nodes cannot listen on one address, and this one was there after the challenge. So any other
        // that had started by then has stopped. One that started later may be this one's successor.
        let ousted = |peer: &&Peer| {
            let is_other = peer.id != id && peer.id != peers.me;
            is_other && peer.addr == addr && peer.state.is_live() && peer.started <= challenged
        };
        for old in peers.roster.iter().filter(ousted).map(|peer| peer.id).collect::<Vec<_>>() {
            debug!(member = %old, successor = %id, "detector: dead, since another node has its address");
            self.set_state(clock.now, monitor, peers, old, MemberState::Dead);
            self.rumors.start(old);
        }
    }

    /// A node on a wildcard address or behind NAT learns from a proved peer where it is seen.
    fn learn_own_address(&mut self, peers: &mut Peers, addr: SocketAddr) {
        let Some(me) = peers.roster.get(peers.me).filter(|me| !me.pinned && me.addr != addr) else { return };
        // A new port on the same host is a NAT's doing, and news to those who never met this node.
        let moved = me.addr.ip() == addr.ip();
        if moved || me.addr.ip().is_unspecified() || me.addr.ip().is_loopback() {
            peers.roster.put(Peer {
                addr,
                incarnation: me.incarnation.saturating_add(moved.into()),
                ..me.clone()
            });
        }
        if moved {
            self.rumors.start(peers.me);
        }
    }
}
