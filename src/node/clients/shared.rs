//! What all connections have in common.

use std::time::Duration;

use super::input::Budget;
use crate::{
    node::{
        base::{Error, Throttle, Token},
        requests::{Question, ReplyTo},
    },
    pubsub::engine::SubscriptionKey,
};

pub type ClientRequest = (ReplyTo, Result<(Question, Duration), Error>);

#[derive(Default)]
pub struct Shared {
    pub token: Option<Token>,
    pub ping_interval: Duration,
    pub accepting: bool,
    pub budget: Budget,
    pub requests: Vec<ClientRequest>,
    /// The subscriptions of clients that have gone, until the engine is told.
    pub ended: Vec<SubscriptionKey>,
    /// Scratch space for an envelope's head.
    pub head: Vec<u8>,
    pub complaints: Throttle,
    pub slow_consumers: u64,
}
