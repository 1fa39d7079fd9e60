//! What a member announces of itself beyond its roster entry, which cannot grow.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{SenderId, decode, encode};

/// A profile with a longer body is ignored. One of this size fits the smallest datagram.
const MAX_BODY_BYTES: usize = 400;

/// What a member can do that the first release cannot: a bit for each of [`Features::NAMES`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Features(pub u64);

impl Features {
    /// By bit, from the lowest. Add at the end.
    const NAMES: [&str; 5] = ["voter-reports", "trees", "causal-frontier", "interests", "history"];
    /// It relays on trees, gives feedback, and needs no window of credit.
    pub const TREES: Self = Self(1 << 1);
    /// It keeps causal order behind a gap even if records name only their latest causes.
    pub const CAUSAL_FRONTIER: Self = Self(1 << 2);
    /// It assigns messages to queue groups, pauses publishers by subject, answers queries, and takes shortcuts.
    pub const INTERESTS: Self = Self(1 << 3);
    /// It serves its history to peers.
    pub const HISTORY: Self = Self(1 << 4);
    /// All that this release has.
    pub const OWN: Self = Self((1 << Self::NAMES.len()) - 1);

    pub fn has(self, feature: Self) -> bool {
        self.0 & feature.0 != 0
    }

    /// The names of those that this release knows.
    pub fn names(self) -> Vec<String> {
        let has = |&(bit, _): &(u32, _)| self.0 >> bit & 1 == 1;
        (0..).zip(Self::NAMES).filter(has).map(|(_, name)| name.into()).collect()
    }
}

/// Where a member is, and what the others can expect of it. It follows the features.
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

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub id: SenderId,
    /// Raised by the member alone, whenever it changes the body.
    pub revision: u32,
    /// Begins with the features. It is passed on as bytes, so what a later release adds survives the relays.
    pub body: Bytes,
}

impl Profile {
    /// The profile of a node of this release.
    pub fn own(id: SenderId, revision: u32, traits: Traits<'_>) -> Self {
        Self { id, revision, body: encode(&(Features::OWN, traits)).into() }
    }

    pub fn is_sound(&self) -> bool {
        self.body.len() <= MAX_BODY_BYTES
    }

    pub fn features(&self) -> Features {
        decode(&self.body).unwrap_or_default()
    }

    pub fn traits(&self) -> Traits<'_> {
        decode::<(Features, Traits<'_>)>(&self.body).unwrap_or_default().1
    }
}
