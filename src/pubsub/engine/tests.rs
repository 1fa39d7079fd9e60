//! The engine, with sinks that only take notes.

use std::time::Duration;

use super::*;
use crate::{
    protocol::Batch,
    pubsub::{Backlog, Envelope, assignments::Assignment},
    wire::{Group, Header, Kind, Mark, Messages, Record, SenderId, Spares, Workload},
};

const ME: SenderId = SenderId(9);
const CLIENT: ClientId = ClientId { slot: 0, serial: 7 };

struct Notes {
    room: usize,
    lines: Vec<String>,
}

impl Sinks for Notes {
    fn has_room(&self) -> bool {
        self.lines.len() < self.room
    }

    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> Written {
        self.lines.push(format!("{} {}", to.sid.escape_ascii(), message.envelope.subject.escape_ascii()));
        Written::default()
    }

    fn note_spent(&mut self, spent: &Terms) {
        self.lines.push(format!("{} is spent", spent.sid.escape_ascii()));
    }
}

/// A client on `a.*`, and the library on `>`.
fn engine() -> (Engine, SubscriptionKey, Notes) {
    let mut engine = Engine::new(ME);
    let terms = |subscriber, filter: &[u8], sid: &[u8]| Terms {
        subscriber,
        filter: filter.into(),
        group: None,
        sid: sid.into(),
        with_metadata: false,
    };
    let key = engine.table.subscribe(terms(Subscriber::Client(CLIENT), b"a.*", b"client"));
    engine.table.subscribe(terms(Subscriber::Library(1), b">", b"library"));
    (engine, key, Notes { room: usize::MAX, lines: Vec::new() })
}

fn batch(sender: SenderId, subjects: &[&str]) -> Batch {
    assigned_batch(sender, subjects, &[])
}

fn assigned_batch(sender: SenderId, subjects: &[&str], assignments: &[Assignment]) -> Batch {
    let mut body = Vec::new();
    for subject in subjects {
        let mut message = Vec::new();
        Envelope::plain(subject.as_bytes(), b"").encode_assigned_head(assignments, false, &mut message);
        Messages::pack(&mut body, &[&message]);
    }
    let kind = Kind::Messages(subjects.len() as _);
    let header = Header { sender, after: Mark::default(), time: 1, shuffle: 0, published_micros: 0, kind };
    let messages = Record::new(header, &[], &body, &mut Spares::default()).messages().unwrap();
    Batch {
        published: Default::default(),
        is_repaired: false,
        sender,
        first_seq: 1,
        first_time: 1,
        published_micros: 0,
        turn: 0,
        hops: 0,
        waited: Duration::ZERO,
        messages,
    }
}

#[test]
fn a_batch_goes_on_where_the_room_ran_out() {
    let (mut engine, _, mut notes) = engine();
    notes.room = 1;
    assert!(!engine.deliver(batch(ME, &["a.1", "b", "$RUMORD.gap", "a.2"]), |_| false, &mut notes));
    assert!(!engine.resume(|_| false, &mut notes));
    assert_eq!(notes.lines, ["client a.1", "library a.1"]);
    assert_eq!([engine.routed(ME, 4), engine.routed(SenderId(10), 4)], [1, 4]);
    notes.room = usize::MAX;
    assert!(engine.resume(|_| false, &mut notes));
    assert_eq!(notes.lines[2..], ["library b", "client a.2", "library a.2"]);
}

#[test]
fn a_subscription_ends_at_its_limit_in_the_middle_of_a_batch() {
    let (mut engine, key, mut notes) = engine();
    assert!(!engine.table.limit(key, 1));
    engine.deliver(batch(ME, &["a.1", "a.2"]), |_| false, &mut notes);
    assert_eq!(notes.lines, ["client a.1", "library a.1", "client is spent", "library a.2"]);
    assert_eq!(engine.table.count(), 1);
}

#[test]
fn a_message_stays_muted_for_its_publisher_while_its_batch_is_unfinished() {
    let (mut engine, _, mut notes) = engine();
    engine.mute(2, CLIENT);
    engine.deliver(batch(SenderId(10), &["b", "a.theirs"]), |_| false, &mut notes);
    assert_eq!(notes.lines, ["library b", "client a.theirs", "library a.theirs"]);
    notes = Notes { room: 1, lines: Vec::new() };
    engine.deliver(batch(ME, &["b", "a.own"]), |_| false, &mut notes);
    engine.note_own_delivered(2);
    notes.room = usize::MAX;
    engine.resume(|_| false, &mut notes);
    assert_eq!(notes.lines, ["library b", "library a.own"]);
}

#[test]
fn an_answer_goes_only_to_the_connection_that_asked() {
    let (mut engine, _, mut notes) = engine();
    engine.announce(b"a.other", &"".into(), Some(ClientId { serial: 8, ..CLIENT }), &mut notes);
    engine.announce(b"a.own", &"".into(), Some(CLIENT), &mut notes);
    assert_eq!(notes.lines, ["client a.own"]);
}

/// Two clients, of which the second has stopped reading.
struct TwoClients([Backlog; 2]);

impl Sinks for TwoClients {
    fn has_room(&self) -> bool {
        true
    }

    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> Written {
        self.0.iter_mut().for_each(|backlog| _ = backlog.write(to, message));
        Written::default()
    }

    fn note_spent(&mut self, _: &Terms) {}
}

#[test]
fn a_client_that_is_behind_gets_the_same_bytes_in_the_same_order() {
    let (mut engine, ..) = engine();
    let mut clients = TwoClients(Default::default());
    clients.0[1].is_blocked = true;
    engine.deliver(batch(ME, &["a.1", "b", "c", "a.2"]), |_| false, &mut clients);
    clients.0.iter_mut().for_each(|backlog| backlog.send(b"PONG\r\n"));
    engine.announce(b"a.event", &"{}".into(), None, &mut clients);
    engine.deliver(batch(SenderId(10), &["d"]), |_| false, &mut clients);
    assert!(clients.0[1].len() > engine.shared_bytes() && engine.shared_bytes() > 0);

    let [quick, slow] = clients.0.each_mut().map(|backlog| std::mem::take(backlog.output().tail()));
    assert_eq!(quick.escape_ascii().to_string(), slow.escape_ascii().to_string());
    assert!(quick.ends_with(b"PONG\r\nMSG a.event client 2\r\n{}\r\nMSG d library 0\r\n\r\n"));
    assert_eq!([clients.0[1].len(), engine.shared_bytes()], [0, 0]);
}

fn member(subscriber: Subscriber, group: Group, sid: &str) -> Terms {
    Terms {
        subscriber,
        filter: b"*".as_slice().into(),
        group: Some(group),
        sid: sid.as_bytes().into(),
        with_metadata: false,
    }
}

const GROUP: Group = Group([1; 8]);

fn jobs(subjects: &[&str]) -> Batch {
    assigned_batch(SenderId(10), subjects, &[Assignment::new(ME, GROUP)])
}

#[test]
fn a_message_for_ten_thousand_groups_takes_one_step_for_each() {
    let (mut engine, mut notes) = (Engine::new(ME), Notes { room: usize::MAX, lines: Vec::new() });
    let groups = Vec::from_iter((0..10_000u16).map(|number| Group::named(&number.to_le_bytes())));
    groups.iter().for_each(|&group| _ = engine.table.subscribe(member(Subscriber::Library(1), group, "")));
    for some in groups.chunks(50) {
        let assignments = Vec::from_iter(some.iter().map(|&group| Assignment::new(ME, group)));
        engine.deliver(assigned_batch(ME, &["a"], &assignments), |_| true, &mut notes);
    }
    assert_eq!([notes.lines.len(), engine.table.members.steps], [10_000; 2]);
}

#[test]
fn the_least_busy_members_of_a_node_take_turns() {
    let (mut engine, mut notes) = (Engine::new(ME), Notes { room: usize::MAX, lines: Vec::new() });
    for id in 0..3 {
        engine.table.subscribe(member(Subscriber::Library(id), GROUP, &id.to_string()));
    }
    engine.table.set_load(Subscriber::Library(0), Workload::Slow);
    engine.deliver(jobs(&["a", "b", "c"]), |_| true, &mut notes);
    engine.table.set_load(Subscriber::Library(0), Workload::Free);
    engine.deliver(jobs(&["d"]), |_| true, &mut notes);
    assert_eq!(notes.lines, ["1 a", "2 b", "1 c", "0 d"]);
}

#[test]
fn each_job_is_either_begun_or_handed_back_wherever_the_writing_stops() {
    let length = "MSG a 1 0\r\n\r\n".len();
    for written in 0..=2 * length {
        let (mut engine, mut clients) = (Engine::new(ME), TwoClients(Default::default()));
        engine.table.subscribe(member(Subscriber::Client(CLIENT), GROUP, "1"));
        engine.deliver(jobs(&["a", "b"]), |_| true, &mut clients);
        clients.0[0].output().consume(written);
        clients.0[0].is_blocked = true;
        engine.deliver(jobs(&["c", "d", "e", "f"]), |_| true, &mut clients);

        let (backlog, mut back) = (&mut clients.0[0], Vec::new());
        backlog.recall(3, |_, job| job.subject != b"d");
        backlog.clear();
        backlog.drain_dropped_jobs(|_, job| back.extend_from_slice(job.subject));
        let begun = written.div_ceil(length);
        assert_eq!((backlog.written_jobs(), &back[..], backlog.len()), (begun as u64, &b"abdf"[begun..], 0));
    }
}
