//! The reader's side: how much it can take in at once, and each origin's share of that.
//!
//! Only origins of the first release live on this credit, and all origins if there is no repair. The others pace
//! themselves, and ask when they want to know how far a reader has come.

use std::time::Duration;

use rustc_hash::FxHashMap;

use crate::{
    protocol::{
        delivery::HoldBack,
        log::{Log, Stored},
        outbox::Outbox,
        peers::{Peers, Role, Roster},
        settings::Settings,
        time::Time,
    },
    wire::{Credit, Frame, SenderId},
};

/// What an origin may send to a reader that has granted nothing yet.
pub(super) const INITIAL_WINDOW: u64 = 32 << 10;
const MIN_SHARE: u64 = 16 << 10;
const INITIAL_BUDGET: u64 = 8 * INITIAL_WINDOW;
/// The push brings three copies, so needing repair this often means a full queue, not a bad link.
const CONGESTED_REPAIR_SHARE: u64 = 10;
/// Longer queues would soon make the failure detector's probes late.
const MAX_QUEUEING: Duration = Duration::from_millis(150);
/// An origin that earned credit within this time shares the budget.
const ACTIVE_TIME: Duration = Duration::from_secs(1);
const LEISURE: Duration = Duration::from_millis(100);

struct Grant {
    window: u64,
    /// The cost delivered since the last credit.
    used: u64,
    /// The highest index delivered.
    latest: u64,
    renewed: Time,
    is_due: bool,
}

pub struct Grants {
    has_repair: bool,
    fanout: usize,
    receive_buffer: usize,
    retain_bytes: usize,
    grants: FxHashMap<SenderId, Grant>,
    due: Vec<SenderId>,
    /// The bytes that all origins together may have on their way here.
    budget: u64,
    active: u64,
    /// The cost delivered since the budget last changed, and how much of it came by repair.
    taken: u64,
    repaired: u64,
}

impl Grants {
    pub fn new(settings: &Settings) -> Self {
        Self {
            has_repair: settings.repair,
            fanout: settings.fanout,
            receive_buffer: settings.receive_buffer,
            retain_bytes: settings.retain_bytes,
            grants: FxHashMap::default(),
            due: Vec::new(),
            budget: INITIAL_BUDGET,
            active: 0,
            taken: 0,
            repaired: 0,
        }
    }

    pub fn is_due(&self) -> bool {
        !self.due.is_empty()
    }

    fn is_needed_by(&self, roster: &Roster, origin: SenderId) -> bool {
        !self.has_repair || roster.layout().role(origin) == Some(Role::Released)
    }

    fn grant(&mut self, sender: SenderId) -> &mut Grant {
        let fresh =
            Grant { window: INITIAL_WINDOW, used: 0, latest: 0, renewed: Time::LONG_AGO, is_due: false };
        self.grants.entry(sender).or_insert(fresh)
    }

    /// Notes that a record has been delivered.
    pub fn note_taken(&mut self, now: Time, peers: &Peers, stored: &Stored) {
        let (sender, cost) = (stored.record.header.sender, stored.cost() as u64);
        if sender == peers.me || !self.is_needed_by(&peers.roster, sender) {
            return;
        }
        let grant = self.grant(sender);
        (grant.used, grant.latest) = (grant.used + cost, grant.latest.max(stored.record.index()));
        // At a low rate credit is cheap, and renewing early keeps one lost credit from pausing the origin.
        let share = if now.since(grant.renewed) >= LEISURE { 4 } else { 2 };
        if grant.used >= grant.window / share && !std::mem::replace(&mut grant.is_due, true) {
            self.due.push(sender);
        }
        self.taken += cost;
        self.repaired += if stored.repaired { cost } else { 0 };
        if self.taken >= self.budget {
            self.adapt_budget(peers);
        }
    }

    fn adapt_budget(&mut self, peers: &Peers) {
        let congested =
            self.repaired * CONGESTED_REPAIR_SHARE > self.taken || peers.rtt.queueing() > MAX_QUEUEING;
        let budget = if congested { self.budget * 3 / 4 } else { self.budget + INITIAL_WINDOW };
        self.budget = budget.clamp(INITIAL_WINDOW, self.most(&peers.roster).max(INITIAL_WINDOW));
        (self.taken, self.repaired) = (0, 0);
    }

    pub fn advance(
        &mut self,
        now: Time,
        outbox: &mut Outbox,
        roster: &Roster,
        hold_back: &HoldBack,
        synced: impl Fn(SenderId) -> u64,
    ) {
        while let Some(sender) = self.due.pop() {
            let renewed = std::mem::replace(&mut self.grant(sender).renewed, now);
            self.active += u64::from(now.since(renewed) > ACTIVE_TIME);
            self.send_credit(outbox, roster, hold_back, sender, synced(sender));
        }
    }

    /// Where there is a disk, only the records up to the index `synced` count as held.
    pub fn send_credit(
        &mut self,
        outbox: &mut Outbox,
        roster: &Roster,
        hold_back: &HoldBack,
        origin: SenderId,
        synced: u64,
    ) {
        let Some(stream) = hold_back.log.get(origin) else { return };
        let (mut delivered, mut window) = (hold_back.delivered(origin).index, MIN_SHARE);
        if self.is_needed_by(roster, origin) {
            window = window.max(self.budget.min(self.most(roster)) / self.active.max(1));
            let has_repair = self.has_repair;
            let grant = self.grant(origin);
            (grant.window, grant.used, grant.is_due) = (window, 0, false);
            // Without repair a hole is final, and must not hold the origin up.
            delivered = delivered.max(if has_repair { 0 } else { grant.latest });
        }
        let credit = Credit { delivered, held: stream.held().index.min(synced), window: window as u32 };
        outbox.send(roster.path(origin), &Frame::Credit(credit));
    }

    pub fn sweep(&mut self, now: Time, log: &Log) {
        self.grants.retain(|&sender, _| log.get(sender).is_some());
        self.active =
            self.grants.values().filter(|grant| now.since(grant.renewed) <= ACTIVE_TIME).count() as u64;
    }

    /// The budget's limit: every copy must fit the socket buffer, of which the kernel's bookkeeping
    /// takes up to half, and what is in flight must be a small part of what is retained.
    fn most(&self, roster: &Roster) -> u64 {
        let copies = self.fanout.min(roster.live_count().saturating_sub(1)).max(1);
        (self.receive_buffer / 2 / copies).min(self.retain_bytes / 4).min(1 << 30) as u64
    }
}
