//! Takes in the records that peers send, and the frames by which they are repaired.

use super::Core;
use crate::{
    protocol::{log::Stored, outbox::Path},
    wire::{self, Answer, Branch, Carrier, DropReason, Frame, Head, Header, Record, Route, SenderId},
};

impl Core {
    pub(super) fn handle_record(
        &mut self,
        from: SenderId,
        carrier: Carrier,
        bytes: &[u8],
    ) -> Result<(), DropReason> {
        let Self { env, peers, deliverer, .. } = self;
        let (sender, index) = wire::record_id(bytes).ok_or(DropReason::Malformed)?;
        if carrier.route != Route::Push {
            self.repair.note_arrival(&env.clock, peers, (sender, index), from);
        }
        let is_shortcut = carrier.branch == Some(Branch::Shortcut);
        let carrier = Carrier { branch: carrier.branch.filter(|_| !is_shortcut), ..carrier };
        let log = &mut deliverer.hold_back.log;
        let stored = if sender == peers.me || log.get(sender).is_some_and(|stream| stream.has_seen(index)) {
            // Most records are copies, so those are not parsed.
            let duplicates = &mut env.monitor.counters.duplicates;
            let Some(stored) = log.record_mut(sender, index) else {
                *duplicates += wire::decode(bytes).map_or(0, |header: Header| header.kind.messages());
                return Ok(());
            };
            *duplicates += stored.record.header.kind.messages();
            if (carrier.branch.is_some() && stored.repaired && !stored.forwarded)
                || (carrier.route == Route::Repair && stored.is_striped)
            {
                peers.reordering.note_needless_repair(env.clock.now, peers.push_time());
            }
            stored
        } else {
            let record = Record::parse(bytes, &mut log.spares)
                .filter(|_| bytes.len() <= env.outbox.sizes.record)
                .ok_or(DropReason::Malformed)?;
            // Bulk records are fetched as a matter of course.
            let repaired =
                carrier.route == Route::Repair || (carrier.route == Route::Fetch && !record.is_bulk());
            let date = env.clock.date(carrier.age);
            let stored = Stored {
                hops: carrier.hops,
                repaired,
                is_striped: carrier.branch.is_some(),
                ..Stored::new(record, date, env.clock.now)
            };
            let Some(stored) = deliverer.store(&env.clock, &mut env.monitor, peers, stored, from) else {
                return Ok(());
            };
            env.monitor.counters.repaired += if repaired { stored.record.header.kind.messages() } else { 0 };
            self.origin.witness(&stored.record);
            self.spreader.load.note_record(&stored.record);
            if carrier.route == Route::Push {
                self.repair.note_pushed();
            }
            self.inquiries.sightings.note(&env.clock, stored, 0);
            stored
        };
        stored.copies = stored.copies.saturating_add(1);
        if is_shortcut {
            return Ok(());
        }
        // A repaired record is not passed on: the others have most likely had it. But if the push brings it
        // later, it is, or repair would cut short a wave that it has only overtaken. Bulk records are only
        // offered, which costs little, so they are passed on however they came.
        if !stored.forwarded && (carrier.route == Route::Push || stored.record.is_bulk()) {
            let fanout = self.spreader.forward(env, peers, stored, from, carrier.branch);
            self.inquiries.sightings.note(&env.clock, stored, fanout);
        } else if !stored.forwarded {
            self.spreader.note_fetched(env, peers, stored.record.header, from);
        }
        Ok(())
    }

    pub(super) fn handle_repair(&mut self, from: Path, frame: Frame) {
        match frame {
            Frame::Offer(head) => self.note_heads(from.id, [head]),
            // Records that have expired are no gap if they are older than this node.
            Frame::Answer(Answer { sender, expired: Some((mark, age)), .. })
                if self.env.clock.date(age) < self.env.clock.started =>
            {
                self.note_heads(from.id, [Head { sender, mark, age }]);
            }
            _ => {}
        }
        let Self { env, peers, deliverer, repair, .. } = self;
        let (now, log) = (env.clock.now, deliverer.log());
        match frame {
            Frame::Offer(head) => {
                repair.notice(now, peers, log, head.sender);
                repair.handle_offer(now, from.id, head);
            }
            Frame::Nack(nack) => self.handle_nack(from.id, &nack),
            Frame::Answer(answer) => repair.handle_answer(&env.clock, peers, from.id, answer),
            _ => unreachable!("no other frame is about repair"),
        }
    }
}
