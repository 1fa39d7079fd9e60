//! The push: to whom a first-seen record goes next.

use std::collections::BTreeMap;

use rand::rngs::Xoshiro256PlusPlus;

use super::{
    env::Env,
    log::{Log, Stored},
    outbox::{Parcel, Path},
    peers::Peers,
    samples::{Sample, Samples},
    settings::{Settings, Spread},
};
use crate::wire::{Carrier, Frame, Head, Header, Route, SenderId};

pub struct Spreader {
    spread: Spread,
    fanout: usize,
    has_repair: bool,
    /// The latest peers drawn, and the shuffle and the versions of roster and paths for which rings would draw them again.
    drawn: Vec<Path>,
    drawn_for: Option<(u32, u64, u64)>,
    /// Streams with new records to offer, each with the shuffle of its latest and the peer it came from.
    to_offer: BTreeMap<SenderId, (u32, SenderId)>,
    /// If asked for: the headers of the records that the push has brought, or that began here.
    pub trace: Option<Vec<Header>>,
    /// To how many peers each record went.
    pub samples: Samples,
}

impl Spreader {
    pub fn new(settings: &Settings) -> Self {
        Self {
            spread: settings.spread,
            fanout: settings.fanout,
            has_repair: settings.repair,
            drawn: Vec::new(),
            drawn_for: None,
            to_offer: BTreeMap::new(),
            trace: None,
            samples: Samples::default(),
        }
    }

    /// Passes on a record that came from `from`, and returns to how many peers.
    pub fn forward(&mut self, env: &mut Env, peers: &Peers, stored: &mut Stored, from: SenderId) -> u8 {
        stored.forwarded = true;
        let header = stored.record.header;
        if let Some(trace) = self.trace.as_mut().filter(|_| !(stored.repaired && stored.record.is_bulk())) {
            trace.push(header);
        }
        let offered = stored.record.is_bulk() && self.has_repair;
        if offered {
            self.to_offer.insert(header.sender, (header.shuffle, from));
        }
        let carrier = Carrier {
            route: Route::Push,
            hops: stored.hops.saturating_add(1),
            age: env.clock.age(stored.date),
        };
        let (parcel, mut sent) = (Parcel::of_record(carrier, &stored.record), 0);
        for path in self.draw(&mut env.rng, peers, header.sender, header.shuffle, from) {
            sent += u32::from(offered || env.outbox.push_record(path, parcel.clone()));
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
            for path in self.draw(&mut env.rng, peers, sender, shuffle, from) {
                env.outbox.send(path, &offer);
            }
        }
    }

    /// The peers for a record, less those who have it for certain.
    fn draw(
        &mut self,
        rng: &mut Xoshiro256PlusPlus,
        peers: &Peers,
        origin: SenderId,
        shuffle: u32,
        from: SenderId,
    ) -> impl Iterator<Item = Path> + use<'_> {
        let key = Some((shuffle, peers.roster.version(), peers.paths.version()));
        if self.spread != Spread::Rings || self.drawn_for != key {
            let is_eligible = |id| !(peers.paths.is_broken(id) && peers.is_reach_partial());
            let mut drawn = match self.spread {
                Spread::Rings => peers.roster.successors(peers.me, shuffle, self.fanout, is_eligible),
                Spread::Independent => peers.sample_neighbours(rng, self.fanout),
                Spread::Direct if origin != peers.me => Vec::new(),
                Spread::Direct | Spread::Eager => peers.others().filter(|&id| is_eligible(id)).collect(),
            };
            if matches!(self.spread, Spread::Rings | Spread::Independent) {
                let more: Vec<_> = peers.paths.wanting_pushes().filter(|id| !drawn.contains(id)).collect();
                drawn.extend(more);
            }
            self.drawn = drawn.into_iter().filter_map(|id| peers.roster.path(id)).collect();
            self.drawn_for = key;
        }
        self.drawn.iter().copied().filter(move |path| path.id != origin && path.id != from)
    }
}
