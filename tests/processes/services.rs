//! Queue groups, and requests that nobody may answer.

use std::collections::BTreeSet;

use crate::support::{Client, NodeProcess, Process, Signal, cluster};

/// What a member has got before the message that says "end", which is for all.
fn numbers(member: &mut Client) -> Vec<usize> {
    std::iter::from_fn(|| member.message().text().trim_end_matches('.').parse().ok()).collect()
}

#[test]
fn each_group_gets_each_message_once_and_its_members_share_them() {
    let nodes = cluster(3, "--inject-loss 0.1");
    let member = |node: usize, subscription: &str| {
        let mut client = nodes[node].subscribe(subscription);
        assert_eq!(client.exchange("SUB end 2\r\n"), [""; 0]);
        client
    };
    let mut workers =
        [member(0, "jobs.* w"), member(1, "jobs.> w"), member(1, "jobs.a w"), member(2, "*.a w")];
    let (mut auditor, mut plain) = (member(2, "jobs.a audit"), member(1, "jobs.a"));
    let mut producer = nodes[0].connect();
    producer.publish_numbers("jobs.a", 0..400, 10);
    producer.publish("end", "end");

    let shares = workers.each_mut().map(numbers);
    assert!(shares.iter().all(|share| share.len() > 50), "{:?}", shares.each_ref().map(Vec::len));
    assert_eq!((shares.concat().len(), BTreeSet::from_iter(shares.concat()).len()), (400, 400));
    assert_eq!([numbers(&mut auditor), numbers(&mut plain)], [(); 2].map(|()| Vec::from_iter(0..400)));
}

#[test]
fn a_member_may_have_the_longest_filter() {
    let nodes = cluster(2, "");
    let subject = "s".repeat(4080);
    let mut member = nodes[1].subscribe(&format!("{subject} w"));
    nodes[0].connect().publish(&subject, "long");
    assert_eq!(member.message().text(), "long");
}

#[test]
fn no_responders_is_said_only_when_nobody_subscribes() {
    let nodes = cluster(3, "");
    let mut asker = Client::connect(nodes[0].client, ",\"no_responders\":true");
    asker.send("SUB inbox.* 9\r\n");
    let mut responder = nodes[2].connect();
    for round in 0..20 {
        assert_eq!(responder.exchange(&format!("SUB help.{round} 1\r\nUNSUB 1 1\r\n")), [""; 0]);
        asker
            .send(format!("PUB help.{round} inbox.served 0\r\n\r\nPUB help.{round} inbox.{round} 0\r\n\r\n"));
        assert_eq!(responder.message().subject, format!("help.{round}"));
        let status = [(); 4].map(|()| asker.line());
        assert_eq!(status, [&format!("HMSG inbox.{round} 9 16 16"), "NATS/1.0 503", "", ""]);
    }
    assert_eq!(nodes[0].metric("no_responders_total"), 20.0);
}

#[test]
fn the_commands_request_reply_and_share_work() {
    let nodes = cluster(3, "");
    nodes[0].run("request time.now x").fails_with(&["no responders", "time.now"]);
    let mut repliers = [1, 2].map(|node| {
        let replier = Process::spawn(
            &mut nodes[node].tool(&format!("reply time.* from-{node} --queue clocks --count 1")),
        );
        replier.await_log("subscribed");
        replier
    });
    let answers = BTreeSet::from([(); 2].map(|()| nodes[0].run("request time.now when?").succeeds()));
    assert_eq!(Vec::from_iter(answers), ["from-1\n", "from-2\n"]);
    assert_eq!(repliers.each_mut().map(|replier| replier.finish().succeeds()), ["when?\n"; 2]);

    let mut workers = [1, 2].map(|node| nodes[node].sub("jobs --queue w --count 3"));
    Process::run(&mut nodes[0].tool("pub jobs"), b"1\n2\n3\n4\n5\n6\n").succeeds();
    let done = workers.each_mut().map(|worker| worker.finish().succeeds()).concat();
    assert_eq!(BTreeSet::from_iter(done.lines()).len(), 6);
}

#[test]
fn a_request_times_out_while_a_member_may_have_a_responder() {
    let nodes = cluster(2, "");
    nodes[1].signal(Signal::STOP);
    nodes[0].run("request a b --timeout 1s").fails_with(&["no answer", "1s"]);
    NodeProcess::start("").run("request $JS.API.INFO b").fails_with(&["no responders"]);
}
