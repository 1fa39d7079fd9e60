//! Fetches a report from every member, a page at a time and a few members at once. The asking node
//! sets the pace, so no number of members can swamp it.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;

use crate::{
    protocol::{
        outbox::Outbox,
        peers::{Peers, Roster},
        time::Time,
    },
    wire::{Frame, Page, SenderId, Topic},
};

const MAX_ASKED: usize = 32;
const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_REPORT_BYTES: usize = 8 << 20;
const PAGE_OVERHEAD: usize = 32;
const REPORTS_KEPT: usize = 4;

struct Transfer {
    member: SenderId,
    crc: u32,
    bytes: Vec<u8>,
    /// When to ask, or when the question has timed out.
    due: Time,
}

/// The asking side.
pub struct Collection {
    pub topic: Topic,
    waiting: VecDeque<Transfer>,
    asked: Vec<Transfer>,
}

impl Collection {
    pub fn new(topic: Topic) -> Self {
        Self { topic, waiting: VecDeque::new(), asked: Vec::new() }
    }

    /// Asks a member for its report, from `due` on.
    pub fn add(&mut self, member: SenderId, due: Time) {
        self.waiting.push_back(Transfer { member, crc: 0, bytes: Vec::new(), due });
    }

    pub fn is_done(&self) -> bool {
        self.waiting.is_empty() && self.asked.is_empty()
    }

    pub fn deadline(&self) -> Time {
        let next = self.waiting.front().filter(|_| self.asked.len() < MAX_ASKED);
        self.asked.iter().chain(next).map(|transfer| transfer.due).min().unwrap_or(Time::NEVER)
    }

    pub fn advance(&mut self, now: Time, outbox: &mut Outbox, peers: &Peers) {
        // Silent members go to the back, so that they cannot keep the others waiting.
        self.waiting.extend(self.asked.extract_if(.., |transfer| transfer.due <= now));
        while self.asked.len() < MAX_ASKED
            && self.waiting.front().is_some_and(|transfer| transfer.due <= now)
            && let Some(transfer) = self.waiting.pop_front()
        {
            self.ask(now, outbox, peers, transfer);
        }
    }

    fn ask(&mut self, now: Time, outbox: &mut Outbox, peers: &Peers, mut transfer: Transfer) {
        outbox.send(
            peers.roster.path(transfer.member),
            &Frame::AskPage { topic: self.topic, offset: transfer.bytes.len() as u32 },
        );
        transfer.due = now + MIN_RETRY.max(peers.timeout(transfer.member));
        self.asked.push(transfer);
    }

    /// Returns the member's report if this page completes it.
    pub fn handle_page(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        peers: &Peers,
        from: SenderId,
        page: &Page,
    ) -> Option<Vec<u8>> {
        let is_awaited =
            |transfer: &Transfer| transfer.member == from && transfer.bytes.len() == page.offset as usize;
        let mut transfer = match self.asked.iter().position(is_awaited) {
            Some(at) => self.asked.swap_remove(at),
            None => self.waiting.remove(self.waiting.iter().position(is_awaited)?)?,
        };
        if page.offset > 0 && page.crc != transfer.crc || page.total as usize > MAX_REPORT_BYTES {
            transfer.bytes.clear();
        } else {
            transfer.crc = page.crc;
            transfer.bytes.extend_from_slice(&page.bytes);
            if transfer.bytes.len() >= page.total as usize {
                return Some(transfer.bytes);
            }
        }
        self.ask(now, outbox, peers, transfer);
        None
    }
}

/// The answering side. A report stays as it was when its first page was asked for.
#[derive(Default)]
pub struct Pages {
    reports: VecDeque<(Topic, u32, Bytes)>,
}

impl Pages {
    /// Whether the report must be made anew before this page is sent.
    pub fn is_stale(&self, topic: Topic, offset: u32) -> bool {
        offset == 0 || self.reports.iter().all(|kept| kept.0 != topic)
    }

    pub fn keep(&mut self, topic: Topic, report: Vec<u8>) {
        self.reports.retain(|kept| kept.0 != topic);
        self.reports.truncate(REPORTS_KEPT - 1);
        self.reports.push_front((topic, crc32fast::hash(&report), report.into()));
    }

    pub fn send(&self, outbox: &mut Outbox, roster: &Roster, to: SenderId, topic: Topic, offset: u32) {
        if let Some((_, crc, report)) = self.reports.iter().find(|kept| kept.0 == topic) {
            let from = report.len().min(offset as usize);
            let bytes = report.slice(from..report.len().min(from + outbox.sizes.frame - PAGE_OVERHEAD));
            outbox.send(
                roster.path(to),
                &Frame::Page(Page { topic, crc: *crc, total: report.len() as u32, offset, bytes }),
            );
        }
    }
}
