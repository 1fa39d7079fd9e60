//! What a node says of itself when asked.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{
    protocol::{Core, Spread, Status},
    wording::Dialect,
};

/// Where a node listens.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Addresses {
    pub gossip: SocketAddr,
    pub client: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
}

/// How a node passes messages on.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Push {
    pub spread: Spread,
    pub fanout: usize,
    pub repair: bool,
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
    pub seed_reloads: u64,
    pub push: Push,
}

/// The core's status, with its problems in words.
pub(crate) fn status_in(dialect: &Dialect, core: &Core) -> Status {
    Status { problems: core.problems().map(|symptom| symptom.to_problem(dialect)).collect(), ..core.status() }
}
