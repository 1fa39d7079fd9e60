//! The requests of other nodes that have had "no responders", and that no subscription here must get.
//!
//! An origin asks every member that it knows. But a newcomer, or a node that was away until it was dropped, fetches the
//! requests of that time later. So it asks their origin before it routes them.

use std::{ops::RangeInclusive, time::Duration};

use rustc_hash::FxHashMap;

use crate::{
    protocol::{Batch, Pace, Peering, RollCall, Time},
    pubsub::envelope::Envelope,
    wire::{MAX_REFUSED_BLOCKS, Question, SenderId},
};

/// For how long deliveries wait for an origin. One that has known this node for so long has asked it about its requests.
const PATIENCE: Duration = Duration::from_secs(2);

/// What an origin has said, or would say.
struct Known {
    /// It holds for as long as the two stay in touch.
    met: Time,
    blocks: RangeInclusive<u64>,
    refused: Vec<(u64, u64)>,
}

struct Inquiry {
    origin: SenderId,
    block: u64,
    /// The date of the batch that waits.
    published: Time,
    /// Begins at the end of the turn.
    call: Option<RollCall>,
}

#[derive(Default)]
pub struct Refused {
    known: FxHashMap<SenderId, Known>,
    question: Option<Inquiry>,
    /// Meanwhile it asks the other origins that it has met as lately, or each would cost another round trip.
    ahead: Option<RollCall>,

    /// The roster's version, and when the node last woke, as of the last review.
    reviewed: (u64, Time),
}

impl Refused {
    /// Whether a message of a batch must wait for its origin's word.
    #[inline]
    pub(super) fn holds_up(&mut self, batch: &Batch, seq: u64, message: &[u8]) -> bool {
        // A node that pushes a record here knows of this one, and has let the origin know.
        if !batch.is_repaired || !Envelope::is_request(message) {
            return false;
        }
        let (origin, block) = (batch.sender, seq / 64);
        if self.known.get(&origin).is_some_and(|known| known.blocks.contains(&block)) {
            return false;
        }
        if self.question.is_none() {
            self.question = Some(Inquiry { origin, block, published: batch.published, call: None });
        }
        true
    }

    pub fn contains(&self, origin: SenderId, seq: u64) -> bool {
        let mut refused = self.known.get(&origin).into_iter().flat_map(|known| &known.refused);
        refused.any(|&(block, bits)| block == seq / 64 && bits >> (seq % 64) & 1 == 1)
    }

    /// Whether deliveries wait for an answer.
    pub fn is_asking(&self) -> bool {
        self.question.is_some()
    }

    pub fn deadline(&self) -> Time {
        self.question
            .as_ref()
            .map_or(Time::NEVER, |question| question.call.as_ref().map_or(Time::LONG_AGO, RollCall::deadline))
    }

    /// Forgets the word of origins that have been out of touch since. Due before deliveries.
    pub fn review(&mut self, peering: &Peering<'_>) {
        let facts = (peering.roster_version(), peering.woke());
        if std::mem::replace(&mut self.reviewed, facts) != facts {
            // An answer that is on its way may be from before the break.
            self.ahead = None;
            self.known.retain(|&origin, known| known.met == peering.met(origin) && known.met != Time::NEVER);
        }
    }

    pub fn handle_answer(
        &mut self,
        peering: &Peering<'_>,
        from: SenderId,
        nonce: u32,
        blocks: Vec<(u64, u64)>,
    ) {
        if let Some(question) = self.question.take_if(|question| {
            question.origin == from && question.call.as_ref().is_some_and(|call| call.nonce == nonce)
        }) {
            self.settle(peering, (from, question.block), blocks);
        } else if self.ahead.as_ref().is_some_and(|call| call.nonce == nonce)
            && !self.known.contains_key(&from)
        {
            self.settle(peering, (from, 0), blocks);
        }
    }

    /// Asks, or gives up. An origin that has gone cannot say, and its requests are then delivered like any message.
    pub fn advance(&mut self, peering: &mut Peering<'_>) {
        let now = peering.now();
        let is_due = now >= self.deadline();
        let Some(mut question) = self.question.take_if(|_| is_due) else { return };
        let call = question.call.get_or_insert_with(|| peering.roll_call(Pace::QUICK));
        let (origin, waited) = (question.origin, peering.watched(call.began));
        let is_worth_waiting = match peering.is_live(origin) {
            true => question.published < peering.met(origin) + PATIENCE,
            // After a partition, the members are met again one by one.
            false => peering.others().any(|member| now < peering.met(member) + PATIENCE),
        };
        if !is_worth_waiting || waited >= PATIENCE {
            return self.settle(peering, (origin, question.block), Vec::new());
        }
        peering.ask(call, vec![origin], Question::Refusals(question.block));
        let is_next = |&id: &SenderId| {
            id != origin && !self.known.contains_key(&id) && question.published < peering.met(id) + PATIENCE
        };
        let next = Vec::from_iter(peering.others().filter(is_next));
        let ahead = self.ahead.get_or_insert_with(|| peering.roll_call(Pace::QUICK));
        peering.ask(ahead, next, Question::Refusals(0));
        self.question = Some(question);
    }

    fn settle(
        &mut self,
        peering: &Peering<'_>,
        (origin, first): (SenderId, u64),
        mut refused: Vec<(u64, u64)>,
    ) {
        refused.truncate(MAX_REFUSED_BLOCKS);
        let last = refused.get(MAX_REFUSED_BLOCKS - 1).map_or(u64::MAX, |&(block, _)| block.max(first));
        let known = Known { met: peering.met(origin), blocks: first..=last, refused };
        self.known.insert(origin, known);
    }
}
