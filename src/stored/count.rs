//! The file `members`, version 1.

use serde::{Deserialize, Serialize};

use super::{
    encoding::{Unreadable, decode, encode, from_file, take, to_file},
    stream::Sender,
};

const MAGIC: &[u8; 8] = b"rumcount";
const VERSION: u8 = 1;

#[derive(Serialize, Deserialize)]
pub struct Count {
    pub cluster: String,
    /// The name of the node that has stored it.
    pub owner: String,
    pub seats: Vec<Seat>,
}

#[derive(Serialize, Deserialize)]
pub struct Seat {
    pub name: String,
    pub version: u64,
    pub state: SeatState,
    pub has_durables: bool,
    /// These follow the seats, as a list of their own, unless none has one.
    #[serde(skip)]
    pub has_disk: bool,
    pub epoch: u64,
    pub run: Sender,
}

#[derive(Serialize, Deserialize)]
pub enum SeatState {
    Waiting,
    Counted,
    Left,
    Aside,
    Dropped,
    Forgotten,
    Shelved,
}

impl Count {
    pub fn to_bytes(&self) -> Vec<u8> {
        let disks = Vec::from_iter(self.seats.iter().map(|seat| seat.has_disk));
        let disks = if disks.contains(&true) { encode(&disks) } else { Vec::new() };
        to_file(MAGIC, VERSION, &[encode(self), disks].concat())
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        let (mut count, disks): (Self, _) =
            take(from_file(MAGIC, VERSION, bytes)?).ok_or(Unreadable::Damaged)?;
        let disks: Vec<bool> = decode(disks).unwrap_or_default();
        count.seats.iter_mut().zip(disks).for_each(|(seat, has_disk)| seat.has_disk = has_disk);
        Ok(count)
    }
}
