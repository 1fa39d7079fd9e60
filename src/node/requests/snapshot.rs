//! A consistent snapshot, as applications see it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{protocol, pubsub::Envelope, wire::SenderId};

/// One node's part of a consistent snapshot. It serializes as in `rumord snapshot --json`.
///
/// Every count is of one sender's messages from its start. For any nodes A and B, A's `sent` is
/// B's `delivered[A]` plus B's `in_flight[A]`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NodeSnapshot {
    /// The node's name.
    pub name: String,
    /// The node's sender id.
    pub sender: SenderId,
    /// Messages that it had published.
    pub sent: u64,
    /// Messages that it had delivered, by sender.
    pub delivered: BTreeMap<SenderId, u64>,
    /// Messages that were on their way to it, by sender.
    pub in_flight: BTreeMap<SenderId, u64>,
    /// What its application recorded, if it takes part.
    #[serde(skip)]
    pub state: Option<Vec<u8>>,
    /// The messages that were on their way to it, on any subject, if its application takes part.
    #[serde(skip)]
    pub in_flight_messages: Vec<InFlight>,
}

/// A message that had been published, and not yet delivered, when a snapshot was taken.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct InFlight {
    /// Who published it.
    pub sender: SenderId,
    /// Its number among that sender's messages.
    pub seq: u64,
    /// Where it was published.
    pub subject: String,
    /// The bytes that were published.
    pub payload: Vec<u8>,
}

impl NodeSnapshot {
    pub(crate) fn new(part: protocol::NodeSnapshot) -> Self {
        let open = |(sender, seq, message): &(SenderId, u64, Bytes)| {
            let (envelope, _) =
                Envelope::decode_assigned(message).filter(|(_, assigned)| !assigned.is_copy)?;
            let subject = String::from_utf8_lossy(envelope.subject).into_owned();
            Some(InFlight { sender: *sender, seq: *seq, subject, payload: envelope.payload().to_vec() })
        };
        Self {
            in_flight_messages: part.in_flight_messages.iter().filter_map(open).collect(),
            state: part.state.map(Vec::from),
            name: part.name,
            sender: part.sender,
            sent: part.sent,
            delivered: part.delivered,
            in_flight: part.in_flight,
        }
    }
}
