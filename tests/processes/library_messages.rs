//! The library's headers, requests, streams and handles.

use std::{net::UdpSocket, thread, time::Duration};

use futures_util::StreamExt;
use rumord::{Bytes, Error, Event, Node, Outgoing};

use crate::{
    library::{config, message},
    support::{MIB, NodeProcess, PATIENCE, Process, eventually},
};

#[test]
fn a_message_has_its_headers_its_number_and_the_name_of_its_sender() {
    let (first, mut orders) = Node::start_subscribed(config(None), "orders").unwrap();
    let mut named = config(Some(&first));
    named.name = Some("shop".into());
    let second = Node::start(named).unwrap();
    second.publish("other", Bytes::from_static(b"takes number 1")).unwrap();
    let order = Outgoing::new("orders", vec![7; 5000])
        .header("Tag", "a")
        .header("Tag", "b: c")
        .reply_to("shop.inbox");
    let seq = second.send(order).unwrap();

    let got = message(&mut orders);
    assert_eq!((seq, got.seq(), got.sender_name(), got.reply()), (2, 2, Some("shop"), Some("shop.inbox")));
    assert_eq!((got.header("Tag"), got.header("tag")), (Some("a"), None));
    assert_eq!(Vec::from_iter(got.header_pairs()), [("Tag", "a"), ("Tag", "b: c")]);
    assert_eq!(got.into_payload(), vec![7; 5000]);
}

#[test]
fn threads_that_send_at_once_each_learn_their_own_numbers() {
    let (node, mut all) = Node::start_subscribed(config(None), "a").unwrap();
    let send_some = |node: Node| {
        Vec::from_iter((0..50).map(|_| rand::random::<u64>()).map(|tag| {
            node.publish("b", "in between").unwrap();
            (node.send(Outgoing::new("a", tag.to_string())).unwrap(), tag.to_string().into_bytes())
        }))
    };
    let threads = [(); 4].map(|()| node.clone()).map(|node| thread::spawn(move || send_some(node)));
    let mut sent = threads.map(|thread| thread.join().unwrap()).concat();
    sent.sort();
    assert_eq!(
        sent,
        Vec::from_iter((0..200).map(|_| message(&mut all)).map(|got| (got.seq(), got.payload().to_vec())))
    );
}

#[test]
fn what_would_break_the_protocol_is_refused() {
    let (node, mut all) = Node::start_subscribed(config(None), ">").unwrap();
    let plain = || Outgoing::new("a", "");
    let bad = [
        plain().header("A b", ""),
        plain().header("", ""),
        plain().header("A", "b\r\nForged: c"),
        plain().reply_to("two words"),
        plain().reply_to("$RUMORD.start"),
        Outgoing::new("a", vec![0; MIB]).header("A", "b"),
    ];
    bad.into_iter().for_each(|message| assert!(matches!(node.send(message), Err(Error::Invalid(_)))));
    assert_eq!(node.send(plain()).unwrap(), 1);
    assert!(matches!(node.reply(&message(&mut all), ""), Err(Error::Invalid(_))));
}

#[test]
fn requests_cross_between_the_library_and_nats_clients() {
    let other = NodeProcess::start("--name other");
    let mut joining = config(None);
    joining.join = vec![other.gossip.to_string()];
    let (node, mut questions) = Node::start_subscribed(joining, "ours").unwrap();
    node.ready(PATIENCE).wait().unwrap();

    let responder = Process::spawn(&mut other.tool("reply theirs noon"));
    responder.await_log("subscribed");
    let answer = node.request(Outgoing::new("theirs", "time?"), PATIENCE).unwrap();
    assert_eq!((answer.payload(), answer.sender_name()), (&b"noon"[..], Some("other")));

    let mut asker = Process::spawn(&mut other.tool("request ours time? --timeout 60s"));
    node.reply(&message(&mut questions), "midnight").unwrap();
    assert_eq!(asker.finish().succeeds(), "midnight\n");
}

#[test]
fn a_request_without_an_answer_says_why_and_leaves_nothing_behind() {
    let (node, _silent) = Node::start_subscribed(config(None), "silent").unwrap();
    let ask = |subject, timeout| node.request(Outgoing::new(subject, ""), timeout);
    assert!(matches!(ask("nobody", PATIENCE), Err(Error::NoResponders)));
    assert!(matches!(ask("silent", Duration::from_millis(50)), Err(Error::TimedOut)));

    let mut dropped = Box::pin(node.request_async(Outgoing::new("silent", ""), Duration::MAX));
    assert!(futures_util::FutureExt::now_or_never(&mut dropped).is_none());
    drop(dropped);
    eventually("only the plain subscription is left", || {
        node.metrics().wait().unwrap().contains("rumord_subscriptions 1\n")
    });
}

#[test]
fn the_time_of_a_request_runs_while_it_waits_for_room_and_readiness_names_the_seed() {
    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (mut lost, address) = (config(None), deaf_seed.local_addr().unwrap().to_string());
    (lost.join, lost.retain_bytes) = (vec![address.clone()], MIB);
    let node = Node::start(lost).unwrap();
    let names_seed = |outcome| matches!(outcome, Err(Error::NotReady(cause)) if cause.contains(&address));
    eventually("the seed is named", || {
        while node.try_publish("a", vec![0; MIB]).is_ok() {}
        names_seed(node.ready(Duration::from_millis(100)).wait())
    });
    assert!(matches!(node.request(Outgoing::new("a", ""), Duration::from_millis(50)), Err(Error::TimedOut)));
}

#[test]
fn a_node_runs_until_its_last_handle_goes_and_that_ends_the_iterators() {
    let (node, news) = Node::start_subscribed(config(None), "news").unwrap();
    let clone = node.clone();
    drop(node);
    (0..3).for_each(|_| clone.publish("news", "").unwrap());
    drop(clone);
    let seq = |event| if let Ok(Event::Message(message)) = event { message.seq() } else { 0 };
    assert_eq!(Vec::from_iter(news.into_iter().map(seq)), [1, 2, 3]);
}

#[tokio::test]
async fn a_service_runs_and_ends_on_one_thread_of_tokio() {
    let (server, mut questions) = Node::start_subscribed(config(None), "double").unwrap();
    let (client, responder) = (Node::start(config(Some(&server))).unwrap(), server.clone());
    let service = tokio::spawn(async move {
        let mut answered = 0;
        while let Some(event) = questions.next().await {
            if let Event::Message(question) = event.unwrap() {
                responder.reply_async(&question, question.payload().repeat(2)).await.unwrap();
                answered += 1;
            }
        }
        answered
    });
    client.ready(PATIENCE).await.unwrap();
    let ask = |(number, client): (u32, Node)| {
        tokio::spawn(async move {
            client.request_async(Outgoing::new("double", number.to_string()), PATIENCE).await
        })
    };
    for (number, answer) in
        Vec::from_iter((0..100).zip(std::iter::repeat(client)).map(ask)).into_iter().enumerate()
    {
        assert_eq!(answer.await.unwrap().unwrap().payload(), format!("{number}{number}").as_bytes());
    }
    server.shutdown_async().await.unwrap();
    assert_eq!(service.await.unwrap(), 100);
}
