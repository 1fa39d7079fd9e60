//! The format of a fuzzer's input. It is a byte that picks the scene, and then *pieces*:
//!
//! ```text
//! pause: u8 | length: u16 | that many bytes
//! ```
//!
//! The bytes are the frames of one datagram, or with the top bit of the length a raw datagram. In frames, eight bytes of 0xAA,
//! 0xBB or 0xCC become the id of the node, of the member or of the cuts.

use std::time::Duration;

use crate::wire::SenderId;

pub const IS_RAW: u16 = 0x8000;
pub const MAX_PIECE_BYTES: u16 = 0x07ff;
pub const ID_MARKERS: [u8; 3] = [0xaa, 0xbb, 0xcc];

/// Most codes are short pauses, so that a random one is cheap.
pub fn pause_of(code: u8) -> Duration {
    Duration::from_millis(match u64::from(code) {
        short @ ..248 => short % 32,
        long => 32 << (long - 248),
    })
}

pub fn piece(pause: u8, frames: &[u8]) -> Vec<u8> {
    [&[pause][..], &(frames.len() as u16).to_le_bytes(), frames].concat()
}

/// Pairs of a marker and its id.
pub fn markers(ids: &[SenderId; 3]) -> impl Iterator<Item = ([u8; 8], [u8; 8])> {
    ID_MARKERS.into_iter().zip(ids).map(|(marker, id)| ([marker; 8], id.0.to_le_bytes()))
}

pub fn replace(frames: &[u8], pairs: impl Iterator<Item = ([u8; 8], [u8; 8])>) -> Vec<u8> {
    let mut replaced = frames.to_vec();
    for (old, new) in pairs {
        memchr::memmem::find_iter(frames, &old).for_each(|at| replaced[at..at + 8].copy_from_slice(&new));
    }
    replaced
}
