//! All the subscriptions to the history, which take turns.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{
    durables::Durables,
    notice::ReplaySinks,
    replay::{IDLE_PLACE_INTERVAL, Replay, ReplayContext},
    window::{Receipt, Window},
};
use crate::{
    protocol::{Core, Live, Now, Opening, Start, Time},
    pubsub::{
        engine::{Engine, SubscriptionKey, Terms},
        envelope::Envelope,
        matcher::Matcher,
    },
};

/// Live messages wait for no longer than it takes to read so much.
const BYTES_PER_TURN: usize = 32 << 10;
/// Twice what a turn delivers, so that the feed makes up for what a disk's sync has held back.
const LIVE_BYTES_PER_TURN: usize = 640 << 10;
/// What the subscribers that are behind may have unread, all together and each at least.
const UNREAD_BYTES: usize = 32 << 20;
const LEAST_UNREAD_BYTES: usize = 8 << 10;

#[derive(Default)]
pub struct Replayer {
    pub durables: Durables,
    replays: BTreeMap<SubscriptionKey, Replay>,
    /// Finds those that a message concerns.
    matcher: Matcher<SubscriptionKey>,
    concerned: Vec<SubscriptionKey>,
    /// Those that are not idle. A turn looks at no others.
    busy: BTreeSet<SubscriptionKey>,
    /// When the idle ones are next told their places, which move past the other subjects.
    next_look: Time,
    opened: u64,
    /// The first in the next turn.
    next: SubscriptionKey,
    /// Whether the budget has kept some from having their turn.
    is_cut_short: bool,
}

impl Replayer {
    /// The error says why not.
    pub fn subscribe(
        &mut self,
        (core, now, engine): (&mut Core, Now, &mut Engine),
        terms: Terms,
        start: Start,
        has_window: bool,
    ) -> Result<SubscriptionKey, String> {
        self.close_ended(core, engine);
        let key = self.open((core, now, engine), terms, (start, None), None)?;
        self.opened += 1;
        let window = has_window.then(|| Window::new(self.opened, self.durables.limits.unacknowledged));
        self.replays.entry(key).and_modify(|replay| replay.window = window);
        Ok(key)
    }

    /// The same for a durable subscription, which is made if it is new.
    pub fn subscribe_durably(
        &mut self,
        (core, now, engine): (&mut Core, Now, &mut Engine),
        terms: Terms,
        name: &str,
    ) -> Result<SubscriptionKey, String> {
        self.close_ended(core, engine);
        let filter = String::from_utf8_lossy(&terms.filter).into_owned();
        let start = self.durables.start_of(name, &filter, now.time)?;
        let key = self.open((core, now, engine), terms, start, Some(name.into()))?;
        self.durables.connect(name, &filter, now.time);
        Ok(key)
    }

    fn open(
        &mut self,
        (core, now, engine): (&mut Core, Now, &mut Engine),
        terms: Terms,
        (start, made): (Start, Option<Time>),
        durable: Option<String>,
    ) -> Result<SubscriptionKey, String> {
        let from = if let Start::After(cursor) = &start { Some(cursor.clone()) } else { None };
        from.iter().try_for_each(|cursor| cursor.check_filter(&String::from_utf8_lossy(&terms.filter)))?;

        let filter =
            if *terms.filter == *b">" { Bytes::new() } else { Bytes::copy_from_slice(&terms.filter) };
        let reader =
            core.open_reader(now, Opening { start, filter, made }).map_err(|refusal| refusal.to_string())?;
        let key = engine.table.subscribe_to_history(terms);
        let mut replay = Replay::new(engine, key, reader, from, durable);
        replay.is_live = core.is_live(reader);
        self.matcher.tree_mut().insert(replay.filter.as_bytes(), key);
        self.replays.insert(key, replay);
        self.busy.insert(key);
        Ok(key)
    }

    /// Takes in a client's answer to a cursor.
    pub fn note_answer(&mut self, receipt: Receipt) {
        if let Some(window) = self.replays.get_mut(&receipt.key).and_then(|replay| replay.window.as_mut()) {
            window.note_answer(receipt);
        }
    }

    /// This must run before a new subscription is opened, since the table may reuse the key of one that has ended.
    pub fn close_ended(&mut self, core: &mut Core, engine: &mut Engine) {
        for key in engine.table.ended_replays.drain(..) {
            let Some(replay) = self.replays.remove(&key) else { continue };
            self.matcher.tree_mut().remove(replay.filter.as_bytes(), key);
            self.busy.remove(&key);
            core.close_reader(replay.reader);
            replay.durable.iter().for_each(|name| self.durables.disconnect(name));
        }
    }

    fn share(&self) -> usize {
        (UNREAD_BYTES / self.busy.len().max(1)).max(LEAST_UNREAD_BYTES)
    }

    pub fn deadline(&self, core: &Core, engine: &Engine, sinks: &impl ReplaySinks) -> Time {
        if engine.refused.is_asking() {
            return Time::NEVER;
        }
        if self.is_cut_short || core.has_live() || !engine.table.ended_replays.is_empty() {
            return Time::LONG_AGO;
        }
        self.busy
            .iter()
            .map(|key| self.replays[key].deadline(&self.durables, sinks, self.share()))
            .fold(self.durables.deadline(), Time::min)
    }

    pub fn advance(
        &mut self,
        (core, now, engine): (&mut Core, Now, &mut Engine),
        sinks: &mut impl ReplaySinks,
    ) {
        self.close_ended(core, engine);
        // The request in question is in the history already, and a durable subscription must not get it either.
        if engine.refused.is_asking() {
            return;
        }
        if now.time >= self.next_look {
            (self.busy, self.next_look) =
                (self.replays.keys().copied().collect(), now.time + IDLE_PLACE_INTERVAL / 2);
        }
        let share = self.share();
        let Self { replays, durables, matcher, concerned, busy, next, .. } = self;
        let (mut parts, mut fed) = (ReplayContext { core, now, engine, durables, sinks, share }, 0);
        while fed < LIVE_BYTES_PER_TURN
            && !replays.is_empty()
            && let Some(live) = parts.core.poll_live()
        {
            let Live::Batch(batch) = live else {
                for (&key, replay) in
                    replays.iter_mut().filter(|(_, replay)| !parts.core.is_live(replay.reader))
                {
                    replay.fall_behind();
                    busy.insert(key);
                }
                continue;
            };
            fed += batch.messages.bytes().len();
            for subject in batch.messages.iter().filter_map(Envelope::subject_of) {
                let found = matcher.lookup(subject);
                if !concerned.ends_with(found) {
                    concerned.extend(found);
                }
            }
            concerned.sort_unstable();
            concerned.dedup();
            for key in concerned.drain(..) {
                if let Some(replay) = replays.get_mut(&key).filter(|replay| replay.is_live) {
                    replay.offer(&mut parts, &batch);
                    busy.insert(key);
                }
            }
        }

        let (mut budget, first) = (BYTES_PER_TURN + fed, *next);
        for key in Vec::from_iter(busy.range(first..).chain(busy.range(..first)).copied()) {
            let replay = replays.get_mut(&key).expect("only replays are busy");
            (budget, *next) = (replay.advance(&mut parts, budget), key + 1);
            if budget == 0 {
                break;
            } else if replay.is_idle() {
                busy.remove(&key);
            }
        }
        self.is_cut_short = budget == 0;
        if now.time >= self.durables.deadline() {
            self.durables.save(core, now.time);
        }
    }
}
