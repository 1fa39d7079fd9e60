//! Answers a query from the records that the log has delivered and still retains.

use std::{cmp::Reverse, collections::BinaryHeap};

use super::query::{Found, Lookup, Scan};
use crate::{
    protocol::{
        delivery::{Delivered, HoldBack},
        log::Stored,
    },
    wire::{Aim, Mark, Rank, Rest, SenderId},
};

/// This runs on the event loop, so live messages wait for as long as it takes to look through so much.
const PATIENCE: usize = 512 << 10;

pub fn look_up(hold_back: &HoldBack, lookup: &Lookup) -> Found {
    let (log, wants, mut scan) = (&hold_back.log, &lookup.query.wants, Scan::new(lookup, PATIENCE));
    let (mut streams, mut heap) = (Vec::new(), BinaryHeap::new());
    let reads = matches!(lookup.query.aim, Aim::Messages(_) | Aim::Records);
    let coming_after = |sender| hold_back.coming_after(sender).filter(|_| reads);
    for (want, sender) in wants.iter().map(|want| want.sender).enumerate() {
        if let Aim::Seek(..) = lookup.query.aim {
            scan.pass(want, log.past(sender, lookup.since).mark);
        }
        let is_had = |stored: &Stored| scan.covers(want, stored.record.end());
        let records = log.get(sender).map(|stream| stream.records_after(is_had)).into_iter().flatten();
        // Records that wait for their turn have none yet, and neither have those that were passed over.
        let end = hold_back.delivered(sender).index;
        let mut records = records
            .take_while(move |stored| stored.record.index() <= end)
            .filter(|stored| stored.turn.is_some())
            .peekable();
        if let Some(first) = records.peek().filter(|first| scan.begin_after(want, first.record.header.after))
        {
            heap.push(Reverse((rank(first), want)));
        } else if let Some(cursor) = coming_after(sender).filter(|_| records.peek().is_none()) {
            scan.begin_after(want, cursor);
        }
        streams.push(records);
    }

    while let Some(Reverse((_, want))) = heap.pop().filter(|_| !matches!(lookup.query.aim, Aim::Seek(..))) {
        // A stream goes on for as long as no other comes first.
        let limit = heap.peek().map_or(Rank::LAST, |Reverse((next, _))| *next).min(lookup.query.until);
        while let Some(&stored) = streams[want].peek().filter(|_| !scan.is_done(want)) {
            if !scan.covers(want, stored.record.header.after) {
                break;
            } else if scan.covers(want, stored.record.end()) || !reads {
                scan.pass(want, stored.record.end());
            } else if scan.is_full() || rank(stored) > limit {
                heap.extend(
                    (!scan.is_full() && rank(stored) <= lookup.query.until)
                        .then_some(Reverse((rank(stored), want))),
                );
                break;
            } else {
                scan.take(want, &stored.record, || Delivered::of(stored));
            }
            streams[want].next();
        }
    }

    for (want, mut records) in streams.into_iter().enumerate() {
        let next = records.find(|stored| !scan.covers(want, stored.record.end()));
        scan.found.findings[want].rest = match next {
            Some(next) if scan.covers(want, next.record.header.after) => Rest::Held(rank(next)),
            _ => {
                let sender = wants[want].sender;
                let resumes = next.map(|next| next.record.header.after).or_else(|| coming_after(sender));
                absence(hold_back, |end| scan.covers(want, end), sender, resumes)
            }
        };
    }
    scan.found
}

fn rank(stored: &Stored) -> Rank {
    stored.record.rank(stored.turn.unwrap_or(0))
}

/// Why the next record after a place is not here.
fn absence(
    hold_back: &HoldBack,
    covers: impl Fn(Mark) -> bool,
    sender: SenderId,
    resumes: Option<Mark>,
) -> Rest {
    let has_expired = match hold_back.log.get(sender) {
        Some(stream) if covers(hold_back.delivered(sender)) && !covers(stream.head) => return Rest::Coming,
        Some(stream) => !covers(stream.gone_through()),
        None => hold_back.log.tombstones().get(sender).is_some_and(|end| !covers(end.mark)),
    };
    Rest::Lacking { resumes, has_expired }
}
