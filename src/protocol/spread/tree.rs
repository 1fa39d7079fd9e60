//! One copy a node, along a tree that nobody builds or mends.
//!
//! The relays of a zone stand on a ring in the order of their ids, and the zones on a ring of their own. Whoever is
//! handed a record with an arc of a ring cuts that arc into three, and hands each part to its first member. A member
//! that a relay does not know misses only its own copy.
//!
//! ```text
//!  origin --> a --+--> b --> c d       a, b, e and h relay this stripe; the next begins somewhere else
//!                 +--> e --> f g
//!                 +--> h --> i j
//! ```
//!
//! The origin sends one copy of each *stripe*, a short run of records, and begins each at another relay. So every
//! node sends about as much as it receives, as in SplitStream (Castro and others, SOSP 2003).

use crate::{
    protocol::peers::{Layout, Peers, Role, layout::after},
    wire::{Branch, SenderId},
};

const DEGREE: usize = 3;

/// One stripe, as one node sees it.
pub struct Tree<'a> {
    pub peers: &'a Peers,
    pub origin: SenderId,
    pub stripe: u32,
}

/// Whether a tree would cost its relays less than rings do. It does not if each has to serve many who relay only on rings.
pub fn is_worthwhile(peers: &Peers) -> bool {
    let layout = peers.roster.layout();

    let relays = layout.relays.len() - usize::from(peers.role(peers.me) == Some(Role::Relay));
    layout.count(Role::Leaf) <= relays * (DEGREE - 1)
        && !peers.roster.get(peers.me).is_some_and(|me| me.traits().is_secluded)
}

impl Tree<'_> {
    fn layout(&self) -> &Layout {
        self.peers.roster.layout()
    }

    /// To whom the origin sends: one relay, in its own zone if it can, and the leaves that no relay serves.
    pub fn begin(&self) -> Vec<(SenderId, Branch)> {
        let Some(zone) = self.layout().zone_of(self.origin) else { return Vec::new() };
        let mut children = match self.pick_relay(zone) {
            Some(root) => vec![(root, Branch::Zones(zone.to_le_bytes()))],
            None => self.split_zones(zone, zone),
        };
        children.extend(self.leaves());
        children
    }

    /// To whom a node sends that was handed `branch`.
    pub fn pass_on(&self, branch: Branch) -> Vec<(SenderId, Branch)> {
        let (me, layout) = (self.peers.me, self.layout());
        let relays = after(layout.relays_near(me), me).filter(|&id| self.can_relay(id));
        let mut children = match (branch, layout.zone_of(me)) {
            (Branch::Leaf | Branch::Shortcut, _) | (_, None) => return Vec::new(),
            (Branch::Members(end), _) => {
                let end = u32::from_le_bytes(end);
                split_members(relays.take_while(|&id| is_between(position(me), position(id), end)), end)
            }
            (Branch::Zones(end), Some(zone)) => {
                [self.split_zones(zone, u32::from_le_bytes(end)), split_members(relays, position(me))]
                    .concat()
            }
        };
        children.extend(self.leaves());
        children
    }

    fn can_relay(&self, id: SenderId) -> bool {
        id != self.origin && !self.peers.paths.is_broken(id)
    }

    /// The relay at which this stripe enters a zone.
    fn pick_relay(&self, zone: u32) -> Option<SenderId> {
        let ring = &self.layout().zones.get(&zone)?.relays;
        let usable: Vec<_> = ring.iter().copied().filter(|&id| self.can_relay(id)).collect();
        usable.get(self.pick(usable.len())).copied()
    }

    /// One of `count` places. Multiples of the golden ratio keep consecutive stripes far apart, and use all alike.
    fn pick(&self, count: usize) -> usize {
        ((u64::from(self.stripe.wrapping_mul(0x9e37_79b9)) * count as u64) >> 32) as usize
    }

    /// Hands on the zones between `own` and `end`. In the origin's zone, that is all the others.
    fn split_zones(&self, own: u32, end: u32) -> Vec<(SenderId, Branch)> {
        let (layout, home) = (self.layout(), self.layout().zone_of(self.origin));
        let is_root = home == Some(own);
        let around = layout.zones.range(own..).chain(layout.zones.range(..own)).map(|(&zone, _)| zone);
        let mut entries: Vec<_> = around
            .filter(|&zone| zone != own && Some(zone) != home && (is_root || is_between(own, zone, end)))
            .filter_map(|zone| Some((self.pick_relay(zone)?, zone)))
            .collect();
        if !is_root {
            return split(&entries, DEGREE, end, Branch::Zones);
        }
        let first = self.pick(entries.len());
        entries.rotate_left(first);
        // The zone's relays take turns as the root. If they are few, a copy for each zone would overload them.
        let roots = layout.relays_near(self.origin).iter().filter(|&&id| id != self.origin).count();
        let end = entries.first().map_or(end, |&(_, zone)| zone);
        match (roots.saturating_sub(1).clamp(1, DEGREE), entries.first()) {
            // An arc cannot go all the way round, but one that ends just before its own zone leaves no other out.
            (1, Some(&(relay, zone))) => vec![(relay, Branch::Zones(zone.wrapping_sub(1).to_le_bytes()))],
            (parts, _) => split(&entries, parts, end, Branch::Zones),
        }
    }

    fn leaves(&self) -> impl Iterator<Item = (SenderId, Branch)> {
        let served = leaves_served(self.peers, Some(self.origin), self.stripe, self.peers.me == self.origin);
        served.into_iter().map(|id| (id, Branch::Leaf))
    }
}

/// The members that relay on no tree, and that this node serves in `turn`. A zone's relays take turns to serve its
/// leaves, so that none has more to send than the others. The `spared` relay takes no turn, and if there is no relay
/// at all, the origin serves.
pub fn leaves_served(peers: &Peers, spared: Option<SenderId>, turn: u32, is_origin: bool) -> Vec<SenderId> {
    let (layout, mut served) = (peers.roster.layout(), Vec::new());
    for zone in layout.zones.values().filter(|zone| !zone.leaves.is_empty()) {
        let ring =
            if zone.relays.iter().any(|&id| Some(id) != spared) { &zone.relays } else { &layout.relays };
        // The ring may be long, so the spared relay is counted out instead of copied out.
        let (me, spared) =
            (ring.binary_search(&peers.me).ok(), spared.and_then(|id| ring.binary_search(&id).ok()));
        let is_mine = |at: usize| match (at + turn as usize)
            .checked_rem(ring.len() - usize::from(spared.is_some()))
        {
            Some(server) => me == Some(server + usize::from(spared.is_some_and(|spared| spared <= server))),
            None => is_origin,
        };
        served.extend((0..zone.leaves.len()).filter(|&at| is_mine(at)).map(|at| zone.leaves[at]));
    }
    served.retain(|&id| id != peers.me && Some(id) != spared);
    served
}

fn position(id: SenderId) -> u32 {
    (id.0 >> 32) as u32
}

/// Whether `at` comes before `end`, going round a ring from `from`.
fn is_between(from: u32, at: u32, end: u32) -> bool {
    at.wrapping_sub(from) < end.wrapping_sub(from)
}

fn split_members(relays: impl Iterator<Item = SenderId>, end: u32) -> Vec<(SenderId, Branch)> {
    split(&Vec::from_iter(relays.map(|id| (id, position(id)))), DEGREE, end, Branch::Members)
}

/// Cuts an arc, given as its relays with their positions, into at most `parts` of about equal size.
fn split(
    arc: &[(SenderId, u32)],
    parts: usize,
    end: u32,
    branch: fn([u8; 4]) -> Branch,
) -> Vec<(SenderId, Branch)> {
    let parts = parts.min(arc.len());
    let first_of = |part: usize| arc.len() * part / parts;
    let child = |part| {
        let end = arc.get(first_of(part + 1)).map_or(end, |&(_, next)| next);
        (arc[first_of(part)].0, branch(end.to_le_bytes()))
    };
    (0..parts).map(child).collect()
}
