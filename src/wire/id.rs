//! The names of senders and of marks in their streams.

use std::{fmt, num::ParseIntError, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Age;

/// One run of one node. It is drawn at random at every start, so a restart never collides with
/// its own past. Its text form is 16 hexadecimal digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SenderId(pub(crate) u64);

impl SenderId {
    /// The addressee of a greeting, whose id is not known yet.
    pub(crate) const ANYONE: Self = Self(0);
    /// The stream of cuts under total order, which belongs to no single node.
    pub(crate) const CUTS: Self = Self(1);
}

impl fmt::Display for SenderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl fmt::Debug for SenderId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for SenderId {
    type Err = ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl Serialize for SenderId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            self.0.to_le_bytes().serialize(serializer)
        }
    }
}

impl<'de> Deserialize<'de> for SenderId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if deserializer.is_human_readable() {
            String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
        } else {
            <[u8; 8]>::deserialize(deserializer).map(|bytes| Self(u64::from_le_bytes(bytes)))
        }
    }
}

/// A position in a sender's stream. It counts records, which repair works on, and messages, which
/// users see, so that a gap can be named exactly without the records in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Mark {
    /// Records up to here.
    pub index: u64,
    /// Messages begun in those records.
    pub messages: u64,
}

/// The last record known of a sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub sender: SenderId,
    pub mark: Mark,
    /// At most the record's true age.
    pub age: Age,
}

/// No counter from the wire is larger, so adding a few of them cannot overflow.
pub const MAX_COUNTER: u64 = 1 << 56;

impl<'de> Deserialize<'de> for Mark {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (index, messages) = <(u64, u64)>::deserialize(deserializer)?;
        if index.max(messages) > MAX_COUNTER {
            return Err(de::Error::custom("counter out of range"));
        }
        Ok(Self { index, messages })
    }
}
