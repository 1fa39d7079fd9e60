//! The engine, with sinks that only take notes.

use std::time::Duration;

use super::*;
use crate::{
    protocol::Batch,
    pubsub::{Backlog, Envelope},
    wire::{Header, Kind, Mark, Messages, Record, SenderId, Spares},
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
    let mut body = Vec::new();
    for subject in subjects {
        let mut message = Vec::new();
        Envelope::plain(subject.as_bytes(), b"").encode_head(&mut message);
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
