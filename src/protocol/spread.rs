//! The push: to whom a first-seen record goes next.

use std::collections::BTreeMap;

use super::{
    context::Context,
    log::{Log, Stored},
    outbox::{Parcel, Path},
    settings::Spread,
    status::Sample,
};
use crate::wire::{Carrier, Frame, Head, Header, Route, SenderId};

#[derive(Default)]
pub struct Spreader {
    /// The latest peers drawn, and the shuffle and roster version for which rings would draw them again.
    peers: Vec<Path>,
    drawn_for: Option<(u32, u64)>,
    /// Streams with new bulk records, each with the shuffle of its latest and the peer it came from.
    to_offer: BTreeMap<SenderId, (u32, SenderId)>,
    /// If asked for: the headers of the records that the push has brought, or that began here.
    pub trace: Option<Vec<Header>>,
}

impl Spreader {
    /// Passes on a record that came from `from`, and returns to how many peers.
    pub fn forward(&mut self, cx: &mut Context, stored: &mut Stored, from: SenderId) -> u8 {
        stored.forwarded = true;
        let header = stored.record.header;
        if let Some(trace) = self.trace.as_mut().filter(|_| !(stored.repaired && stored.record.is_bulk())) {
            trace.push(header);
        }
        let offered = stored.record.is_bulk() && cx.settings.repair;
        if offered {
            self.to_offer.insert(header.sender, (header.shuffle, from));
        }
        let carrier =
            Carrier { route: Route::Push, hops: stored.hops.saturating_add(1), age: cx.age(stored.date) };
        let (parcel, mut peers) = (Parcel::of_record(carrier, &stored.record), 0);
        for path in self.draw(cx, header.sender, header.shuffle, from) {
            peers += u32::from(offered || cx.outbox.send_record(path, parcel.clone()));
        }
        if header.kind.messages() > 0 {
            cx.sample(Sample::Fanout { peers, messages: header.kind.messages() });
        }
        peers.min(u8::MAX.into()) as u8
    }

    /// Announces the bulk records that have come in. Each peer fetches them once, from whoever is first.
    pub fn offer(&mut self, cx: &mut Context, log: &Log) {
        while let Some((sender, (shuffle, from))) = self.to_offer.pop_first() {
            let Some(stream) = log.get(sender) else { continue };
            let date = stream.latest_date(stream.held().index);
            let offer = Frame::Offer(Head { sender, mark: stream.held(), age: cx.age(date) });
            for path in self.draw(cx, sender, shuffle, from) {
                cx.outbox.send(path, &offer);
            }
        }
    }

    /// The peers for a record, less those who have it for certain.
    fn draw(
        &mut self,
        cx: &mut Context,
        origin: SenderId,
        shuffle: u32,
        from: SenderId,
    ) -> impl Iterator<Item = Path> + use<'_> {
        let key = Some((shuffle, cx.roster.version()));
        if cx.settings.spread != Spread::Rings || self.drawn_for != key {
            let drawn = match cx.settings.spread {
                Spread::Rings => cx.roster.successors(cx.id, shuffle, cx.settings.fanout),
                Spread::Independent => cx.random_peers(cx.settings.fanout),
                Spread::Direct if origin != cx.id => Vec::new(),
                Spread::Direct | Spread::Eager => cx.peers().collect(),
            };
            self.peers = drawn.into_iter().filter_map(|id| cx.roster.path(id)).collect();
            self.drawn_for = key;
        }
        self.peers.iter().copied().filter(move |path| path.id != origin && path.id != from)
    }
}
