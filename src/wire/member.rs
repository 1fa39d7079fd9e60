//! What nodes tell each other about members.

use std::{fmt, net::SocketAddr};

use serde::{Deserialize, Serialize};

use super::{Age, Profile, SenderId};

/// The longest node or cluster name, in bytes.
pub const MAX_NAME_BYTES: usize = 255;

/// Whether a member is thought to be running.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum MemberState {
    /// It answers.
    Alive,
    /// Somebody got no answer. It still takes part, and may clear its name.
    Suspect,
    /// It has crashed or is cut off. It may come back.
    Dead,
    /// It said goodbye.
    Left,
}

impl MemberState {
    /// Whether it is alive or only suspect.
    pub fn is_live(self) -> bool {
        self <= Self::Suspect
    }
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// One row of a roster. Nodes pass on only the fields that they know, so it grows in its profile.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub id: SenderId,
    /// Raised by the member alone, to overrule what was said of it.
    pub incarnation: u32,
    pub state: MemberState,
    pub addr: SocketAddr,
    /// Whether the address was given with `--advertise`, and so never moves.
    pub pinned: bool,
    /// How long ago it started.
    pub age: Age,
    pub name: String,
    pub profile: Profile,
}

/// A challenge that only somebody who receives at `addr` can send back. The issuer keeps no state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cookie {
    pub addr: SocketAddr,
    /// By the issuer's clock.
    pub issued: i64,
    pub mac: [u8; 8],
}

/// The answer to a ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ack {
    pub nonce: u32,
    /// How long the ping lay in the socket. That time says nothing about the path.
    pub waited: Age,
}

/// A step of the handshake by which two nodes prove their addresses to each other.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Greeting {
    /// Steps so far, so that a handshake that cannot succeed ends.
    pub round: u8,
    /// The sender's largest record, which has to be the same everywhere.
    pub record_limit: u16,
    /// Where the sender sees the receiver.
    pub seen_at: SocketAddr,
    /// How long the greeting that this one answers lay in the socket. That time is no part of the round trip.
    pub waited: Age,
    pub challenge: Option<Cookie>,
    /// The other side's challenge, and who answers it.
    pub proof: Option<(Cookie, Entry)>,
}

/// Names reach logs and terminals, so they are short and hold no control characters.
pub fn is_valid_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control)
}
