//! Flags, variables and files.

use std::{fs, net::UdpSocket, process::Command};

use rumord::{Config, Node};
use serde_json::json;

use crate::support::{NodeProcess, Process, await_members, eventually, rumord};

#[test]
fn flags_win_over_variables_and_those_over_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("node.toml");
    fs::write(&path, "name = 'file'\ncluster = 'file'\norder = 'none'\nno_repair = true\nfanout = 2\n")
        .unwrap();
    let variables = [("RUMORD_NAME", "variable"), ("RUMORD_CLUSTER", "variable"), ("RUMORD_ORDER", "")];
    let node =
        NodeProcess::spawn(NodeProcess::command("--name flag").envs(variables).env("RUMORD_CONFIG", &path));
    let status = node.status();
    assert_eq!(
        json!([status["name"], status["cluster"], status["order"]]),
        json!(["flag", "variable", "none"])
    );

    let check = || rumord(&format!("node --check --order fifo --config {}", path.display()));
    Process::run(&mut check(), b"").fails_with(&["`no-repair = true`", "add --order none"]);
    Process::run(check().env("RUMORD_NO_REPAIR", "off"), b"").succeeds();
}

#[test]
fn errors_and_problems_call_a_setting_what_the_user_has_called_it() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("node.toml");
    fs::write(&path, "retain-disk = '1GB'").unwrap();
    let fails = |command: &mut Command, text| Process::run(command, b"").fails_with(&[text]);
    fails(&mut rumord("node --check --retain-disk 1GB"), "--retain-disk needs --data-dir");
    fails(
        rumord("node --check").env("RUMORD_RETAIN_DISK", "1GB"),
        "RUMORD_RETAIN_DISK needs RUMORD_DATA_DIR",
    );
    fails(rumord("node --check --config").arg(&path), "`retain-disk` needs `data-dir`");
    // A user's own text is never taken for a setting.
    fails(
        rumord("node --check --order total").env("RUMORD_VOTERS", "--name,--name"),
        "RUMORD_VOTERS names \"--name\" twice",
    );

    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let seed = silent.local_addr().unwrap().to_string();
    let node = NodeProcess::spawn(NodeProcess::command("").env("RUMORD_JOIN", &seed));
    let mut config = Config::default();
    config.bind.set_port(0);
    config.join = vec![seed];
    let library = Node::start(config).unwrap();
    node.await_log("check RUMORD_JOIN,");
    assert!(node.status()["problems"][0]["text"].as_str().unwrap().contains("check RUMORD_JOIN,"));
    eventually("the library names its field", || {
        library
            .status()
            .wait()
            .unwrap()
            .problems
            .iter()
            .any(|problem| problem.text.contains("check `Config::join`,"))
    });
}

#[test]
fn files_saved_on_windows_work_from_any_directory() {
    let dir = tempfile::tempdir().unwrap();
    let key = Process::run(&mut rumord("keygen"), b"").succeeds();
    fs::write(dir.path().join("plain.key"), &key).unwrap();
    let seed =
        NodeProcess::start(&format!("--bind 127.0.0.1:0 --key-file {}/plain.key", dir.path().display()));
    let save = |name: &str, text: String| {
        let utf16: Vec<u8> = format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(dir.path().join(name), utf16).unwrap();
    };
    save("cluster.key", format!("# Schlüssel\r\n {} ", key.trim().to_uppercase()));
    save("peers.txt", format!("\r\nLOCALHOST:{0} # Büro\r\nlocalhost:{0}", seed.gossip.port()));
    save(
        "node.toml",
        "Key_File = \"cluster.key\"\r\npeers = \"peers.txt\"\r\norder\u{a0}= \"FIFO\"\r\nretain = \"2 min\""
            .into(),
    );
    let node = NodeProcess::start(&format!("--config {}/node.toml", dir.path().display()));
    await_members(&[seed, node]);
}

#[test]
fn a_fault_in_the_file_names_the_line_and_the_fix() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("node.toml");
    let cases = [
        ("fanuot = 3", "did you mean \"fanout\""),
        ("key = 'abc'", "did you mean \"key-file\""),
        ("order = 'casual'", "one of none, fifo, causal"),
        ("fanout = 'many'", "whole number"),
        ("retain = 5m", "retain = \"5m\""),
        ("retain-bytes = '64 bananas'", "64MiB"),
        ("join = ['a', '::1:7946']", "[::1]:7946"),
        ("insecure = 'maybe'", "true or false"),
        ("NAME = 'b'", "twice"),
        ("[node]", "no sections"),
    ];
    for (line, fix) in cases {
        fs::write(&path, format!("# A comment\r\nname = 'a'\r\n{line}\r\n")).unwrap();
        Process::run(rumord("node --check --config").arg(&path), b"").fails_with(&["node.toml, line 3", fix]);
    }
}

#[test]
fn a_fault_in_a_variable_names_it() {
    Process::run(rumord("node --check").env("RUMORD_RETAIN", "soon"), b"")
        .fails_with(&["RUMORD_RETAIN", "5m"]);
    let finished =
        Process::run(rumord("node --check").env("RUMORD_KEYFILE", "k").env("RUMORD_SERVICE_HOST", "x"), b"");
    assert!(finished.stderr.contains("did you mean RUMORD_KEY_FILE") && !finished.stderr.contains("SERVICE"));
}

#[test]
fn open_addresses_need_their_secrets() {
    let check = |flags: &str| Process::run(&mut rumord(&format!("node --check {flags}")), b"");
    check("--bind 0.0.0.0").fails_with(&["rumord keygen", "--key-file", "--insecure"]);
    check("--client [::]").fails_with(&["rumord keygen", "--token-file", "--insecure"]);
    check("--bind 0.0.0.0 --client 0.0.0.0 --insecure").succeeds();
    check("--bind ::1 --client localhost --http 0.0.0.0").succeeds();
}

#[test]
fn a_port_is_switched_with_true_or_false_and_a_tilde_is_the_home_directory() {
    let (home, dir) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let path = dir.path().join("node.toml");
    let run = |words: &str| Process::run(rumord(words).env("HOME", home.path()), b"");
    run("keygen --out=~/k").succeeds();
    fs::write(&path, "http = false\nclient = false\nkey-file = '~/k'\ndata-dir = '~/d'").unwrap();
    let check = format!("node --check --config {}", path.display());
    assert!(run(&check).succeeds().contains(&format!("{}/d", home.path().display())));
    assert!(run("node --check --key-file=~/k").succeeds().contains("Keys: 1"));

    fs::create_dir_all(dir.path().join("~/d")).unwrap();
    let [literal, meant] = [dir.path().join("~/d"), home.path().join("d")].map(|path| format!("{path:?}"));
    run(&check).fails_with(&["line 4", &literal, &format!("move it to {meant}"), "./~/d"]);
    fs::write(&path, "http = false\nclient = false\ndata-dir = './~/d'").unwrap();
    assert!(run(&check).succeeds().contains(&format!("{}/./~/d", dir.path().display())));
    let node = Process::spawn(rumord("node --bind 127.0.0.1:0 --config").arg(&path).env("HOME", home.path()));
    node.await_log("clients off, HTTP off");
}
