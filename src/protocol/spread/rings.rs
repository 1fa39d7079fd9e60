//! Three copies a node: to its successors on shuffled rings.
//!
//! With zones, a node's successors are those in its own zone, and only the origin sends across. So no copy crosses
//! twice, and a message takes no longer than one that is sent directly.

use super::tree;
use crate::{
    protocol::peers::{Peers, Role},
    wire::SenderId,
};

/// The copies for each other zone, and for each edge node: one may be lost without delay.
const SPARE_COPIES: usize = 2;
/// With more zones, the origin would have too much to send, and the rings go through all members alike.
const MAX_ZONES: usize = 16;

/// What decides a node's peers, besides what it knows of the members.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Turn {
    pub shuffle: u32,
    pub is_origin: bool,
    /// If some members are reached only through others, the origin may have no path into a zone.
    pub has_detours: bool,
}

pub fn draw(peers: &Peers, fanout: usize, Turn { shuffle, is_origin, has_detours }: Turn) -> Vec<SenderId> {
    let layout = peers.roster.layout();
    let successors = |count, zone: Option<u32>| {
        peers.roster.successors(peers.me, shuffle, count, |id| {
            is_pushed_to(peers, id)
                && layout.role(id) != Some(Role::Edge)
                && zone.is_none_or(|zone| layout.zone_of(id) == Some(zone))
        })
    };
    let minds_zones = (2..=MAX_ZONES).contains(&layout.zones.len()) && !has_detours;
    let home = layout.zone_of(peers.me).filter(|_| minds_zones);
    let mut drawn = Vec::new();
    for &zone in layout.zones.keys().filter(|&&zone| is_origin && home.is_some_and(|home| home != zone)) {
        // The same count of rings as for the own zone, so that they are shuffled once.
        drawn.extend(successors(fanout, Some(zone)).into_iter().take(SPARE_COPIES));
    }
    drawn.extend(successors(fanout, home));
    for turn in (0..SPARE_COPIES as u32).filter(|_| layout.count(Role::Edge) > 0) {
        let mut edges = tree::leaves_served(peers, None, shuffle.wrapping_add(turn), is_origin);
        edges.retain(|id| layout.role(*id) == Some(Role::Edge) && !drawn.contains(id));
        drawn.extend(edges);
    }
    drawn
}

/// Whether a push can reach a member, and is of use to it.
pub fn is_pushed_to(peers: &Peers, id: SenderId) -> bool {
    !(peers.paths.is_broken(id) && peers.is_reach_partial()) && peers.role(id) != Some(Role::Lagging)
}
