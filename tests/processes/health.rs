//! `rumord health`. `scripts/test-containers` runs it as the image does.
#![cfg(target_os = "linux")]

use std::net::UdpSocket;

use crate::support::{Finished, Process, Signal, rumord};

fn start(socket: &str, flags: &str) -> Process {
    let mut command = rumord(&format!("node --bind 127.0.0.1:0 --client off --http off {flags}"));
    let node = Process::spawn(command.env("RUMORD_HEALTH_SOCKET", socket));
    node.await_log("gossip on");
    node
}

fn check(socket: &str) -> Finished {
    Process::run(rumord("health").env("RUMORD_HEALTH_SOCKET", socket), b"")
}

#[test]
fn the_health_check_needs_no_port_and_fails_unless_the_node_is_ready_and_runs() {
    let [socket, other] = ["a", "b"].map(|name| format!("rumord-test-{}-{name}", std::process::id()));
    check(&socket).fails_with(&["no node answers"]);
    let node = start(&socket, "");
    assert_eq!(check(&socket).succeeds(), "ready\n");
    assert!(!node.log().contains("ignoring"), "{}", node.log());
    node.signal(Signal::STOP);
    check(&socket).fails_with(&["frozen"]);

    let deaf_seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    let _lonely = start(&other, &format!("--join {}", deaf_seed.local_addr().unwrap()));
    check(&other).fails_with(&["not ready"]);
}
