//! Every file of an archive is a row of blocks, in this and all later versions:
//!
//! ```text
//! "RUM" | kind: u8 | length: u32 | CRC-32: u32 | payload
//! ```
//!
//! Numbers are little-endian. The CRC covers the block's offset in its file, its kind and its payload. So a block that
//! stands inside somebody's message is not taken for one when damage is stepped over.

use std::ops::Range;

const MAGIC: &[u8] = b"RUM";
pub const HEAD_BYTES: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Label = 0,
    EntriesOfVersion1 = 1,
    Index = 2,
    Summary = 3,
    /// The whole of a small file.
    State = 4,
    /// A kind of its own, so that a segment can be read without its label.
    Entries = 5,
}

const KINDS: [Kind; 6] =
    [Kind::Label, Kind::EntriesOfVersion1, Kind::Index, Kind::Summary, Kind::State, Kind::Entries];

pub struct Block<'a> {
    pub kind: Kind,
    pub payload: &'a [u8],
    /// Where it lies in its file.
    pub range: Range<u64>,
}

fn checksum(offset: u64, kind: Kind, payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    [&offset.to_le_bytes()[..], &[kind as u8], payload].into_iter().for_each(|part| hasher.update(part));
    hasher.finalize().to_le_bytes()
}

/// Appends a block to `out`, which is to be written at `offset`. `fill` appends its payload.
pub fn put(out: &mut Vec<u8>, offset: u64, kind: Kind, fill: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.resize(start + HEAD_BYTES, 0);
    fill(out);
    let (head, payload) = out[start..].split_at_mut(HEAD_BYTES);
    let length = u32::try_from(payload.len()).expect("a block is far below 4 GiB").to_le_bytes();
    let crc = checksum(offset + start as u64, kind, payload);
    head.copy_from_slice(&[MAGIC, &[kind as u8], &length, &crc].concat());
}

/// The block at the start of `bytes`, which lie at `offset`, if it is sound.
pub fn first(bytes: &[u8], offset: u64) -> Option<Block<'_>> {
    let (&kind, rest) = bytes.strip_prefix(MAGIC)?.split_first()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (crc, rest) = rest.split_first_chunk()?;
    let (kind, payload) = (*KINDS.get(usize::from(kind))?, rest.get(..u32::from_le_bytes(*length) as usize)?);
    let range = offset..offset + (HEAD_BYTES + payload.len()) as u64;
    (checksum(offset, kind, payload) == *crc).then_some(Block { kind, payload, range })
}

/// The sound blocks in `bytes`, which lie at `offset`. Whatever stands between them is stepped over.
pub fn all(bytes: &[u8], offset: u64) -> impl Iterator<Item = Block<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let mut candidates = memchr::memmem::find_iter(&bytes[at..], MAGIC).map(|found| at + found);
        let block = candidates.find_map(|start| first(&bytes[start..], offset + start as u64))?;
        at = (block.range.end - offset) as usize;
        Some(block)
    })
}
