use std::sync::Arc;

use super::{
    Answer, Archive, Change, Files, Lane, MemoryFiles, OpenError, Opened, Outcome, Question, Read, Write,
    block::{self, Kind},
};
use crate::{
    protocol::{
        delivery::{Delivered, Entry},
        history::query::{Found, Lookup},
        log::Checkpoint,
        settings::{Order, Settings},
        time::{Now, Time},
    },
    wire::{
        self, Aim, Header, Mark, Query, Rank, Record, Rest, SenderId, Spares, Tier, Want,
        pinned::{bytes, hex},
    },
    wording::{Dialect, Style},
};

const SENDER: SenderId = SenderId(0xa1a2_a3a4_a5a6_a7a8);
const NOW: Now = Now { time: Time(1_000_000), wall_micros: 1_700_000_000_000_000 };
const FIRST_FILE: &str = "00000001-00000000.log";

fn settings() -> Settings {
    Settings { retain_disk: 1 << 20, ..Settings::new("n", ([127, 0, 0, 1], 1).into()) }
}

/// The record with the sender's message `seq`, of so many bytes.
fn entry(seq: u64, size: usize) -> Entry {
    let mut body = Vec::new();
    wire::Messages::pack(&mut body, &[&vec![seq as u8; size]]);
    let (after, kind) = (Mark { index: seq - 1, messages: seq - 1 }, wire::Kind::Messages(1));
    let header = Header { sender: SENDER, after, time: seq, shuffle: 0, published_micros: 0, kind };
    Entry::Record(Delivered {
        record: Record::new(header, &[], &body, &mut Spares::default()),
        date: NOW.time,
        turn: 0,
    })
}

fn open(files: &Arc<MemoryFiles>) -> (Archive, Opened) {
    Archive::open(files.clone(), &settings(), NOW).unwrap()
}

fn refusal(files: Arc<MemoryFiles>, settings: &Settings) -> String {
    let Err(OpenError::Refused(error)) = Archive::open(files, settings, NOW) else {
        panic!("it is not refused")
    };
    error.word(&Dialect::of(Style::Flag))
}

fn take(archive: &mut Archive, change: Change) {
    assert!(matches!(
        archive.writer.run(Write(vec![change])),
        Outcome(Answer::Written { failure: None, .. })
    ));
}

/// A directory with messages 1 to `count`, each from a write of its own.
fn directory(count: u64, size: usize, is_sealed: bool) -> Arc<MemoryFiles> {
    let files = Arc::default();
    let (mut archive, _) = open(&files);
    (1..=count).for_each(|seq| take(&mut archive, Change::Append(Lane::Live, vec![entry(seq, size)])));
    if is_sealed {
        take(&mut archive, Change::Seal);
    }
    files
}

fn with_first_file(bytes: &[u8]) -> Arc<MemoryFiles> {
    let files = MemoryFiles::default();
    files.replace(FIRST_FILE, bytes).unwrap();
    Arc::new(files)
}

/// Every record up to the ends that an archive was opened with, and a hole for each range that it lacks.
pub(super) fn entries(archive: &mut Archive, opened: &Opened) -> Vec<Entry> {
    let want = |&(sender, end): &(_, Checkpoint)| Want {
        sender,
        from: Mark::default(),
        through: end.mark,
        may_skip: true,
    };
    let (mut wants, mut entries) = (Vec::from_iter(opened.ends.iter().map(want)), Vec::new());
    while !wants.is_empty() {
        let query = Query {
            sequels: 0,
            tier: Tier::Archive,
            aim: Aim::Records,
            wants: wants.clone(),
            until: Rank::LAST,
            bytes: u32::MAX,
        };
        let question = Question::Query(0, Lookup { query, since: Time::LONG_AGO, sieve: |_, _| true });
        let Outcome(Answer::Read { mut replies, .. }) = archive.reader.run(Read(vec![question])) else {
            panic!("a read is answered as one")
        };
        let Some((_, Ok(Found { findings, records, .. }))) = replies.pop() else { panic!() };
        let hole = |sender, mark| Entry::Hole(sender, Checkpoint::at(mark, Time::LONG_AGO));
        let mut last_holes = Vec::new();
        for (want, finding) in wants.iter_mut().zip(findings) {
            entries.extend(finding.skipped.map(|end| hole(want.sender, end)));
            want.from = finding.reached;
            if matches!(finding.rest, Rest::Lacking { resumes: None, .. }) && want.from < want.through {
                last_holes.push(hole(want.sender, want.through));
                want.from = want.through;
            }
        }
        entries.extend(records.into_iter().map(Entry::Record).chain(last_holes));
        wants.retain(|want| want.from < want.through);
    }
    entries
}

/// For each message from the first: whether a new run reads it, or finds a hole in its place.
fn read_all(files: &Arc<MemoryFiles>, size: usize) -> Vec<bool> {
    let ((mut archive, opened), mut found) = (open(files), Vec::new());
    for next in entries(&mut archive, &opened) {
        found.resize(next.end().mark.messages as usize, matches!(next, Entry::Record(_)));
        if let (Entry::Record(read), Entry::Record(written)) = (next, entry(found.len() as u64, size)) {
            assert_eq!(read.record.bytes(), written.record.bytes());
        }
    }
    found
}

#[test]
fn a_file_that_is_torn_anywhere_keeps_its_whole_writes() {
    let whole = directory(3, 20, true).lock()[FIRST_FILE].clone();
    let writes = block::all(&whole, 0).filter(|block| block.kind == Kind::Entries);
    let ends = Vec::from_iter(writes.map(|block| block.range.end as usize));
    for length in 0..=whole.len() {
        let kept = ends.iter().filter(|&&end| end <= length).count();
        assert_eq!(read_all(&with_first_file(&whole[..length]), 20), vec![true; kept], "{length}");
    }
}

#[test]
fn a_flipped_bit_anywhere_in_a_sealed_file_costs_at_most_its_block_and_leaves_a_hole() {
    let whole = directory(3, 20, true).lock()[FIRST_FILE].clone();
    let mut with_holes = 0;
    for at in 0..whole.len() {
        let mut damaged = whole.clone();
        damaged[at] ^= 1 << (at % 8);
        let found = read_all(&with_first_file(&damaged), 20);
        assert_eq!(found.len(), 3, "{at}");
        assert!(found.iter().filter(|&&is_read| is_read).count() >= 2, "{at}");
        with_holes += usize::from(found.contains(&false));
    }
    assert!((1..whole.len()).contains(&with_holes));
}

#[test]
fn the_oldest_files_make_room_and_leave_a_hole() {
    let files = directory(3000, 1000, false);
    let bytes: u64 = files.list().unwrap().iter().map(|&(_, size)| size).sum();
    assert!((3 << 18..=1 << 20).contains(&bytes), "{bytes}");
    let found = read_all(&files, 1000);
    assert!(found.len() == 3000 && found.is_sorted() && !found[0] && found[2500]);
}

#[test]
fn a_copy_is_read_before_what_came_live_meanwhile() {
    let files = directory(1, 20, false);
    let (mut archive, _) = open(&files);
    take(&mut archive, Change::Append(Lane::Live, vec![entry(4, 20)]));
    take(&mut archive, Change::Append(Lane::Copy, vec![entry(2, 20)]));
    assert_eq!(read_all(&files, 20), [true, true, false, true]);
    take(&mut open(&files).0, Change::Append(Lane::Copy, vec![entry(3, 20), entry(4, 20)]));
    assert_eq!(read_all(&files, 20), [true; 4]);
}

#[test]
fn a_copy_of_older_records_makes_room_before_the_newer_ones_do() {
    let files = Arc::default();
    let (mut archive, _) = open(&files);
    take(&mut archive, Change::Append(Lane::Live, (3001..=3100).map(|seq| entry(seq, 1000)).collect()));
    for seq in 1..=3000 {
        let Entry::Record(old) = entry(seq, 1000) else { unreachable!() };
        let date = NOW.time.plus_millis(seq as i64 - 4000);
        take(&mut archive, Change::Append(Lane::Copy, vec![Entry::Record(Delivered { date, ..old })]));
    }
    let found = read_all(&files, 1000);
    assert!(found.len() == 3100 && found.is_sorted() && !found[0] && found[2600]);
}

#[test]
fn another_clusters_directory_and_a_later_version_are_refused_and_left_alone() {
    let mut later = Vec::new();
    block::put(&mut later, 0, Kind::Label, |out| out.extend(wire::encode(&3u32)));
    for (files, settings, cause) in [
        (directory(1, 20, false), Settings { cluster: "other".into(), ..settings() }, "--cluster"),
        (directory(1, 20, true), Settings { order: Order::Causal, ..settings() }, "--order"),
        (with_first_file(&later), settings(), "later release"),
    ] {
        let before = files.lock().clone();
        let error = refusal(files.clone(), &settings);
        assert!(error.contains(cause), "{error}");
        assert_eq!(*files.lock(), before);
    }
}

#[test]
fn the_durable_subscriptions_outlive_damage_to_one_copy() {
    let files = Arc::default();
    take(&mut open(&files).0, Change::SaveDurables(b"places".to_vec()));
    files.lock().get_mut("durables").unwrap()[20] ^= 1;
    assert_eq!(open(&files).1.durables.unwrap(), b"places");
    files.lock().get_mut("durables").unwrap().pop();
    assert!(refusal(files, &settings()).contains("damaged"));
}

const VERSION_1: &str = "
    52554d0012000000f08f44b4010672756d6f72640100b0f0f18183898506
    52554d01190000007766d9cd00020015a8a7a6a5a4a3a2a100000100000001000300010101
    52554d012600000081cc39e90102a8a7a6a5a4a3a2a101010000020015a8a7a6a5a4a3a2a101010200000001000300020202
    52554d020f00000075f7463a011e7501a8a7a6a5a4a3a2a1020202
    52554d0322000000f1561f17010672756d6f72640100b0f0f181838985067501a8a7a6a5a4a3a2a102020201020290000000
    00000000";

#[test]
fn a_file_of_version_1_is_read_whether_it_is_sealed_or_not_and_stays_as_it_is() {
    let sealed = bytes(VERSION_1);
    let index = block::all(&sealed, 0).find(|block| block.kind == Kind::Index).unwrap().range.start as usize;
    for length in [sealed.len(), index] {
        let files = with_first_file(&sealed[..length]);
        assert_eq!(read_all(&files, 3), [true; 2]);
        assert_eq!(hex(&files.lock()[FIRST_FILE]), hex(&sealed[..length]));
    }
}

#[test]
fn a_file_of_version_2_has_these_bytes() {
    let pinned = "
        52554d00120000009252c25e020672756d6f72640100b0f0f18183898506
        52554d0519000000a9f04de700020015a8a7a6a5a4a3a2a100000100000001000300010101
        52554d052600000064e46c080102a8a7a6a5a4a3a2a101010000020015a8a7a6a5a4a3a2a101010200000001000300020202
        52554d02140000001ab59fcf011e7501a8a7a6a5a4a3a2a10000020200010202
        52554d033300000006785437020672756d6f72640100b0f0f181838985067501a8a7a6a5a4a3a2a1020202010202
        01a8a7a6a5a4a3a2a10000020200010202 9500000000000000";
    let written = directory(2, 3, true).lock()[FIRST_FILE].clone();
    assert_eq!(hex(&written), hex(&bytes(pinned)));
    assert_eq!(read_all(&with_first_file(&written), 3), [true; 2]);
}
