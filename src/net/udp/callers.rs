//! Which of the host's addresses each peer has called.
//!
//! On a wildcard socket the kernel picks the source of an answer by its routes. If that is not the address that was
//! called, a NAT or a stateful firewall on the way drops the answer.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
};

use crate::protocol::MAX_MEMBERS;

#[derive(Default)]
pub struct Callers(HashMap<SocketAddr, IpAddr>);

impl Callers {
    pub fn note(&mut self, caller: SocketAddr, called: IpAddr) {
        // Strangers can fill the table. Each member's next datagram puts it back.
        if self.0.insert(caller, called).is_none() && self.0.len() > MAX_MEMBERS {
            self.0 = HashMap::from([(caller, called)]);
        }
    }

    pub fn called_by(&self, caller: SocketAddr) -> Option<IpAddr> {
        self.0.get(&caller).copied()
    }

    /// Returns whether there was something to forget.
    pub fn forget(&mut self, caller: SocketAddr) -> bool {
        self.0.remove(&caller).is_some()
    }
}
