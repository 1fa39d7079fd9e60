//! The hot parts, one at a time: `cargo bench --features internals --bench parts`.

use std::{hint::black_box, net::SocketAddr, time::Duration};

use criterion::{BatchSize, Criterion, Throughput};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use rumord::internals::{
    protocol::{Core, Delivery, FixedRoster, Now, Order, Settings, Spread, Time},
    pubsub::SubjectTree,
    wire::{self, Codec, Key, Record, SenderId},
};

const PAYLOAD: [u8; 100] = [0x5a; 100];
/// As many as fill a datagram.
const MESSAGES_PER_RECORD: usize = 10;
const SENDERS: usize = 4;
const ROUNDS: usize = 50;
const MESSAGES: usize = SENDERS * ROUNDS * MESSAGES_PER_RECORD;
/// The node after the senders only listens.
const LISTENER: usize = SENDERS;
const NOW: Now = Now { time: Time(0), wall_micros: 0 };

/// Datagrams to the listener, with the addresses that they came from.
type Tape = Vec<(SocketAddr, Vec<u8>)>;

fn id(index: usize) -> SenderId {
    format!("{:x}", 0x100 + index).parse().expect("hexadecimal digits")
}

fn address(index: usize) -> SocketAddr {
    ([127, 0, 0, 1], 1 + index as u16).into()
}

/// The spread is `direct`, so that forwarding is no part of what is timed.
fn node(index: usize, order: Order) -> Core {
    let settings = |index: usize| Settings {
        order,
        spread: Spread::Direct,
        ..Settings::new(index.to_string(), address(index))
    };
    let all: Vec<_> = (0..=LISTENER).map(settings).collect();
    let roster = FixedRoster::new((0..).map(id).zip(&all), Duration::from_millis(1), NOW.time);
    Core::in_fixed_roster(settings(index), id(index), &roster, [index as u8; 32], NOW)
        .expect("sound settings")
}

/// Returns how many messages were delivered.
fn deliver(core: &mut Core) -> usize {
    core.advance(NOW);
    let count = |delivery| if let Delivery::Batch(batch) = delivery { batch.messages.len() } else { 0 };
    std::iter::from_fn(|| core.poll_delivery(NOW)).map(count).sum()
}

/// The senders take turns, and each has delivered all earlier messages when it speaks.
fn record_conversation(order: Order) -> Tape {
    let mut nodes: Vec<_> = (0..=LISTENER).map(|index| node(index, order)).collect();
    let (mut tape, mut buffer) = (Tape::new(), Vec::new());
    for speaker in (0..SENDERS).cycle().take(SENDERS * ROUNDS) {
        for _ in 0..MESSAGES_PER_RECORD {
            nodes[speaker].publish(NOW, &[&PAYLOAD]).expect("the listeners keep up");
        }
        for from in (speaker..).take(nodes.len()).map(|index| index % (LISTENER + 1)) {
            deliver(&mut nodes[from]);
            nodes[from].advance(NOW);
            while let Some(transmit) = nodes[from].poll_transmit(&mut buffer) {
                let to = usize::from(transmit.to.port()) - 1;
                for datagram in buffer.chunks_mut(transmit.segment_size) {
                    if to == LISTENER {
                        tape.push((address(from), datagram.to_vec()));
                    }
                    nodes[to].handle_datagram(NOW, Duration::ZERO, address(from), datagram);
                }
            }
        }
    }
    tape
}

fn play(core: &mut Core, tape: &mut Tape) -> usize {
    let mut hear = |(from, datagram): &mut (SocketAddr, Vec<u8>)| {
        core.handle_datagram(NOW, Duration::ZERO, *from, datagram);
        deliver(core)
    };
    tape.iter_mut().map(&mut hear).sum()
}

fn codec(criterion: &mut Criterion) {
    let (_, mut datagram) = record_conversation(Order::Fifo).swap_remove(0);
    let new_codec = |index, keys| Codec::new(id(index), "rumord", Order::Fifo as u8, keys, 1);
    let frames = new_codec(LISTENER, vec![]).open(&mut datagram).expect("a sound datagram").frames.to_vec();
    let mut group = criterion.benchmark_group("codec");
    group.throughput(Throughput::Bytes(frames.len() as u64));
    for (name, keys) in [("checksum", vec![]), ("sealed", vec![Key::generate()])] {
        let (mut sender, mut receiver) = (new_codec(0, keys.clone()), new_codec(LISTENER, keys));
        let mut wrap = |out: &mut Vec<u8>| {
            out.clear();
            sender.wrap(id(LISTENER), out, |out| out.extend_from_slice(&frames));
        };
        wrap(&mut datagram);
        group.bench_function(format!("{name}/wrap"), |bench| bench.iter(|| wrap(black_box(&mut datagram))));
        let mut open = |copy: &mut Vec<u8>| assert!(receiver.open(copy).is_ok());
        group.bench_function(format!("{name}/open"), |bench| {
            bench.iter_batched_ref(|| datagram.clone(), &mut open, BatchSize::NumIterations(64));
        });
    }
    group.bench_function("parse", |bench| {
        let mut spares = wire::Spares::default();
        bench.iter(|| {
            let first = wire::frames(black_box(&frames)).next().and_then(|frame| frame.ok()?.record());
            let (_, record) = first.expect("the datagram starts with a record");
            black_box(Record::parse(record, &mut spares)).expect("a sound record").recycle(&mut spares);
        });
    });
}

fn dedup(criterion: &mut Criterion) {
    let mut tape = record_conversation(Order::Fifo);
    let mut listener = node(LISTENER, Order::Fifo);
    assert_eq!(play(&mut listener, &mut tape), MESSAGES);
    let mut group = criterion.benchmark_group("dedup");
    group.throughput(Throughput::Elements(MESSAGES as u64));
    group.bench_function("second copies", |bench| {
        bench.iter(|| assert_eq!(play(&mut listener, &mut tape), 0))
    });
}

fn ordering(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("ordering");
    group.throughput(Throughput::Elements(MESSAGES as u64));
    for order in [Order::None, Order::Fifo, Order::Causal] {
        let in_order = record_conversation(order);
        let mut shuffled = in_order.clone();
        shuffled.shuffle(&mut StdRng::seed_from_u64(1));
        for (arrival, mut tape) in [("in order", in_order), ("shuffled", shuffled)] {
            let mut hear_all = |listener: &mut Core| assert_eq!(play(listener, &mut tape), MESSAGES);
            group.bench_function(format!("{order}/{arrival}"), |bench| {
                bench.iter_batched_ref(|| node(LISTENER, order), &mut hear_all, BatchSize::PerIteration);
            });
        }
    }
}

fn subjects(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("subjects");
    for filters in [10, 100_000] {
        let mut tree = SubjectTree::default();
        for filter in 0..filters {
            let last = ["created", "*", ">"][filter % 3];
            tree.insert(format!("orders.{}.{last}", filter / 3).as_bytes(), filter);
        }
        let subjects: Vec<_> =
            (0..filters / 3).map(|customer| format!("orders.{customer}.created")).collect();
        let (mut subjects, mut found) = (subjects.iter().cycle(), Vec::new());
        group.bench_function(format!("{filters} filters"), |bench| {
            bench.iter(|| {
                found.clear();
                tree.collect(subjects.next().expect("an endless cycle").as_bytes(), &mut found);
                assert_eq!(found.len(), 3);
            });
        });
    }
}

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    for benchmark in [codec, dedup, ordering, subjects] {
        benchmark(&mut criterion);
    }
    criterion.final_summary();
}
