//! Between the stored types and today's wire. This is the file to mend when the wire changes.

use std::time::Duration;

use super::{
    count,
    encoding::{decode, take},
    record,
    stream::{LOST, Mark, Sender, Stretch},
};
use crate::wire::{self, Age, Record, SenderId, Spares};

impl From<Sender> for SenderId {
    fn from(Sender(id): Sender) -> Self {
        Self(id)
    }
}

impl From<SenderId> for Sender {
    fn from(SenderId(id): SenderId) -> Self {
        Self(id)
    }
}

impl From<Mark> for wire::Mark {
    fn from(Mark { index, messages }: Mark) -> Self {
        Self { index, messages }
    }
}

impl From<wire::Mark> for Mark {
    fn from(wire::Mark { index, messages }: wire::Mark) -> Self {
        Self { index, messages }
    }
}

fn age(millis: u64) -> Age {
    Age::of(Duration::from_millis(millis))
}

impl From<Stretch> for wire::Stretch {
    fn from(Stretch { sender, from, to, age_millis }: Stretch) -> Self {
        Self { sender: sender.into(), from: from.into(), to: to.into(), is_lost: age_millis == LOST }
    }
}

impl From<wire::Stretch> for Stretch {
    fn from(wire::Stretch { sender, from, to, is_lost }: wire::Stretch) -> Self {
        let age_millis = if is_lost { LOST } else { 0 };
        Self { sender: sender.into(), from: from.into(), to: to.into(), age_millis }
    }
}

impl From<count::Seat> for wire::Seat {
    fn from(count::Seat { name, version, state, has_durables, has_disk, epoch, run }: count::Seat) -> Self {
        let state = match state {
            count::SeatState::Waiting => wire::SeatState::Waiting,
            count::SeatState::Counted => wire::SeatState::Counted,
            count::SeatState::Left => wire::SeatState::Left,
            count::SeatState::Aside => wire::SeatState::Aside,
            count::SeatState::Shelved => wire::SeatState::Shelved,
            count::SeatState::Dropped => wire::SeatState::Dropped,
            count::SeatState::Forgotten => wire::SeatState::Forgotten,
        };
        Self { name, version, state, has_durables, has_disk, epoch, run: run.into() }
    }
}

impl From<wire::Seat> for count::Seat {
    fn from(wire::Seat { name, version, state, has_durables, has_disk, epoch, run }: wire::Seat) -> Self {
        let state = match state {
            wire::SeatState::Waiting => count::SeatState::Waiting,
            wire::SeatState::Counted => count::SeatState::Counted,
            wire::SeatState::Left => count::SeatState::Left,
            wire::SeatState::Aside => count::SeatState::Aside,
            wire::SeatState::Shelved => count::SeatState::Shelved,
            wire::SeatState::Dropped => count::SeatState::Dropped,
            wire::SeatState::Forgotten => count::SeatState::Forgotten,
        };
        Self { name, version, state, has_durables, has_disk, epoch, run: run.into() }
    }
}

impl From<record::Head> for wire::Head {
    fn from(record::Head { sender, mark, age_millis }: record::Head) -> Self {
        Self { sender: sender.into(), mark: mark.into(), age: age(age_millis) }
    }
}

impl From<record::Control> for wire::Control {
    fn from(control: record::Control) -> Self {
        let listing = |(head, rank, standing): (record::Head, _, _)| {
            let standing = match standing {
                record::Standing::Active => wire::Standing::Active,
                record::Standing::Replaced => wire::Standing::Replaced,
                record::Standing::Closed => wire::Standing::Closed,
            };
            wire::Listing { head: head.into(), rank, standing }
        };
        match control {
            record::Control::Empty | record::Control::Resync => Self::Empty,
            record::Control::Probe { survey, number } => Self::Probe { survey, number },
            record::Control::Marker(snapshot) => Self::Marker(snapshot),
            record::Control::View { group, asks, runs } => {
                Self::View(wire::View { group, asks, runs: runs.into_iter().map(listing).collect() })
            }

            record::Control::Cut(stretches) => Self::Cut(stretches.into_iter().map(Into::into).collect()),
        }
    }
}

/// Today's form of a record of version 1. `None` if it is malformed.
pub fn record_of_version_1(bytes: &[u8]) -> Option<Record> {
    let (stored, mut body): (record::Header, _) = take(bytes)?;
    let control;
    let kind = match stored.kind {
        record::Kind::Messages(count) => wire::Kind::Messages(count),
        record::Kind::Fragment { first, last, bulk } => wire::Kind::Fragment { first, last, bulk },
        record::Kind::Control => {
            control = wire::Control::from(decode::<record::Control>(body)?).to_bytes();
            body = &control;
            wire::Kind::Control
        }
    };
    let header = wire::Header {
        sender: stored.sender.into(),
        after: stored.after.into(),
        time: stored.lamport_time,
        shuffle: stored.shuffle,
        published_micros: stored.published_micros,
        kind,
    };
    let dependencies = Vec::from_iter(stored.dependencies.into_iter().map(Into::into));
    // `new` trusts its caller, and `parse` checks the record as it would one from the network.
    let spares = &mut Spares::default();
    Record::parse(Record::new(header, &dependencies, body, spares).bytes(), spares)
}
