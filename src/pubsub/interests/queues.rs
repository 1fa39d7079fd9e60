//! The members of the cluster's queue groups, and the choice among them.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::{
    protocol::{Peering, Time},
    pubsub::matcher::Matcher,
    wire::{Group, MemberState, SenderId, Workload},
};

/// 2⁶⁴ over the golden ratio. Its multiples are spread evenly, and so is every second or third of them. So the work is
/// shared out even if subjects take turns, which defeats a plain round robin.
const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;
/// Paths break and heal without a change of the roster, so candidates are worked out again after this long.
const CANDIDATES_LIFE: Duration = Duration::from_millis(100);

/// The members of one group that have one filter.
struct Pool {
    members: BTreeMap<SenderId, Members>,
    /// Good for this version of the roster, and until this time.
    candidates: Option<(u64, Time, Candidates)>,
    position: u64,
}

/// Members on one node.
#[derive(Default, PartialEq)]
struct Members {
    all: u64,
    /// By load. These may be on another page than `all`, and so disagree with it for a moment.
    busy: [u64; Workload::ALL.len()],
}

/// How fit members are for a job; the least is the best. A node that is out of reach is chosen only if there is no other:
/// it may come back, and then gets the message by repair.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    state: MemberState,
    is_unreachable: bool,
    load: Workload,
}

/// The nodes of a pool that have members of the best rank.
#[derive(Default)]
struct Candidates {
    rank: Option<Rank>,
    /// Each with the number of such members up to and with its own.
    nodes: Vec<(SenderId, u64)>,
}

#[derive(Default)]
pub struct Queues {
    pools: Slab<Pool>,
    keys: HashMap<(Bytes, Group), usize>,
    matcher: Matcher<(Group, usize)>,
    /// How many pools each group has.
    groups: FxHashMap<Group, usize>,
    /// Each node's members in all pools.
    nodes: FxHashMap<SenderId, Members>,
}

impl Queues {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pools.is_empty()
    }

    #[inline]
    pub fn has_group(&self, group: Group) -> bool {
        self.groups.contains_key(&group)
    }

    pub fn has_members_on(&self, node: SenderId) -> bool {
        self.nodes.contains_key(&node)
    }

    pub fn has_busy_members_on(&self, node: SenderId) -> bool {
        self.nodes.get(&node).is_some_and(|members| members.busy.iter().any(|&count| count > 0))
    }

    /// Changes the number of a node's members, or of those with a load. Returns how many pools that has added, and how many
    /// nodes to them.
    pub(super) fn count(
        &mut self,
        node: SenderId,
        filter: &Bytes,
        group: Group,
        load: Option<Workload>,
        change: i64,
    ) -> (isize, isize) {
        let total = self.nodes.remove(&node).unwrap_or_default().changed(load, change);
        self.nodes.extend(total.map(|total| (node, total)));
        let pools_before = self.pools.len() as isize;
        let key = *self.keys.entry((filter.clone(), group)).or_insert_with(|| {
            self.matcher.tree_mut().insert(filter, (group, self.pools.vacant_key()));
            *self.groups.entry(group).or_default() += 1;
            self.pools.insert(Pool { members: BTreeMap::new(), candidates: None, position: 0 })
        });
        let pool = &mut self.pools[key];
        let nodes_before = pool.members.len() as isize;
        let members = pool.members.remove(&node).unwrap_or_default().changed(load, change);
        pool.members.extend(members.map(|members| (node, members)));
        pool.candidates = None;
        let nodes = pool.members.len() as isize;
        if nodes == 0 {
            self.pools.remove(key);
            self.keys.remove(&(filter.clone(), group));
            self.matcher.tree_mut().remove(filter, (group, key));
            let others = self.groups.remove(&group).unwrap_or(1) - 1;
            self.groups.extend((others > 0).then_some((group, others)));
        }
        (self.pools.len() as isize - pools_before, nodes - nodes_before)
    }

    /// The load of a group's least busy member for `subject`, of those on nodes that answer.
    pub fn least_load(&mut self, peering: &Peering<'_>, subject: &[u8], group: Group) -> Option<Workload> {
        let pools = self.matcher.lookup_group(subject, group).iter();
        let best = pools.filter_map(|&(_, key)| self.pools[key].refresh(peering).rank).min()?;
        (best.state == MemberState::Alive && !best.is_unreachable).then_some(best.load)
    }

    /// Chooses a node for each group that has a member for `subject`, or for `only` one, in proportion to the nodes' members
    /// of the best rank. With `admits`, only among the nodes that it lets serve the group.
    pub fn assign(
        &mut self,
        peering: &Peering<'_>,
        subject: &[u8],
        only: Option<Group>,
        admits: Option<&dyn Fn(Group, SenderId) -> bool>,
        chosen: &mut Vec<(Group, SenderId)>,
    ) {
        let Self { pools, matcher, .. } = self;
        let matching = match only {
            Some(group) => matcher.lookup_group(subject, group),
            None => matcher.lookup_groups(subject),
        };
        for of_group in matching.chunk_by(|a, b| a.0 == b.0) {
            let (group, first) = of_group[0];
            // Origins start at different points, or all their first messages would go to one member.
            let position = pools[first].position.wrapping_add(peering.me().0);
            pools[first].position = pools[first].position.wrapping_add(GOLDEN_STEP);
            let keys = || of_group.iter().map(|&(_, key)| key);
            let node = match admits {
                None => {
                    keys().for_each(|key| _ = pools[key].refresh(peering));
                    choose(keys().filter_map(|key| Some(&pools[key].candidates.as_ref()?.2)), position)
                }
                Some(admits) => {
                    let admitted =
                        keys().map(|key| pools[key].find_candidates(peering, |id| admits(group, id)));
                    choose(Vec::from_iter(admitted).iter(), position)
                }
            };
            chosen.extend(node.map(|node| (group, node)));
        }
    }
}

impl Members {
    /// `None` if nothing is left to count.
    fn changed(mut self, load: Option<Workload>, change: i64) -> Option<Self> {
        let count = load.map_or(&mut self.all, |load| &mut self.busy[load as usize]);
        *count = count.saturating_add_signed(change);
        (self != Self::default()).then_some(self)
    }

    /// The least load, and how many have it.
    fn least_busy(&self) -> Option<(Workload, u64)> {
        let free = self.all.saturating_sub(self.busy.iter().sum());
        let counts = [(Workload::Free, free)].into_iter().chain(Workload::ALL.into_iter().zip(self.busy));
        counts.map(|(load, count)| (load, count.min(self.all))).find(|&(_, count)| count > 0)
    }
}

impl Pool {
    fn refresh(&mut self, peering: &Peering<'_>) -> &Candidates {
        let (version, now) = (peering.roster_version(), peering.now());
        if self.candidates.as_ref().is_none_or(|&(of, until, _)| of != version || now >= until) {
            self.candidates = Some((version, now + CANDIDATES_LIFE, self.find_candidates(peering, |_| true)));
        }
        &self.candidates.as_ref().expect("they have just been worked out").2
    }

    fn find_candidates(&self, peering: &Peering<'_>, admits: impl Fn(SenderId) -> bool) -> Candidates {
        let mut best = Candidates::default();
        for (&node, members) in self.members.iter().filter(|&(&node, _)| admits(node)) {
            let Some((state, (load, count))) = peering.state_of(node).zip(members.least_busy()) else {
                continue;
            };
            let load = if peering.is_lagging(node) { load.max(Workload::Slow) } else { load };
            let rank = Rank { state, is_unreachable: !peering.is_reachable(node), load };
            if best.rank.is_none_or(|best| rank < best) {
                best = Candidates { rank: Some(rank), nodes: Vec::new() };
            }
            if best.rank == Some(rank) {
                best.nodes.push((node, best.members() + count));
            }
        }
        best
    }
}

impl Candidates {
    fn members(&self) -> u64 {
        self.nodes.last().map_or(0, |&(_, members)| members)
    }
}

/// The node of the member that stands at `position` of 2⁶⁴, if all of the best rank stand in a row.
fn choose<'a>(pools: impl Iterator<Item = &'a Candidates> + Clone, position: u64) -> Option<SenderId> {
    let best = pools.clone().filter_map(|pool| pool.rank).min()?;
    let pools = pools.filter(move |pool| pool.rank == Some(best));
    let members: u64 = pools.clone().map(Candidates::members).sum();
    let mut place = ((u128::from(position) * u128::from(members)) >> 64) as u64;
    for pool in pools {
        match pool.nodes.get(pool.nodes.partition_point(|&(_, through)| through <= place)) {
            Some(&(node, _)) => return Some(node),
            None => place -= pool.members(),
        }
    }
    unreachable!("a place is less than the number of members")
}
