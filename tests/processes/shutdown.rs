//! Clients learn of other nodes, and move there when theirs stops.

use std::net::TcpStream;

use serde_json::json;

use crate::support::{Client, NodeProcess, Signal, cluster, eventually};

fn modern_client(node: &NodeProcess) -> Client {
    let mut client = Client::connect(node.client, ",\"protocol\":1");
    client.sync();
    client
}

#[test]
fn clients_are_told_of_the_other_nodes_as_those_come_and_go() {
    let first = NodeProcess::start("");
    let mut client = modern_client(&first);
    assert!(client.greeting.get("connect_urls").is_none(), "loopback is not offered");
    let second = NodeProcess::start(&format!("--client-advertise b.example:1 --join {}", first.gossip));
    assert_eq!(client.info()["connect_urls"], json!(["b.example:1"]));
    assert_eq!(first.connect().greeting["connect_urls"], json!(["b.example:1"]));
    second.signal(Signal::TERM);
    assert_eq!(client.info()["connect_urls"], json!([]));
}

#[test]
fn a_stopping_node_gives_notice_closes_its_clients_and_takes_all_that_they_wrote() {
    for signal in [Signal::TERM, Signal::USR2] {
        let mut nodes = cluster(3, "--client-advertise {}.example:1");
        eventually("all are offered", || nodes[0].connect().greeting["connect_urls"][2].is_string());
        let (mut client, mut subscriber) = (modern_client(&nodes[0]), nodes[1].subscribe("a"));
        nodes[2].signal(Signal::STOP);
        nodes[0].signal(signal);

        let notice = client.info();
        assert!(notice["ldm"] == true && !notice["connect_urls"].to_string().contains("n0"), "{notice}");
        assert!(TcpStream::connect(nodes[0].client).is_err() && nodes[0].get("/readyz").0 == 503);
        client.publish_numbers("a", 0..1000, 100);
        while client.line() != "EOF" {}
        client.publish_numbers("a", 1000..1100, 100);
        drop(client);
        subscriber.expect_numbers(0..1100, 100);
        nodes[0].finish().succeeds();
    }
}
