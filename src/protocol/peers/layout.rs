//! The live members by zone and by the part that they play in the push. It follows from the roster alone, so nodes
//! with the same roster agree on it without a word.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use crate::wire::{MemberState, SenderId, Traits};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Relay,
    /// A suspect or a secluded member. It relays on rings, where others make up for it, but not on trees.
    Leaf,
    /// It relays nothing.
    Edge,

    /// It is pushed nothing, and fetches at its own pace.
    Lagging,
}

#[derive(Clone, Copy)]
pub struct Placement {
    /// The position of its zone on the ring of zones.
    pub zone: u32,
    pub role: Role,
}

/// Both lists are sorted.
#[derive(Default)]
pub struct Zone {
    pub relays: Vec<SenderId>,
    /// The others that are pushed to.
    pub leaves: Vec<SenderId>,
}

#[derive(Default)]
pub struct Layout {
    placements: FxHashMap<SenderId, Placement>,
    pub zones: BTreeMap<u32, Zone>,
    /// The relays of all zones, sorted.
    pub relays: Vec<SenderId>,
    /// The members that keep their history on disk, sorted.
    pub with_disks: Vec<SenderId>,
    /// How many members have each role.
    counts: [usize; 4],
}

impl Layout {
    /// The members must come in the order of their ids.
    pub fn new(members: &[(SenderId, MemberState, Traits<'_>)]) -> Self {
        // If most lag, nobody is left to fetch from. They are pushed to again, and the origins go at their pace.
        let (lagging, core) = (members.iter().filter(|(.., traits)| !traits.is_edge))
            .fold((0, 0), |(lagging, all), (.., traits)| (lagging + usize::from(traits.is_lagging), all + 1));
        let mut layout = Self::default();
        for &(id, state, traits) in members {
            let role = match traits {
                Traits { is_lagging: true, is_edge, .. } if is_edge || lagging * 2 <= core => Role::Lagging,
                Traits { is_edge: true, .. } => Role::Edge,
                Traits { is_secluded, .. } if is_secluded || state == MemberState::Suspect => Role::Leaf,
                _ => Role::Relay,
            };
            layout.add(id, Placement { zone: crc32fast::hash(traits.zone.as_bytes()), role });
            layout.with_disks.extend(traits.has_disk.then_some(id));
        }
        layout
    }

    fn add(&mut self, id: SenderId, placement: Placement) {
        self.placements.insert(id, placement);
        self.counts[placement.role as usize] += 1;
        let zone = self.zones.entry(placement.zone).or_default();
        match placement.role {
            Role::Relay => {
                zone.relays.push(id);
                self.relays.push(id);
            }
            Role::Leaf | Role::Edge => zone.leaves.push(id),
            Role::Lagging => {}
        }
    }

    pub fn role(&self, id: SenderId) -> Option<Role> {
        self.placements.get(&id).map(|placement| placement.role)
    }

    pub fn zone_of(&self, id: SenderId) -> Option<u32> {
        self.placements.get(&id).map(|placement| placement.zone)
    }

    pub fn count(&self, role: Role) -> usize {
        self.counts[role as usize]
    }

    /// The relays in a member's zone, which may include itself.
    pub fn relays_near(&self, id: SenderId) -> &[SenderId] {
        self.zone_of(id).map_or(&[], |zone| &self.zones[&zone].relays)
    }
}

/// Once around a sorted ring, starting behind `me` and leaving it out.
pub fn after(ring: &[SenderId], me: SenderId) -> impl Iterator<Item = SenderId> {
    let (before, rest) = ring.split_at(ring.partition_point(|&id| id < me));
    rest.strip_prefix(&[me]).unwrap_or(rest).iter().chain(before).copied()
}

/// Up to `count` members of a sorted ring other than `me`, evenly spaced. They stay the same while the ring does, so
/// their round trips become well known.
pub fn spaced(ring: &[SenderId], me: SenderId, count: usize) -> impl Iterator<Item = SenderId> {
    after(ring, me).step_by(ring.len().saturating_sub(1).div_ceil(count).max(1)).take(count)
}
