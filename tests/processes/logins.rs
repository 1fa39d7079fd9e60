//! Users, passwords and TLS on the client port. `scripts/check-clients` has stock clients use them.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    os::unix::fs::symlink,
    path::Path,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair, date_time_ymd};
use rustls::pki_types::{CertificateDer, pem::PemObject};

use crate::support::{Client, MIB, NodeProcess, Process, Signal, await_members, eventually, rumord};

const REFUSED: [&str; 2] = ["-ERR 'Authorization Violation'", "EOF"];

fn log_in(node: &NodeProcess, user: &str, pass: &str) -> Client {
    Client::connect(node.client, &format!(r#","user":"{user}","pass":"{pass}""#))
}

fn show_token(node: &NodeProcess, token: &str) -> Client {
    Client::connect(node.client, &format!(r#","auth_token":"{token}""#))
}

/// Writes a file, and returns its path.
fn save(dir: &Path, name: &str, text: &str) -> String {
    fs::write(dir.join(name), text).unwrap();
    dir.join(name).display().to_string()
}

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
    let login = |user: &str, pass: &str| log_in(&node, user, pass);
    let by_url = |login: &str| {
        Process::run(&mut rumord(&format!("pub a b --server nats://{login}@{}", node.client)), b"")
    };
    let (mut ann, mut bob) = (login("ann", "hunter:2"), login("bob", "builder"));
    assert_eq!([ann.exchange(""), bob.exchange("")], [[""; 0]; 2]);
    assert_eq!([login("ann", "builder").exchange(""), node.connect().exchange("")], [REFUSED; 2]);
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
    assert_eq!([bob.line(), bob.line()], REFUSED);
    assert_eq!([ann.exchange(""), login("cy", "new").exchange("")], [[""; 0]; 2]);
    assert!(!node.log().contains("hunter") && !node.log().contains("builder"));
}

#[test]
fn only_the_whole_password_or_token_logs_in() {
    let dir = tempfile::tempdir().unwrap();
    let (users, secret) =
        (save(dir.path(), "users", "app:left #right\n"), save(dir.path(), "secret", "left #right\n"));
    let node = NodeProcess::start(&format!("--users-file {users} --token-file {secret}"));
    assert_eq!(
        [log_in(&node, "app", "left").exchange(""), show_token(&node, "left").exchange("")],
        [REFUSED; 2]
    );
    log_in(&node, "app", "left #right").sync();
    show_token(&node, "left #right").sync();
    node.run(&format!("pub a b --user app --password-file {secret}")).succeeds();
    node.run(&format!("pub a b --token-file {secret}")).succeeds();
    node.await_log("a comment needs a line of its own");
}

#[test]
fn sighup_ends_a_token_that_has_been_replaced() {
    let dir = tempfile::tempdir().unwrap();
    let node = NodeProcess::start(&format!("--token-file {}", save(dir.path(), "token", "leaked")));
    let mut thief = show_token(&node, "leaked");
    thief.sync();
    save(dir.path(), "token", "fresh");
    node.signal(Signal::HUP);
    assert_eq!([thief.line(), thief.line()], REFUSED);
    show_token(&node, "fresh").sync();
}

#[test]
fn the_secret_of_a_bcrypt_hash_logs_in_and_the_hash_does_not() {
    // Of `pä ss`, by another implementation.
    const HASH: &str = "$2b$05$VhzeNTTVZtXvkKCW2thcPu3p.ig0WOowkjFrsrjRLon4CXUr/iIGm";
    let dir = tempfile::tempdir().unwrap();
    let hashes = ["$2a$", "$2b$", "$2y$"].map(|prefix| HASH.replace("$2b$", prefix));
    let users = save(
        dir.path(),
        "users",
        &format!("a:{}\nb:{}\ny:{}\nplain:text\n", hashes[0], hashes[1], hashes[2]),
    );
    let token = save(dir.path(), "token", HASH);
    let node = NodeProcess::start(&format!("--users-file {users} --token-file {token}"));
    for (user, hash) in ["a", "b", "y"].into_iter().zip(&hashes) {
        assert_eq!(log_in(&node, user, hash).exchange(""), REFUSED);
        log_in(&node, user, "pä ss").sync();
        assert_eq!(log_in(&node, user, "pä").exchange(""), REFUSED);
    }
    assert_eq!(
        [show_token(&node, HASH).exchange(""), log_in(&node, "nobody", "pä ss").exchange("")],
        [REFUSED; 2]
    );
    show_token(&node, "pä ss").sync();
    node.run(&format!("pub a b --token-file {token}")).fails_with(&["needs the secret itself"]);

    // A password that is hashed, or hashed anew, has not changed.
    let mut clients = [("plain", "text"), ("a", "pä ss"), ("b", "pä ss"), ("y", "pä ss")]
        .map(|(user, pass)| log_in(&node, user, pass));
    clients.iter_mut().for_each(Client::sync);
    let [text, same, other] = ["text", "pä ss", "other"].map(|pass| bcrypt::hash(pass, 4).unwrap());
    save(dir.path(), "users", &format!("plain:{text}\na:{same}\nb:{other}\n"));
    node.signal(Signal::HUP);
    let [mut plain, mut a, mut b, mut y] = clients;
    assert_eq!([[b.line(), b.line()], [y.line(), y.line()]], [REFUSED; 2]);
    [log_in(&node, "plain", "text"), log_in(&node, "a", "pä ss")].iter_mut().for_each(Client::sync);
    plain.sync();
    a.sync();
}

#[test]
fn a_crowd_of_guesses_at_a_hash_holds_up_nobody_else() {
    let dir = tempfile::tempdir().unwrap();
    let costly = bcrypt::hash("secret", 4).unwrap().replace("$04$", "$14$");
    let node = NodeProcess::start(&format!(
        "--users-file {}",
        save(dir.path(), "users", &format!("a:{costly}\nb:plain"))
    ));
    // One after the other, these would take minutes.
    let mut crowd = Vec::from_iter((0..200).map(|guess| log_in(&node, "a", &format!("guess{guess}"))));
    log_in(&node, "b", "plain").sync();
    let threads = fs::read_dir(format!("/proc/{}/task", node.child.id())).unwrap().count();
    assert!(threads < 20, "{threads} threads");
    assert_eq!(crowd[199].line(), "-ERR 'Authentication Timeout'");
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
    node.await_log("keeping the old logins and certificates");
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
fn a_renewed_certificate_is_served_with_no_signal_once_its_key_has_come() {
    let dir = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| issue(dir.path(), name));
    let live = dir.path().join("live").display().to_string();
    let point = |base: &str, ending: &str| {
        symlink(format!("{base}.{ending}"), format!("{live}.next")).unwrap();
        fs::rename(format!("{live}.next"), format!("{live}.{ending}")).unwrap();
    };
    point(&old, "pem");
    point(&old, "key");
    let users = save(dir.path(), "users", "a:b");
    let node =
        NodeProcess::start(&format!("--tls-cert {live}.pem --tls-key {live}.key --users-file {users}"));
    let is_served = |base: &str| {
        let words = format!("pub a b --server tls://a:b@{} --tls-ca {base}-ca.pem", node.client);
        Process::run(&mut rumord(&words), b"").status.success()
    };
    save(dir.path(), "users", "half a li");
    point(&new, "pem");
    node.await_log("keeping the old certificates");
    assert!(is_served(&old) && !is_served(&new));
    point(&new, "key");
    eventually("the new certificate is served", || is_served(&new));
}

#[test]
fn a_client_is_closed_once_its_authority_has_gone_and_the_others_stay() {
    let dir = tempfile::tempdir().unwrap();
    let [server, kept, removed] = ["server", "kept", "removed"].map(|name| issue(dir.path(), name));
    let [kept_ca, removed_ca] =
        [&kept, &removed].map(|base| fs::read_to_string(format!("{base}-ca.pem")).unwrap());
    let ca = save(dir.path(), "ca", &(removed_ca + &kept_ca));
    let node = NodeProcess::start(&format!("--tls-cert {server}.pem --tls-key {server}.key --tls-ca {ca}"));
    let flags = |own: &str| format!("--tls-ca {server}-ca.pem --tls-cert {own}.pem --tls-key {own}.key");
    // They are checked from the last to the first.
    let [mut thief, mut member] =
        [&removed, &kept].map(|own| node.sub(&format!("a --count 1 {}", flags(own))));

    save(dir.path(), "ca", &kept_ca);
    thief.finish().fails_with(&["Authorization Violation"]);
    node.run(&format!("pub a secret {}", flags(&kept))).succeeds();
    assert_eq!(member.finish().succeeds(), "secret\n");
}

#[test]
fn expiry_is_a_metric_and_a_problem_until_the_renewal() {
    let dir = tempfile::tempdir().unwrap();
    let key = KeyPair::generate().unwrap();
    let valid_until = |year| {
        let mut params = CertificateParams::new(["127.0.0.1".into()]).unwrap();
        params.not_after = date_time_ymd(year, 1, 1);
        save(dir.path(), "cert", &params.self_signed(&key).unwrap().pem())
    };
    let flags = format!(
        "--tls-cert {} --tls-key {}",
        valid_until(2001),
        save(dir.path(), "key", &key.serialize_pem())
    );
    assert!(
        Process::run(&mut rumord(&format!("node --check {flags}")), b"")
            .stderr
            .contains("expired at 2001-01-01")
    );
    let node = NodeProcess::start(&flags);
    assert_eq!(node.metric("certificate_expiry_timestamp_seconds"), 978_307_200.0);
    eventually("it is a problem", || node.status()["problems"][0]["kind"] == "certificate_expiry");
    valid_until(2999);
    eventually("the problem is over", || node.metric("problems") == 0.0);
    assert!(node.metric("certificate_expiry_timestamp_seconds") > 3e10);
}

#[test]
fn a_chain_that_was_joined_without_a_line_break_is_served_whole() {
    let dir = tempfile::tempdir().unwrap();
    let keys = [(); 3].map(|()| KeyPair::generate().unwrap());
    let [root, middle] = ["root", "middle"].map(|name| {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.distinguished_name.push(rcgen::DnType::CommonName, name);
        params
    });
    let ca = save(dir.path(), "ca", &root.self_signed(&keys[0]).unwrap().pem());
    let second = middle.signed_by(&keys[1], &Issuer::new(root, &keys[0])).unwrap().pem();
    let leaf = CertificateParams::new(["127.0.0.1".into()]).unwrap();
    let first = leaf.signed_by(&keys[2], &Issuer::new(middle, &keys[1])).unwrap().pem();
    let joined = save(dir.path(), "all", &[first.trim(), second.trim(), &keys[2].serialize_pem()].concat());
    let flags = format!("--tls-cert {joined} --tls-key {joined}");
    NodeProcess::start(&flags).run(&format!("pub a b --tls-ca {ca}")).succeeds();

    for damaged in [&second[1..], &second[..200], &second.replacen("MII", "AII", 1)] {
        save(dir.path(), "all", &[&keys[2].serialize_pem(), &first, damaged].concat());
        Process::run(&mut rumord(&format!("node --check {flags}")), b"").fails_with(&["damaged"]);
    }
}

#[test]
fn a_key_on_p521_is_refused_by_name() {
    // A public key and a private one that have nothing but their curve.
    const CURVE: &[u8] = b"\x06\x05\x2b\x81\x04\x00\x23";
    let pem = |kind, der: &[u8]| {
        format!("-----BEGIN {kind}-----\n{}\n-----END {kind}-----\n", BASE64_STANDARD.encode(der))
    };
    let dir = tempfile::tempdir().unwrap();
    let good = issue(dir.path(), "good");
    let key = save(
        dir.path(),
        "key",
        &pem("EC PRIVATE KEY", &[b"\x30\x0f\x02\x01\x01\x04\x01\x01\xa0\x07", CURVE].concat()),
    );
    let p384 = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
    let mut ca = CertificateParams::default().self_signed(&p384).unwrap().der().to_vec();
    let at = ca.windows(6).position(|bytes| bytes == &CURVE[..6]).unwrap();
    ca[at..at + 7].copy_from_slice(CURVE);
    let ca = save(dir.path(), "ca", &pem("CERTIFICATE", &ca));
    for flags in [format!("--tls-key {key}"), format!("--tls-key {good}.key --tls-ca {ca}")] {
        let check = format!("node --check --tls-cert {good}.pem {flags}");
        Process::run(&mut rumord(&check), b"").fails_with(&["P-521", "P-256"]);
    }
}

#[test]
fn the_other_nodes_are_offered_again_inside_tls() {
    let dir = tempfile::tempdir().unwrap();
    let own = issue(dir.path(), "own");
    let first = NodeProcess::start(&format!("--tls-cert {own}.pem --tls-key {own}.key"));
    let second = NodeProcess::start(&format!("--join {} --client-advertise b.example:1", first.gossip));
    let nodes = [first, second];
    await_members(&nodes);
    eventually("it is offered", || Client::open(nodes[0].client).greeting["connect_urls"][0].is_string());

    let mut authorities = rustls::RootCertStore::empty();
    authorities.add(CertificateDer::from_pem_file(format!("{own}-ca.pem")).unwrap()).unwrap();
    #[expect(deprecated, reason = "the node has only ring's ciphers too")]
    let config = rustls::ClientConfig::builder().with_root_certificates(authorities).with_no_client_auth();
    let tls = rustls::ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap();
    let mut stream =
        rustls::StreamOwned::new(tls, Client::open(nodes[0].client).socket().try_clone().unwrap());
    stream.write_all(b"CONNECT {\"verbose\":false,\"protocol\":1}\r\nPING\r\nPING\r\n").unwrap();
    let lines = Vec::from_iter(BufReader::new(stream).lines().take(2).map(Result::unwrap));
    assert!(
        lines[0] == "PONG" && lines[1].starts_with("INFO") && lines[1].contains("b.example:1"),
        "{lines:?}"
    );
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
