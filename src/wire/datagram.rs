//! The envelope around the frames: who it is from and for, and proof that it is whole.
//!
//! The envelope is the same in every wire version. So a node can tell a member that runs another version from noise.

use std::ops::Range;

use super::{
    DropReason, Frame, Key, SenderId, frames, is_valid_name,
    seal::{BLOCK_BYTES, NONCE_BYTES, Sealer, TAG_BYTES},
};

const MAGIC: [u8; 2] = *b"RU";
/// Nodes form a cluster only if they have the same.
pub const VERSION: u8 = 2;
/// No node has this order, so any node of a datagram's version refuses it, and so shows itself.
const NO_ORDER: u8 = 0x7f;
const SEALED: u8 = 0x80;
const CLUSTER: Range<usize> = 4..8;
const FROM: Range<usize> = 8..16;
const TO: Range<usize> = 16..24;
const HEADER_BYTES: usize = TO.end;
const CRC_BYTES: usize = 4;
/// Shorter datagrams come singly, and their cost lies elsewhere.
const MIN_PADDED_BYTES: usize = 768;
/// The most that the envelope adds to the frames.
pub const MAX_OVERHEAD: usize = HEADER_BYTES + NONCE_BYTES + TAG_BYTES;

/// A datagram that was not opened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// It is damaged, not rumord's, or not for this run of the node.
    Unusable(DropReason),
    /// Its sender is set up differently. If it was an intact first greeting, that `caller` may be told so.
    Mismatch { mismatch: Mismatch, caller: Option<SenderId> },
}

/// A setting in which another node differs from this one, with the other's value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mismatch {
    /// It belongs to this cluster by name and key.
    Version {
        version: u8,
        sender: SenderId,
        to: SenderId,
    },
    Key {
        is_sealed: bool,
    },
    /// Only a first greeting and its refusal have the name.
    Cluster(Option<String>),
    Order(u8),
    /// The size of its largest record.
    Record(u16),
    /// It is a member, and has sent a frame of a later release that must not be skipped.
    Frame,
}

impl Mismatch {
    pub fn reason(&self) -> DropReason {
        match self {
            Self::Version { .. } | Self::Frame => DropReason::Version,
            Self::Key { .. } => DropReason::Key,
            Self::Cluster(_) => DropReason::Cluster,
            Self::Order(_) => DropReason::Order,
            Self::Record(_) => DropReason::Mtu,
        }
    }
}

impl Rejection {
    pub fn reason(&self) -> DropReason {
        match self {
            Self::Unusable(reason) => *reason,
            Self::Mismatch { mismatch, .. } => mismatch.reason(),
        }
    }
}

impl From<DropReason> for Rejection {
    fn from(reason: DropReason) -> Self {
        Self::Unusable(reason)
    }
}

impl From<Mismatch> for Rejection {
    fn from(mismatch: Mismatch) -> Self {
        Self::Mismatch { mismatch, caller: None }
    }
}

/// A datagram that is whole and meant for this cluster.
#[derive(Debug)]
pub struct Opened<'a> {
    pub from: SenderId,
    pub to: SenderId,
    pub frames: &'a [u8],
}

/// Wraps and unwraps one node's datagrams.
pub struct Codec {
    me: SenderId,
    cluster: [u8; 4],
    cluster_frame: Vec<u8>,
    order: u8,
    sealer: Option<Sealer>,
}

impl Codec {
    /// `salt` must be random: it keeps this run's nonces apart from every other's.
    pub fn new(me: SenderId, cluster: &str, order: u8, keys: Vec<Key>, salt: u64) -> Self {
        let sealer = (!keys.is_empty()).then(|| Sealer::new(me, keys, salt));
        Self {
            me,
            cluster: crc32fast::hash(cluster.as_bytes()).to_le_bytes(),
            cluster_frame: Frame::Cluster(cluster.into()).to_bytes(),
            order,
            sealer,
        }
    }

    /// The frame that names this node's cluster.
    pub fn cluster_frame(&self) -> &[u8] {
        &self.cluster_frame
    }

    /// Replaces the keys. Sealing can be neither begun nor ended this way.
    pub fn set_keys(&mut self, keys: Vec<Key>) {
        if let Some(sealer) = &mut self.sealer
            && !keys.is_empty()
        {
            sealer.set_keys(keys);
        }
    }

    /// What the envelope adds to the frames.
    pub fn overhead(&self) -> usize {
        if self.sealer.is_some() { MAX_OVERHEAD } else { HEADER_BYTES + CRC_BYTES }
    }

    /// The length to pad `len` bytes of frames to. The cipher takes a fifth longer over a full
    /// datagram that ends in part of a block.
    pub fn padded(&self, len: usize) -> usize {
        if self.sealer.is_some() && len >= MIN_PADDED_BYTES { len.next_multiple_of(BLOCK_BYTES) } else { len }
    }

    /// Appends one datagram to `out`, with the frames that `write_frames` appends.
    pub fn wrap(&mut self, to: SenderId, out: &mut Vec<u8>, write_frames: impl FnOnce(&mut Vec<u8>)) {
        self.wrap_as((VERSION, self.order), to, out, write_frames);
    }

    /// Appends an empty datagram that only a node of another wire `version` answers.
    pub fn wrap_version_probe(&mut self, version: u8, out: &mut Vec<u8>) {
        self.wrap_as((version, NO_ORDER), SenderId::ANYONE, out, |_| ());
    }

    pub(crate) fn wrap_as(
        &mut self,
        (version, order): (u8, u8),
        to: SenderId,
        out: &mut Vec<u8>,
        write_frames: impl FnOnce(&mut Vec<u8>),
    ) {
        let start = out.len();
        let flags = order | if self.sealer.is_some() { SEALED } else { 0 };
        out.extend_from_slice(&[MAGIC[0], MAGIC[1], version, flags]);
        out.extend_from_slice(&self.cluster);
        out.extend_from_slice(&self.me.0.to_le_bytes());
        out.extend_from_slice(&to.0.to_le_bytes());
        if let Some(sealer) = &mut self.sealer {
            let nonce = sealer.next_nonce();
            out.extend_from_slice(&nonce);
            write_frames(out);
            let (header, frames) = out[start..].split_at_mut(HEADER_BYTES + NONCE_BYTES);
            let tag = sealer.seal(nonce, header, frames);
            out.extend_from_slice(tag.as_ref());
        } else {
            write_frames(out);
            let crc = crc32fast::hash(&out[start..]);
            out.extend_from_slice(&crc.to_le_bytes());
        }
    }

    /// Checks a datagram and, if it is sealed, decrypts it in place.
    pub fn open<'a>(&mut self, datagram: &'a mut [u8]) -> Result<Opened<'a>, Rejection> {
        if !datagram.starts_with(&MAGIC[..datagram.len().min(MAGIC.len())]) {
            return Err(DropReason::Foreign.into());
        }
        let version = *datagram.get(MAGIC.len()).ok_or(DropReason::Truncated)?;
        let unsound = |rejection| if version == VERSION { rejection } else { DropReason::Version.into() };
        let (flags, cluster, from, to) = read_header(datagram).map_err(unsound)?;
        let frames = self.verify(flags, from, datagram).map_err(unsound)?;
        let mismatch = match flags & !SEALED {
            NO_ORDER if version != VERSION => return Ok(Opened { from, to, frames: &[] }),
            _ if cluster != self.cluster => Mismatch::Cluster(cluster_name(frames)),
            _ if version != VERSION => Mismatch::Version { version, sender: from, to },
            order if order != self.order => Mismatch::Order(order),
            _ => return Ok(Opened { from, to, frames }),
        };
        let caller = (to == SenderId::ANYONE && from != SenderId::ANYONE).then_some(from);
        Err(Rejection::Mismatch { mismatch, caller })
    }

    /// Returns the frames, if the CRC or the seal holds.
    fn verify<'a>(
        &mut self,
        flags: u8,
        from: SenderId,
        datagram: &'a mut [u8],
    ) -> Result<&'a [u8], Rejection> {
        let is_sealed = flags & SEALED != 0;
        if is_sealed != self.sealer.is_some() {
            return Err(Mismatch::Key { is_sealed }.into());
        }
        if datagram.len() < self.overhead() {
            return Err(DropReason::Truncated.into());
        }
        Ok(match &mut self.sealer {
            Some(sealer) => {
                let (header, sealed) = datagram.split_at_mut(HEADER_BYTES + NONCE_BYTES);
                sealer.open(from, header, sealed).ok_or(Mismatch::Key { is_sealed })?
            }
            None => {
                let (checked, crc) = datagram.split_at(datagram.len() - CRC_BYTES);
                if crc32fast::hash(checked).to_le_bytes() != crc {
                    return Err(DropReason::Checksum.into());
                }
                &checked[HEADER_BYTES..]
            }
        })
    }
}

fn cluster_name(bytes: &[u8]) -> Option<String> {
    frames(bytes).find_map(|frame| match frame.ok()?.decode() {
        Ok(Frame::Cluster(name)) if is_valid_name(&name) => Some(name),
        _ => None,
    })
}

fn read_header(datagram: &[u8]) -> Result<(u8, [u8; 4], SenderId, SenderId), Rejection> {
    let header: &[u8; HEADER_BYTES] = datagram.first_chunk().ok_or(DropReason::Truncated)?;
    let id = |at: Range<usize>| SenderId(u64::from_le_bytes(header[at].try_into().expect("eight bytes")));
    Ok((header[3], header[CLUSTER].try_into().expect("four bytes"), id(FROM), id(TO)))
}
