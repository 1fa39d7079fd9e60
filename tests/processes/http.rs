//! The HTTP port. `scripts/check-monitoring` adds Prometheus and a browser.

use std::{
    io::Write,
    net::{TcpStream, UdpSocket},
};

use crate::support::{NodeProcess, cluster, eventually};

#[test]
fn histograms_count_every_delivery() {
    let nodes = cluster(5, "");
    nodes[0].connect().publish_numbers("a", 0..100, 10);
    eventually("all is delivered", || nodes[4].metric("delivered_total") == 100.0);
    assert_eq!(
        nodes[4].metric("delivery_latency_seconds_count") + nodes[4].metric("negative_latency_total"),
        100.0
    );
    assert_eq!((nodes[4].metric("hops_count"), nodes[4].metric("hold_seconds_count")), (100.0, 100.0));
    assert_eq!((nodes[0].metric("fanout_count"), nodes[0].metric("fanout_sum")), (100.0, 300.0));
    eventually("the copies are counted", || nodes[4].metric("copies_count") == 100.0);
}

#[test]
fn the_node_remembers_its_last_minutes_for_the_page() {
    let node = NodeProcess::start("");
    let recent = || serde_json::from_str::<serde_json::Value>(&node.get("/recent").1).unwrap();
    eventually("there is a first reading", || recent()["readings"][0]["delivered"] == 0);
    node.connect().publish_numbers("a", 0..10, 10);
    UdpSocket::bind("127.0.0.1:0").unwrap().send_to(b"not rumord", node.gossip).unwrap();
    eventually("the latest reading has the messages, but no latency any more", || {
        let recent = recent();
        let last = recent["readings"].as_array().unwrap().last().unwrap();
        last["delivered"] == 10 && last["p99_micros"].is_null() && recent["dropped"]["foreign"] == 1
    });
    assert!(recent()["readings"].as_array().unwrap().iter().any(|reading| reading["p99_micros"].is_u64()));
}

#[test]
fn each_request_gets_its_status_code() {
    let node = NodeProcess::start("");
    let endless = format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(100_000));
    let cases = [
        ("GET /?refresh=1 HTTP/1.0\r\n\r\n", 200),
        ("GET /readyz HTTP/1.1\r\n\r\n", 200),
        ("GET /../Cargo.toml HTTP/1.1\r\n\r\n", 404),
        ("POST /status HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}", 405),
        ("CONNECT {}\r\nPING\r\n", 400),
        (&endless, 431),
    ];
    for (request, code) in cases {
        assert_eq!(node.http_exchange(request.as_bytes()).0, code, "{request:.40}");
    }
    assert_eq!(node.http_exchange(b"HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
}

#[test]
fn stalled_clients_delay_neither_gossip_nor_health_checks() {
    let nodes = cluster(2, "");
    let mut subscriber = nodes[1].subscribe("a");
    let stall = |index: usize| {
        let mut socket = TcpStream::connect(nodes[1].http).unwrap();
        let _ = socket.write(["GET / HT", "GET / HTTP/1.1\r\n\r\n"][index % 2].as_bytes());
        socket
    };
    let _stalled: Vec<_> = (0..200).map(stall).collect();
    nodes[0].run("pub a through").succeeds();
    assert_eq!((subscriber.message().text(), nodes[1].get("/healthz").0), ("through", 200));
}

#[test]
fn a_request_under_a_strangers_name_is_refused() {
    let node = NodeProcess::start("--name web-1.example.com --client-advertise bus.example.com:4222");
    let ask = |path: &str, host: &str| {
        node.http_exchange(format!("GET {path} HTTP/1.1\r\nhost: {host}\r\n\r\n").as_bytes())
    };
    for host in [
        "127.0.0.1:9",
        "10.1.2.3",
        "[::1]:8222",
        "localhost:1",
        "node:8222",
        "WEB-1.example.com.:1",
        "bus.example.com",
        "rumord.default.svc.cluster.local",
    ] {
        assert_eq!(ask("/status", host).0, 200, "{host}");
    }
    for host in [
        "page.example:8222",
        "localhost.page.example",
        "127.0.0.1.page.example",
        "web-1.example.com.page.example",
    ] {
        for path in ["/", "/status", "/recent", "/metrics", "/readyz"] {
            let (code, body) = ask(path, host);
            assert!(code == 403 && body.contains(host) && body.contains("rebinding"), "{host}{path}: {body}");
        }
    }
}
