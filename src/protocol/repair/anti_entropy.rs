//! Finds what a node does not know that it lacks, by comparing notes with random peers.
//!
//! A lost last record leaves no hole, so heads that moved are told around for a while. Behind
//! that, one small summary a second catches any other difference, however large the tables are.

use std::{collections::VecDeque, time::Duration};

use rand::RngExt;
use rustc_hash::FxHashMap;

use super::profiles;
use crate::{
    protocol::{context::Context, hashing::Buckets, log::Log, time::Time},
    wire::{BUCKETS, Frame, Head, MAX_LIST_FRAME_BYTES, SenderId, Table},
};

const MIN_NEWS_INTERVAL: Duration = Duration::from_millis(20);
/// How often a head is told; the pause doubles while nothing else happens.
const NEWS_ROUNDS: u8 = 5;
const MAX_NEWS_AGE: Duration = Duration::from_secs(5);
const LONGEST_HEAD_BYTES: usize = 8 + 9 + 9 + 6;
const SUMMARY_INTERVAL: Duration = Duration::from_secs(1);
/// The most rows in answer to one comparison.
const MAX_ROWS: usize = 512;
const TABLES: [Table; 3] = [Table::Members, Table::Heads, Table::Tombstones];

pub struct AntiEntropy {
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
    pub fn new(cx: &mut Context) -> Self {
        Self {
            news: VecDeque::new(),
            told: FxHashMap::default(),
            next_news: Time::NEVER,
            quiet_rounds: 0,
            next_summary: cx.now + SUMMARY_INTERVAL.mul_f64(cx.rng.random()),
            partner: None,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_news.min(self.next_summary)
    }

    /// Notes that a stream has changed.
    pub fn notice(&mut self, cx: &Context, log: &Log, sender: SenderId) {
        let Some(stream) = log.get(sender) else { return };
        if !cx.settings.repair || stream.head.index == 0 || cx.now.since(stream.head_date) > MAX_NEWS_AGE {
            return;
        }
        let told = self.told.entry(sender).or_insert_with(|| {
            self.news.push_back(sender);
            (0, 0)
        });
        if told.0 < stream.head.index {
            *told = (stream.head.index, NEWS_ROUNDS);
            self.quiet_rounds = 0;
            self.next_news = self.next_news.min(cx.now + news_interval(cx));
        }
    }

    /// Compares with `peer` after `pause`, because it has just turned up or has more to tell.
    pub fn catch_up(&mut self, cx: &Context, peer: SenderId, pause: Duration) {
        self.partner = Some(peer);
        self.next_summary = self.next_summary.min(cx.now + pause);
    }

    pub fn advance(&mut self, cx: &mut Context, log: &Log) {
        if cx.now >= self.next_news {
            self.tell_news(cx, log);
        }
        if cx.now >= self.next_summary {
            self.next_summary = cx.now + SUMMARY_INTERVAL;
            if let Some(peer) = self.partner.take().or_else(|| cx.random_peer()) {
                send_summary(cx, log, peer);
            }
        }
    }

    fn tell_news(&mut self, cx: &mut Context, log: &Log) {
        let fit = (cx.frame_room() - MAX_LIST_FRAME_BYTES) / LONGEST_HEAD_BYTES;
        let batch: Vec<_> = self.news.drain(..self.news.len().min(fit)).collect();
        let heads = batch.iter().filter_map(|&sender| log.head(cx, sender)).collect();
        if let Some(peer) = cx.random_peer() {
            cx.send_list(peer, heads, Frame::News);
        }
        self.quiet_rounds += u32::from(self.news.is_empty());
        for sender in batch {
            if let Some((index, left @ 2..)) = self.told.remove(&sender) {
                self.told.insert(sender, (index, left - 1));
                self.news.push_back(sender);
            }
        }
        let pause = news_interval(cx) * (1 << self.quiet_rounds.min(NEWS_ROUNDS.into()));
        self.next_news = if self.news.is_empty() { Time::NEVER } else { cx.now + pause };
    }
}

/// News must not outrun the push, or it would start needless repair.
fn news_interval(cx: &Context) -> Duration {
    MIN_NEWS_INTERVAL.max(cx.push_time())
}

fn buckets<'a>(cx: &'a Context, log: &'a Log, table: Table) -> &'a Buckets {
    match table {
        Table::Members => cx.roster.buckets(),
        Table::Heads => log.heads(),
        Table::Tombstones => log.tombstones().buckets(),
    }
}

pub fn send_summary(cx: &mut Context, log: &Log, peer: SenderId) {
    cx.send(peer, &Frame::Summary(TABLES.map(|table| buckets(cx, log, table).summary())));
    profiles::send_summary(cx, peer);
}

fn send_hashes(cx: &mut Context, log: &Log, peer: SenderId, table: Table, mutual: bool) {
    let hashes = Box::new(buckets(cx, log, table).hashes());
    cx.send(peer, &Frame::Compare { table, mutual, hashes });
}

pub fn handle_summary(cx: &mut Context, log: &Log, from: SenderId, summaries: [[u8; 4]; 3]) {
    for (table, theirs) in TABLES.into_iter().zip(summaries) {
        match (buckets(cx, log, table).summary() == theirs, table) {
            (true, Table::Members) => cx.roster_agreed = cx.now,
            (false, _) if cx.settings.repair || table == Table::Members => {
                send_hashes(cx, log, from, table, true)
            }
            _ => {}
        }
    }
}

pub fn handle_compare(
    cx: &mut Context,
    log: &Log,
    from: SenderId,
    table: Table,
    mutual: bool,
    theirs: &[[u8; 4]; BUCKETS],
) {
    let ours = buckets(cx, log, table).hashes();
    let differs = |sender: &SenderId| ours[Buckets::of(*sender)] != theirs[Buckets::of(*sender)];
    let senders: Vec<_> = match table {
        Table::Members => cx.roster.iter().map(|peer| peer.id).filter(differs).collect(),
        Table::Heads => log.iter().map(|(sender, _)| sender).filter(differs).collect(),
        Table::Tombstones => log.tombstones().senders().filter(differs).collect(),
    };
    let rows = some_buckets(cx, senders).into_iter();
    match table {
        Table::Members => {
            let entries = rows.filter_map(|id| Some(cx.roster.get(id)?.entry(cx.now))).collect();
            cx.send_list(from, entries, Frame::Members);
        }
        Table::Heads => {
            let heads = rows.filter_map(|sender| log.head(cx, sender)).collect();
            cx.send_list(from, heads, Frame::Heads);
        }
        Table::Tombstones => {
            let ends = rows.filter_map(|sender| Some((sender, log.tombstones().get(sender)?)));
            let ends =
                ends.map(|(sender, end)| Head { sender, mark: end.mark, age: cx.age(end.date) }).collect();
            cx.send_list(from, ends, Frame::Tombstones);
        }
    }
    if mutual {
        send_hashes(cx, log, from, table, false);
    }
}

/// If there are too many rows, a random stretch of them, mostly whole buckets: those then match,
/// and leave the room to others next time.
pub fn some_buckets(cx: &mut Context, mut senders: Vec<SenderId>) -> Vec<SenderId> {
    if senders.len() > MAX_ROWS {
        senders.sort_unstable_by_key(|&sender| (Buckets::of(sender), sender));
        let first = cx.rng.random_range(0..senders.len());
        senders.rotate_left(first);
        senders.truncate(MAX_ROWS);
    }
    senders
}

/// Takes in a peer's news, and tells it of the heads that it is behind on.
pub fn handle_news(cx: &mut Context, log: &mut Log, from: SenderId, heads: &[Head]) {
    handle_heads(cx, log, from, heads);
    // A head that is very young is probably on its way there.
    let better = |theirs: &Head| {
        log.head(cx, theirs.sender)
            .filter(|ours| ours.mark > theirs.mark && ours.age.span() >= news_interval(cx))
    };
    cx.send_list(from, heads.iter().filter_map(better).collect(), Frame::Heads);
}

pub fn handle_heads(cx: &mut Context, log: &mut Log, from: SenderId, heads: &[Head]) {
    for head in heads {
        log.note_head(cx, head.sender, head.mark, cx.date(head.age), from);
    }
}

pub fn handle_tombstones(cx: &mut Context, log: &mut Log, from: SenderId, ends: &[Head]) {
    for end in ends {
        log.note_tombstone(cx, end.sender, end.mark, cx.date(end.age), from);
    }
}
