//! Publishers are slowed, slow readers lose nothing, and stuck ones stop nobody.

use std::{
    io::{ErrorKind, Write},
    net::UdpSocket,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::support::{MIB, NodeProcess, PATIENCE, cluster};

const SIZE: usize = 1000;

#[test]
fn a_slow_reader_loses_nothing_of_many_times_the_retention() {
    const MESSAGES: usize = 60_000;
    let nodes = cluster(3, "--retain-bytes 4MiB");
    let (mut quick, mut slow) = (nodes[1].subscribe("a"), nodes[2].subscribe("a"));
    let mut publisher = nodes[0].connect();
    thread::scope(|scope| {
        scope.spawn(|| publisher.publish_numbers("a", 0..MESSAGES, SIZE));
        scope.spawn(|| quick.expect_numbers(0..MESSAGES, SIZE));
        // It crawls for longer than a stuck reader or a stuck node is given.
        for step in 0..120 {
            slow.expect_numbers(step * 30..(step + 1) * 30, SIZE);
            thread::sleep(Duration::from_millis(100));
        }
        slow.expect_numbers(3600..MESSAGES, SIZE);
    });
    assert_eq!(nodes[2].metric("gaps_total") + nodes[2].metric("slow_consumers_total"), 0.0);
}

#[test]
fn a_stuck_reader_is_cut_off_and_the_others_go_on() {
    const MESSAGES: usize = 40_000;
    let nodes = cluster(2, "--retain-bytes 4MiB");
    let (mut stuck, mut neighbour) = (nodes[1].subscribe("a"), nodes[1].subscribe("a"));
    let mut publisher = nodes[0].connect();
    thread::scope(|scope| {
        scope.spawn(|| publisher.publish_numbers("a", 0..MESSAGES, SIZE));
        neighbour.expect_numbers(0..MESSAGES, SIZE);
    });
    assert_eq!(nodes[1].metric("slow_consumers_total"), 1.0);
    let last_words = (0..=MESSAGES).find_map(|_| stuck.try_message().err());
    assert_eq!((last_words.as_deref(), stuck.line().as_str()), (Some("-ERR 'Slow Consumer'"), "EOF"));
}

#[test]
fn all_nodes_publishing_flat_out_do_not_drown_in_repair() {
    const MESSAGES: usize = 10_000;
    let nodes = cluster(6, "--retain-bytes 8MiB");
    let subscribers: Vec<_> = nodes.iter().map(|node| node.subscribe("from.*")).collect();
    thread::scope(|scope| {
        for (own, (node, mut subscriber)) in nodes.iter().zip(subscribers).enumerate() {
            scope.spawn(move || {
                let mut publisher = node.connect();
                publisher.publish_numbers(&format!("from.{own}"), 0..MESSAGES, SIZE);
                publisher.sync();
            });
            scope.spawn(move || (0..6 * MESSAGES).for_each(|_| drop(subscriber.message())));
        }
    });
    let total = |name| nodes.iter().map(|node| node.metric(name)).sum::<f64>();
    assert_eq!(total("gaps_total"), 0.0);
    assert!(total("repair_sent_bytes_total") < total("sent_bytes_total") / 3.0);
}

#[test]
fn a_publisher_on_a_node_that_is_cut_off_is_slowed() {
    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let node = NodeProcess::start(&format!("--join {}", deaf_seed.local_addr().unwrap()));
    let mut socket = node.connect().socket.into_inner();
    socket.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    let message = format!("PUB a {MIB}\r\n{}\r\n", "x".repeat(MIB));
    let refusal = (0..200).find_map(|_| socket.write_all(message.as_bytes()).err());
    assert_eq!(refusal.map(|error| error.kind()), Some(ErrorKind::WouldBlock));
    node.connect().sync();
}

#[test]
fn a_flood_of_foreign_datagrams_starves_neither_clients_nor_gossip() {
    let nodes = cluster(2, "");
    let (mut publisher, mut subscriber) = (nodes[0].connect(), nodes[1].subscribe("a"));
    let (done, started) = (AtomicBool::new(false), Instant::now());
    thread::scope(|scope| {
        scope.spawn(|| {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            while !done.load(Relaxed) && started.elapsed() < PATIENCE {
                socket.send_to(&[7; 200], nodes[1].gossip).unwrap();
            }
        });
        for number in
            (0..).take_while(|&number| number < 100 || nodes[1].metric("dropped_datagrams_total") < 20_000.0)
        {
            publisher.publish_numbers("a", number..number + 1, 10);
            subscriber.expect_numbers(number..number + 1, 10);
        }
        assert!(started.elapsed() < PATIENCE, "nothing came through until the flood had ended");
        done.store(true, Relaxed);
    });
    assert!(nodes[1].log().lines().count() < 30, "the log is not rate-limited");
}
