//! Publishers are slowed, slow readers lose nothing, and stuck ones stop nobody.

use std::{
    io::{ErrorKind, Write},
    net::UdpSocket,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use crate::support::{MIB, NodeProcess, PATIENCE, cluster, eventually};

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
    assert_eq!(last_words.as_deref(), Some("EOF"), "an error would close a stock client for good");
    // Until it has noticed, what it publishes still counts.
    stuck.publish("a", "late");
    assert_eq!(neighbour.message().text(), "late");
}

#[test]
fn a_slow_reader_pauses_only_those_who_publish_to_it() {
    for order in ["fifo", "total --voters n0 --data-dir {dir}", "lamport --group n0,n1"] {
        let dir = tempfile::tempdir().unwrap();
        let nodes =
            cluster(2, &format!("--order {}", order.replace("{dir}", &dir.path().display().to_string())));
        let (mut slow, mut other) = (nodes[1].subscribe("flood"), nodes[1].subscribe("other"));
        let (mut flood, mut publisher) = (nodes[0].connect(), nodes[0].connect());
        const FLOOD: usize = 120_000;
        thread::scope(|scope| {
            scope.spawn(|| flood.publish_numbers("flood", 0..FLOOD, SIZE));
            // It reads a little meanwhile, or on a busy machine it would be cut off before it is far enough behind.
            let mut read = 0;
            eventually("the flood is paused", || {
                slow.expect_numbers(read..read + 10, SIZE);
                read += 10;
                nodes[0].metric("paused_filters") == 1.0
            });
            // These would otherwise wait until the slow reader is cut off.
            for number in 0..20 {
                publisher.publish_numbers("other", number..number + 1, SIZE);
                other.expect_numbers(number..number + 1, SIZE);
                slow.expect_numbers(read..read + 100, SIZE);
                read += 100;
            }
            assert!(nodes[0].metric("published_total") < FLOOD as f64, "{order}");
            slow.expect_numbers(read..FLOOD, SIZE);
        });
        assert_eq!(nodes[1].metric("slow_consumers_total"), 0.0);
    }
}

#[test]
fn a_service_with_one_thread_answers_a_flood_of_requests() {
    const REQUESTS: usize = 200_000;
    let nodes = cluster(2, "");
    let (mut service, mut answers) = (nodes[1].subscribe("work"), nodes[0].subscribe("answers"));
    let mut asker = nodes[0].connect();
    thread::scope(|scope| {
        scope.spawn(|| asker.publish_numbers("work", 0..REQUESTS, 100));
        scope.spawn(|| answers.expect_numbers(0..REQUESTS, SIZE));
        for number in 0..REQUESTS {
            service.expect_numbers(number..number + 1, 100);
            service.publish_numbers("answers", number..number + 1, SIZE);
        }
    });
}

#[test]
fn a_stall_takes_32_mib_and_then_a_client_that_reconnects_keeps_its_order() {
    // Nothing is sent until the whole group has started.
    let flags = |name| format!("--name {name} --order lamport --group a,b");
    let node = NodeProcess::start(&flags("a"));
    let (mut subscriber, mut old) = (node.subscribe("a"), node.connect());
    const RESERVED: usize = 32 * MIB / SIZE;
    old.publish_numbers("a", 0..RESERVED, SIZE);
    old.sync();
    let mut sent = RESERVED;
    while node.metric("published_total") > (sent - 500) as f64 {
        old.publish_numbers("a", sent..sent + 100, SIZE);
        sent += 100;
    }
    node.await_log("problem publishing_stalled");
    drop(old);
    node.connect().publish_numbers("a", sent..sent + 10, SIZE);
    let _other = NodeProcess::start(&format!("{} --join {}", flags("b"), node.gossip));
    subscriber.expect_numbers(0..sent + 10, SIZE);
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
    let mut socket = node.connect().socket().try_clone().unwrap();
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
