//! The live members shuffled into rings. A node's peers are its successors, so every node is
//! picked about as often as it picks, and a ring leaves nobody out.

use std::{collections::VecDeque, time::Duration};

use crate::{protocol::hashing::mix, wire::SenderId};

/// The rings of the latest shuffles, for one set of live members.
#[derive(Default)]
pub struct Rings {
    by_shuffle: VecDeque<(u32, Vec<Ring>)>,
}

struct Ring {
    salt: u64,
    /// Indexes into the live members, by position on the ring.
    order: Vec<u32>,
}

impl Ring {
    fn new(live: &[SenderId], shuffle: u32, number: usize) -> Self {
        let salt = mix(u64::from(shuffle) << 8 | number as u64);
        let mut order: Vec<u32> = (0..live.len() as u32).collect();
        order.sort_by_cached_key(|&at| mix(live[at as usize].0 ^ salt));
        Self { salt, order }
    }

    /// Once around the ring, starting behind `me`.
    fn after(&self, live: &[SenderId], me: SenderId) -> impl Iterator<Item = SenderId> {
        let place = mix(me.0 ^ self.salt);
        let split = self.order.partition_point(|&at| mix(live[at as usize].0 ^ self.salt) <= place);
        let (before, after) = self.order.split_at(split);
        after.iter().chain(before).map(|&at| live[at as usize])
    }
}

impl Rings {
    /// One successor of `me` on each of `count` rings, all distinct, among the members that are `eligible`. Up to
    /// `keep` shuffles are cached.
    pub fn successors(
        &mut self,
        live: &[SenderId],
        me: SenderId,
        shuffle: u32,
        count: usize,
        keep: usize,
        eligible: impl Fn(SenderId) -> bool,
    ) -> Vec<SenderId> {
        let cached =
            self.by_shuffle.iter().position(|(known, rings)| *known == shuffle && rings.len() == count);
        let at = cached.unwrap_or_else(|| {
            self.by_shuffle.truncate(keep - 1);
            self.by_shuffle
                .push_front((shuffle, (0..count).map(|number| Ring::new(live, shuffle, number)).collect()));
            0
        });
        let mut peers = Vec::with_capacity(count);
        for ring in &self.by_shuffle[at].1 {
            let next = ring.after(live, me).find(|id| *id != me && !peers.contains(id) && eligible(*id));
            peers.extend(next);
        }
        peers
    }
}

/// The shuffle for records that are made at this time on the wall clock. Senders that share a shuffle share
/// their peers, and so their datagrams. Clocks that disagree cost only that.
pub fn shuffle_at(wall_micros: u64, period: Duration) -> u32 {
    (u128::from(wall_micros) / period.as_micros().max(1)) as u32
}
