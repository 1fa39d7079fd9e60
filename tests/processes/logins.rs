//! Users, passwords and TLS on the client port. `scripts/check-clients` has stock clients use them.

use std::{fs, io::Write, net::TcpStream, path::Path};

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};

use crate::support::{Client, MIB, NodeProcess, Process, Signal, rumord};

/// Writes `NAME-ca.pem`, and a certificate from it for loopback in `NAME.pem` and `NAME.key`. The authority can serve as
/// a self-signed certificate too, with `NAME-ca.key`. Returns the path up to the name.
fn issue(dir: &Path, name: &str) -> String {
    let base = dir.join(name).display().to_string();
    let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    let (leaf, key, ca_key) = (params.clone(), KeyPair::generate().unwrap(), KeyPair::generate().unwrap());
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.distinguished_name.push(rcgen::DnType::CommonName, name);
    let files = [
        ("-ca.pem", params.self_signed(&ca_key).unwrap().pem()),
        ("-ca.key", ca_key.serialize_pem()),
        (".pem", leaf.signed_by(&key, &Issuer::new(params, &ca_key)).unwrap().pem()),
        (".key", key.serialize_pem()),
    ];
    files.iter().for_each(|(ending, pem)| fs::write(format!("{base}{ending}"), pem).unwrap());
    base
}

#[test]
fn users_log_in_and_sighup_changes_who_may() {
    let dir = tempfile::tempdir().unwrap();
    let (users, password) = (dir.path().join("users"), dir.path().join("password"));
    fs::write(&users, "\u{feff}# staff\r\nann:hunter:2\r\nbob:builder\r\n").unwrap();
    fs::write(&password, "builder\n").unwrap();
    let node = NodeProcess::start(&format!("--users-file {} --log-level debug", users.display()));
    let login = |user: &str, pass: &str| {
        Client::connect(node.client, &format!(r#","user":"{user}","pass":"{pass}""#))
    };
    let by_url = |login: &str| {
        Process::run(&mut rumord(&format!("pub a b --server nats://{login}@{}", node.client)), b"")
    };
    let refused = ["-ERR 'Authorization Violation'", "EOF"];
    let (mut ann, mut bob) = (login("ann", "hunter:2"), login("bob", "builder"));
    assert_eq!([ann.exchange(""), bob.exchange("")], [[""; 0]; 2]);
    assert_eq!([login("ann", "builder").exchange(""), node.connect().exchange("")], [refused; 2]);
    by_url("ann:hunter%3A2").succeeds();
    node.run(&format!("pub a b --user bob --password-file {}", password.display())).succeeds();
    let wrong = by_url("ann:hunter3");
    assert!(!wrong.stderr.contains("hunter"));
    wrong.fails_with(&["Authorization Violation", "--password-file"]);

    fs::write(&users, "hunter4\n").unwrap();
    node.signal(Signal::HUP);
    node.await_log("line 1: expected user:password");
    login("bob", "builder").sync();
    fs::write(&users, "ann:hunter:2\ncy:new\n").unwrap();
    node.signal(Signal::HUP);
    assert_eq!([bob.line(), bob.line()], refused);
    assert_eq!([ann.exchange(""), login("cy", "new").exchange("")], [[""; 0]; 2]);
    assert!(!node.log().contains("hunter") && !node.log().contains("builder"));
}

#[test]
fn tls_carries_messages_and_turns_the_wrong_clients_away() {
    let dir = tempfile::tempdir().unwrap();
    let [server, client, stranger] = ["server", "client", "stranger"].map(|name| issue(dir.path(), name));
    let node = NodeProcess::start(&format!(
        "--tls-cert {server}.pem --tls-key {server}.key --tls-ca {client}-ca.pem"
    ));
    let flags =
        |ca: &str, own: &str| format!("--tls-ca {ca}-ca.pem --tls-cert {own}.pem --tls-key {own}.key");
    let mut subscriber = node.sub(&format!("a --count 20 {}", flags(&server, &client)));

    let mut plain = node.connect();
    assert_eq!([&plain.greeting["tls_required"], &plain.greeting["tls_verify"]], [true; 2]);
    assert_eq!(plain.exchange("PUB a 0\r\n\r\n"), ["-ERR 'Secure Connection - TLS Required'", "EOF"]);
    let (mut silent, mut garbled) = (Client::open(node.client), TcpStream::connect(node.client).unwrap());
    garbled.write_all(b"\x16\x03\x01\x00\x04oops\r\nPUB a 0\r\n\r\n").unwrap();
    node.run(&format!("pub a b {}", flags(&stranger, &client))).fails_with(&["TLS", "--tls-ca"]);
    node.run(&format!("pub a b {}", flags(&server, &stranger))).fails_with(&["TLS"]);
    node.run(&format!("pub a b --tls-ca {server}-ca.pem")).fails_with(&["TLS", "--tls-cert"]);

    let lines = ("x".repeat(MIB) + "\n").repeat(20);
    Process::run(&mut node.tool(&format!("pub a {}", flags(&server, &client))), lines.as_bytes()).succeeds();
    assert!(subscriber.finish().succeeds() == lines);
    assert_eq!(silent.line(), "EOF");
    assert_eq!(node.metric("failed_handshakes_total"), 6.0);
}

#[test]
fn sighup_puts_a_new_certificate_in_force_and_a_self_signed_one_will_do() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| issue(dir.path(), name));
    let node = NodeProcess::start(&format!("--tls-cert {old}.pem --tls-key {old}.key"));
    let mut subscriber = node.sub(&format!("a --count 1 --tls-ca {old}-ca.pem"));
    fs::copy(format!("{new}-ca.pem"), format!("{old}.pem")).unwrap();
    node.signal(Signal::HUP);
    node.await_log("does not belong to the first certificate");
    fs::copy(format!("{new}-ca.key"), format!("{old}.key")).unwrap();
    node.signal(Signal::HUP);
    node.await_log("reloaded");

    node.run(&format!("pub a b --tls-ca {old}-ca.pem")).fails_with(&["TLS", "--tls-ca"]);
    let by_name = format!("pub a b --server tls://localhost:{} --tls-ca {new}-ca.pem", node.client.port());
    Process::run(&mut rumord(&by_name), b"").fails_with(&["subjectAltName"]);
    node.run(&format!("pub a renewed --tls-ca {new}-ca.pem")).succeeds();
    assert_eq!(subscriber.finish().succeeds(), "renewed\n");
    let plain = NodeProcess::start("");
    Process::run(&mut rumord(&format!("status --server tls://{}", plain.client)), b"")
        .fails_with(&["offers no TLS"]);
}

#[test]
fn bad_files_are_named_with_their_fault() {
    let dir = tempfile::tempdir().unwrap();
    let [a, b] = ["a", "b"].map(|name| issue(dir.path(), name));
    let key = fs::read_to_string(format!("{a}.key")).unwrap();
    fs::write(format!("{a}.short"), &key[..key.len() / 2]).unwrap();
    let cases = [
        (format!("--tls-cert {a}.pem"), "go together"),
        (format!("--tls-ca {a}-ca.pem"), "add --tls-cert"),
        (format!("--tls-cert {a}.key --tls-key {a}.pem"), "swapped"),
        (format!("--tls-cert {a}.pem --tls-key {b}.key"), "does not belong"),
        (format!("--tls-cert {a}.pem --tls-key {a}.short"), "cut short"),
        (format!("--tls-cert {a}.pem --tls-key {a}.key --tls-ca {a}.none"), "cannot read the --tls-ca file"),
        (format!("--users-file {a}.key"), "line 1"),
        ("--client-advertise 0.0.0.0".into(), "cannot call"),
    ];
    for (flags, fault) in cases {
        let finished = Process::run(&mut rumord(&format!("node --check {flags}")), b"");
        assert!(!finished.stderr.contains(&key.lines().nth(1).unwrap()[40..]));
        finished.fails_with(&[fault]);
    }
    // As pasted into YAML, and saved on Windows.
    fs::write(format!("{a}.key"), format!("\u{feff}  {}", key.replace('\n', "\r\n  "))).unwrap();
    Process::run(&mut rumord(&format!("node --check --tls-cert {a}.pem --tls-key {a}.key")), b"").succeeds();
}
