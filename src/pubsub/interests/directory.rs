//! The interests of all nodes, this one included.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{pages::Entries, pauses::PauseTable, queues::Queues};
use crate::{
    protocol::{Channel, Links, Peering},
    pubsub::{subject, tree::SubjectTree},
    wire::{self, Interest, InterestPage, Purpose, SenderId, Service},
};

/// An estimate, over all nodes. A page that would add to that much is not taken.
const MAX_BYTES: usize = 256 << 20;
/// What one node's having an interest costs, besides the filter.
const ENTRY_BYTES: usize = 128;

/// Another node's table.
#[derive(Default)]
struct Replica {
    /// It has every page whose latest change is no later.
    revision: u64,
    pages: FxHashMap<u32, Entries>,
    /// The next page, if there was no room for it. The later ones wait on the link.
    refused: Option<InterestPage>,
}

#[derive(Default)]
pub struct Directory {
    pub queues: Queues,
    pub pauses: PauseTable,
    /// Whether a page has been turned away since this was last reset.
    pub has_refused: bool,
    replicas: BTreeMap<SenderId, Replica>,
    bytes: usize,
}

impl Directory {
    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    /// How current the copy of a member's table is.
    pub fn revision_of(&self, member: SenderId) -> u64 {
        self.replicas.get(&member).map_or(0, |replica| replica.revision)
    }

    /// Notes that so many more of a node's subscriptions have an interest, or fewer.
    ///
    /// Counts are added and not set, since an interest that moves may be on two pages of a copy for a while.
    pub fn count(&mut self, node: SenderId, interest: &Interest, change: i64) {
        let (new_filters, new_entries) = match interest.purpose {
            Purpose::Queue(group) => self.queues.count(node, &interest.filter, group, None, change),
            Purpose::Busy(group, load) => {
                self.queues.count(node, &interest.filter, group, Some(load), change)
            }
            Purpose::Pause => {
                let new = self.pauses.count(node, &interest.filter, change);
                (new, new)
            }
        };
        let filter_bytes = SubjectTree::<usize>::cost(&interest.filter) as isize;
        let entry_bytes = (ENTRY_BYTES + interest.filter.len()) as isize;
        self.bytes = self.bytes.saturating_add_signed(new_filters * filter_bytes + new_entries * entry_bytes);
    }

    /// Takes in the pages that a member has sent. They come in the order of their revisions.
    pub fn read_pages(&mut self, links: &mut Links, from: SenderId) {
        let mut refused = self.replicas.get_mut(&from).and_then(|replica| replica.refused.take());
        let channel = Channel::only(Service::Interests, from);
        while let Some(page) = refused.take().map(Some).or_else(|| Some(links.receive(channel)?.decode())) {
            // A new session begins with the pages that this copy has already.
            let Some(page) = page.filter(|page: &InterestPage| page.revision > self.revision_of(from)) else {
                continue;
            };
            if !self.replace_page(from, &page) {
                self.replicas.entry(from).or_default().refused = Some(page);
                return;
            }
        }
    }

    /// Returns whether there was room.
    fn replace_page(
        &mut self,
        node: SenderId,
        &InterestPage { revision, number, ref rows }: &InterestPage,
    ) -> bool {
        let is_sound = |(interest, count): &(Interest, u32)| {
            *count > 0 && subject::check_filter(&interest.filter).is_ok()
        };
        let page =
            Entries::from_iter(rows.iter().filter_map(|row| wire::decode_extensible(row)).filter(is_sound));
        let is_full = self.is_full();
        let replica = self.replicas.entry(node).or_default();
        let old = replica.pages.get(&number).map_or(&[][..], Vec::as_slice);
        let is_new = |(interest, _): &(Interest, u32)| old.iter().all(|(other, _)| other != interest);
        if is_full && (page.len() > old.len() || page.iter().any(is_new)) {
            self.has_refused = true;
            return false;
        }
        replica.revision = revision;
        let old = if page.is_empty() {
            replica.pages.remove(&number)
        } else {
            replica.pages.insert(number, page.clone())
        };
        let old = old.unwrap_or_default();
        // The new counts go first, so that an interest that stays is never missing.
        self.count_page(node, &page, 1);
        self.count_page(node, &old, -1);
        true
    }

    fn count_page(&mut self, node: SenderId, page: &Entries, sign: i64) {
        self.bytes = self.bytes.saturating_add_signed(sign as isize * (wire::encoded_len(page) - 1) as isize);
        page.iter().for_each(|(interest, count)| self.count(node, interest, sign * i64::from(*count)));
    }

    /// Tries the refused pages again, and drops the tables of the runs that have ended.
    /// A node that is only out of reach keeps its own.
    pub fn sweep(&mut self, peering: &mut Peering<'_>) {
        for id in Vec::from_iter(
            self.replicas.iter().filter(|(_, replica)| replica.refused.is_some()).map(|(&id, _)| id),
        ) {
            self.read_pages(peering.links(), id);
        }
        let ended =
            Vec::from_iter(self.replicas.keys().copied().filter(|&id| peering.state_of(id).is_none()));
        for id in ended {
            peering.links().refuse(Channel::only(Service::Interests, id));
            let pages = self.replicas.remove(&id).into_iter().flat_map(|replica| replica.pages.into_values());
            pages.for_each(|page| self.count_page(id, &page, -1));
        }
    }
}
