//! The file `members`, version 1.

use serde::{Deserialize, Serialize};

use super::{
    encoding::{Unreadable, decode, encode, from_file, to_file},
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
}

impl Count {
    pub fn to_bytes(&self) -> Vec<u8> {
        to_file(MAGIC, VERSION, &encode(self))
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Unreadable> {
        decode(from_file(MAGIC, VERSION, bytes)?).ok_or(Unreadable::Damaged)
    }
}
