//! The engine, with sinks that only take notes.

use std::time::Duration;

use super::*;
use crate::{
    protocol::Batch,
    pubsub::Envelope,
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

    fn write(&mut self, to: &Terms, message: &Routed<'_>) -> usize {
        self.lines.push(format!("{} {}", to.sid.escape_ascii(), message.envelope.subject.escape_ascii()));
        0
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
        sid: sid.into(),
        with_metadata: false,
    };
    let key = engine.subscribe(terms(Subscriber::Client(CLIENT), b"a.*", b"client"));
    engine.subscribe(terms(Subscriber::Library(1), b">", b"library"));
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
        sender,
        first_seq: 1,
        first_time: 1,
        published_micros: 0,
        hops: 0,
        waited: Duration::ZERO,
        messages,
    }
}

#[test]
fn a_batch_goes_on_where_the_room_ran_out() {
    let (mut engine, _, mut notes) = engine();
    notes.room = 1;
    assert!(!engine.deliver(batch(ME, &["a.1", "b", "$RUMORD.gap", "a.2"]), &mut notes));
    assert!(!engine.resume(&mut notes));
    assert_eq!(notes.lines, ["client a.1", "library a.1"]);
    notes.room = usize::MAX;
    assert!(engine.resume(&mut notes));
    assert_eq!(notes.lines[2..], ["library b", "client a.2", "library a.2"]);
}

#[test]
fn a_subscription_ends_at_its_limit_in_the_middle_of_a_batch() {
    let (mut engine, key, mut notes) = engine();
    assert!(!engine.limit(key, 1));
    engine.deliver(batch(ME, &["a.1", "a.2"]), &mut notes);
    assert_eq!(notes.lines, ["client a.1", "library a.1", "client is spent", "library a.2"]);
    assert_eq!(engine.subscriptions(), 1);
}

#[test]
fn a_message_stays_muted_for_its_publisher_while_its_batch_is_unfinished() {
    let (mut engine, _, mut notes) = engine();
    engine.mute(2, CLIENT);
    engine.deliver(batch(SenderId(10), &["b", "a.theirs"]), &mut notes);
    assert_eq!(notes.lines, ["library b", "client a.theirs", "library a.theirs"]);
    notes = Notes { room: 1, lines: Vec::new() };
    engine.deliver(batch(ME, &["b", "a.own"]), &mut notes);
    engine.note_own_delivered(2);
    notes.room = usize::MAX;
    engine.resume(&mut notes);
    assert_eq!(notes.lines, ["library b", "library a.own"]);
}

#[test]
fn an_answer_goes_only_to_the_connection_that_asked() {
    let (mut engine, _, mut notes) = engine();
    engine.announce(b"a.other", &"".into(), Some(ClientId { serial: 8, ..CLIENT }), &mut notes);
    engine.announce(b"a.own", &"".into(), Some(CLIENT), &mut notes);
    assert_eq!(notes.lines, ["client a.own"]);
}
