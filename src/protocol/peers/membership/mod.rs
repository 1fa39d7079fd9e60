//! Who is in the cluster: SWIM, with a handshake in front and a roster that nodes compare.
//!
//! This file holds the rules by which news changes the roster.

mod detector;
mod handshake;
mod rumors;
mod seeker;
mod upkeep;

use std::{net::SocketAddr, time::Duration};

use self::{
    detector::{Detector, Finding},
    handshake::Handshake,
    rumors::Rumors,
    seeker::Seeker,
    upkeep::Upkeep,
};
use super::roster::Peer;
use crate::{
    protocol::{context::Context, outbox::Path, output::Event, time::Time, warnings::Subject},
    wire::{Entry, Frame, Greeting, MemberState, SenderId, is_valid_name},
};

/// Members in the roster, departed ones included.
pub const MAX_MEMBERS: usize = 16_384;
/// A leaving node sends this many goodbyes at most. With few members, each gets several.
const GOODBYES: usize = 32;
const GOODBYE_COPIES: usize = 3;

pub struct Membership {
    handshake: Handshake,
    seeker: Seeker,
    detector: Detector,
    rumors: Rumors,
    upkeep: Upkeep,
    /// When a datagram last came from a member.
    heard: Time,
}

impl Membership {
    pub fn new(cx: &mut Context, secret: [u8; 32]) -> Self {
        Self {
            handshake: Handshake::new(secret),
            seeker: Seeker::default(),
            detector: Detector::new(cx),
            rumors: Rumors::default(),
            upkeep: Upkeep::default(),
            heard: cx.now,
        }
    }

    pub fn set_seeds(&mut self, now: Time, seeds: Vec<SocketAddr>) {
        self.seeker.set_seeds(now, seeds);
    }

    pub fn found_seed(&self) -> bool {
        self.seeker.found_seed()
    }

    pub fn deadline(&self) -> Time {
        self.detector.deadline().min(self.rumors.deadline()).min(self.seeker.deadline())
    }

    pub fn advance(&mut self, cx: &mut Context) {
        if cx.now < self.deadline() {
            return;
        }
        for finding in self.detector.advance(cx) {
            match finding {
                Finding::Silent(id) => self.accuse(cx, id),
                Finding::Dead(id) => self.set_state(cx, id, MemberState::Dead),
            }
        }
        for addr in self.upkeep.advance(cx) {
            self.seeker.lose(addr);
        }
        for addr in self.seeker.advance(cx) {
            self.handshake.challenge(cx, Path { addr, id: SenderId::ANYONE }, None);
        }
        self.rumors.advance(cx);
    }

    /// Asks whoever sent `received` bytes from `source` to prove itself.
    pub fn challenge(&mut self, cx: &mut Context, source: Path, received: usize) {
        self.handshake.challenge(cx, source, Some(received));
    }

    /// Notes a datagram from a member, and checks on it if it comes from a new address or the grave.
    pub fn heard_from(&mut self, cx: &mut Context, source: Path, received: usize) {
        self.heard = cx.now;
        let doubtful =
            |peer: &Peer| peer.state == MemberState::Dead || (!peer.pinned && peer.addr != source.addr);
        if cx.roster.get(source.id).is_some_and(doubtful) {
            self.challenge(cx, source, received);
        }
    }

    /// Returns whether it made a live member of a node that was not one.
    pub fn handle_greeting(
        &mut self,
        cx: &mut Context,
        source: Path,
        greeting: Greeting,
        received: usize,
    ) -> bool {
        let was_live = cx.roster.is_live(source.id);
        let mut proved = source.id == cx.id;
        if proved {
            // A node among its own seeds gets its own challenge back.
            if let Some(cookie) = greeting.challenge.filter(|cookie| self.handshake.is_fresh(cx.now, cookie))
            {
                self.seeker.met(cookie.addr, cx.id);
            }
            return false;
        }
        if let Some((cookie, entry)) = &greeting.proof
            && entry.id == source.id
            && is_sound(entry)
            && self.handshake.is_fresh(cx.now, cookie)
        {
            self.seeker.met(cookie.addr, source.id);
            proved = cookie.addr == source.addr;
            if proved {
                self.admit(cx, entry.clone(), source.addr, Time(cookie.issued));
                self.learn_own_address(cx, greeting.seen_at);
            }
        }
        self.handshake.answer(cx, source, &greeting, proved, received);
        !was_live && cx.roster.is_live(source.id)
    }

    /// Takes in a node that has answered, from `source`, a challenge made at `challenged`.
    fn admit(&mut self, cx: &mut Context, mut entry: Entry, source: SocketAddr, challenged: Time) {
        let known = cx.roster.get(entry.id);
        // An answer to an older challenge than the last change may be a recording.
        let outdated =
            |peer: &Peer| challenged <= peer.proved || (!peer.state.is_live() && challenged < peer.since);
        if known.is_some_and(|peer| peer.state == MemberState::Left || outdated(peer))
            || entry.state != MemberState::Alive
        {
            return;
        }
        entry.incarnation = entry.incarnation.max(known.map_or(0, |peer| peer.incarnation));
        entry.addr = if entry.pinned { entry.addr } else { source };
        let (id, addr, profile) = (entry.id, entry.addr, known.and_then(|peer| peer.profile.clone()));
        if !cx.roster.is_live(id) {
            self.rumors.start(id);
            cx.rtt.record(cx.arrival.since(challenged));
        }
        self.seeker.met(addr, id);
        self.upkeep.remember(id);
        self.put(cx, Peer { proved: challenged, since: cx.now, profile, ..Peer::new(entry, cx.arrival) });

        // Two nodes cannot listen on one address, and this one was there after the challenge. So any other
        // that had started by then has stopped. One that started later may be this one's successor.
        let ousted = |peer: &&Peer| {
            let is_other = peer.id != id && peer.id != cx.id;
            is_other && peer.addr == addr && peer.state.is_live() && peer.started <= challenged
        };
        for old in cx.roster.iter().filter(ousted).map(|peer| peer.id).collect::<Vec<_>>() {
            self.set_state(cx, old, MemberState::Dead);
            self.rumors.start(old);
        }
    }

    /// A node on a wildcard address or behind NAT learns from a proved peer where it is seen.
    fn learn_own_address(&mut self, cx: &mut Context, addr: SocketAddr) {
        let Some(me) = cx.roster.get(cx.id).filter(|me| !me.pinned && me.addr != addr) else { return };
        // A new port on the same host is a NAT's doing, and news to those who never met this node.
        let moved = me.addr.ip() == addr.ip();
        if moved || me.addr.ip().is_unspecified() || me.addr.ip().is_loopback() {
            cx.roster.put(Peer {
                addr,
                incarnation: me.incarnation.saturating_add(moved.into()),
                ..me.clone()
            });
        }
        if moved {
            self.rumors.start(cx.id);
        }
    }

    /// Handles a frame of the failure detector or the roster. Returns whether it named new members.
    pub fn handle(&mut self, cx: &mut Context, from: SenderId, frame: Frame) -> bool {
        let before = cx.roster.count();
        match frame {
            Frame::Ping(nonce) => cx.send(from, &Frame::Ack(nonce)),
            Frame::Ack(nonce) => self.detector.handle_ack(cx, from, nonce),
            Frame::PingFor { target, nonce } => self.detector.handle_ping_for(cx, from, target, nonce),
            Frame::Rumors(entries) => entries.into_iter().for_each(|entry| self.hear(cx, from, entry, true)),
            Frame::Members(entries) => {
                entries.into_iter().for_each(|entry| self.hear(cx, from, entry, false))
            }
            _ => {}
        }
        cx.roster.count() > before
    }

    /// Weighs what `teller` says of a member.
    fn hear(&mut self, cx: &mut Context, teller: SenderId, mut entry: Entry, is_rumor: bool) {
        if entry.id == cx.id {
            return self.hear_of_self(cx, teller, &entry);
        }
        let id = entry.id;
        let known = cx.roster.get(id);
        if known.is_some_and(|peer| peer.incarnation == entry.incarnation && peer.state == entry.state)
            || !is_sound(&entry)
        {
            return;
        }
        entry.addr = address_from_here(cx, teller, &entry);
        let Some(known) = known else {
            if entry.state.is_live() && self.upkeep.has_forgotten(id) {
                self.handshake.challenge(cx, Path { addr: entry.addr, id }, None);
            } else if entry.state.is_live() {
                self.put(cx, Peer { since: cx.now, ..Peer::new(entry, cx.arrival) });
                if is_rumor {
                    self.rumors.start(id);
                }
            }
            return;
        };
        // A verdict from elsewhere is only a reason to look.
        let reported_dead = entry.state == MemberState::Dead;
        if reported_dead {
            entry.state = if known.state.is_live() { MemberState::Suspect } else { MemberState::Dead };
        }
        let is_news = entry.state == MemberState::Left
            || (entry.incarnation, entry.state) > (known.incarnation, known.state);
        if known.state == MemberState::Left {
            // Nothing follows a goodbye.
        } else if is_news {
            // An address that this node has checked itself beats hearsay, as long as it works.
            let checked = known.proved > Time::LONG_AGO && known.state == MemberState::Alive;
            let addr = if checked || entry.id == teller { known.addr } else { entry.addr };
            self.put(cx, Peer { addr, incarnation: entry.incarnation, state: entry.state, ..known.clone() });
            if reported_dead && cx.roster.is_live(id) {
                self.detector.suspect(cx.now, id, true);
            }
            if is_rumor || !reported_dead {
                self.rumors.start(id);
            }
        } else if known.state == MemberState::Dead && entry.state == MemberState::Alive && !is_rumor {
            self.handshake.challenge(cx, Path { addr: entry.addr, id }, None);
        }
    }

    fn hear_of_self(&mut self, cx: &mut Context, teller: SenderId, entry: &Entry) {
        let Some(mut me) = cx.roster.get(cx.id).cloned() else { return };
        if entry.state == MemberState::Alive {
            return;
        }
        if entry.incarnation >= me.incarnation && me.state == MemberState::Alive {
            me.incarnation = entry.incarnation.saturating_add(1);
            cx.roster.put(me.clone());
            self.rumors.start(cx.id);
        }
        cx.send(teller, &Frame::Rumors(vec![me.entry(cx.now)]));
    }

    /// Suspects a member that failed this node's own probe.
    fn accuse(&mut self, cx: &mut Context, id: SenderId) {
        if cx.roster.is_live(id) {
            self.set_state(cx, id, MemberState::Suspect);
            self.detector.suspect(cx.now, id, true);
            // A node that hears nobody is more likely deaf than right.
            if cx.now.since(self.heard) < Duration::from_secs(1) {
                self.rumors.start(id);
            }
        }
    }

    fn set_state(&mut self, cx: &mut Context, id: SenderId, state: MemberState) {
        if let Some(peer) = cx.roster.get(id) {
            self.put(cx, Peer { state, ..peer.clone() });
        }
    }

    /// Every change to another member goes through here, until it is forgotten.
    fn put(&mut self, cx: &mut Context, mut peer: Peer) {
        let before = cx.roster.get(peer.id).map(|old| (old.state, old.incarnation, old.started));
        if before.is_none() && !self.upkeep.make_room(cx) {
            return cx.warn(Subject::RosterFull, || {
                format!("the roster is full at {MAX_MEMBERS} members; ignoring more")
            });
        }
        if before.is_none_or(|(state, incarnation, _)| (state, incarnation) != (peer.state, peer.incarnation))
        {
            self.detector.acquit(peer.id);
        }
        if peer.state == MemberState::Suspect {
            self.detector.suspect(cx.now, peer.id, false);
        }
        if before.is_none_or(|(state, ..)| state != peer.state) {
            peer.since = cx.now;
            cx.emit(Event::Member(peer.member()));
            self.upkeep.note_change(cx.now);
        }
        peer.started = before.map_or(peer.started, |(.., started)| started.min(peer.started));
        cx.roster.put(peer);
    }

    pub fn say_goodbye(&mut self, cx: &mut Context) {
        let Some(me) = cx.roster.get(cx.id) else { return };
        let me = Peer { state: MemberState::Left, ..me.clone() };
        let goodbye = Frame::Rumors(vec![me.entry(cx.now)]);
        // Nothing can be sent again later. Padding gives each copy a datagram of its own.
        let goodbye = goodbye.to_padded_bytes(cx.settings.mtu / 2);
        let peers = cx.random_peers(GOODBYES);
        for &peer in peers.iter().cycle().take((peers.len() * GOODBYE_COPIES).min(GOODBYES)) {
            if let Some(path) = cx.roster.path(peer) {
                cx.outbox.send_encoded(path, goodbye.clone());
            }
        }
        cx.roster.put(me);
    }
}

fn is_sound(entry: &Entry) -> bool {
    entry.id > SenderId::CUTS && is_valid_name(&entry.name)
}

/// A loopback address from another host means that host.
fn address_from_here(cx: &Context, teller: SenderId, entry: &Entry) -> SocketAddr {
    let local = entry.addr.ip().is_loopback() || entry.addr.ip().is_unspecified();
    match cx.roster.get(teller) {
        Some(teller) if local && !entry.pinned && !teller.addr.ip().is_loopback() => {
            SocketAddr::new(teller.addr.ip(), entry.addr.port())
        }
        _ => entry.addr,
    }
}
