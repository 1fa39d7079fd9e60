//! Finds the streams whose cursors stand still although more is known to exist, and says why.

use std::{collections::BTreeMap, time::Duration};

use rustc_hash::FxHashSet;

use super::{assembler::Assembler, loss::Losses, stages::Facts};
use crate::{
    protocol::{
        diagnosis::Standstill,
        symptom::{Holder, Symptom},
        time::Time,
    },
    wire::SenderId,
};

/// An application that keeps up takes all that is ready at every turn, and there is a turn every second.
const READING_TIME: Duration = Duration::from_secs(3);

pub struct Stalls {
    standstills: BTreeMap<SenderId, Standstill>,
    /// The senders of whom the application has got the next message, or a gap, since the last sweep.
    pub served: FxHashSet<SenderId>,
    /// When the application had last taken all that the stage would give it.
    pub drained: Time,
}

/// What a stalled stream waits for.
pub enum Wait {
    /// A record of this sender's, or word of where its stream starts.
    Record(SenderId),
    /// The stage, which has the next record and does not give it a turn.
    Order,
    Application,
}

impl Stalls {
    pub fn new(now: Time) -> Self {
        Self { standstills: BTreeMap::new(), served: FxHashSet::default(), drained: now }
    }

    /// Due about once a second. Of several waits, it returns the one that the others most likely follow from.
    pub fn sweep(
        &mut self,
        Facts { clock, hold_back, .. }: Facts<'_>,
        assembler: &Assembler,
        losses: &Losses,
    ) -> Option<Wait> {
        let before = std::mem::take(&mut self.standstills);
        for (sender, stream) in hold_back.log.iter() {
            let cursor = hold_back.delivered(sender);
            let whole_messages = assembler.whole_messages(sender, cursor.messages);
            let before = before.get(&sender).copied();
            let standstill = if whole_messages < stream.head.messages {
                // While a message waits, it is no progress to pass records that give the application nothing.
                let unserved = before.filter(|_| !self.served.contains(&sender));
                unserved.map_or(Standstill::at(whole_messages, before, clock.now), |before| Standstill {
                    place: whole_messages,
                    ..before
                })
            } else if cursor.index < stream.head.index {
                Standstill::at(cursor.index, before, clock.now)
            } else {
                continue;
            };
            self.standstills.insert(sender, standstill);
        }
        self.served.clear();
        let is_unread = clock.watched(self.drained) >= READING_TIME;
        // A gap can outlast its stream, and then no cursor shows that it waits.
        if is_unread && losses.has_unreported() {
            return Some(Wait::Application);
        }
        let is_held_back =
            |&sender: &SenderId| hold_back.next(sender).is_some_and(|next| next.arrived < self.drained);
        let stalled = self.standstills.iter().filter(|(_, standstill)| standstill.is_stall(clock));
        let (&sender, _) =
            stalled.min_by_key(|&(sender, standstill)| (is_held_back(sender), standstill.since))?;
        Some(match () {
            () if is_unread => Wait::Application,
            () if is_held_back(&sender) => Wait::Order,
            () => Wait::Record(sender),
        })
    }
}

/// `what` names the message that is missing.
pub fn missing_record(Facts { peers, .. }: Facts<'_>, sender: SenderId, what: String) -> Symptom {
    let roster = &peers.roster;
    let holder = if sender == SenderId::CUTS || roster.is_live(sender) {
        Holder::Live
    } else if roster.is_gone(sender) {
        roster
            .out_of_reach()
            .into_iter()
            .map(|peer| &peer.name)
            .min()
            .cloned()
            .map_or(Holder::Unknown, Holder::Absent)
    } else {
        Holder::Origin
    };
    Symptom::MissingRecord { what, origin: roster.name_of(sender), holder }
}
