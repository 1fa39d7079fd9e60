//! Finds what a node does not know that it lacks, by comparing notes with random peers.
//!
//! A lost last record leaves no hole, so heads that moved are told around for a while. Behind
//! that, one small summary a second catches any other difference, however large the tables are.

use std::{collections::VecDeque, time::Duration};

use rand::{Rng, RngExt};
use rustc_hash::FxHashMap;

use super::profiles;
use crate::{
    protocol::{
        env::Env,
        hashing::Buckets,
        log::Log,
        outbox::Outbox,
        peers::{Peers, Roster},
        time::Time,
    },
    wire::{BUCKETS, Frame, Head, MAX_LIST_FRAME_BYTES, SenderId, Table},
};

const MIN_NEWS_INTERVAL: Duration = Duration::from_millis(20);
/// How often a head is told; the pause doubles while nothing else happens.
const NEWS_ROUNDS: u8 = 5;
const MAX_NEWS_AGE: Duration = Duration::from_secs(5);
const LONGEST_HEAD_BYTES: usize = 8 + 9 + 9 + 6;
pub const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);
const TABLES: [Table; 3] = [Table::Members, Table::Heads, Table::Tombstones];

pub struct AntiEntropy {
    /// Without repair, only the rosters are compared.
    has_repair: bool,
    /// Senders whose heads are news, in turn, with the index told and the rounds left.
    news: VecDeque<SenderId>,
    told: FxHashMap<SenderId, (u64, u8)>,
    next_news: Time,
    quiet_rounds: u32,
    next_summary: Time,
    /// Whom the next summary goes to, if not to anyone.
    partner: Option<SenderId>,
}

impl AntiEntropy {
    pub fn new(has_repair: bool, now: Time, rng: &mut impl Rng) -> Self {
        Self {
            has_repair,
            news: VecDeque::new(),
            told: FxHashMap::default(),
            next_news: Time::NEVER,
            quiet_rounds: 0,
            next_summary: now + SUMMARY_INTERVAL.mul_f64(rng.random()),
            partner: None,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_news.min(self.next_summary)
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, now: Time, peers: &Peers, log: &Log, sender: SenderId) {
        let Some(stream) = log.get(sender) else { return };
        if !self.has_repair || stream.head.index == 0 || now.since(stream.head_date) > MAX_NEWS_AGE {
            return;
        }
        let told = self.told.entry(sender).or_insert_with(|| {
            self.news.push_back(sender);
            (0, 0)
        });
        if told.0 < stream.head.index {
            *told = (stream.head.index, NEWS_ROUNDS);
            self.quiet_rounds = 0;
            self.next_news = self.next_news.min(now + news_interval(peers));
        }
    }

    /// Compares with `peer` after `pause`, because it has just turned up or has more to tell.
    pub fn catch_up(&mut self, now: Time, peer: SenderId, pause: Duration) {
        self.partner = Some(peer);
        self.next_summary = self.next_summary.min(now + pause);
    }

    /// Returns the peer that it has sent a summary to, if one was due.
    pub fn advance(&mut self, env: &mut Env, peers: &Peers, log: &Log) -> Option<SenderId> {
        if env.clock.now >= self.next_news {
            self.tell_news(env, peers, log);
        }
        if env.clock.now < self.next_summary {
            return None;
        }
        self.next_summary = env.clock.now + SUMMARY_INTERVAL;
        let peer = self.partner.take().or_else(|| pick_partner(env, peers))?;
        send_summary(&mut env.outbox, &peers.roster, log, peer);
        Some(peer)
    }

    pub fn handle_summary(
        &self,
        now: Time,
        outbox: &mut Outbox,
        peers: &mut Peers,
        log: &Log,
        from: SenderId,
        summaries: [[u8; 4]; 3],
    ) {
        for (table, theirs) in TABLES.into_iter().zip(summaries) {
            match (buckets(&peers.roster, log, table).summary() == theirs, table) {
                (true, Table::Members) => peers.roster_agreed = now,
                (false, _) if self.has_repair || table == Table::Members => {
                    send_hashes(outbox, &peers.roster, log, from, table, true)
                }
                _ => {}
            }
        }
    }

    fn tell_news(&mut self, env: &mut Env, peers: &Peers, log: &Log) {
        let fit = (env.outbox.sizes.frame - MAX_LIST_FRAME_BYTES) / LONGEST_HEAD_BYTES;
        let batch: Vec<_> = self.news.drain(..self.news.len().min(fit)).collect();
        let heads = batch.iter().filter_map(|&sender| log.head(env.clock.now, sender)).collect();
        if let Some(peer) = pick_partner(env, peers) {
            env.outbox.send_list(peers.roster.path(peer), heads, Frame::News);
        }
        self.quiet_rounds += u32::from(self.news.is_empty());
        for sender in batch {
            if let Some((index, left @ 2..)) = self.told.remove(&sender) {
                self.told.insert(sender, (index, left - 1));
                self.news.push_back(sender);
            }
        }
        let pause = news_interval(peers) * (1 << self.quiet_rounds.min(NEWS_ROUNDS.into()));
        self.next_news = if self.news.is_empty() { Time::NEVER } else { env.clock.now + pause };
    }
}

/// A random member, or the neighbour that leads to it. So a path that joins two parts of the cluster is picked as
/// often as all the members behind it.
fn pick_partner(env: &mut Env, peers: &Peers) -> Option<SenderId> {
    let member = peers.pick(&mut env.rng)?;
    if !peers.paths.is_broken(member) {
        return Some(member);
    }
    let relay = env.outbox.detours.get(&member).map(|detour| detour.relays[0]);
    relay.or_else(|| peers.sample_neighbours(&mut env.rng, 1).pop())
}

/// News must not outrun the push, or it would start needless repair.
fn news_interval(peers: &Peers) -> Duration {
    MIN_NEWS_INTERVAL.max(peers.push_time())
}

fn buckets<'a>(roster: &'a Roster, log: &'a Log, table: Table) -> &'a Buckets {
    match table {
        Table::Members => roster.buckets(),
        Table::Heads => log.heads(),
        Table::Tombstones => log.tombstones().buckets(),
    }
}

pub fn send_summary(outbox: &mut Outbox, roster: &Roster, log: &Log, peer: SenderId) {
    outbox
        .send(roster.path(peer), &Frame::Summary(TABLES.map(|table| buckets(roster, log, table).summary())));
    profiles::send_summary(outbox, roster, peer);
}

fn send_hashes(outbox: &mut Outbox, roster: &Roster, log: &Log, peer: SenderId, table: Table, mutual: bool) {
    let hashes = Box::new(buckets(roster, log, table).hashes());
    outbox.send(roster.path(peer), &Frame::Compare { table, mutual, hashes });
}

pub fn handle_compare(
    env: &mut Env,
    roster: &Roster,
    log: &Log,
    from: SenderId,
    table: Table,
    mutual: bool,
    theirs: &[[u8; 4]; BUCKETS],
) {
    let (Env { rng, clock, outbox, .. }, path) = (&mut *env, roster.path(from));
    match table {
        Table::Members => {
            let rows = roster.buckets().rows_that_differ(rng, roster.iter().map(|peer| peer.id), theirs);
            let entries = rows.into_iter().filter_map(|id| Some(roster.get(id)?.entry(clock.now))).collect();
            outbox.send_list(path, entries, Frame::Members);
        }
        Table::Heads => {
            let rows = log.heads().rows_that_differ(rng, log.iter().map(|(sender, _)| sender), theirs);
            let heads = rows.into_iter().filter_map(|sender| log.head(clock.now, sender)).collect();
            outbox.send_list(path, heads, Frame::Heads);
        }
        Table::Tombstones => {
            outbox.send_list(path, log.tombstones().rows_that_differ(rng, clock, theirs), Frame::Tombstones);
        }
    }
    if mutual {
        send_hashes(&mut env.outbox, roster, log, from, table, false);
    }
}

/// Answers a peer's news with the heads that it is behind on.
pub fn answer_news(now: Time, outbox: &mut Outbox, peers: &Peers, log: &Log, from: SenderId, heads: &[Head]) {
    // A head that is very young is probably on its way there.
    let better = |theirs: &Head| {
        log.head(now, theirs.sender)
            .filter(|ours| ours.mark > theirs.mark && ours.age.span() >= news_interval(peers))
    };
    outbox.send_list(peers.roster.path(from), heads.iter().filter_map(better).collect(), Frame::Heads);
}
