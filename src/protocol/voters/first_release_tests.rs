//! A voter beside one of the first release, whose part the test plays.

use std::time::Duration;

use omnipaxos::messages::Message;

use super::{note::Note, state::State};
use crate::{
    protocol::{Core, FixedRoster, Now, Order, Settings, Time},
    wire::{self, Codec, Frame, Segment, SenderId},
};

const NEW: SenderId = SenderId(10);
const OLD: SenderId = SenderId(11);

fn voters() -> Vec<String> {
    vec!["new".into(), "old".into()]
}

/// Starts a voter on `voter_state`, and has the old one say hello. Returns what the old one is told in a second.
fn answers_to_hello(voter_state: Option<Vec<u8>>, blank: bool) -> Vec<Note> {
    let addr = ([10, 0, 0, 1], 1).into();
    let members = [(NEW, &Settings::new("new", addr)), (OLD, &Settings::new("old", addr))];
    let roster = FixedRoster::new(members, Duration::ZERO, Time(0));
    let settings =
        Settings { order: Order::Total, voters: voters(), voter_state, ..Settings::new("new", addr) };
    let mut core = Core::in_fixed_roster(settings, NEW, &roster, [0; 32], Now::default()).unwrap();
    let mut codec = Codec::new(OLD, "rumord", Order::Total as u8, Vec::new(), 0);

    let hello = wire::encode(&Note::Hello { voters: voters(), blank });
    let bytes = [&(hello.len() as u32).to_le_bytes()[..], &hello].concat().into();
    let mut to_say = vec![Frame::Segment(Segment { session: 0, offset: 0, bytes })];
    let (mut heard, mut datagram) = (Vec::new(), Vec::new());
    for now in (0..10).map(|step| Now { time: Time(step * 100_000), wall_micros: 0 }) {
        for frame in to_say.drain(..) {
            datagram.clear();
            codec.wrap(NEW, &mut datagram, |out| out.extend(frame.to_bytes()));
            core.handle_datagram(now, Duration::ZERO, addr, &mut datagram);
        }
        core.advance(now);
        while core.poll_transmit(&mut datagram).is_some() {
            for frame in wire::frames(codec.open(&mut datagram).unwrap().frames) {
                if let Ok(Frame::Segment(Segment { session, offset, bytes })) = frame.unwrap().decode()
                    && offset == heard.len() as u64
                {
                    heard.extend(bytes);
                    to_say.push(Frame::Received { session, offset: heard.len() as u64 });
                }
            }
        }
    }

    let mut rest = &heard[..];
    let notes = std::iter::from_fn(|| {
        let (length, tail) = rest.split_first_chunk()?;
        let note;
        (note, rest) = tail.split_at(u32::from_le_bytes(*length) as usize);
        wire::decode::<Note>(note)
    });
    // The first release drops whatever comes before the hello.
    notes.skip_while(|note| !matches!(note, Note::Hello { .. })).collect()
}

#[test]
fn an_old_voter_whose_hello_comes_first_is_asked_for_its_consent_after_it_has_been_greeted() {
    let is_heartbeat =
        |note: &Note| matches!(note, Note::Paxos(message) if matches!(**message, Message::BLE(_)));
    assert!(answers_to_hello(None, false).iter().any(is_heartbeat));
}

#[test]
fn an_old_voter_is_told_once_if_it_has_lost_its_directory() {
    let mut state = State::new("rumord", voters());
    state.seen[1] = Some(SenderId(5));
    for (blank, refusals) in [(true, 1), (false, 0)] {
        let notes = answers_to_hello(Some(state.to_bytes()), blank);
        assert_eq!(notes.iter().filter(|note| matches!(note, Note::Amnesia)).count(), refusals);
    }
}
