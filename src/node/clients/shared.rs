//! What all connections have in common.

use std::time::Duration;

use super::{input::InputBudget, logins::Logins, overflow::OverflowTotals, patience};
use crate::{
    node::{
        base::{Error, Throttle},
        requests::{Question, ReplyTo},
    },
    pubsub::engine::{Engine, SubscriptionKey},
};

pub type ClientRequest = (ReplyTo, Result<(Question, Duration), Error>);

pub struct PortState {
    pub logins: Logins,
    pub ping_interval: Duration,
    /// The clients with this serial number or a higher one may not publish now.
    pub first_barred: u64,
    /// How many more steps of TLS handshakes this turn may take.
    pub handshakes_left: usize,
    pub budget: InputBudget,
    pub overflow: OverflowTotals,
    /// The most that a client's own socket holds.
    pub send_buffer: usize,
    /// Set once the node has dismissed its clients, to stop.
    pub is_stopping: bool,
    pub requests: Vec<ClientRequest>,
    /// The subscriptions of clients that have gone, until the engine is told.
    pub ended: Vec<SubscriptionKey>,
    /// The latest `INFO` for clients that are connected already, and its number.
    pub update: (u64, String),
    pub complaints: Throttle,
    pub slow_consumers: u64,
    pub dropped_publishers: u64,
    pub failed_handshakes: u64,
}

impl PortState {
    pub fn new(logins: Logins, ping_interval: Duration) -> Self {
        Self {
            logins,
            ping_interval,
            first_barred: 0,
            handshakes_left: 0,
            budget: InputBudget::default(),
            overflow: OverflowTotals::default(),
            send_buffer: patience::send_buffer_bytes(),
            is_stopping: false,
            requests: Vec::new(),
            ended: Vec::new(),
            update: Default::default(),
            complaints: Throttle::default(),
            slow_consumers: 0,
            dropped_publishers: 0,
            failed_handshakes: 0,
        }
    }

    /// This must follow anything that can close a connection, or the engine would write to its empty slot.
    pub fn unsubscribe_ended(&mut self, engine: &mut Engine) {
        self.ended.drain(..).for_each(|key| drop(engine.table.unsubscribe(key)));
    }
}
