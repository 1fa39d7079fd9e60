//! The interests of all nodes, this one included.

use std::{collections::BTreeMap, mem};

use rustc_hash::FxHashMap;

use super::{pauses::PauseTable, queues::Queues};
use crate::{
    protocol::Peering,
    pubsub::{subject, tree::SubjectTree},
    wire::{self, Frame, Interest, InterestPage, InterestPart, Purpose, SenderId},
};

/// An estimate, over all nodes. A page that would add to that much is not taken.
const MAX_BYTES: usize = 256 << 20;
/// What one node's having an interest costs, besides the filter.
const ENTRY_BYTES: usize = 128;
/// The longest filter fits, with room to spare.
const MAX_PAGE_BYTES: usize = 2 * subject::MAX_SUBJECT_BYTES;

/// Another node's table.
#[derive(Default)]
struct Replica {
    /// It has every page whose latest change is no later.
    revision: u64,
    pages: FxHashMap<u32, InterestPage>,
    /// The pieces so far of the page with this revision.
    partial: (u64, BTreeMap<u8, InterestPart>),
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

    pub fn handle_part(&mut self, peering: &mut Peering<'_>, from: SenderId, part: InterestPart) {
        let replica = self.replicas.entry(from).or_default();
        let (number, revision, mut is_due) = (part.page, part.revision, part.is_last);
        if (part.after..part.revision).contains(&replica.revision)
            && let Some(page) = replica.assemble(part)
        {
            self.replace_page(from, number, revision, page);
            is_due = true;
        }
        if is_due {
            peering.send(from, &Frame::InterestAck(self.revision_of(from)));
        }
    }

    fn replace_page(&mut self, node: SenderId, number: u32, revision: u64, page: InterestPage) {
        let is_full = self.is_full();
        let replica = self.replicas.entry(node).or_default();
        let old = replica.pages.get(&number).map_or(&[][..], Vec::as_slice);
        let is_new = |(interest, _): &(Interest, u32)| old.iter().all(|(other, _)| other != interest);
        if is_full && (page.len() > old.len() || page.iter().any(is_new)) {
            self.has_refused = true;
            return;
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
    }

    fn count_page(&mut self, node: SenderId, page: &InterestPage, sign: i64) {
        self.bytes = self.bytes.saturating_add_signed(sign as isize * (wire::encoded_len(page) - 1) as isize);
        page.iter().for_each(|(interest, count)| self.count(node, interest, sign * i64::from(*count)));
    }

    /// Drops the tables of the runs that have ended. A node that is only out of reach keeps its own.
    pub fn sweep(&mut self, peering: &Peering<'_>) {
        let ended =
            Vec::from_iter(self.replicas.keys().copied().filter(|&id| peering.state_of(id).is_none()));
        for id in ended {
            let pages = self.replicas.remove(&id).into_iter().flat_map(|replica| replica.pages.into_values());
            pages.for_each(|page| self.count_page(id, &page, -1));
        }
    }
}

impl Replica {
    /// The page, once all its pieces have come.
    fn assemble(&mut self, part: InterestPart) -> Option<InterestPage> {
        let (revision, pieces) = &mut self.partial;
        let bytes: usize = pieces.values().map(|piece| piece.bytes.len()).sum();
        if mem::replace(revision, part.revision) != part.revision || bytes > MAX_PAGE_BYTES {
            pieces.clear();
        }
        pieces.insert(part.piece, part);
        pieces.values().last().filter(|last| last.is_last && usize::from(last.piece) + 1 == pieces.len())?;
        let bytes = Vec::from_iter(mem::take(pieces).into_values().flat_map(|piece| piece.bytes));
        let mut page: InterestPage = wire::decode(&bytes)?;
        page.retain(|(interest, count)| *count > 0 && subject::check_filter(&interest.filter).is_ok());
        Some(page)
    }
}
