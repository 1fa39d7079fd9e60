//! The holder's side of repair. Any node that has a record supplies it.

use std::iter;

use crate::{
    protocol::{
        env::Env,
        log::{Log, Stored},
        outbox::Parcel,
        peers::Peers,
        settings::Spread,
    },
    wire::{Answer, Carrier, Frame, Nack, Route, SenderId},
};

/// The most records in answer to one request.
const MAX_RECORDS: usize = 512;

/// With `--spread direct`, only the origin repairs.
pub fn may_serve(spread: Spread, peers: &Peers, request: &Nack) -> bool {
    spread != Spread::Direct || request.sender == peers.me
}

/// `rebuilt` are records from elsewhere than the log, in order, and none before the first one asked for. The log may have
/// records between them that the disk lacks.
pub fn handle_nack(
    env: &mut Env,
    peers: &Peers,
    log: &Log,
    spread: Spread,
    from: SenderId,
    request: &Nack,
    rebuilt: &[Stored],
) {
    let (Some(path), Some(&(first, _))) = (peers.roster.path(from), request.ranges.first()) else { return };
    let Nack { sender, nonce, .. } = *request;
    let route = if request.route == Route::Fetch { Route::Fetch } else { Route::Repair };
    let stream = log.get(sender).filter(|_| may_serve(spread, peers, request));
    let records_from = |first: u64| {
        let stored = stream.into_iter().flat_map(move |stream| stream.records_from(first));
        let rebuilt = rebuilt.iter().filter(move |stored| stored.record.index() >= first);
        union(rebuilt, stored, |stored| stored.record.index())
    };
    let held = |&(first, count): &(u64, u64)| {
        records_from(first).take_while(move |stored| stored.record.index() - first < count)
    };
    let holds_after = records_from(first).next().map(|stored| stored.record.header.after);
    let mut sent = 0;
    for stored in request.ranges.iter().flat_map(held).take(MAX_RECORDS.min(request.limit.into())) {
        let carrier = Carrier {
            route,
            hops: stored.hops.saturating_add(1),
            age: env.clock.age(stored.date),
            branch: None,
        };
        // One that finds no room counts as sent and lost: it is here, and the asker must not think otherwise.
        sent += 1;
        if env.outbox.send_record(path, Parcel::of_record(carrier, &stored.record)) && route == Route::Repair
        {
            env.monitor.counters.repair_bytes_sent += stored.record.bytes().len() as u64;
        }
    }
    let gone = match stream {
        _ if rebuilt.first().is_some_and(|stored| stored.record.index() == first) => None,
        Some(stream) => stream.gone_from(first),
        None => log.tombstones().get(sender).filter(|end| first <= end.mark.index),
    };
    let expired = gone.map(|end| (end.mark, env.clock.age(end.date)));
    let answer = Frame::Answer(Answer { sender, nonce, sent, holds_after, expired });
    // A full queue drops the end of a burst. The asker cannot do without a denial, so that goes first.
    if holds_after.is_some_and(|after| after.index < first) {
        env.outbox.send_last(path, &answer);
    } else {
        env.outbox.send(path, &answer);
    }
}

/// Joins two rows that are in order. Of two items with the same index, that of `preferred` is taken.
fn union<T>(
    preferred: impl Iterator<Item = T>,
    others: impl Iterator<Item = T>,
    index: impl Fn(&T) -> u64,
) -> impl Iterator<Item = T> {
    let (mut preferred, mut others) = (preferred.peekable(), others.peekable());
    iter::from_fn(move || {
        let Some(next) = preferred.peek().map(&index) else { return others.next() };
        others.next_if(|other| index(other) == next);
        others.next_if(|other| index(other) < next).or_else(|| preferred.next())
    })
}

#[cfg(test)]
mod tests {
    use super::union;

    #[test]
    fn records_from_the_disk_do_not_hide_those_in_memory_between_them() {
        let (disk, memory) = ([2, 5, 6, 9], [1, 3, 4, 5, 9, 10]);
        let held = union(
            disk.into_iter().map(|index| (index, 'd')),
            memory.into_iter().map(|index| (index, 'm')),
            |&(index, _)| index,
        );
        let held = Vec::from_iter(held.map(|(index, source)| format!("{index}{source}")));
        assert_eq!(held.join(" "), "1m 2d 3m 4m 5d 6d 9d 10m");
    }
}
