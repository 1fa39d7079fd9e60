//! The count as a node keeps it in its directory.

use crate::{
    stored::{Unreadable, count::Count},
    wire::Seat,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredCount {
    pub(super) cluster: String,
    /// The name of the node that has stored it.
    pub(super) owner: String,
    pub(super) seats: Vec<Seat>,
}

impl StoredCount {
    pub fn to_bytes(&self) -> Vec<u8> {
        let Self { cluster, owner, seats } = self.clone();
        Count { cluster, owner, seats: seats.into_iter().map(Into::into).collect() }.to_bytes()
    }

    /// The error says what is wrong with the file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, &'static str> {
        let Count { cluster, owner, seats } = Count::from_bytes(bytes).map_err(|fault| match fault {
            Unreadable::Damaged => "is damaged",
            Unreadable::Later(_) => "is from a later release of rumord",
        })?;
        Ok(Self { cluster, owner, seats: seats.into_iter().map(Into::into).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{SeatState, SenderId};

    #[test]
    fn a_file_that_a_node_wrote_opens_whole() {
        let bytes = std::fs::read(crate::stored::fixture("0.2.0/members")).unwrap();
        let count = StoredCount::from_bytes(&bytes).unwrap();
        assert_eq!((&*count.cluster, &*count.owner), ("rumord", "a"));
        let seats = Vec::from_iter(count.seats.iter().map(|seat| (&*seat.name, seat.state, seat.run.0)));
        let (a, b, edge) = (0x04f7_85ca_770e_6125, 0xbb82_e159_6e5c_7047, 0x616f_a26e_e385_15b6);
        assert_eq!(
            seats,
            [("e", SeatState::Aside, edge), ("b", SeatState::Counted, b), ("a", SeatState::Counted, a)]
        );
        assert_eq!(count.to_bytes(), bytes);
    }

    #[test]
    fn it_keeps_who_has_a_disk() {
        let seat = |name: &str, has_disk| Seat {
            name: name.into(),
            version: 0,
            state: SeatState::Shelved,
            has_durables: false,
            has_disk,
            epoch: 0,
            run: SenderId(9),
        };
        let count = StoredCount {
            cluster: "eu".into(),
            owner: "a".into(),
            seats: vec![seat("a", false), seat("b", true)],
        };
        assert_eq!(StoredCount::from_bytes(&count.to_bytes()), Ok(count));
    }

    #[test]
    fn version_1_has_these_bytes_and_any_damage_is_noticed() {
        let (state, run) = (SeatState::Aside, SenderId(0x0807_0605_0403_0201));
        let seat = Seat {
            name: "b".into(),
            version: 301,
            state,
            has_durables: true,
            has_disk: false,
            epoch: 2,
            run,
        };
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
