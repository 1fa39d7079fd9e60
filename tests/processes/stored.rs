//! Nodes on the directories that earlier releases wrote. `tests/stored/README.md` says what is in them.

use std::{fs, path::Path};

use serde_json::{Value, json};
use tempfile::{TempDir, tempdir};

use crate::support::{Client, NodeProcess, Process, await_members};

pub fn copy_tree(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        match entry.path().is_dir() {
            true => copy_tree(&entry.path(), &to.join(entry.file_name())),
            false => drop(fs::copy(entry.path(), to.join(entry.file_name())).unwrap()),
        }
    }
}

fn copy_of(fixture: &str) -> TempDir {
    let directory = tempdir().unwrap();
    copy_tree(&Path::new("tests/stored").join(fixture), directory.path());
    directory
}

/// Nodes with these names, each on its own directory in `root`. The first keeps its history there.
fn start(root: &Path, names: &[&str], flags: &str) -> Vec<NodeProcess> {
    let mut nodes: Vec<NodeProcess> = Vec::new();
    for name in names {
        let more =
            nodes.first().map_or("--retain-disk 64MiB".into(), |seed| format!("--join {}", seed.gossip));
        nodes.push(NodeProcess::start(&format!(
            "--name {name} --data-dir {} {more} {flags}",
            root.join(name).display()
        )));
    }
    await_members(&nodes);
    nodes
}

/// The next message that is no cursor, as a line of `replay.jsonl` without its text.
fn receive(client: &mut Client) -> Value {
    let line = client.line();
    let mut words = Vec::from_iter(line.split(' '));
    assert!(matches!(words[0], "MSG" | "HMSG"), "{line}");
    let has_headers = words[0] == "HMSG";
    let mut number = || words.pop().unwrap().parse::<usize>().unwrap();
    let (size, header_bytes) = (number(), if has_headers { number() } else { 0 });
    let body = client.bytes(size);
    assert_eq!(client.line(), "");
    if words[1] == "$RUMORD.cursor" {
        return receive(client);
    }
    let (headers, payload) = body.split_at(header_bytes);
    json!({
        "subject": words[1], "reply": words.get(3).unwrap_or(&""), "headers": str::from_utf8(headers).unwrap(),
        "bytes": payload.len(), "crc32": crc32fast::hash(payload),
    })
}

/// Replays from the stored token, and expects what the old release itself replayed. Where the order has no turns, that
/// release has merged the senders in another way. Returns the rows in its sequence and in today's.
#[track_caller]
fn expect_replay(root: &Path, node: &NodeProcess) -> (Client, Vec<Value>, Vec<Value>) {
    let read = |name| fs::read_to_string(root.join(name)).unwrap();
    let mut expected =
        Vec::from_iter(read("replay.jsonl").lines().map(|line| line.parse::<Value>().unwrap()));
    expected.iter_mut().for_each(|row| drop(row.as_object_mut().unwrap().remove("text")));
    let mut client = node.connect();
    client.publish("$RUMORD.start", json!({ "cursor": read("beginning.token") }).to_string());
    client.send("SUB $RUMORD.history.> 1\r\n");
    let got = Vec::from_iter(expected.iter().map(|_| receive(&mut client)));
    let in_promised_order = |rows: &[Value]| {
        let headers = |row: &Value| row["headers"].as_str().unwrap().to_owned();
        let sender = |row: &Value| {
            headers(row).lines().find(|line| line.starts_with("Rumord-Sender")).map(str::to_owned)
        };
        let mut rows = rows.to_vec();
        rows.sort_by_key(|row| sender(row).filter(|_| headers(row).contains("Rumord-Turn: 0\r")));
        rows
    };
    assert_eq!(in_promised_order(&got), in_promised_order(&expected));
    (client, expected, got)
}

fn opens_whole(order: &str, names: &[&str], flags: &str) {
    let (root, flags) = (copy_of(&format!("0fbaa94/{order}")), format!("--order {order} {flags}"));
    let (root, nodes) = (root.path(), start(root.path(), names, &flags));
    nodes[0].await_log("torn write");
    let (mut reader, rows, today) = expect_replay(root, &nodes[0]);
    let jobs =
        Vec::from_iter(rows.iter().filter(|row| row["subject"].as_str().unwrap().starts_with("jobs.")));

    let jobs_from = |first: usize| Vec::from_iter(today.iter().filter(|row| jobs[first..].contains(row)));
    for (durable, rest) in [("worker.jobs.*", jobs_from(2)), ("audit.>", today.iter().collect())] {
        let mut client = nodes[0].connect();
        client.send(format!("SUB $RUMORD.durable.{durable} 1\r\n"));
        for row in rest {
            let message = receive(&mut client);
            assert_eq!([&message["subject"], &message["crc32"]], [&row["subject"], &row["crc32"]]);
            assert!(!message["headers"].to_string().contains("Rumord-Queues"));
        }
    }

    let sub = |filter, count| {
        format!("sub {filter} --cursor {} --count {count}", root.join("jobs.cursor").display())
    };
    let printed = nodes[0].run(&sub("jobs.*", jobs.len() - 3)).succeeds();
    assert_eq!(
        Vec::from_iter(printed.lines().map(|line| json!(crc32fast::hash(line.as_bytes())))),
        Vec::from_iter(jobs_from(3).iter().map(|row| row["crc32"].clone()))
    );
    nodes[0].run(&sub("other", 0)).fails_with(&["\"jobs.*\"", "\"other\""]);

    // The others have none of the old messages, and get them from this disk.
    expect_replay(root, &nodes[1]);
    nodes[1].run("pub new message").succeeds();
    assert_eq!(receive(&mut reader)["subject"], "new");
}

#[test]
fn a_history_without_order_opens_whole() {
    opens_whole("none", &["a", "b"], "");
}

#[test]
fn a_history_in_fifo_order_opens_whole() {
    opens_whole("fifo", &["a", "b"], "");
}

#[test]
fn a_history_in_causal_order_opens_whole() {
    opens_whole("causal", &["a", "b"], "");
}

#[test]
fn a_history_in_total_order_opens_whole() {
    opens_whole("total", &["a", "b", "c"], "--voters a,b,c");
}

#[test]
fn a_history_in_lamport_order_opens_whole() {
    opens_whole("lamport", &["a", "b"], "--group a,b");
}

#[test]
fn the_holes_in_a_history_are_the_same_gaps() {
    let root = copy_of("0fbaa94/holes");
    expect_replay(root.path(), &start(root.path(), &["a"], "")[0]);
}

#[test]
fn voters_go_on_with_their_log() {
    for (fixture, names, cuts) in [
        ("e9f00aa/single-voter", &["a"][..], 3),
        ("e9f00aa/voters", &["a", "b", "c"], 270),
        ("0fbaa94/voters", &["a", "b", "c"], 270),
    ] {
        let root = copy_of(fixture);
        let nodes = start(root.path(), names, &format!("--order total --voters {}", names.join(",")));
        let mut reader = nodes[0].connect();
        reader.publish("$RUMORD.start", "\"now\"");
        reader.send("SUB $RUMORD.history.new 1\r\n");
        assert_eq!(reader.message().subject, "$RUMORD.cursor");
        Process::run(&mut nodes[names.len() - 1].tool("pub new --confirm"), b"message\n").succeeds();
        let headers = receive(&mut reader)["headers"].as_str().unwrap().to_owned();
        let turn = headers.lines().find_map(|line| line.strip_prefix("Rumord-Turn: ")).unwrap();
        // Each cut has 1024 turns, and a log that had begun anew would be at its first cuts.
        assert!(turn.parse::<u64>().unwrap() / 1024 > cuts, "{fixture}: {turn}");
    }
}
