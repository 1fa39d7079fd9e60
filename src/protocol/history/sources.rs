//! Puts queries to this node's retention and archive and to its peers', all in the same way.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use super::{
    absent::{Absent, Absentees},
    archive::Question,
    client::Client,
    disk::Disk,
    query::{Found, LACKING, Lookup, Sieve},
    retention,
};
use crate::{
    protocol::{
        count::Count,
        delivery::HoldBack,
        env::Env,
        peers::{Peers, layout::after},
        settings::Settings,
        time::Time,
    },
    wire::{Aim, Query, Rest, SenderId, Tier, Want},
};

/// Members without a disk keep much the same, so this many speak for them all.
pub const ENOUGH_PEERS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source {
    pub node: SenderId,
    pub tier: Tier,
}

#[derive(Default)]
struct Progress {
    is_on_disk: bool,
    /// `None` if the peer has not replied.
    replies: VecDeque<Option<Found>>,
}

impl Progress {
    fn ended(reply: Option<Found>) -> Self {
        Self { is_on_disk: false, replies: [reply].into() }
    }
}

/// The queries that are under way.
pub struct Queries {
    pub sieve: Sieve,
    /// How long a disk that cannot be read is waited for.
    pub search_time: Duration,
    pub absent: Absent,
    client: Client,
    open: FxHashMap<u64, Progress>,
    count: u64,
}

impl Queries {
    pub fn new(settings: &Settings) -> Self {
        Self {
            sieve: |_, _| true,
            search_time: settings.retain,
            absent: Absent::new(settings),
            client: Client::default(),
            open: FxHashMap::default(),
            count: 0,
        }
    }

    pub fn note_reply(&mut self, number: u64, reply: Option<Found>) {
        self.open.entry(number).and_modify(|progress| *progress = Progress::ended(reply));
    }

    pub fn read_link(&mut self, env: &mut Env, peers: &Peers) {
        let Self { client, open, .. } = self;
        client.advance(env, peers, |number, reply| {
            _ = open.entry(number).and_modify(|it| it.replies.push_back(reply))
        });
    }
}

pub struct Sources<'a> {
    pub env: &'a mut Env,
    pub peers: &'a Peers,
    pub count: &'a Count,
    pub hold_back: &'a HoldBack,
    pub disk: Option<&'a mut Disk>,
    pub queries: &'a mut Queries,
}

impl Sources<'_> {
    /// Returns the query's number.
    pub fn ask(&mut self, node: SenderId, query: Query) -> u64 {
        if node == self.peers.me {
            return self.look_up(self.lookup_for(query));
        }
        let is_in_reach = self.peers.roster.is_live(node) && self.peers.is_reachable(&self.env.outbox, node);
        let number = self.begin(if is_in_reach { Progress::default() } else { Progress::ended(None) });
        if is_in_reach {
            self.queries.client.ask(self.env, node, number, query);
        }
        number
    }

    pub fn allow_sequel(&mut self, peer: SenderId, number: u64) {
        self.queries.client.allow_sequel(self.env, peer, number);
    }

    pub fn lookup_for(&self, query: Query) -> Lookup {
        let since =
            if let Aim::Seek(age, _) = query.aim { self.env.clock.now - age.span() } else { Time::LONG_AGO };
        Lookup { query, since, sieve: self.queries.sieve }
    }

    /// As [`ask`](Self::ask), for this node's own records.
    pub fn look_up(&mut self, lookup: Lookup) -> u64 {
        let found = match (lookup.query.tier, &self.disk) {
            (Tier::Retention, _) => retention::look_up(self.hold_back, &lookup),
            (Tier::Archive, Some(disk)) if disk.extent.bytes > 0 || disk.is_busy() => {
                let number = self.begin(Progress { is_on_disk: true, ..Progress::default() });
                self.disk.iter_mut().for_each(|disk| disk.ask(Question::Query(number, lookup.clone())));
                return number;
            }
            (Tier::Archive, _) => Found::nothing(&lookup.query.wants, LACKING),
        };
        self.begin(Progress::ended(Some(found)))
    }

    /// As [`ask`](Self::ask), for a reply that has come before.
    pub fn repeat(&mut self, found: Found) -> u64 {
        self.begin(Progress::ended(Some(found)))
    }

    fn begin(&mut self, progress: Progress) -> u64 {
        self.queries.count += 1;
        self.queries.open.insert(self.queries.count, progress);
        self.queries.count
    }

    /// The next reply to a query for these wants, once it has come. That is `None` if a peer has not replied.
    pub fn take(&mut self, number: u64, wants: &[Want]) -> Option<Option<Found>> {
        let progress = self.queries.open.get_mut(&number).expect("a query ends once");
        let reply = if progress.is_on_disk && self.disk.as_ref().is_some_and(|disk| !disk.is_readable) {
            Some(Found::nothing(wants, Rest::Unreadable))
        } else {
            progress.replies.pop_front()?.filter(|found| found.findings.len() == wants.len())
        };
        if !reply.as_ref().is_some_and(|found| found.has_sequel) {
            self.cancel(number);
        }
        Some(reply)
    }

    pub fn cancel(&mut self, number: u64) {
        if self.queries.open.remove(&number).is_some_and(|progress| progress.is_on_disk) {
            self.disk.iter_mut().for_each(|disk| disk.forget(number));
        }
    }

    /// Where to look, in that order: here, and then at these peers. The archive comes second, because what leaves retention
    /// meanwhile is in it by then.
    pub fn list(&self, peers: impl IntoIterator<Item = SenderId>) -> Vec<Source> {
        let nodes = [self.peers.me].into_iter().chain(peers);
        nodes.flat_map(|node| [Tier::Retention, Tier::Archive].map(|tier| Source { node, tier })).collect()
    }

    pub fn absentees(&self) -> Absentees<'_> {
        self.queries.absent.now(&self.env.clock, self.peers, self.count)
    }
}

/// The peers that are likeliest to have what this node lacks: those with a disk, at most so many, and then some others.
///
/// Among both, those that started before this node come first, and then those in its zone. The rest of the order differs
/// from node to node, so that newcomers do not all turn to one.
pub fn likely_peers(env: &Env, peers: &Peers, most_disks: usize) -> Vec<SenderId> {
    let (roster, layout) = (&peers.roster, peers.roster.layout());
    let mut all = Vec::from_iter(after(roster.live(), peers.me).filter_map(|id| roster.get(id)));
    all.sort_by_cached_key(|peer| {
        (
            peer.traits().is_edge,
            peer.started > env.clock.started,
            layout.zone_of(peer.id) != layout.zone_of(peers.me),
        )
    });
    let (disks, others): (Vec<_>, Vec<_>) = all.into_iter().partition(|peer| peer.traits().has_disk);
    disks
        .into_iter()
        .take(most_disks)
        .chain(others.into_iter().take(ENOUGH_PEERS))
        .map(|peer| peer.id)
        .collect()
}
