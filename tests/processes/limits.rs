//! Both sides of the client port's limits.

use std::{io::Write, net::TcpStream, process::Command};

use crate::support::{Client, MIB, NodeProcess, Process, cluster, eventually};

#[test]
fn sizes_around_every_limit_arrive_whole_with_the_longest_subject() {
    let nodes = cluster(3, "--inject-loss 0.05");
    let (mut publisher, mut subscriber) = (nodes[0].connect(), nodes[2].subscribe(">"));
    let longest = "s".repeat(4096 - " 1048576".len());
    let around = |limit: usize| limit - 1..=limit + 1;
    let sizes = (0..3)
        .chain(1050..1240)
        .chain([8 << 10, 16 << 10, 65_000, 64 << 10, 128 << 10].into_iter().flat_map(around));
    let cases: Vec<_> =
        sizes.chain([MIB - 1, MIB]).flat_map(|size| [("s", size), (&longest, size)]).collect();
    let payload = |size: usize| (0..size).map(|at| (at * 31 + size) as u8).collect::<Vec<_>>();
    std::thread::scope(|scope| {
        scope.spawn(|| cases.iter().for_each(|&(subject, size)| publisher.publish(subject, payload(size))));
        for &(subject, size) in &cases {
            let message = subscriber.message();
            assert!(message.subject == subject && message.payload == payload(size), "{size} bytes");
        }
    });
    let too_long = format!("PUB s{longest} 1048576\r\n");
    assert_eq!(nodes[0].connect().exchange(&too_long), ["-ERR 'maximum control line exceeded'", "EOF"]);
}

#[test]
fn pub_names_the_limit_and_the_line_that_breaks_it() {
    let node = NodeProcess::start("");
    let mut subscriber = node.subscribe("a");
    let input = ["x".repeat(MIB), "y".repeat(MIB + 1), "z".into()].join("\n");
    Process::run(&mut node.tool("pub a"), input.as_bytes()).fails_with(&["line 2", "1048576"]);
    assert_eq!(subscriber.message().payload.len(), MIB);
    Process::run(&mut node.tool("pub a --whole"), &vec![0; MIB + 1]).fails_with(&["1 MiB"]);
    subscriber.sync();
}

#[test]
fn a_hundred_thousand_subscriptions_each_get_their_own() {
    let node = NodeProcess::start("");
    let mut client = node.connect();
    client.send((0..100_000).map(|n| format!("SUB s.{n}.{} {n}\r\n", ["x", "*"][n % 2])).collect::<String>());
    assert_eq!(client.exchange("PUB s.77777.x 0\r\n\r\nPUB s.4.y 0\r\n\r\n"), ["MSG s.77777.x 77777 0", ""]);
    assert_eq!(node.metric("subscriptions"), 100_000.0);
}

#[test]
fn filters_that_would_take_too_much_memory_are_refused() {
    let node = NodeProcess::start("");
    let deep = ".a".repeat(2000);
    let lines =
        node.connect().exchange(&(0..1000).map(|n| format!("SUB s{deep} {n}\r\n")).collect::<String>());
    assert!(
        !lines.is_empty() && lines.iter().all(|line| line.ends_with(": maximum subscriptions exceeded'"))
    );
}

#[test]
fn a_client_that_multiplies_an_answer_by_its_subscriptions_is_cut_off() {
    let node = NodeProcess::start("");
    let (inbox, mut client) = ("r".repeat(2000), node.connect());
    client.send((0..40_000).map(|n| format!("SUB * {n}\r\n")).collect::<String>());
    client.send(format!("PUB $RUMORD.status {inbox} 0\r\n\r\n"));
    // It reads on, so only the limit on copies can cost it the connection.
    let answers = std::iter::from_fn(|| client.try_message().ok()).take(40_000).count();
    assert!(answers < 40_000 && node.metric("slow_consumers_total") == 1.0, "{answers} answers");
}

#[test]
fn a_thousand_clients_are_served() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let node = NodeProcess::start("");
    let mut clients: Vec<_> = (0..1000).map(|_| node.subscribe("all")).collect();
    clients[0].publish_numbers("all", 0..50, 100);
    clients.iter_mut().for_each(|client| client.expect_numbers(0..50, 100));
}

#[test]
fn a_large_message_counts_once_however_many_wait_for_it() {
    let node = NodeProcess::start("");
    let mut clients: Vec<_> = (0..60).map(|_| node.subscribe("all")).collect();
    node.connect().publish_numbers("all", 0..7, MIB);
    clients.iter_mut().for_each(|client| client.expect_numbers(0..7, MIB));
    assert_eq!(node.metric("slow_consumers_total") + node.metric("client_backlog_bytes"), 0.0);
}

#[test]
fn half_sent_large_messages_do_not_keep_others_out() {
    let node = NodeProcess::start("");
    let mut stalled: Vec<_> = (0..40).map(|_| node.connect()).collect();
    let mut subscriber = node.subscribe("a");
    for part in ["PUB a 1048576\r\n", "only a start"] {
        stalled.iter_mut().for_each(|client| client.send(part));
        subscriber.sync();
    }
    let mut publisher = node.connect();
    publisher.publish("a", vec![1; MIB]);
    assert_eq!(subscriber.message().payload, vec![1; MIB]);
    node.await_log("Stale Connection");
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let script = format!("ulimit -n 40 && exec \"$0\" node {}", NodeProcess::FREE_PORTS);
    let node = NodeProcess::spawn(Command::new("sh").args(["-c", &script, env!("CARGO_BIN_EXE_rumord")]));
    let mut first = node.subscribe("a");
    let mut crowd: Vec<_> = (0..60).map(|_| Client::open(node.client)).collect();
    assert_eq!(crowd[59].line(), "-ERR 'maximum connections exceeded'");
    // Clients are stopped short of the limit; these use up the rest.
    let mut stalled: Vec<_> = (0..30).map(|_| TcpStream::connect(node.http).unwrap()).collect();
    stalled.iter_mut().for_each(|socket| drop(socket.write(b"GET")));
    assert_eq!(node.get("/healthz").0, 200);
    assert_eq!(first.exchange("PUB a 1\r\nx\r\n"), ["MSG a 1 1", "x"]);
    drop((crowd, stalled));
    eventually("the crowd is gone", || node.metric("clients") == 1.0);
    node.connect().sync();
}
