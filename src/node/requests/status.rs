//! What a node says of itself when asked.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::protocol::Status;

/// Where a node listens.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub gossip: SocketAddr,
    pub client: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
}

/// The JSON of `/status` and `rumord status`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct StatusReport {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub addresses: Addresses,
    pub version: String,
    pub keys: usize,
    pub key_reloads: u64,
}
