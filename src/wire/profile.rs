//! What a member announces of itself. It travels in its roster entry.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{decode_extensible, encode};

/// With a body of this size, an entry still fits a datagram of the default size.
pub const MAX_PROFILE_BYTES: usize = 800;

/// Where a member is, and what the others can expect of it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traits<'a> {
    /// Empty if it was given none.
    pub zone: &'a str,
    pub is_edge: bool,
    /// It cannot keep up with the push, and fetches records at its own pace.
    pub is_lagging: bool,
    /// It reaches many members only by detours.
    pub is_secluded: bool,
    /// The `HOST:PORT` that it offers to other nodes' clients, or nothing. A wildcard stands for its gossip address.
    pub client_addr: &'a str,
    /// It keeps its history on disk.
    pub has_disk: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    /// Raised by the member alone, whenever it changes the body.
    pub revision: u32,
    /// The traits. They are passed on as bytes, so that what a later release adds survives the relays.
    pub body: Bytes,
}

impl Profile {
    pub fn new(revision: u32, traits: Traits<'_>) -> Self {
        Self { revision, body: encode(&traits).into() }
    }

    pub fn traits(&self) -> Traits<'_> {
        decode_extensible(&self.body).unwrap_or_default()
    }
}
