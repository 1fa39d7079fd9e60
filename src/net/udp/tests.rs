use std::time::{Duration, Instant};

use super::*;

const PATIENCE: Duration = Duration::from_secs(30);

fn open(addr: &str, offload: bool) -> io::Result<GossipSocket> {
    GossipSocket::bind(addr.parse().unwrap(), SocketOptions { buffer_bytes: 1 << 20, offload, loss: 0.0 })
}

fn loopback(offload: bool) -> GossipSocket {
    open("127.0.0.1:0", offload).unwrap()
}

/// Datagrams of 20 bytes, each filled with its number; the last is shorter.
fn datagrams(count: u8) -> Vec<Vec<u8>> {
    (1..=count).map(|number| vec![number; if number == count { 7 } else { 20 }]).collect()
}

/// Sends one batch, and returns how many sends failed.
fn send(from: &mut GossipSocket, to: SocketAddr, batch: &[Vec<u8>]) -> usize {
    let (mut transmit, mut failures) = (Some(Transmit { to, segment_size: 20 }), 0);
    let fill = |buffer: &mut Vec<u8>| {
        *buffer = batch.concat();
        transmit.take()
    };
    assert!(!from.send(fill, |_, _| failures += 1));
    failures
}

fn expect(socket: &mut GossipSocket, source: SocketAddr, batch: &[Vec<u8>]) {
    let (mut received, started) = (Vec::new(), Instant::now());
    while received.len() < batch.len() && started.elapsed() < PATIENCE {
        socket.receive(|from, _, datagram| received.push((from, datagram.to_vec()))).unwrap();
    }
    assert_eq!(received, batch.iter().map(|datagram| (source, datagram.clone())).collect::<Vec<_>>());
}

#[test]
fn batches_keep_their_boundaries_with_and_without_offload() {
    for offload in [true, false] {
        let (mut sender, mut receiver) = (loopback(offload), loopback(true));
        assert_eq!(send(&mut sender, receiver.addr(), &datagrams(64)), 0);
        expect(&mut receiver, sender.addr(), &datagrams(64));
    }
}

#[test]
fn a_batch_is_sent_again_singly_when_gso_fails_mid_run() {
    let (mut sender, mut receiver) = (loopback(true), loopback(true));
    // Linux answers EINVAL to more than 128 segments, as it does to a device without GSO.
    for count in [10, 200, 10] {
        assert_eq!(send(&mut sender, receiver.addr(), &datagrams(count)), 0);
        expect(&mut receiver, sender.addr(), &datagrams(count));
    }
    assert!(!sender.segmenting);
}

#[test]
fn a_bad_address_does_not_turn_gso_off() {
    let mut sender = loopback(true);
    let was_segmenting = sender.segmenting;
    assert_eq!(send(&mut sender, "127.0.0.1:0".parse().unwrap(), &datagrams(10)), 1);
    assert_eq!(sender.segmenting, was_segmenting);
}

#[test]
fn icmp_errors_from_a_closed_port_cost_a_live_peer_nothing() {
    let (mut sender, mut live) = (loopback(true), loopback(true));
    // A connected socket keeps its port, and has the kernel answer others with "port unreachable".
    let closed = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    closed.connect(live.addr()).unwrap();
    for _ in 0..100 {
        send(&mut sender, closed.local_addr().unwrap(), &datagrams(3));
        assert_eq!(send(&mut sender, live.addr(), &datagrams(3)), 0);
        expect(&mut live, sender.addr(), &datagrams(3));
        assert!(!sender.receive(|_, _, _| panic!("nothing was sent here")).unwrap());
    }
}

#[test]
fn the_ipv6_wildcard_speaks_both_families_in_their_own_form() {
    let (Ok(mut both), Ok(six)) = (open("[::]:0", true), open("[::1]:0", true)) else {
        return eprintln!("skipped: this host has no IPv6");
    };
    for mut peer in [loopback(true), six] {
        let seen_as = SocketAddr::new(peer.addr().ip(), both.addr().port());
        assert_eq!(send(&mut peer, seen_as, &datagrams(5)), 0);
        expect(&mut both, peer.addr(), &datagrams(5));
        assert_eq!(send(&mut both, peer.addr(), &datagrams(5)), 0);
        expect(&mut peer, seen_as, &datagrams(5));
    }
}

#[test]
#[cfg(target_os = "linux")]
fn a_wildcard_socket_answers_from_the_address_that_was_called() {
    for mut both in ["0.0.0.0:0", "[::]:0"].into_iter().filter_map(|addr| open(addr, true).ok()) {
        let (mut caller, second) = (loopback(true), SocketAddr::from(([127, 0, 0, 2], both.addr().port())));
        send(&mut caller, second, &datagrams(1));
        expect(&mut both, caller.addr(), &datagrams(1));
        assert_eq!(send(&mut both, caller.addr(), &datagrams(5)), 0);
        expect(&mut caller, second, &datagrams(5));
    }
}

#[test]
fn an_answer_still_goes_if_the_host_has_lost_the_address_that_was_called() {
    let (mut wildcard, mut caller) = (open("0.0.0.0:0", true).unwrap(), loopback(true));
    let was_segmenting = wildcard.segmenting;
    wildcard.callers.note(caller.addr(), [192, 0, 2, 1].into());
    assert_eq!(send(&mut wildcard, caller.addr(), &datagrams(5)), 0);
    expect(&mut caller, ([127, 0, 0, 1], wildcard.addr().port()).into(), &datagrams(5));
    assert_eq!(wildcard.segmenting, was_segmenting);
}
