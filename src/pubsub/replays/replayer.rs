//! All the subscriptions to the history, which take turns.

use std::collections::BTreeMap;

use super::{
    durables::Durables,
    notice::ReplaySinks,
    replay::{Replay, ReplayContext},
};
use crate::{
    protocol::{Core, Now, Start, Time},
    pubsub::engine::{Engine, SubscriptionKey, Terms},
};

/// Live messages wait for no longer than it takes to read so much.
const BYTES_PER_TURN: usize = 32 << 10;

#[derive(Default)]
pub struct Replayer {
    pub durables: Durables,
    replays: BTreeMap<SubscriptionKey, Replay>,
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
    ) -> Result<SubscriptionKey, String> {
        self.close_ended(core, engine);
        self.open((core, now, engine), terms, (start, None), None)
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
        let reader = core.open_reader(now, start, made).map_err(|refusal| refusal.to_string())?;
        let key = engine.table.subscribe_to_history(terms);
        self.replays.insert(key, Replay::new(engine, key, reader, from, durable));
        Ok(key)
    }

    /// This must run before a new subscription is opened, since the table may reuse the key of one that has ended.
    pub fn close_ended(&mut self, core: &mut Core, engine: &mut Engine) {
        for replay in engine.table.ended_replays.drain(..).filter_map(|key| self.replays.remove(&key)) {
            core.close_reader(replay.reader);
            replay.durable.iter().for_each(|name| self.durables.disconnect(name));
        }
    }

    pub fn deadline(&self, engine: &Engine, sinks: &impl ReplaySinks) -> Time {
        if engine.refused.is_asking() {
            return Time::NEVER;
        }
        if self.is_cut_short || !engine.table.ended_replays.is_empty() {
            return Time::LONG_AGO;
        }
        self.replays
            .values()
            .map(|replay| replay.deadline(&self.durables, sinks))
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
        let Self { replays, durables, next, .. } = self;
        let (mut parts, mut budget) = (ReplayContext { core, now, engine, durables, sinks }, BYTES_PER_TURN);
        for keys in [*next..usize::MAX, 0..*next] {
            for (&key, replay) in replays.range_mut(keys) {
                if budget > 0 {
                    (budget, *next) = (replay.advance(&mut parts, budget), key + 1);
                }
            }
        }
        self.is_cut_short = budget == 0;
        if now.time >= self.durables.deadline() {
            self.durables.save(core, now.time);
        }
    }
}
