//! Tells random peers of the heads that have just moved, since a lost last record leaves no hole to show it.

use std::{collections::VecDeque, time::Duration};

use rustc_hash::FxHashMap;

use crate::{
    protocol::{env::Env, log::Log, peers::Peers, table::Table, time::Time},
    wire::{
        Head, Rows, SenderId, TableId, {self},
    },
};

const MIN_NEWS_INTERVAL: Duration = Duration::from_millis(20);
/// How often a head is told; the pause doubles while nothing else happens.
const NEWS_ROUNDS: u8 = 5;
const MAX_NEWS_AGE: Duration = Duration::from_secs(5);
const LONGEST_HEAD_BYTES: usize = 1 + 8 + 9 + 9 + 6;

pub struct News {
    has_repair: bool,
    /// Senders whose heads are news, in turn, with the index told and the rounds left.
    news: VecDeque<SenderId>,
    told: FxHashMap<SenderId, (u64, u8)>,
    next_news: Time,
    quiet_rounds: u32,
}

impl News {
    pub fn new(has_repair: bool) -> Self {
        Self {
            has_repair,
            news: VecDeque::new(),
            told: FxHashMap::default(),
            next_news: Time::NEVER,
            quiet_rounds: 0,
        }
    }

    pub fn deadline(&self) -> Time {
        self.next_news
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

    pub fn advance(&mut self, env: &mut Env, peers: &Peers, log: &Log) {
        if env.clock.now < self.next_news {
            return;
        }
        let fit = (env.outbox.sizes.frame - wire::MAX_ROWS_FRAME_BYTES) / LONGEST_HEAD_BYTES;
        let batch: Vec<_> = self.news.drain(..self.news.len().min(fit)).collect();

        if let Some(peer) = peers.pick_partner(&mut env.rng, &env.outbox) {
            env.outbox.send_rows(
                peers.roster.path(peer),
                log.rows(TableId::Heads, env.clock.now, &batch).into_rumors(),
            );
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

/// News must not outrun the push, or it would start needless repair.
fn news_interval(peers: &Peers) -> Duration {
    MIN_NEWS_INTERVAL.max(peers.push_time())
}

/// If a peer's heads are rumors, answers with those that it is behind on.
pub fn answer(env: &mut Env, peers: &Peers, log: &Log, from: SenderId, heads: &Rows) {
    // A head that is very young is probably on its way there.
    let better = |theirs: Head| {
        log.head(env.clock.now, theirs.sender)
            .filter(|ours| ours.mark > theirs.mark && ours.age.span() >= news_interval(peers))
    };
    if heads.are_rumors {
        env.outbox
            .send_rows(peers.roster.path(from), Rows::of(TableId::Heads, heads.decode().filter_map(better)));
    }
}
