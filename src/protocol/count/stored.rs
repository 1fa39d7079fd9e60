//! The count as a node keeps it in its directory. docs/wire-format.md gives the bytes.
//!
//! The rows have types of their own here, so that a change of the wire cannot change the file.

use crate::wire::{self, Seat, SeatState, SenderId};

const MAGIC: &[u8; 8] = b"rumcount";
const VERSION: u8 = 1;
/// By their numbers in the file.
const STATES: [SeatState; 6] = [
    SeatState::Waiting,
    SeatState::Counted,
    SeatState::Left,
    SeatState::Aside,
    SeatState::Dropped,
    SeatState::Forgotten,
];

/// Name, version, state, whether it has durables, epoch and run.
type Row = (String, u64, u8, bool, u64, [u8; 8]);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredCount {
    pub(super) cluster: String,
    /// The name of the node that has stored it.
    pub(super) owner: String,
    pub(super) seats: Vec<Seat>,
}

impl StoredCount {
    pub fn to_bytes(&self) -> Vec<u8> {
        let row = |seat: &Seat| -> Row {
            let state =
                STATES.iter().position(|&state| state == seat.state).expect("every state has a number");
            (
                seat.name.clone(),
                seat.version,
                state as u8,
                seat.has_durables,
                seat.epoch,
                seat.run.0.to_le_bytes(),
            )
        };
        let rows = Vec::from_iter(self.seats.iter().map(row));
        let mut bytes = wire::encode(&(MAGIC, VERSION, &self.cluster, &self.owner, rows));
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// The error says what is wrong with the file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, &'static str> {
        const DAMAGED: &str = "is damaged";
        let (body, crc) = bytes.split_last_chunk().ok_or(DAMAGED)?;
        let body = body.strip_prefix(MAGIC).filter(|_| crc32fast::hash(body).to_le_bytes() == *crc);
        let body =
            body.ok_or(DAMAGED)?.strip_prefix(&[VERSION]).ok_or("is from a later release of rumord")?;
        let (cluster, owner, rows) = wire::decode::<(String, String, Vec<Row>)>(body).ok_or(DAMAGED)?;
        let seat = |(name, version, state, has_durables, epoch, run): Row| {
            let (state, run) = (*STATES.get(usize::from(state))?, SenderId(u64::from_le_bytes(run)));
            Some(Seat { name, version, state, has_durables, epoch, run })
        };
        Ok(Self { cluster, owner, seats: rows.into_iter().map(seat).collect::<Option<_>>().ok_or(DAMAGED)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_has_these_bytes_and_any_damage_is_noticed() {
        let (state, run) = (SeatState::Aside, SenderId(0x0807_0605_0403_0201));
        let seat = Seat { name: "b".into(), version: 301, state, has_durables: true, epoch: 2, run };
        let count = StoredCount { cluster: "eu".into(), owner: "a".into(), seats: vec![seat] };
        let body = b"rumcount\x01\x02eu\x01a\x01\x01b\xad\x02\x03\x01\x02\x01\x02\x03\x04\x05\x06\x07\x08";
        let bytes = [&body[..], &crc32fast::hash(body).to_le_bytes()].concat();
        assert_eq!(count.to_bytes(), bytes);
        assert_eq!(StoredCount::from_bytes(&bytes), Ok(count));

        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 1;
            assert_eq!(StoredCount::from_bytes(&flipped), Err("is damaged"));
            assert_eq!(StoredCount::from_bytes(&bytes[..at]), Err("is damaged"));
        }
    }
}
