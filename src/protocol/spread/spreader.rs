//! Queues a record for the peers that are to have it from this node.

use std::collections::BTreeMap;

use rand::Rng;

use super::{
    load::Load,
    rings::{self, Turn},
    tree::{self, Tree},
};
use crate::{
    protocol::{
        env::Env,
        log::{Log, Stored},
        outbox::{Parcel, Path},
        peers::{Peers, Role},
        samples::{Sample, Samples},
        settings::{Settings, Spread},
        time::Time,
    },
    wire::{Branch, Carrier, Frame, Head, Header, Route, SenderId},
};

/// A peer, and how a record goes to it.
#[derive(Clone, Copy)]
struct Child {
    path: Path,

    branch: Option<Branch>,
}

/// Which way a record travels from here.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Rings(Turn),
    /// The origin has no branch.
    Tree {
        origin: SenderId,
        stripe: u32,
        branch: Option<Branch>,
    },
}

pub struct Spreader {
    spread: Spread,
    fanout: usize,
    has_repair: bool,
    is_edge: bool,
    pub load: Load,
    /// The latest peers drawn, and the way and the versions of roster and paths for which they would be drawn again.
    drawn: Vec<Child>,
    drawn_for: Option<(Way, u64, u64)>,
    /// Streams with new records to offer, each with the shuffle of its latest and the peer it came from.
    to_offer: BTreeMap<SenderId, (u32, SenderId)>,
    /// If asked for: the headers of the records that the push has brought, or that began here.
    pub trace: Option<Vec<Header>>,
    /// To how many peers each record went.
    pub samples: Samples,
}

impl Spreader {
    pub fn new(settings: &Settings, now: Time) -> Self {
        Self {
            spread: settings.spread,
            fanout: settings.fanout,
            has_repair: settings.repair,
            is_edge: settings.edge,
            load: Load::new(settings.light_rate, now),
            drawn: Vec::new(),
            drawn_for: None,
            to_offer: BTreeMap::new(),
            trace: None,
            samples: Samples::default(),
        }
    }

    /// Whether this node's messages are to travel on trees now. Those lose more than rings, and so need repair.
    pub fn uses_trees(&mut self, now: Time, peers: &Peers, backlog: usize) -> bool {
        self.spread == Spread::Auto
            && self.has_repair
            && self.load.is_heavy_with(now, backlog)
            && tree::is_worthwhile(peers)
    }

    /// Passes on a record that came from `from`, with a `branch` if it came by a tree. Returns to how many peers.
    pub fn forward(
        &mut self,
        env: &mut Env,
        peers: &Peers,
        stored: &mut Stored,
        from: SenderId,
        branch: Option<Branch>,
    ) -> u8 {
        let Header { sender: origin, shuffle, .. } = stored.record.header;
        let way = match branch {
            Some(_) => Way::Tree { origin, stripe: shuffle, branch },
            None => Way::Rings(turn(env, peers, shuffle, from)),
        };
        self.send(env, peers, stored, from, way)
    }

    /// Starts this node's own record on the tree of its stripe, whose number stands in place of its shuffle.
    pub fn begin_stripe(&mut self, env: &mut Env, peers: &Peers, stored: &mut Stored) -> u8 {
        let way = Way::Tree { origin: peers.me, stripe: stored.record.header.shuffle, branch: None };
        self.send(env, peers, stored, peers.me, way)
    }

    fn send(&mut self, env: &mut Env, peers: &Peers, stored: &mut Stored, from: SenderId, way: Way) -> u8 {
        stored.forwarded = true;
        let header = stored.record.header;
        if let Some(trace) = self.trace.as_mut().filter(|_| !(stored.repaired && stored.record.is_bulk())) {
            trace.push(header);
        }
        let offered = stored.record.is_bulk() && self.has_repair;
        if offered {
            self.to_offer.insert(header.sender, (header.shuffle, from));
        }
        let (hops, age, mut sent) = (stored.hops.saturating_add(1), env.clock.age(stored.date), 0);
        for Child { path, branch } in self.draw(&mut env.rng, peers, way, header.sender, from) {
            let parcel =
                || Parcel::of_record(Carrier { route: Route::Push, hops, age, branch }, &stored.record);
            sent += u32::from(offered || env.outbox.push_record(path, parcel()));
        }
        if header.kind.messages() > 0 {
            self.samples.push(Sample::Fanout { peers: sent, messages: header.kind.messages() });
        }
        sent.min(u8::MAX.into()) as u8
    }

    /// Notes a record that was fetched from `from`. As a rule the others have had it by the push. But where paths are
    /// broken, this node may be their only way to it, and anti-entropy would take a second for each link.
    pub fn note_fetched(&mut self, env: &Env, peers: &Peers, header: Header, from: SenderId) {
        if !env.outbox.detours.is_empty() || peers.paths.wanting_pushes().next().is_some() {
            self.to_offer.insert(header.sender, (header.shuffle, from));
        }
    }

    /// Announces the records that have come in and were not pushed on. Each peer fetches them once, from whoever is first.
    pub fn offer(&mut self, env: &mut Env, peers: &Peers, log: &Log) {
        while let Some((sender, (shuffle, from))) = self.to_offer.pop_first() {
            let Some(stream) = log.get(sender) else { continue };
            let date = stream.latest_date(stream.held().index);
            let offer = Frame::Offer(Head { sender, mark: stream.held(), age: env.clock.age(date) });
            let way = Way::Rings(turn(env, peers, shuffle, from));
            for child in self.draw(&mut env.rng, peers, way, sender, from) {
                env.outbox.send(child.path, &offer);
            }
        }
    }

    /// The peers for a record, less those who have it for certain.
    fn draw<R: Rng>(
        &mut self,
        rng: &mut R,
        peers: &Peers,
        way: Way,
        origin: SenderId,
        from: SenderId,
    ) -> impl Iterator<Item = Child> + use<'_, R> {
        let key = Some((way, peers.roster.version(), peers.paths.version()));
        if self.spread == Spread::Independent || self.drawn_for != key {
            (self.drawn, self.drawn_for) = (self.children(rng, peers, way), key);
        }
        self.drawn.iter().copied().filter(move |child| child.path.id != origin && child.path.id != from)
    }

    fn children(&self, rng: &mut impl Rng, peers: &Peers, way: Way) -> Vec<Child> {
        let is_origin =
            matches!(way, Way::Rings(Turn { is_origin: true, .. }) | Way::Tree { branch: None, .. });
        // An edge node still serves those who have no other way into the cluster.
        let mut drawn: Vec<_> = match way {
            _ if self.is_edge && !is_origin => Vec::new(),
            Way::Rings(turn) => {
                self.draw_without_tree(rng, peers, turn).into_iter().map(|id| (id, None)).collect()
            }
            Way::Tree { origin, stripe, branch } => {
                let tree = Tree { peers, origin, stripe };
                let children = branch.map_or_else(|| tree.begin(), |branch| tree.pass_on(branch));
                children.into_iter().map(|(id, branch)| (id, Some(branch))).collect()
            }
        };
        for id in peers
            .paths
            .wanting_pushes()
            .filter(|&id| self.spread != Spread::Direct && peers.role(id) != Some(Role::Lagging))
        {
            if drawn.iter().all(|&(known, _)| known != id) {
                drawn.push((id, matches!(way, Way::Tree { .. }).then_some(Branch::Leaf)));
            }
        }
        drawn
            .into_iter()
            .filter_map(|(id, branch)| Some(Child { path: peers.roster.path(id)?, branch }))
            .collect()
    }

    fn draw_without_tree(&self, rng: &mut impl Rng, peers: &Peers, turn: Turn) -> Vec<SenderId> {
        let is_pushed_to = |&id: &SenderId| rings::is_pushed_to(peers, id);
        match self.spread {
            Spread::Auto | Spread::Rings => rings::draw(peers, self.fanout, turn),
            Spread::Independent => {
                peers.sample_neighbours(rng, self.fanout).into_iter().filter(is_pushed_to).collect()
            }
            Spread::Direct if !turn.is_origin => Vec::new(),
            Spread::Direct | Spread::Eager => peers.others().filter(is_pushed_to).collect(),
        }
    }
}

fn turn(env: &Env, peers: &Peers, shuffle: u32, from: SenderId) -> Turn {
    Turn { shuffle, is_origin: from == peers.me, has_detours: !env.outbox.detours.is_empty() }
}
