//! The small files, which are replaced whole. Each holds its label and its content twice, so that it outlives damage.

use std::io::{self, ErrorKind};

use super::{
    block::{self, Kind},
    catalog::Shared,
    files::Files,
};
use crate::stored::{self, history::Label};

/// That of the segments has moved on, but these files have not changed.
const VERSION: u32 = 1;

pub enum Loaded {
    Absent,
    Damaged,
    /// The encoded label, and then the content.
    Sound(Vec<u8>),
}

pub fn save(shared: &Shared, name: &str, content: &[u8]) -> io::Result<()> {
    let label = Label { version: VERSION, ..shared.label.clone() };
    let (payload, mut out) = ([&stored::encode(&label), content].concat(), Vec::new());
    (0..2).for_each(|_| block::put(&mut out, 0, Kind::State, |out| out.extend(&payload)));
    shared.files.replace(name, &out)
}

pub fn load(files: &dyn Files, name: &str) -> io::Result<Loaded> {
    match files.read(name, 0..u64::MAX) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Loaded::Absent),
        bytes => Ok(block::all(&bytes?, 0)
            .next()
            .map_or(Loaded::Damaged, |block| Loaded::Sound(block.payload.into()))),
    }
}
