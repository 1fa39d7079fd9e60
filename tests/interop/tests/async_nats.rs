//! The stock Rust client against two nodes, named by `NODE_A`, `NODE_B` and `NODE_TOKEN`.

use std::{env, time::Duration};

use async_nats::{Client, ConnectOptions, HeaderMap, Message, RequestErrorKind, Subscriber};
use futures_util::StreamExt;
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(60);

async fn connect(node: &str, options: ConnectOptions) -> Client {
    let variable = |name| env::var(name).expect("run this through scripts/check-clients");
    options
        .token(variable("NODE_TOKEN"))
        .request_timeout(Some(PATIENCE))
        .connect(variable(node))
        .await
        .unwrap()
}

async fn pair() -> (Client, Client) {
    (connect("NODE_A", ConnectOptions::new()).await, connect("NODE_B", ConnectOptions::new()).await)
}

/// This client's `flush` does not wait for the server, so a request does that.
async fn settle(client: &Client) {
    client.request("$RUMORD.status", "".into()).await.unwrap();
}

async fn subscribe(client: &Client, filter: &'static str) -> Subscriber {
    let subscriber = client.subscribe(filter).await.unwrap();
    settle(client).await;
    subscriber
}

async fn next(subscriber: &mut Subscriber) -> Message {
    timeout(PATIENCE, subscriber.next()).await.unwrap().unwrap()
}

#[tokio::test]
async fn wildcards_get_everything_in_order() {
    let (a, b) = pair().await;
    let mut subscriber = subscribe(&b, "order.*.>").await;
    for number in 0..5000 {
        a.publish(format!("order.{}.x.y", number % 7), number.to_string().into()).await.unwrap();
    }
    for number in 0..5000 {
        assert_eq!(next(&mut subscriber).await.payload, number.to_string());
    }
}

#[tokio::test]
async fn headers_and_the_largest_payload_cross_unchanged() {
    let (a, b) = pair().await;
    let mut subscriber = subscribe(&b, "whole").await;
    let mut headers = HeaderMap::new();
    headers.append("Trace", "one");
    headers.append("Trace", "two");
    a.publish_with_headers("whole", headers.clone(), "".into()).await.unwrap();
    let largest: Vec<u8> = (0..a.server_info().max_payload).map(|at| (at % 251) as u8).collect();
    a.publish("whole", largest.clone().into()).await.unwrap();
    assert_eq!(next(&mut subscriber).await.headers, Some(headers));
    let message = next(&mut subscriber).await;
    assert!(largest.len() == 1 << 20 && message.payload == largest && message.headers.is_none());
}

#[tokio::test]
async fn a_request_is_answered_from_another_node() {
    let (a, b) = pair().await;
    let mut requests = subscribe(&b, "upper").await;
    let serve = async {
        let request = next(&mut requests).await;
        b.publish(request.reply.unwrap(), request.payload.to_ascii_uppercase().into()).await.unwrap();
    };
    let (answer, ()) = tokio::join!(a.request("upper", "quiet".into()), serve);
    assert_eq!(answer.unwrap().payload, "QUIET");
}

#[tokio::test]
async fn echo_off_skips_only_the_own_messages() {
    let (quiet, other) = (connect("NODE_A", ConnectOptions::new().no_echo()).await, pair().await.0);
    let mut subscriber = subscribe(&quiet, "echo").await;
    quiet.publish("echo", "own".into()).await.unwrap();
    settle(&quiet).await;
    other.publish("echo", "other".into()).await.unwrap();
    assert_eq!(next(&mut subscriber).await.payload, "other");
}

#[tokio::test]
async fn a_queue_group_answers_and_then_there_are_no_responders() {
    let (a, b) = pair().await;
    let mut jobs = b.queue_subscribe("jobs", "workers".into()).await.unwrap();
    settle(&b).await;
    let serve = async { b.publish(next(&mut jobs).await.reply.unwrap(), "done".into()).await.unwrap() };
    assert_eq!(tokio::join!(a.request("jobs", "".into()), serve).0.unwrap().payload, "done");
    jobs.unsubscribe().await.unwrap();
    settle(&b).await;
    assert_eq!(a.request("jobs", "".into()).await.unwrap_err().kind(), RequestErrorKind::NoResponders);
}
