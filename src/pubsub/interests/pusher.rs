//! Sends this node's changed pages to every live member, on the link.
//!
//! They go directly and not by gossip: the owner must know who has them, and a pause must not queue behind the very
//! traffic that it is to stop.

use std::{collections::BTreeMap, time::Duration};

use super::pages::Pages;
use crate::{
    protocol::{Channel, Links, Peering, Time},
    wire::{self, InterestPage, SenderId, Service},
};

/// Changes that come sooner than this for each member are sent together, which limits the frames a second.
const PAUSE_PER_MEMBER: Duration = Duration::from_micros(100);

#[derive(Default)]
pub struct Pusher {
    /// For each live member, the revision up to which its present session has the pages.
    sent: BTreeMap<SenderId, u64>,
    /// The table's revision and the roster's version as of the latest round, and the process's last waking.
    seen: (u64, u64),
    woke: Option<Time>,
    earliest_round: Option<Time>,
}

impl Pusher {
    pub fn deadline(&self, pages: &Pages, roster_version: u64) -> Time {
        let has_news = pages.revision() > 0 && (pages.revision(), roster_version) != self.seen;
        if has_news { self.earliest_round.unwrap_or(Time::LONG_AGO) } else { Time::NEVER }
    }

    /// A sweep has the next turn look at every member, in case the link had no room for one.
    pub fn sweep(&mut self) {
        self.seen = (0, 0);
    }

    pub fn advance(&mut self, peering: &mut Peering<'_>, pages: &Pages) {
        if peering.now() < self.deadline(pages, peering.roster_version()) {
            return;
        }
        // A member that took this node for dead may have dropped its copy. So may any, after a freeze here.
        let has_woken = self.woke.replace(peering.woke()) != Some(peering.woke());
        self.sent.retain(|&id, _| peering.is_live(id) && !has_woken);
        for id in Vec::from_iter(peering.others()) {
            self.sent.entry(id).or_insert_with(|| {
                peering.links().close(Channel::only(Service::Interests, id));
                0
            });
            self.send_to(peering.links(), pages, id);
        }
        self.seen = (pages.revision(), peering.roster_version());
        self.earliest_round = Some(peering.now() + PAUSE_PER_MEMBER * self.sent.len() as u32);
    }

    /// Goes on with a member whose channel may have more room, or may have ended.
    pub fn resume(&mut self, links: &mut Links, pages: &Pages, id: SenderId) {
        let is_behind = self.sent.get(&id).is_some_and(|&sent| sent < self.seen.0);
        if is_behind || !links.is_open(Channel::only(Service::Interests, id)) {
            self.send_to(links, pages, id);
        }
    }

    fn send_to(&mut self, links: &mut Links, pages: &Pages, id: SenderId) {
        let Some(sent) = self.sent.get_mut(&id) else { return };
        let channel = Channel::only(Service::Interests, id);
        if !links.is_open(channel) {
            links.open(channel);
            *sent = 0;
        }
        for (revision, number, entries) in pages.after(*sent) {
            if links.room(channel) == 0 {
                break;
            }
            let rows = entries.iter().map(|entry| wire::encode(entry).into()).collect();
            links.send(channel, &wire::encode(&InterestPage { revision, number, rows }));
            *sent = revision;
        }
    }
}
