//! A cursor's text, version 1: the prefix, the version, a colon, and then the fields and their CRC-32 in Base64.

use std::collections::BTreeMap;

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Serialize};

use super::{
    encoding::{Unreadable, decode, encode, take, with_checksum, without_checksum},
    stream::{MAX_COUNTER, Sender},
};

pub const PREFIX: &str = "rumord-cursor-";
const VERSION: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cursor {
    /// A hash of the cluster's name and order.
    pub cluster: u32,
    /// The turn of the last message.
    pub turn: u64,
    pub retired_messages: u64,
    /// How many messages of each sender it has had.
    pub marks: BTreeMap<Sender, (u64, Standing)>,
    /// These two follow the other fields, with an empty text for no filter. The cursors of 0.1.0 end without them.
    #[serde(skip)]
    pub filter: Option<String>,
    /// The wall clock, in microseconds since 1970, before which its reader wanted nothing.
    #[serde(skip)]
    pub born: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    Named,
    /// It stands for the retired senders too, which are those that ended before it.
    Anchor,
    /// A node did not know it, and the gap for that has been reported. It may yet turn up from across a partition.
    Forgotten,
    /// Only a wall clock has made it seem older than the reader. A member may know better.
    PassedOver,
}

impl Cursor {
    pub fn to_text(&self) -> String {
        let mut bytes = encode(self);
        if self.filter.is_some() || self.born.is_some() {
            bytes.extend(encode(&(self.filter.as_deref().unwrap_or_default(), self.born)));
        }
        let bytes = with_checksum(bytes);
        format!("{PREFIX}{VERSION}:{}", URL_SAFE_NO_PAD.encode(bytes))
    }

    pub fn from_text(text: &str) -> Result<Self, Unreadable> {
        use Unreadable::{Damaged, Later};
        let (version, encoded) =
            text.strip_prefix(PREFIX).and_then(|text| text.split_once(':')).ok_or(Damaged)?;
        match version.parse().map_err(|_| Damaged)? {
            VERSION => {}
            other => return Err(Later(other)),
        }
        let bytes = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| Damaged)?;
        let (cursor, rest): (Self, _) = take(without_checksum(&bytes)?).ok_or(Damaged)?;
        let (filter, rest): (String, _) = take(rest).unwrap_or_default();
        let (filter, born) = (Some(filter).filter(|filter| !filter.is_empty()), decode(rest).flatten());
        let is_in_range = cursor.marks.values().all(|&(had, _)| had <= MAX_COUNTER);
        is_in_range.then_some(Self { filter, born, ..cursor }).ok_or(Damaged)
    }
}
