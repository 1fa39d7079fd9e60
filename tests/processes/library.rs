//! The embedding API.

use std::{
    future::Future,
    net::UdpSocket,
    pin::pin,
    sync::{Arc, mpsc},
    task::{Context, Poll, Wake, Waker},
    thread,
    time::Duration,
};

use rumord::{
    Config, Cursor, Error, Event, Key, MemberState, Message, Node, Order, Start, Subscription, Token,
};

use crate::support::{Client, MIB, PATIENCE, eventually};

pub fn config(seed: Option<&Node>) -> Config {
    let mut config = Config::default();
    config.bind = crate::support::fresh_address();
    config.join.extend(seed.map(|seed| seed.gossip_addr().to_string()));
    config
}

fn event(subscription: &mut Subscription) -> Event {
    subscription.recv_timeout(PATIENCE).unwrap().expect("nothing came")
}

pub fn message(subscription: &mut Subscription) -> Message {
    loop {
        match event(subscription) {
            Event::Message(message) => return message,
            other => assert!(matches!(other, Event::Member(_)), "{other:?}"),
        }
    }
}

/// An executor that polls only when woken, so a lost wake-up fails the test.
fn block_on<T>(future: impl Future<Output = T>) -> T {
    struct Bell(mpsc::Sender<()>);
    impl Wake for Bell {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
        }
    }
    let (bell, rung) = mpsc::channel();
    let (waker, mut future) = (Waker::from(Arc::new(Bell(bell))), pin!(future));
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => rung.recv_timeout(PATIENCE).expect("the future was never woken"),
        }
    }
}

#[test]
fn a_node_that_publishes_and_stops_at_once_loses_nothing() {
    let (first, mut subscription) = Node::start_subscribed(config(None), "keep.*").unwrap();
    let second = Node::start(config(Some(&first))).unwrap();
    for subject in ["keep.a", "skip.b", "keep.c"] {
        second.publish(subject, subject).unwrap();
    }
    second.shutdown().unwrap();
    assert!(matches!(second.publish("keep.d", ""), Err(Error::Stopped)));
    assert!(matches!(second.status().wait(), Err(Error::Stopped)));

    let (mut messages, mut left) = (Vec::new(), false);
    while !left || messages.len() < 2 {
        match event(&mut subscription) {
            Event::Message(message) => messages.push(message),
            Event::Member(member) => left = member.state == MemberState::Left,
            other => panic!("{other:?}"),
        }
    }
    let seen: Vec<_> =
        messages.iter().map(|message| (message.subject(), message.sender(), message.seq())).collect();
    assert_eq!(seen, [("keep.a", second.sender(), 1), ("keep.c", second.sender(), 3)]);
    assert!(messages[0].time() < messages[1].time());
    drop(first);
    assert!(matches!(subscription.recv(), Err(Error::Stopped)));
}

#[test]
fn async_code_is_woken_on_both_sides_of_backpressure() {
    const MESSAGES: u64 = 30_000;
    fn sendable<T: Send>(future: T) -> T {
        future
    }
    let (first, mut subscription) = Node::start_subscribed(config(None), ">").unwrap();
    let second = Node::start(config(Some(&first))).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            (0..MESSAGES).for_each(|_| block_on(sendable(second.publish_async("a", [0; 1000]))).unwrap());
            block_on(sendable(second.confirm(PATIENCE))).unwrap();
        });
        let mut next = 1;
        while next <= MESSAGES {
            if let Event::Message(message) = block_on(sendable(subscription.recv_async())).unwrap() {
                assert_eq!(message.seq(), next);
                next += 1;
            }
        }
    });
}

#[test]
fn try_publish_reports_backpressure_and_shutdown_what_was_not_sent() {
    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut config = config(None);
    config.join = vec![deaf_seed.local_addr().unwrap().to_string()];
    let node = Node::start(config).unwrap();
    let mut accepted = 0;
    eventually("the node is full", || {
        while node.try_publish("a", vec![0; MIB]).is_ok() {
            accepted += 1;
            assert!(accepted < 200, "the node takes messages without bound");
        }
        node.confirm(Duration::from_millis(200)).wait().unwrap_err();
        matches!(node.try_publish("a", ""), Err(Error::Busy))
    });
    thread::scope(|scope| {
        let blocked = scope.spawn(|| node.publish("a", ""));
        assert!(node.shutdown().unwrap_err().to_string().contains("not sent"));
        assert!(matches!(blocked.join().unwrap(), Err(Error::Stopped)));
    });
}

#[test]
fn shutdown_fails_if_the_cluster_was_never_found() {
    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let mut config = config(None);
    config.join = vec![deaf_seed.local_addr().unwrap().to_string()];
    let node = Node::start(config).unwrap();
    node.publish("a", "unheard").unwrap();
    assert!(node.shutdown().unwrap_err().to_string().contains("1 messages were not sent"));
    assert!(node.clone().wait().unwrap_err().to_string().contains("1 messages were not sent"));
}

#[test]
fn shutdown_fails_if_the_group_was_never_complete() {
    let in_group = |name: &str, seed| {
        let mut config = config(seed);
        (config.name, config.order) = (Some(name.into()), rumord::Order::Lamport);
        config.group = ["a", "b", "absent"].map(String::from).into();
        config
    };
    let (first, mut events) = Node::start_subscribed(in_group("a", None), "a").unwrap();
    let _second = Node::start(in_group("b", Some(&first))).unwrap();
    assert!(matches!(event(&mut events), Event::Member(_)));
    first.publish("a", "held back").unwrap();
    assert!(first.shutdown().unwrap_err().to_string().contains("1 messages were not sent"));
}

#[test]
fn an_unread_subscription_is_cut_off_after_what_it_holds() {
    let node = Node::start(config(None)).unwrap();
    let (mut unread, mut quiet, mut busy) =
        (node.subscribe("a").unwrap(), node.subscribe("b").unwrap(), node.subscribe(">").unwrap());
    thread::scope(|scope| {
        scope.spawn(|| (0..20).for_each(|_| node.publish("a", vec![0; MIB]).unwrap()));
        (1..=20).for_each(|seq| assert_eq!(message(&mut busy).seq(), seq));
    });
    eventually("it is cut off", || {
        node.metrics().wait().unwrap().contains("\nrumord_slow_consumers_total 1\n")
    });
    assert!(matches!((0..=20).find_map(|_| unread.recv().err()), Some(Error::SlowConsumer)));
    assert!(matches!(quiet.try_recv(), Ok(None)));
}

#[test]
fn a_queue_group_shares_the_work_of_a_node_that_has_only_just_started() {
    let first = Node::start(config(None)).unwrap();
    let second = Node::start(config(Some(&first))).unwrap();
    let mut workers = [&first, &second].map(|node| block_on(node.queue_subscribe("jobs.*", "w")).unwrap());
    let producer = Node::start(config(Some(&first))).unwrap();
    (0..100u8).for_each(|job| producer.publish("jobs.a", [job]).unwrap());
    producer.shutdown().unwrap();
    let mut shares = [Vec::new(), Vec::new()];
    eventually("all jobs are done", || {
        for (worker, share) in workers.iter_mut().zip(&mut shares) {
            while let Some(event) = worker.try_recv().unwrap() {
                share.extend(if let Event::Message(job) = event { Some(job.payload()[0]) } else { None });
            }
        }
        shares.concat().len() >= 100
    });
    let mut all = shares.concat();
    all.sort();
    assert!(all.into_iter().eq(0..100) && shares.iter().all(|share| share.len() > 30), "{shares:?}");
    assert!(matches!(first.queue_subscribe("a", "two words").wait(), Err(Error::Invalid(_))));
}

#[test]
fn a_subscription_that_is_behind_pauses_its_own_subject_alone() {
    let (node, mut slow) = Node::start_subscribed(config(None), "flood").unwrap();
    let mut other = node.subscribe("other").unwrap();
    let mut sent = 0;
    eventually("the subject is paused", || {
        sent += usize::from(node.try_publish("flood", vec![0; MIB]).is_ok());
        node.metrics().wait().unwrap().contains("\nrumord_paused_filters 1\n")
    });
    assert!(matches!(node.try_publish("flood", "x"), Err(Error::Busy)));
    node.publish("other", "through").unwrap();
    assert_eq!(message(&mut other).payload(), b"through");
    thread::scope(|scope| {
        scope.spawn(|| node.publish("flood", "last").unwrap());
        (0..sent).for_each(|_| assert_eq!(message(&mut slow).payload().len(), MIB));
        assert_eq!(message(&mut slow).payload(), b"last");
    });
}

#[test]
fn nats_clients_and_the_library_talk_to_each_other() {
    let mut config = config(None);
    config.client = Some(config.bind);
    let (node, mut requests) = Node::start_subscribed(config, "help").unwrap();
    let mut client = Client::connect(node.client_addr().unwrap(), "");
    client.send("SUB inbox 1\r\nHPUB help inbox 12 14\r\nNATS/1.0\r\n\r\nme\r\n");
    let request = message(&mut requests);
    assert_eq!((request.headers(), request.payload()), (Some(&b"NATS/1.0\r\n\r\n"[..]), &b"me"[..]));
    node.publish(request.reply().unwrap(), "gladly").unwrap();
    assert_eq!(client.message().text(), "gladly");
}

#[test]
fn a_snapshot_holds_the_state_and_what_was_published_before_it() {
    let first = Node::start(config(None)).unwrap();
    let second = Node::start(config(Some(&first))).unwrap();
    let mut hooks = [&first, &second].map(|node| node.subscribe_with_snapshots(">").unwrap());
    eventually("both have joined", || {
        [&first, &second].iter().all(|node| node.status().wait().unwrap().members.len() == 2)
    });
    let mut request = |index: usize| loop {
        if let Event::Snapshot(request) = event(&mut hooks[index]) {
            break request;
        }
    };
    let snapshot = first.snapshot(PATIENCE);
    request(0).record("one").unwrap();
    let late = request(1);
    second.publish("a", "before").unwrap();
    late.record("two").unwrap();
    second.publish("a", "after").unwrap();

    let parts = snapshot.wait().unwrap();
    let part = |node: &Node| parts.iter().find(|part| part.sender == node.sender()).unwrap();
    assert_eq!((part(&second).state.as_deref(), part(&second).sent), (Some(&b"two"[..]), 1));
    let in_flight: Vec<_> =
        part(&first).in_flight_messages.iter().map(|message| &message.payload[..]).collect();
    assert_eq!(in_flight, [b"before"]);
}

#[test]
fn what_cannot_work_is_refused_at_once_and_secrets_stay_out_of_debug() {
    let mut config = config(None);
    let node = Node::start(config.clone()).unwrap();
    for (subject, size) in [("a b", 0), ("a.*", 0), ("", 0), ("$RUMORD.gap", 0), ("a", MIB + 1)] {
        assert!(matches!(node.publish(subject, vec![0; size]), Err(Error::Invalid(_))), "{subject}");
    }
    assert!(matches!(node.subscribe(">.a"), Err(Error::Invalid(_))));
    assert!(matches!(node.set_keys(vec![Key::generate()]), Err(Error::Invalid(_))));

    (config.keys, config.token, config.order) =
        (vec![Key::generate()], Some(Token::new("hunter2")), Order::Total);
    assert!(
        !format!("{config:?}").contains("hunter2")
            && !format!("{config:?}").contains(&config.keys[0].reveal())
    );
    assert!(matches!(Node::start(config), Err(Error::Config(text)) if text.contains("`Config::voters`")));
}

#[test]
fn a_saved_cursor_is_good_on_a_node_that_starts_later() {
    let (first, directory) = (Node::start(config(None)).unwrap(), tempfile::tempdir().unwrap());
    let path = directory.path().join("cursor");
    assert_eq!(Cursor::load(&path).unwrap(), None);
    let mut subscription = first.subscribe_from("keep.*", Start::Now).wait().unwrap();
    for subject in ["keep.a", "keep.b", "skip.c", "keep.d"] {
        first.publish(subject, subject).unwrap();
    }
    assert_eq!(message(&mut subscription).payload(), b"keep.a");
    subscription.cursor().unwrap().save(&path).unwrap();

    let (second, saved) = (Node::start(config(Some(&first))).unwrap(), Cursor::load(&path).unwrap().unwrap());
    let mut subscription = second.subscribe_from("keep.*", Start::After(saved)).wait().unwrap();
    assert_eq!([(); 2].map(|()| message(&mut subscription).payload().to_vec()), [b"keep.b", b"keep.d"]);
}
