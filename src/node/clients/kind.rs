//! What a client asks for by what it puts before a filter.

use crate::pubsub::subject::{self, DURABLE, HISTORY, WITH_METADATA};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FilterKind<'a> {
    Plain,
    WithMetadata,
    History,
    /// With its name.
    Durable(&'a str),
}

impl<'a> FilterKind<'a> {
    /// Splits a valid filter into the kind and the filter proper.
    pub fn of(filter: &'a [u8]) -> Result<(Self, &'a [u8]), &'static str> {
        let after = |prefix: &str| filter.strip_prefix(prefix.as_bytes());
        if let Some(rest) = after(DURABLE) {
            let parts = str::from_utf8(rest).ok().and_then(|rest| rest.split_once('.'));
            let (name, inner) =
                parts.ok_or("it needs a name and a filter, as in $RUMORD.durable.billing.orders.>")?;
            return Ok((Self::Durable(name), inner.as_bytes()));
        }
        let prefixed = after(WITH_METADATA).map(|inner| (Self::WithMetadata, inner));
        Ok(prefixed.or(after(HISTORY).map(|inner| (Self::History, inner))).unwrap_or((Self::Plain, filter)))
    }

    pub fn check(self, filter: &[u8], is_in_group: bool, takes_headers: bool) -> Result<(), &'static str> {
        let is_replay = matches!(self, Self::History | Self::Durable(_));
        Err(match self {
            Self::WithMetadata | Self::History if !takes_headers => "metadata needs headers: true in CONNECT",
            _ if is_replay && subject::is_system(filter) => "the node's own events are not in the history",
            _ if is_replay && is_in_group => "it has one reader, so subscribe without a queue group",
            _ if is_in_group && subject::is_system(filter) => {
                "the node's own events are for every subscriber; subscribe without a queue group"
            }
            _ => return Ok(()),
        })
    }
}
