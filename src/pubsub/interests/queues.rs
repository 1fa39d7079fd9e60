//! The members of the cluster's queue groups, and the choice among them.

use std::collections::{BTreeMap, HashMap};

use bytes::Bytes;
use rustc_hash::FxHashMap;
use slab::Slab;

use crate::{
    protocol::Peering,
    pubsub::matcher::Matcher,
    wire::{Group, MemberState, SenderId},
};

/// 2⁶⁴ over the golden ratio. Its multiples are spread evenly, and so is every second or third of them. So the work is
/// shared out even if subjects take turns, which defeats a plain round robin.
const GOLDEN_STEP: u64 = 0x9e37_79b9_7f4a_7c15;

/// The members of one group that have one filter.
struct Pool {
    group: Group,
    /// How many each node has.
    members: BTreeMap<SenderId, u64>,
    /// Worked out for this version of the roster.
    candidates: Option<(u64, Candidates)>,
    position: u64,
}

/// The nodes of a pool that are in the best state. One that is out of reach is chosen only if there is no other: it may
/// come back, and then gets the message by repair.
#[derive(Default)]
struct Candidates {
    state: Option<MemberState>,
    /// Each with the number of members up to and with its own.
    nodes: Vec<(SenderId, u64)>,
}

#[derive(Default)]
pub struct Queues {
    pools: Slab<Pool>,
    keys: HashMap<(Bytes, Group), usize>,
    matcher: Matcher<usize>,
    /// How many pools each group has.
    groups: FxHashMap<Group, usize>,
    matching: Vec<(Group, usize)>,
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

    /// Changes the number of a node's members. Returns how many pools that has added, and how many nodes to them.
    pub(super) fn count(
        &mut self,
        node: SenderId,
        filter: &Bytes,
        group: Group,
        change: i64,
    ) -> (isize, isize) {
        let pools_before = self.pools.len() as isize;
        let key = *self.keys.entry((filter.clone(), group)).or_insert_with(|| {
            self.matcher.tree_mut().insert(filter, self.pools.vacant_key());
            *self.groups.entry(group).or_default() += 1;
            self.pools.insert(Pool { group, members: BTreeMap::new(), candidates: None, position: 0 })
        });
        let pool = &mut self.pools[key];
        let nodes_before = pool.members.len() as isize;
        let count = pool.members.remove(&node).unwrap_or(0).saturating_add_signed(change);
        pool.members.extend((count > 0).then_some((node, count)));
        pool.candidates = None;
        let nodes = pool.members.len() as isize;
        if nodes == 0 {
            self.pools.remove(key);
            self.keys.remove(&(filter.clone(), group));
            self.matcher.tree_mut().remove(filter, key);
            let others = self.groups.remove(&group).unwrap_or(1) - 1;
            self.groups.extend((others > 0).then_some((group, others)));
        }
        (self.pools.len() as isize - pools_before, nodes - nodes_before)
    }

    /// Chooses a node for each group that has a member for `subject`, in proportion to the nodes' members. With `admits`,
    /// only among those that it lets serve the group.
    pub fn assign(
        &mut self,
        peering: &Peering<'_>,
        subject: &[u8],
        admits: Option<&dyn Fn(Group, SenderId) -> bool>,
        chosen: &mut Vec<(Group, SenderId)>,
    ) {
        let Self { pools, matcher, matching, .. } = self;
        matching.clear();
        matching.extend(matcher.lookup(subject).iter().map(|&key| (pools[key].group, key)));
        matching.sort_unstable();
        for of_group in matching.chunk_by(|a, b| a.0 == b.0) {
            let (group, first) = of_group[0];
            // Origins start at different points, or all their first messages would go to one member.
            let position = pools[first].position.wrapping_add(peering.me().0);
            pools[first].position = pools[first].position.wrapping_add(GOLDEN_STEP);
            let keys = || of_group.iter().map(|&(_, key)| key);
            let node = match admits {
                None => {
                    keys().for_each(|key| pools[key].refresh(peering));
                    choose(keys().filter_map(|key| Some(&pools[key].candidates.as_ref()?.1)), position)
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

impl Pool {
    fn refresh(&mut self, peering: &Peering<'_>) {
        if self.candidates.as_ref().is_none_or(|(version, _)| *version != peering.roster_version()) {
            self.candidates = Some((peering.roster_version(), self.find_candidates(peering, |_| true)));
        }
    }

    fn find_candidates(&self, peering: &Peering<'_>, admits: impl Fn(SenderId) -> bool) -> Candidates {
        let mut best = Candidates::default();
        for (&node, &count) in self.members.iter().filter(|&(&node, _)| admits(node)) {
            let Some(state) = peering.state_of(node) else { continue };
            if best.state.is_none_or(|best| state < best) {
                best = Candidates { state: Some(state), nodes: Vec::new() };
            }
            if best.state == Some(state) {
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

/// The node of the member that stands at `position` of 2⁶⁴, if all in the best state stand in a row.
fn choose<'a>(pools: impl Iterator<Item = &'a Candidates> + Clone, position: u64) -> Option<SenderId> {
    let best = pools.clone().filter_map(|pool| pool.state).min()?;
    let pools = pools.filter(move |pool| pool.state == Some(best));
    let members: u64 = pools.clone().map(Candidates::members).sum();
    let mut rank = ((u128::from(position) * u128::from(members)) >> 64) as u64;
    for pool in pools {
        match pool.nodes.get(pool.nodes.partition_point(|&(_, through)| through <= rank)) {
            Some(&(node, _)) => return Some(node),
            None => rank -= pool.members(),
        }
    }
    unreachable!("a rank is less than the number of members")
}
