//! What the subscription layer needs of the cluster: who the members are, and frames to and from them. So the
//! protocol itself knows nothing of subjects.

use std::{net::SocketAddr, time::Duration};

use super::turn::Core;
use crate::{
    protocol::{
        count::Attendance,
        link::Links,
        peers::{Peer, Role, layout::after},
        roll_call::{Pace, RollCall},
        symptom::Symptom,
        table::Table,
        time::{Now, Time},
    },
    wire::{Frame, MemberState, Question, Reply, Response, Rows, SenderId, TableId},
};

/// More frames than this in one turn are dropped, as a full socket would drop them.
const MAX_WAITING_FRAMES: usize = 4096;
/// Enough for a client to find another node, and short enough for a line of `INFO`.
const MAX_CLIENT_ADDRS: usize = 32;

/// The cluster as one node sees it now.
pub struct Peering<'a>(&'a mut Core);

impl Core {
    pub fn peering(&mut self, now: Now) -> Peering<'_> {
        self.env.clock.set(now);
        Peering(self)
    }

    pub(super) fn keep_for_peering(&mut self, from: SenderId, frame: Frame) {
        if self.peering_frames.len() < MAX_WAITING_FRAMES {
            self.peering_frames.push_back((from, frame));
        }
    }

    /// Whether the node must never slow another's publishers.
    pub fn is_edge(&self) -> bool {
        self.settings.edge
    }

    /// Changes whenever a live member comes, goes, falls under suspicion or announces something of itself.
    pub fn roster_version(&self) -> u64 {
        self.peers.roster.version()
    }

    /// The client ports on offer: this node's, then those in its zone, then others.
    pub fn client_addrs(&self) -> Vec<String> {
        let (me, roster) = (self.peers.me, &self.peers.roster);
        let mut members = Vec::from_iter([me].into_iter().chain(after(roster.live(), me)));
        members.sort_by_key(|&id| roster.layout().zone_of(id) != roster.layout().zone_of(me));
        members.into_iter().filter_map(|id| client_addr(roster.get(id)?)).take(MAX_CLIENT_ADDRS).collect()
    }

    /// Has the other nodes stop offering this one's client port.
    pub fn withdraw_client_addr(&mut self) {
        self.revise_profile(|traits| traits.client_addr = "");
    }
}

fn client_addr(peer: &Peer) -> Option<String> {
    let offered = peer.traits().client_addr;
    match offered.parse::<SocketAddr>() {
        Ok(wildcard) if wildcard.ip().is_unspecified() => {
            let ip = peer.addr.ip().to_canonical();
            (!ip.is_unspecified()).then(|| SocketAddr::new(ip, wildcard.port()).to_string())
        }
        _ => {
            let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_:[]%".contains(&byte);
            (!offered.is_empty() && offered.bytes().all(is_plain)).then(|| offered.into())
        }
    }
}

impl Peering<'_> {
    pub fn me(&self) -> SenderId {
        self.0.peers.me
    }

    pub fn now(&self) -> Time {
        self.0.env.clock.now
    }

    /// The time since `since`, less what lies before this process was last frozen.
    pub fn watched(&self, since: Time) -> Duration {
        self.0.env.clock.watched(since)
    }

    /// When this process last came back from being frozen.
    pub fn woke(&self) -> Time {
        self.0.env.clock.woke
    }

    /// When the node met its first peer, or its start if it was given no seeds to look for.
    pub fn met_cluster(&self) -> Option<Time> {
        self.0.peers.met_cluster
    }

    pub fn is_alone(&self) -> bool {
        self.0.peers.others().next().is_none()
    }

    pub fn attendance(&self) -> Attendance {
        self.0.count.attendance(&self.0.peers)
    }

    /// When a member last ceased to be live.
    pub fn last_departure(&self) -> Time {
        self.0.peers.roster.last_departure()
    }

    /// Says whether this node has durable subscriptions, which get what is published while it is away.
    pub fn set_has_durables(&mut self, has_durables: bool) {
        self.0.count.set_has_durables(has_durables);
    }

    /// When this node last met a member anew, or came back from being frozen.
    pub fn met(&self, id: SenderId) -> Time {
        self.0.peers.roster.get(id).map_or(Time::NEVER, |peer| peer.since.max(self.woke()))
    }

    pub fn roster_version(&self) -> u64 {
        self.0.roster_version()
    }

    /// The other live members, in an order that differs from node to node.
    pub fn others(&self) -> impl Iterator<Item = SenderId> {
        after(self.0.peers.roster.live(), self.me())
    }

    pub fn is_live(&self, id: SenderId) -> bool {
        self.0.peers.roster.is_live(id)
    }

    /// `None` for a run that is known to have ended, or has been forgotten.
    pub fn state_of(&self, id: SenderId) -> Option<MemberState> {
        let roster = &self.0.peers.roster;
        roster.get(id).filter(|_| !roster.is_gone(id)).map(|peer| peer.state)
    }

    pub fn is_reachable(&self, id: SenderId) -> bool {
        self.0.peers.is_reachable(&self.0.env.outbox, id)
    }

    /// Pings a member until it answers, or its path counts as broken.
    pub fn check_path(&mut self, id: SenderId) {
        let now = self.now();
        self.0.membership.iter_mut().for_each(|membership| membership.pathfinder.check(now, id));
        self.0.is_advance_due = true;
    }

    /// When the latest ping was sent that a member has answered.
    pub fn last_answered(&self, id: SenderId) -> Time {
        self.0.peers.paths.answers(id).any
    }

    /// Whether a member cannot keep up with the cluster's traffic.
    pub fn is_lagging(&self, id: SenderId) -> bool {
        self.0.peers.role(id) == Some(Role::Lagging)
    }

    /// When a member started, or a little later.
    pub fn start_of(&self, id: SenderId) -> Time {
        self.0.peers.roster.get(id).map_or(Time::NEVER, |peer| peer.started)
    }

    /// Safe to print.
    pub fn name_of(&self, id: SenderId) -> String {
        self.0.peers.roster.name_of(id)
    }

    /// How long to wait for a member's answer.
    pub fn timeout(&self, id: SenderId) -> Duration {
        self.0.peers.timeout(id)
    }

    /// How many of a sender's messages have been handed out, or passed over, without a hole.
    pub fn delivered(&self, sender: SenderId) -> u64 {
        self.0.deliverer.delivered_messages(sender)
    }

    pub fn poll_frame(&mut self) -> Option<(SenderId, Frame)> {
        self.0.peering_frames.pop_front()
    }

    pub fn links(&mut self) -> &mut Links {
        &mut self.0.env.links
    }

    pub fn roll_call(&mut self, pace: Pace) -> RollCall {
        RollCall::new(&mut self.0.env, pace)
    }

    /// As [`RollCall::ask`].
    pub fn ask(&mut self, call: &mut RollCall, members: Vec<SenderId>, question: Question) -> Option<usize> {
        self.0.is_advance_due = true;
        call.ask(&mut self.0.env, &self.0.peers, members, question)
    }

    pub fn respond(&mut self, to: SenderId, nonce: u32, reply: Reply) {
        self.0.respond(to, nonce, reply);
    }

    /// Whether a member counts the same members as live as this node, and whether it has the same count.
    pub fn agrees_with(&self, response: &Response) -> (bool, bool) {
        (response.roster == self.0.peers.roster.buckets().summary(), response.count == self.0.count.summary())
    }

    /// Tells a member how far this node has published, so that it fetches what it lacks.
    pub fn tell_head(&mut self, to: SenderId) {
        let head = self.0.deliverer.log().head(self.now(), self.me());
        self.0.env.outbox.send_rows(self.0.peers.roster.path(to), Rows::of(TableId::Heads, head));
    }

    /// Replaces what this layer wants an operator to look into.
    pub fn set_symptoms(&mut self, symptoms: Vec<Symptom>) {
        self.0.diagnosis.of_subscriptions = symptoms;
    }
}
