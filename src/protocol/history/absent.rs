//! The members that are away, and whether one of them may have records that no other has.

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    protocol::{
        count::Count,
        log::Log,
        names,
        peers::{Peer, Peers},
        settings::Settings,
        time::{Clock, Time},
    },
    wire::{Mark, SenderId},
};

pub struct Absent {
    /// For how long a disk is waited for.
    patience: std::time::Duration,
    /// When this node first missed each run.
    missed: FxHashMap<SenderId, Time>,
    /// The heads of the live members' streams when it last missed one, and when that was.
    heads: FxHashMap<SenderId, Mark>,
    heads_date: Time,
    /// The runs that may only be cut off or frozen, and so may publish again.
    pub may_return: FxHashSet<SenderId>,
}

/// Who is away at one moment.
pub struct Absentees<'a> {
    /// The names of those with a disk, whether they have crashed or were stopped.
    pub disks: Vec<String>,
    /// Whether any member may be running across a partition.
    pub is_anyone_cut_off: bool,
    /// `None` if one has gone since the heads were noted.
    heads: Option<&'a Absent>,
}

fn runs<'a>(peers: &'a Peers, count: &'a Count) -> impl Iterator<Item = SenderId> {
    let disks = count.absent_disks(&peers.roster).map(|seat| seat.run);
    disks.chain(peers.roster.out_of_reach().into_iter().map(|peer| peer.id))
}

impl Absent {
    pub fn new(settings: &Settings) -> Self {
        let patience = settings.disk_search.max(settings.retain);
        Self {
            patience,
            missed: FxHashMap::default(),
            heads: FxHashMap::default(),
            heads_date: Time::LONG_AGO,
            may_return: FxHashSet::default(),
        }
    }

    /// Due about once a second.
    pub fn sweep(&mut self, now: Time, peers: &Peers, count: &Count, log: &Log) {
        self.missed =
            runs(peers, count).map(|run| (run, self.missed.get(&run).copied().unwrap_or(now))).collect();
        self.may_return =
            runs(peers, count).chain(count.empty_seats(&peers.roster).map(|seat| seat.run)).collect();
        if self.missed.values().any(|&since| since == now) {
            let head = |&id| Some((id, log.get(id)?.head));
            (self.heads, self.heads_date) = (peers.roster.live().iter().filter_map(head).collect(), now);
        }
    }

    pub fn now(&self, clock: &Clock, peers: &Peers, count: &Count) -> Absentees<'_> {
        let is_awaited =
            |run| self.missed.get(&run).is_none_or(|&since| clock.watched(since) < self.patience);
        let disks = count.absent_disks(&peers.roster).filter(|seat| is_awaited(seat.run));
        Absentees {
            disks: names::sorted(disks.map(|seat| seat.name.clone())),
            is_anyone_cut_off: !peers.roster.out_of_reach().is_empty(),
            heads: runs(peers, count).all(|run| self.missed.contains_key(&run)).then_some(self),
        }
    }
}

impl Absentees<'_> {
    /// Whether they can have got a sender's record. They have not if it has been on this side all along, and has
    /// published it since they went. `follows` says whether the record comes after a mark.
    pub fn may_have(&self, peers: &Peers, sender: SenderId, follows: impl Fn(Mark) -> bool) -> bool {
        let Some(Absent { heads, heads_date, .. }) = self.heads else { return true };
        let has_stayed =
            |peer: &Peer| peer.state.is_live() && (peer.since <= *heads_date || peer.started > *heads_date);
        !(peers.roster.get(sender).is_some_and(has_stayed)
            && follows(heads.get(&sender).copied().unwrap_or_default()))
    }
}
