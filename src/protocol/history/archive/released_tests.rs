//! The histories that release 0.1.0 wrote. `tests/stored/README.md` says what is in them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    sync::Arc,
};

use serde_json::{Value, json};

use super::{
    Answer, Archive, Change, Files, Lane, MemoryFiles, Opened, Outcome, Write,
    block::{self, Kind},
};
use crate::{
    protocol::{
        Cursor,
        delivery::{Assembler, Assembly, Delivered, Entry},
        settings::{Order, Settings},
        time::{Now, Time},
    },
    pubsub::Envelope,
    stored::{self, fixture, history::Durable},
    wire::{self, Control, Messages},
};

fn text(name: &str, file: &str) -> String {
    fs::read_to_string(fixture(&format!("0fbaa94/{name}/{file}"))).unwrap()
}

fn directory(name: &str) -> Arc<MemoryFiles> {
    let files = MemoryFiles::default();
    for file in fs::read_dir(fixture(&format!("0fbaa94/{name}/a/history"))).unwrap().map(Result::unwrap) {
        files.replace(file.file_name().to_str().unwrap(), &fs::read(file.path()).unwrap()).unwrap();
    }
    Arc::new(files)
}

fn open(files: &Arc<MemoryFiles>, order: Order) -> (Archive, Opened) {
    let voters = if order == Order::Total { ["a", "b", "c"].map(String::from).into() } else { Vec::new() };
    let settings =
        Settings { order, voters, retain_disk: 64 << 20, ..Settings::new("a", ([127, 0, 0, 1], 1).into()) };
    Archive::open(files.clone(), &settings, Now { time: Time(1 << 40), wall_micros: 0 }).unwrap()
}

fn entries((mut archive, opened): (Archive, Opened)) -> Vec<Entry> {
    super::tests::entries(&mut archive, &opened)
}

/// The messages and gaps, in the form of `replay.jsonl`, and how many were copies for queue groups.
fn replay(entries: &[Entry]) -> (Vec<Value>, usize) {
    let (mut rows, mut copies, mut assembler) = (Vec::new(), 0, Assembler::default());
    let mut messages_had = BTreeMap::new();
    for entry in entries {
        let (sender, had) =
            (entry.sender(), messages_had.insert(entry.sender(), entry.end().mark.messages).unwrap_or(0));
        let Entry::Record(Delivered { record, turn, .. }) = entry else {
            let (first, last) = (had + 1, entry.end().mark.messages);
            rows.extend((first <= last).then(|| json!({ "sender": sender, "first": first, "last": last })));
            continue;
        };
        let messages = match assembler.add(record) {
            Assembly::Whole(whole) => Some(whole.join().1),
            _ => record.messages(),
        };
        for (at, message) in (0..).zip(messages.iter().flat_map(Messages::iter)) {
            let (envelope, assignments) = Envelope::decode_assigned(message).unwrap();
            if assignments.is_copy {
                copies += 1;
                continue;
            }
            let (seq, time) = (record.header.seqs().unwrap().start() + at, record.header.time + at);
            let [subject, reply, own] =
                [envelope.subject, envelope.reply, envelope.headers()].map(String::from_utf8_lossy);
            let own = if own.is_empty() { "\r\n" } else { own.strip_prefix("NATS/1.0\r\n").unwrap() };
            let headers = format!(
                "NATS/1.0\r\nRumord-Sender: {sender}\r\nRumord-Seq: {seq}\r\nRumord-Time: {time}\r\nRumord-Turn: {turn}\r\n{own}"
            );
            let (bytes, crc32) = (envelope.payload().len(), crc32fast::hash(envelope.payload()));
            rows.push(json!({ "subject": subject, "reply": reply, "headers": headers, "bytes": bytes, "crc32": crc32 }));
        }
    }
    (rows, copies)
}

/// What the release itself replayed.
fn expected(name: &str) -> Vec<Value> {
    let row = |line: &str| {
        let mut row: Value = serde_json::from_str(line).unwrap();
        let text = row.as_object_mut().unwrap().remove("text").unwrap();
        if row["subject"] == "$RUMORD.gap" {
            serde_json::from_str(text.as_str().unwrap()).unwrap()
        } else {
            row
        }
    };
    text(name, "replay.jsonl").lines().map(row).collect()
}

/// Without a common sequence, messages that do not depend on each other may come in another order than they did then.
fn by_sender(mut rows: Vec<Value>) -> Vec<Value> {
    let sender = |row: &Value| {
        row["sender"]
            .as_str()
            .or_else(|| row["headers"].as_str()?.split_once("Sender: ")?.1.get(..16))
            .map(String::from)
    };
    rows.sort_by_key(sender);
    rows
}

#[test]
fn every_order_gives_the_messages_that_its_own_release_replayed() {
    for order in Order::ALL {
        let name = order.to_string();
        let found = entries(open(&directory(&name), order));
        let ((rows, copies), is_common) = (replay(&found), matches!(order, Order::Total | Order::Lamport));
        let arranged = |rows| if is_common { rows } else { by_sender(rows) };
        assert_eq!((arranged(rows), copies), (arranged(expected(&name)), 1), "{name}");
    }
}

#[test]
fn evicted_and_lost_records_are_holes() {
    let (rows, copies) = replay(&entries(open(&directory("holes"), Order::Fifo)));
    assert_eq!((by_sender(rows), copies), (by_sender(expected("holes")), 0));
}

/// While the wire's records are still encoded as they were, a conversion that loses nothing gives the same bytes.
#[test]
fn every_record_is_converted_whole() {
    let mut controls = BTreeSet::new();
    let mut with_dependencies = 0;
    for order in Order::ALL {
        let files = directory(&order.to_string());
        let stored = files.lock().values().flatten().copied().collect::<Vec<u8>>();
        for entry in entries(open(&files, order)) {
            let Entry::Record(Delivered { record, .. }) = entry else { continue };
            // A cut loses its ages, which nothing reads.
            let kept = if record.header.sender == wire::SenderId::CUTS {
                record.bytes().len() - record.body().len()
            } else {
                record.bytes().len()
            };
            assert!(memchr::memmem::find(&stored, &record.bytes()[..kept]).is_some(), "{:?}", record.header);
            with_dependencies += usize::from(!record.deps().is_empty());
            controls.extend((record.header.kind == wire::Kind::Control).then(|| {
                match record.control().unwrap() {
                    Control::Empty => "empty",
                    Control::Probe { .. } => "probe",
                    Control::Marker(_) => "marker",
                    Control::View(_) => "view",

                    Control::Cut(_) => "cut",
                }
            }));
        }
    }
    assert_eq!(Vec::from_iter(controls), ["cut", "empty", "marker", "probe", "view"]);
    assert!(with_dependencies > 0);
}

#[test]
fn cursors_and_durables_keep_their_places() {
    for order in Order::ALL {
        let name = order.to_string();
        // The messages that a place has had, of each sender that has published.
        let had = |place: &str| {
            assert_eq!(place.parse::<Cursor>().unwrap().to_string(), place);
            let marks = stored::cursor::Cursor::from_text(place).unwrap().marks.into_iter();
            let marks = marks.filter(|&(_, (had, _))| had > 0);
            BTreeSet::from_iter(marks.map(|(sender, (had, _))| {
                format!("{}\r\nRumord-Seq: {had}\r\n", wire::SenderId::from(sender))
            }))
        };
        // The same after so many rows of the replay, if the last two have different senders.
        let rows = expected(&name);
        let is_after = |place: &str, count: usize| {
            let names = |mark: &String| {
                rows[count - 2..count].iter().any(|row| row["headers"].as_str().unwrap().contains(mark))
            };
            had(place).len() == 2 && had(place).iter().all(names)
        };
        let durables: Vec<Durable> =
            stored::decode(&open(&directory(&name), order).1.durables.unwrap()).unwrap();
        let [audit, worker] = &durables[..] else { panic!("{durables:?}") };
        assert_eq!(
            [&audit.name, &audit.filter, &worker.name, &worker.filter],
            ["audit", ">", "worker", "jobs.*"]
        );
        assert!(had(&audit.place).is_empty() && had(&text(&name, "beginning.token")).is_empty(), "{name}");
        assert!(is_after(&worker.place, 6) && is_after(text(&name, "jobs.cursor").trim_end(), 7), "{name}");
    }
}

/// An upgrade that fails goes back to the same directory.
#[test]
fn a_new_run_adds_segments_of_its_own_and_leaves_all_other_files_in_version_1() {
    for order in Order::ALL {
        let files = directory(&order.to_string());
        let before = files.lock().clone();
        let (mut archive, opened) = open(&files, order);
        let entry = super::tests::entries(&mut archive, &opened).pop().unwrap();
        let append = |lane| Change::Append(lane, vec![entry.clone()]);
        let durables = Change::SaveDurables(opened.durables.unwrap());
        let changes =
            vec![append(Lane::Live), Change::SetClock(0), append(Lane::Copy), durables, Change::Seal];
        assert!(matches!(archive.writer.run(Write(changes)), Outcome(Answer::Written { failure: None, .. })));

        let after = files.lock().clone();
        assert_eq!(after.len(), before.len() + 3);
        for (name, bytes) in &after {
            let version = if name.ends_with(".log") && !before.contains_key(name) { 2 } else { 1 };
            for block in block::all(bytes, 0) {
                match block.kind {
                    Kind::Label | Kind::Summary | Kind::State => {
                        assert_eq!(block.payload[0], version, "{name}")
                    }
                    Kind::Entries => assert_eq!(version, 2, "{name}"),
                    Kind::EntriesOfVersion1 | Kind::Index => {}
                }
            }
        }
        for (name, bytes) in before.iter().filter(|(name, _)| name.ends_with(".log")) {
            assert_eq!(after[name], *bytes, "{name}");
        }
    }
}
