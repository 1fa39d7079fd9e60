//! How values become bytes, and how damage is noticed.

use serde::{Deserialize, Serialize};

/// Why some bytes cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Damaged,
    /// They are sound, and have this version, which only a later release reads.
    Later(u32),
}

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    postcard::to_stdvec(value).expect("stored types always encode")
}

/// Reads a value from the start of `bytes`, and returns it with the bytes that follow it.
pub fn take<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<(T, &'a [u8])> {
    postcard::take_from_bytes(bytes).ok()
}

/// The same, and ignores what follows.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> Option<T> {
    take(bytes).map(|(value, _)| value)
}

pub fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

pub fn without_checksum(bytes: &[u8]) -> Result<&[u8], Unreadable> {
    let sound = bytes.split_last_chunk().filter(|&(body, crc)| crc32fast::hash(body).to_le_bytes() == *crc);
    sound.map(|(body, _)| body).ok_or(Unreadable::Damaged)
}

/// A file that is replaced whole: eight bytes that name its kind, the version, its fields, and the CRC-32 of all that.
pub fn to_file(magic: &[u8; 8], version: u8, fields: &[u8]) -> Vec<u8> {
    with_checksum([&magic[..], &[version], fields].concat())
}

/// The fields of such a file.
pub fn from_file<'a>(magic: &[u8; 8], version: u8, bytes: &'a [u8]) -> Result<&'a [u8], Unreadable> {
    match without_checksum(bytes)?.strip_prefix(magic).and_then(<[u8]>::split_first) {
        Some((&found, fields)) if found == version => Ok(fields),
        Some((&found, _)) => Err(Unreadable::Later(found.into())),
        None => Err(Unreadable::Damaged),
    }
}
