//! A stream against a plain set of what was seen.

use std::{collections::BTreeSet, time::Duration};

use proptest::{prelude::*, test_runner::RngSeed};

use super::{tombstones::MAX_TOMBSTONES, *};
use crate::{
    protocol::Time,
    wire::{Header, Kind, Mark, Record, SenderId, Spares},
};

fn mark(index: u64) -> Mark {
    Mark { index, messages: index }
}

fn stored(index: u64) -> Stored {
    let kind = Kind::Fragment { first: true, last: true, bulk: false };
    let header = Header {
        sender: SenderId(9),
        after: mark(index - 1),
        time: index,
        shuffle: 0,
        published_micros: 0,
        kind,
    };
    Stored::new(
        Record::new(header, &[], &[], &mut Spares::default()),
        Time(index as i64 * 1_000_000),
        Time(0),
    )
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn each_record_is_held_once_and_in_order_whatever_is_evicted_or_written_off(
        steps in prop::collection::vec((0..30u8, 1..40u64), 0..200),
    ) {
        let mut stream = Stream::new(Time(0));
        stream.start();
        let (mut seen, mut kept) = (BTreeSet::new(), BTreeSet::new());
        for (action, index) in steps {
            let first_hole = (1..).find(|index| !seen.contains(index)).unwrap();
            prop_assert_eq!(stream.held(), mark(first_hole - 1));
            prop_assert!(stream.records().map(|stored| stored.record.index()).eq(kept.range(..first_hole).copied()));
            match action {
                0 | 1 | 4 | 5 => {
                    let oldest = kept.first().copied().filter(|&oldest| oldest < first_hole);
                    prop_assert_eq!(stream.evict().map(|stored| stored.record.index()), oldest);
                    kept.retain(|&index| Some(index) != oldest);
                }
                2 | 6 => {
                    stream.jump(mark(first_hole));
                    seen.insert(first_hole);
                }
                3 if index >= first_hole => {
                    let dropped = stream.jump(mark(index));
                    prop_assert!(dropped.iter().map(|stored| stored.record.index()).eq(kept.range(first_hole..=index).copied()));
                    seen.extend(first_hole..=index);
                    kept.retain(|kept| !(first_hole..=index).contains(kept));
                }
                _ if seen.insert(index) => {
                    stream.insert(stored(index));
                    kept.insert(index);
                }
                _ => {}
            }
            for index in 1..45 {
                prop_assert_eq!(stream.has_seen(index), seen.contains(&index));
                prop_assert_eq!(stream.get(index).map(|stored| stored.record.index()), kept.get(&index).copied());
            }
            prop_assert!(stream.records_from(index).map(|stored| stored.record.index()).eq(kept.range(index..).copied()));
            for within in [1..46, 1..index, index..46] {
                prop_assert!(stream.holes(within.clone()).flatten().eq(within.filter(|index| !seen.contains(index))));
            }
        }
    }
}

#[test]
fn the_past_of_evicted_records_is_never_placed_too_late() {
    let mut stream = Stream::new(Time(0));
    (stream.head, stream.head_date) = (mark(10_000), stored(10_000).date);
    stream.start();
    for index in 1..=10_000 {
        stream.insert(stored(index));
        stream.evict();
    }
    for second in [0, 1, 5000, 9000, 9990, 10_000] {
        let found = stream.past(Time(second * 1_000_000)).mark.index as i64;
        assert!(found <= second && second - found <= 10_000 - second, "{found} for {second}");
    }
}

#[test]
fn a_missing_record_is_dated_by_the_first_thing_known_after_it() {
    let second = |second: i64| Time(second * 1_000_000);
    let mut stream = Stream::new(Time(0));
    stream.start();
    stream.insert(stored(5));
    (stream.head, stream.head_date) = (mark(9), second(9));
    assert_eq!(
        [1, 5, 6, 10].map(|index| stream.latest_date(index)),
        [second(5), second(5), second(9), Time::NEVER]
    );

    stream.jump(mark(4));
    stream.write_off(mark(0), Checkpoint::at(mark(4), second(4)));
    assert_eq!(stream.gone_from(2), Some(Checkpoint::at(mark(4), second(4))));
}

#[test]
fn a_sender_whose_tombstone_had_to_make_room_is_news_only_with_a_later_record() {
    let at = |index, date| Checkpoint::at(mark(index), Time(date));
    let mut log = Log::new(Duration::ZERO, 0);
    let (oldest, second) = (SenderId(10), SenderId(11));
    for number in 10..=10 + MAX_TOMBSTONES as u64 {
        log.set_tombstone(SenderId(number), at(3, number as i64));
    }
    assert_eq!(log.tombstones().get(oldest), None);
    assert_eq!(
        [at(3, 10), at(4, 11), at(0, 11)].map(|record| log.is_news(oldest, record)),
        [false, true, false]
    );
    assert_eq!([at(3, 11), at(4, 0)].map(|record| log.is_news(second, record)), [false, true]);
}

#[test]
fn only_what_was_evicted_is_said_to_be_gone() {
    let mut stream = Stream::new(Time(0));
    stream.raise_start(stored(5).checkpoint());
    stream.start();
    (6..=7).for_each(|index| stream.insert(stored(index)));
    // Of the records before its own start, a node knows nothing: others may well have them.
    assert_eq!(stream.gone_from(3), None);
    stream.evict();
    assert_eq!([6, 7].map(|index| stream.gone_from(index)), [Some(stored(6).checkpoint()), None]);
}
