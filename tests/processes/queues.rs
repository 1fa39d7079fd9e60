//! Queue groups whose members are slow, silent, or killed.

use std::{
    collections::BTreeSet,
    net::Shutdown,
    sync::{Arc, Mutex},
    thread,
};

use rumord::{Event, Node, Subscription};

use crate::{
    library::{config, message},
    support::{Client, NodeProcess, Process, Signal, cluster, eventually},
};

const JOB_BYTES: usize = 20_000;

fn number(payload: &[u8]) -> usize {
    str::from_utf8(payload).unwrap().trim_end_matches('.').parse().unwrap()
}

/// A member that reads all the time.
struct EagerMember {
    jobs: Arc<Mutex<Vec<usize>>>,
}

impl EagerMember {
    fn start(mut client: Client) -> Self {
        let jobs = Arc::<Mutex<Vec<usize>>>::default();
        let read = Arc::clone(&jobs);
        thread::spawn(move || {
            while let Some(job) = client.next_payload() {
                read.lock().unwrap().push(number(job));
            }
        });
        Self { jobs }
    }

    fn jobs(&self) -> Vec<usize> {
        self.jobs.lock().unwrap().clone()
    }

    /// Publishes jobs until this member has had 20 in a row. Returns how many have been published.
    fn await_all_work(&self, producer: &mut Client, size: usize) -> usize {
        let mut published = 0;
        eventually("one member gets all the work", || {
            let jobs = self.jobs();
            let is_done = jobs.windows(20).any(|run| run.windows(2).all(|pair| pair[1] == pair[0] + 1));
            producer.publish_numbers("jobs", published..published + 1, size);
            published += 1;
            is_done
        });
        published
    }
}

#[track_caller]
fn expect_each_once(shares: &[Vec<usize>], count: usize) {
    let mut all = shares.concat();
    all.sort_unstable();
    assert!(all.into_iter().eq(0..count), "{shares:?}");
}

/// A member that reads nothing, with the only jobs so far: far more than its socket takes, and too few to be cut off.
fn overloaded(node: &NodeProcess, producer: &NodeProcess) -> Client {
    let member = node.subscribe("jobs w");
    producer.connect().publish_numbers("jobs", 0..300, JOB_BYTES);
    eventually("they are delivered", || node.metric("delivered_total") == 300.0);
    member
}

#[test]
fn the_jobs_that_wait_for_a_slow_member_go_to_a_free_one_here_or_elsewhere() {
    for free_node in [1, 2] {
        let nodes = cluster(3, "");
        let slow = overloaded(&nodes[1], &nodes[0]);
        let free = EagerMember::start(nodes[free_node].subscribe("jobs w"));
        eventually("the free member has done most", || free.jobs().len() >= 200);
        let slow = EagerMember::start(slow);
        eventually("all is done", || free.jobs().len() + slow.jobs().len() >= 300);
        expect_each_once(&[free.jobs(), slow.jobs()], 300);
    }
}

#[test]
fn a_silent_member_gets_no_jobs_though_its_socket_takes_them_until_it_answers() {
    for free_node in [1, 2] {
        let nodes = cluster(3, "");
        let (silent, mut producer) = (nodes[1].subscribe("jobs w"), nodes[0].connect());
        let free = EagerMember::start(nodes[free_node].subscribe("jobs w"));
        let mut published = free.await_all_work(&mut producer, 10);
        let (woken, first_new) = (EagerMember::start(silent), published);
        eventually("it has its share again", || {
            producer.publish_numbers("jobs", published..published + 1, 10);
            published += 1;
            woken.jobs().last() >= Some(&first_new)
        });
        eventually("all is done", || free.jobs().len() + woken.jobs().len() >= published);
        expect_each_once(&[free.jobs(), woken.jobs()], published);
    }
}

#[test]
fn the_jobs_of_a_killed_member_go_to_another_or_are_counted() {
    let nodes = cluster(3, "");
    let killed = overloaded(&nodes[1], &nodes[0]);
    let mut other = nodes[2].subscribe("jobs w");
    drop(killed);
    nodes[1].await_log("messages of queue groups are in doubt");
    let in_doubt = nodes[1].metric("queue_in_doubt_total") as usize;
    assert!((1..100).contains(&in_doubt), "{in_doubt}");
    let passed_on = BTreeSet::from_iter((in_doubt..300).map(|_| number(&other.message().payload)));
    assert_eq!((passed_on.len(), nodes[1].metric("queue_dropped_total")), (300 - in_doubt, 0.0));
}

#[test]
fn the_jobs_of_the_last_member_are_counted() {
    let node = NodeProcess::start("");
    drop(overloaded(&node, &node));
    node.await_log("messages of queue groups are lost");
    eventually("all are counted", || {
        node.metric("queue_dropped_total") + node.metric("queue_in_doubt_total") == 300.0
    });
}

#[test]
fn a_job_is_in_doubt_unless_its_member_has_answered_a_ping_or_left_in_order() {
    let node = NodeProcess::start("");
    let farewells: [fn(&mut Client); 3] = [
        |member| assert_eq!((member.line(), member.exchange("PONG\r\n")), ("PING".into(), vec![])),
        |member| member.send("UNSUB 1\r\n"),
        |_| {},
    ];
    // The counts of one, ten and a hundred jobs cannot be mistaken for each other.
    for (jobs, farewell) in [1, 10, 100].into_iter().zip(farewells) {
        let mut member = node.subscribe("jobs w");
        let mut producer = node.connect();
        // In one write, so that no `PING` falls between them.
        producer.send("PUB jobs 1\r\n0\r\n".repeat(jobs));
        (0..jobs).for_each(|_| drop(member.message()));
        farewell(&mut member);
        member.socket().shutdown(Shutdown::Write).unwrap();
        while member.line() != "EOF" {}
    }
    eventually("the last are counted", || node.metric("queue_in_doubt_total") >= 100.0);
    assert_eq!(node.metric("queue_in_doubt_total"), 100.0);
}

#[test]
fn a_member_that_has_asked_for_a_number_of_jobs_gets_them_all() {
    let nodes = cluster(2, "");
    let mut limited = overloaded(&nodes[1], &nodes[0]);
    limited.send("UNSUB 1 300\r\n");
    let free = EagerMember::start(nodes[0].subscribe("jobs w"));
    eventually("the subscription is spent", || nodes[1].metric("subscriptions") == 0.0);
    let jobs = Vec::from_iter((0..300).map(|_| number(&limited.message().payload)));
    expect_each_once(&[jobs, free.jobs()], 300);
}

#[test]
fn a_node_that_stops_passes_on_what_waits_for_its_members() {
    let mut nodes = cluster(2, "");
    let mut slow = overloaded(&nodes[1], &nodes[0]);
    // Its limit keeps the jobs from going elsewhere any sooner.
    slow.send("UNSUB 1 1000\r\n");
    let free = EagerMember::start(nodes[0].subscribe("jobs w"));
    nodes[1].signal(Signal::TERM);
    assert!(nodes[1].finish().status.success());
    eventually("the free member has done most", || free.jobs().len() >= 200);
}

fn take_jobs(member: &mut Subscription, jobs: &mut Vec<usize>) {
    while let Some(event) = member.try_recv().unwrap() {
        jobs.extend(if let Event::Message(job) = event { Some(number(job.payload())) } else { None });
    }
}

#[test]
fn a_library_member_that_does_not_read_loses_its_jobs_to_one_that_does() {
    let first = Node::start(config(None)).unwrap();
    let second = Node::start(config(Some(&first))).unwrap();
    let [mut idle, mut busy] =
        [&first, &second].map(|node| node.queue_subscribe("jobs", "w").wait().unwrap());
    (0..200).for_each(|job| first.publish("jobs", job.to_string()).unwrap());
    let mut jobs = Vec::new();
    eventually("the one that reads has done all", || {
        take_jobs(&mut busy, &mut jobs);
        jobs.len() >= 200
    });
    take_jobs(&mut idle, &mut jobs);
    expect_each_once(&[jobs], 200);
}

#[test]
fn what_a_dropped_library_member_has_not_read_goes_to_another_or_is_counted() {
    let node = Node::start(config(None)).unwrap();
    let await_metric = |line: &str| eventually(line, || node.metrics().wait().unwrap().contains(line));
    let mut first = node.queue_subscribe("jobs", "w").wait().unwrap();
    (0..1000).for_each(|job| node.publish("jobs", job.to_string()).unwrap());
    await_metric("\nrumord_delivered_total 1000\n");
    let mut jobs = Vec::from_iter((0..3).map(|_| number(message(&mut first).payload())));
    let mut second = node.queue_subscribe("jobs", "w").wait().unwrap();
    drop(first);
    jobs.extend((0..900).map(|_| number(message(&mut second).payload())));
    drop(second);
    await_metric("\nrumord_queue_dropped_total 97\n");
    assert_eq!(BTreeSet::from_iter(jobs).len(), 903);
}

#[test]
fn a_command_that_hangs_loses_its_share_and_its_jobs_are_counted_when_it_is_killed() {
    let (node, directory) = (NodeProcess::start(""), tempfile::tempdir().unwrap());
    let script = "echo busy >&2; while [ -e \"$DIR\" ]; do sleep 0.1; done";
    let sub =
        Process::spawn(node.tool("sub jobs --queue w").args(["--exec", script]).env("DIR", directory.path()));
    sub.await_log("subscribed");
    let free = EagerMember::start(node.subscribe("jobs w"));
    let published = free.await_all_work(&mut node.connect(), 10);
    sub.await_log("busy");
    sub.signal(Signal::KILL);
    eventually("each job is done or counted", || {
        free.jobs().len() + node.metric("queue_in_doubt_total") as usize == published
    });
}
