//! Headers that the Java client can read.

use crate::support::{Client, NodeProcess};

/// The lines of the next message's header block, after the version, and then its payload.
fn next_lines(client: &mut Client) -> Vec<String> {
    assert!(client.line().starts_with("HMSG "));
    assert_eq!(client.line(), "NATS/1.0");
    let mut lines =
        Vec::from_iter(std::iter::repeat_with(|| client.line()).take_while(|line| !line.is_empty()));
    lines.push(client.line());
    lines
}

#[test]
fn a_reply_subject_in_a_header_is_ascii() {
    let node = NodeProcess::start("");
    let mut reader = node.subscribe("$RUMORD.durable.d.a");
    node.connect().exchange("PUB a 100%.sure 1\r\nx\r\nPUB a 100%.grüße 1\r\ny\r\n");
    assert_eq!(next_lines(&mut reader), ["Rumord-Reply: 100%.sure", "x"]);
    assert_eq!(
        next_lines(&mut reader),
        ["Rumord-Reply: 100%25.gr%C3%BC%C3%9Fe", "Rumord-Reply-Encoding: percent", "y"]
    );
}

#[test]
fn only_a_java_client_gets_a_publishers_headers_encoded_and_only_if_it_must() {
    let node = NodeProcess::start("");
    let (mut java, mut other) = (Client::connect(node.client, ",\"lang\":\"java\""), node.subscribe("a"));
    assert_eq!(java.exchange("SUB a 1\r\n"), [""; 0]);
    let mut publisher = node.connect();
    // A large body is shared between clients, and a small one copied.
    for payload in ["x".into(), "x".repeat(100_000)] {
        for (given, encoded) in
            [("K: 5%\tb", None), ("Kö: 5%", Some("K%C3%B6: 5%25")), ("K: a\rb\x01", Some("K: a%0Db%01"))]
        {
            let block = format!("NATS/1.0\r\n{given}\r\n\r\n");
            publisher.send(format!(
                "HPUB a {} {}\r\n{block}{payload}\r\n",
                block.len(),
                block.len() + payload.len()
            ));
            assert_eq!(next_lines(&mut other), [given, &payload]);
            let headers =
                encoded.map_or(vec![given], |encoded| vec![encoded, "Rumord-Header-Encoding: percent"]);
            assert_eq!(next_lines(&mut java), [&headers[..], &[&payload]].concat());
        }
    }
}
