//! The library's settings, and its errors about them.

use std::{env, error::Error as _, fs, io, net::UdpSocket, process::Command, time::Duration};

use rumord::{Config, Cursor, CursorError, Error, Key, Node, Order, Spread};

use crate::{
    library::config,
    support::{Process, rumord},
};

#[test]
fn a_config_file_and_a_key_file_of_the_program_serve_the_library() {
    let dir = tempfile::tempdir().unwrap();
    let [key, peers, file] = ["cluster.key", "peers", "node.toml"].map(|name| dir.path().join(name));
    Process::run(rumord("keygen --out").arg(&key), b"").succeeds();
    fs::write(peers, "b\n").unwrap();
    fs::write(
        &file,
        "key-file = 'cluster.key'\npeers = 'peers'\njoin = 'a'\nretain = '1h'\nlog-level = 'warn'",
    )
    .unwrap();

    let config = Config::from_file(file).unwrap();
    assert_eq!(config.keys, [fs::read_to_string(&key).unwrap().parse::<Key>().unwrap()]);
    assert_eq!(config.keys, Key::load(key).unwrap());
    assert_eq!((config.join.join(" "), config.retain), ("a:7946 b:7946".into(), Duration::from_secs(3600)));
    assert_eq!((config.client, config.http), (None, None));
}

#[test]
fn an_empty_path_is_refused_and_does_not_mean_the_directory_of_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "data-dir = ''").unwrap();
    let error = Config::from_file(&file).unwrap_err().to_string();
    assert!(error.contains("data-dir") && error.contains("expected a path"), "{error}");
}

/// Variables belong to the whole process, so the test runs itself again in one that has them.
#[test]
fn variables_lie_over_the_file() {
    let Some(file) = env::var_os("RUMORD_CONFIG").filter(|_| env::var_os("IS_CHILD_OF_TEST").is_some())
    else {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("node.toml");
        fs::write(&file, "name = 'file'\norder = 'none'\nkey-file = 'missing'").unwrap();
        fs::write(dir.path().join("key"), Key::generate().reveal()).unwrap();
        let mut child = Command::new(env::current_exe().unwrap());
        child
            .arg("variables_lie_over_the_file")
            .envs([("IS_CHILD_OF_TEST", "1"), ("RUMORD_ORDER", "causal")]);
        child.env("RUMORD_CONFIG", file).env("RUMORD_KEY_FILE", dir.path().join("key"));
        return assert!(Process::run(&mut child, b"").succeeds().contains("1 passed"));
    };
    for config in [Config::from_env().unwrap(), Config::from_file_and_env(&file).unwrap()] {
        assert_eq!(
            (config.name.as_deref(), config.order, config.keys.len()),
            (Some("file"), Order::Causal, 1)
        );
    }
    assert!(Config::from_file(file).unwrap_err().to_string().contains("missing"));
}

#[test]
fn errors_name_fields_and_never_flags() {
    type Mistake = fn(&mut Config);
    let mistakes: [(Mistake, &str); 12] = [
        (|config| config.bind.set_ip([0, 0, 0, 0].into()), "`Key::load`"),
        (|config| config.client = "0.0.0.0:0".parse().ok(), "set `Config::token`"),
        (|config| config.order = Order::Total, "`Order::Total` needs `Config::voters`"),
        (|config| config.group = vec!["a".into()], "`Order::Lamport`"),
        (|config| config.repair = false, "`repair = false`"),
        (|config| (config.order, config.spread) = (Order::Total, Spread::Direct), "`Spread::Direct`"),
        (|config| config.retain_disk = Some(1 << 30), "`Config::retain_disk` needs `Config::data_dir`,"),
        (|config| config.max_clients = 0, "`client = None`"),
        (|config| config.fanout = 0, "`Config::fanout`"),
        (|config| config.join = vec!["udp://a".into()], "`Config::join`:"),
        (|config| config.tls_key = Some("k".into()), "`Config::tls_cert` and"),
        (|config| config.client_advertise = Some("a".into()), "add `Config::client`"),
    ];
    for (mistake, fix) in mistakes {
        let mut config = config(None);
        mistake(&mut config);
        let text = Node::start(config).unwrap_err().to_string();
        assert!(text.contains(fix) && !text.contains("--") && !text.contains("flag"), "{text}");
    }
}

#[test]
fn errors_of_the_system_and_of_parsers_are_the_source() {
    let kind = |error: Error| error.source().and_then(|source| source.downcast_ref()).map(io::Error::kind);
    let (taken, mut config) = (UdpSocket::bind("127.0.0.1:0").unwrap(), config(None));
    config.bind = taken.local_addr().unwrap();
    assert_eq!(kind(Node::start(config).unwrap_err()), Some(io::ErrorKind::AddrInUse));

    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("file");
    assert_eq!(kind(Key::load(&path).unwrap_err()), Some(io::ErrorKind::NotFound));
    assert_eq!(kind(Config::from_file(&path).unwrap_err()), Some(io::ErrorKind::NotFound));
    fs::write(&path, "no cursor").unwrap();
    assert_eq!(
        Cursor::load(&path).unwrap_err().source().unwrap().downcast_ref(),
        Some(&CursorError::Foreign)
    );
}
