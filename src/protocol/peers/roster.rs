//! The table of members. It records; the rules for changing it are in `membership`.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex, OnceLock},
};

use rand::Rng;
use rustc_hash::FxHashMap;

use super::{layout::Layout, rings::Rings};
use crate::{
    protocol::{
        outbox::Path,
        status::Member,
        table::{Buckets, Table},
        time::Time,
    },
    wire::{self, Age, Entry, MemberState, Profile, SenderId, Traits, is_valid_name},
};

const SHUFFLES_CACHED: usize = 4;
/// Simulated nodes that share a roster work on many shuffles at once.
const SHUFFLES_CACHED_WHEN_SHARED: usize = 2048;

/// One run of one node.
#[derive(Clone, Debug)]
pub struct Peer {
    pub id: SenderId,
    pub name: String,
    pub addr: SocketAddr,
    pub pinned: bool,
    /// Where it has proved itself from while its pinned address did not answer. It is this node's own finding.
    pub fallback: Option<SocketAddr>,
    pub incarnation: u32,
    pub state: MemberState,
    /// When it started, or a little later: news takes time to arrive.
    pub started: Time,
    /// When its state last changed here.
    pub since: Time,
    /// When it last proved its address to this node.
    pub proved: Time,
    pub profile: Profile,
}

impl Peer {
    pub fn new(entry: Entry, now: Time) -> Self {
        let Entry { id, incarnation, state, addr, pinned, age, name, profile } = entry;
        Self {
            id,
            name,
            addr,
            pinned,
            fallback: None,
            incarnation,
            state,
            started: now - age.span(),
            since: now,
            proved: Time::LONG_AGO,
            profile,
        }
    }

    /// Where its datagrams are to go.
    pub fn path(&self) -> Path {
        Path { addr: self.fallback.unwrap_or(self.addr), id: self.id }
    }

    pub fn entry(&self, now: Time) -> Entry {
        let Self { id, addr, pinned, incarnation, state, .. } = *self;
        Entry {
            id,
            incarnation,
            state,
            addr,
            pinned,
            age: Age::of(now.since(self.started)),
            name: self.name.clone(),
            profile: self.profile.clone(),
        }
    }

    pub fn traits(&self) -> Traits<'_> {
        self.profile.traits()
    }

    pub fn member(&self) -> Member {
        let Traits { zone, is_edge: edge, is_lagging: lagging, .. } = self.traits();
        let Self { id: sender, addr, state, .. } = *self;
        Member {
            name: self.name.clone(),
            sender,
            addr,
            state,
            features: Member::FEATURES.map(String::from).into(),
            zone: is_valid_name(zone).then(|| zone.into()),
            edge,
            lagging,
            via: Vec::new(),
            round_trip_micros: None,
        }
    }
}

/// All members, the node itself included. Clones share their memory until one of them changes.
#[derive(Clone, Default)]
pub struct Roster(Arc<Members>);

#[derive(Default)]
struct Members {
    peers: FxHashMap<SenderId, Peer>,
    /// Sorted.
    live: Vec<SenderId>,
    /// Over the live members, with their states, their incarnations and the revisions of their profiles.
    buckets: Buckets,
    /// Raised whenever a live member comes, goes, moves, falls under suspicion or changes its profile.
    version: u64,
    last_departure: Option<Time>,
    rings: Mutex<Rings>,
    layout: OnceLock<Layout>,
}

impl Clone for Members {
    fn clone(&self) -> Self {
        let Self { peers, live, buckets, version, last_departure, .. } = self;
        Self {
            peers: peers.clone(),
            live: live.clone(),
            buckets: buckets.clone(),

            version: *version,
            last_departure: *last_departure,
            rings: Mutex::default(),
            layout: OnceLock::new(),
        }
    }
}

impl Roster {
    pub fn get(&self, id: SenderId) -> Option<&Peer> {
        self.0.peers.get(&id)
    }

    pub fn path(&self, id: SenderId) -> Option<Path> {
        self.get(id).map(Peer::path)
    }

    /// A member's name if it is known, or else its id. Safe to print.
    pub fn name_of(&self, id: SenderId) -> String {
        self.get(id).map_or_else(|| id.to_string(), |peer| peer.name.clone())
    }

    pub fn is_live(&self, id: SenderId) -> bool {
        self.get(id).is_some_and(|peer| peer.state.is_live())
    }

    pub fn is_edge(&self, id: SenderId) -> bool {
        self.get(id).is_some_and(|peer| peer.traits().is_edge)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Peer> {
        self.0.peers.values()
    }

    pub fn count(&self) -> usize {
        self.0.peers.len()
    }

    pub fn live(&self) -> &[SenderId] {
        &self.0.live
    }

    pub fn live_count(&self) -> usize {
        self.0.live.len()
    }

    pub fn version(&self) -> u64 {
        self.0.version
    }

    /// When a member last ceased to be live.
    pub fn last_departure(&self) -> Time {
        self.0.last_departure.unwrap_or(Time::LONG_AGO)
    }

    pub fn layout(&self) -> &Layout {
        self.0.layout.get_or_init(|| {
            let live = self.live().iter().filter_map(|&id| self.get(id));
            Layout::new(&Vec::from_iter(live.map(|peer| (peer.id, peer.state, peer.traits()))))
        })
    }

    /// The dead members that may only be cut off: no live one has taken their address.
    pub fn out_of_reach(&self) -> Vec<&Peer> {
        if self.count() == self.live_count() {
            return Vec::new();
        }
        let taken = self.live_addresses();
        self.iter().filter(|peer| peer.state == MemberState::Dead && !taken.contains(&peer.addr)).collect()
    }

    /// Whether a run is known to have ended: it has said goodbye, or a live member has its address.
    pub fn is_gone(&self, id: SenderId) -> bool {
        self.get(id).is_some_and(|old| match old.state {
            MemberState::Left => true,
            MemberState::Dead => self.iter().any(|new| new.state.is_live() && new.addr == old.addr),
            MemberState::Alive | MemberState::Suspect => false,
        })
    }

    pub fn live_addresses(&self) -> rustc_hash::FxHashSet<SocketAddr> {
        self.iter().filter(|peer| peer.state.is_live()).map(|peer| peer.addr).collect()
    }

    /// Up to `count` distinct live members other than `me`, drawn uniformly.
    pub fn sample(&self, rng: &mut impl Rng, count: usize, me: SenderId) -> Vec<SenderId> {
        let live = self.live();
        let drawn = rand::seq::index::sample(rng, live.len(), live.len().min(count + 1));
        drawn.into_iter().map(|at| live[at]).filter(|&id| id != me).take(count).collect()
    }

    /// The successors of `me` on the rings of one shuffle, among the members that are `eligible`.
    pub fn successors(
        &self,
        me: SenderId,
        shuffle: u32,
        count: usize,
        eligible: impl Fn(SenderId) -> bool,
    ) -> Vec<SenderId> {
        let keep = if Arc::strong_count(&self.0) > 1 { SHUFFLES_CACHED_WHEN_SHARED } else { SHUFFLES_CACHED };
        let mut rings = crate::sync::lock(&self.0.rings);
        rings.successors(self.live(), me, shuffle, count, keep, eligible)
    }

    /// Adds a member, or replaces what was known of it.
    pub fn put(&mut self, peer: Peer) {
        let table = Arc::make_mut(&mut self.0);
        let (id, since) = (peer.id, peer.since);
        let version = |peer: &Peer| {
            let is_suspect = u64::from(peer.state == MemberState::Suspect);
            peer.state.is_live().then_some(
                u64::from(peer.profile.revision) << 33 | is_suspect << 32 | u64::from(peer.incarnation),
            )
        };
        let standing = |peer: &Peer| {
            peer.state.is_live().then_some((peer.addr, peer.fallback, peer.state, peer.profile.revision))
        };
        let (after, stands) = (version(&peer), standing(&peer));
        let old = table.peers.insert(id, peer);
        old.as_ref()
            .and_then(version)
            .into_iter()
            .chain(after)
            .for_each(|version| table.buckets.toggle(id, version));
        if old.as_ref().and_then(standing) != stands {
            table.version += 1;
            table.layout = OnceLock::new();
        }
        match (table.live.binary_search(&id), after) {
            (Err(at), Some(_)) => table.live.insert(at, id),
            (Ok(at), None) => {
                table.live.remove(at);
                table.last_departure = table.last_departure.max(Some(since));
            }
            _ => return,
        }
        table.rings = Mutex::default();
    }

    /// Removes a member that is not live.
    pub fn forget(&mut self, id: SenderId) {
        debug_assert!(!self.is_live(id));
        let peers = &mut Arc::make_mut(&mut self.0).peers;
        peers.remove(&id);
        peers.shrink_to(peers.len() * 4);
    }
}

impl Table for Roster {
    fn buckets(&self) -> &Buckets {
        &self.0.buckets
    }

    fn keys(&self) -> Vec<SenderId> {
        self.0.peers.keys().copied().collect()
    }

    fn row(&self, now: Time, id: SenderId) -> Option<Vec<u8>> {
        Some(wire::encode(&self.get(id)?.entry(now)))
    }
}
