//! Lets clients in, or tells them why not.

use std::{io::Write, net::SocketAddr};

use mio::{Interest, Registry, net::TcpStream};
use rustix::process::{Resource, getrlimit};
use serde_json::json;

use crate::{
    net::Listener,
    node::{
        base::{Config, Source},
        monitoring::MAX_HTTP_CONNECTIONS,
    },
    protocol::Time,
    pubsub::MAX_PAYLOAD_BYTES,
    wire::SenderId,
};

/// Descriptors that clients leave for the node's own sockets and files.
const SPARE_DESCRIPTORS: u64 = 16;

/// A connection that is registered with the poller, and has yet to be greeted.
pub struct Newcomer {
    pub socket: TcpStream,
    pub peer: SocketAddr,
    pub id: u64,
    pub greeting: String,
}

pub struct Admission {
    pub listener: Option<Listener>,
    pub refused: u64,
    info: serde_json::Value,
    slots: usize,
    accepted: u64,
}

impl Admission {
    pub fn new(listener: Option<Listener>, config: &Config, name: &str, sender: SenderId) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let spare = SPARE_DESCRIPTORS + (descriptors / 8).min(MAX_HTTP_CONNECTIONS as u64);
        let slots = descriptors.saturating_sub(spare).clamp(1, config.max_clients as u64) as usize;
        let addr = listener.as_ref().map(Listener::addr);
        let info = json!({
            "server_id": sender,
            "server_name": name,
            "version": env!("CARGO_PKG_VERSION"),
            "go": "",
            "proto": 1,
            "host": addr.map(|addr| addr.ip()),
            "port": addr.map(|addr| addr.port()),
            "headers": true,
            "max_payload": MAX_PAYLOAD_BYTES,
            "auth_required": config.token.is_some(),
        });
        Self { listener, refused: 0, info, slots, accepted: 0 }
    }

    /// The next client, to be kept under `key` beside `present` others. An error says why one
    /// could not come in.
    pub fn next(
        &mut self,
        key: usize,
        present: usize,
        registry: &Registry,
        now: Time,
    ) -> Result<Option<Newcomer>, String> {
        let Some(listener) = &mut self.listener else { return Ok(None) };
        let Some((mut socket, peer)) = listener.accept(now).map_err(|error| error.to_string())? else {
            return Ok(None);
        };
        self.accepted += 1;
        self.info["client_id"] = self.accepted.into();
        self.info["client_ip"] = peer.ip().to_canonical().to_string().into();
        let greeting = format!("INFO {}\r\n", self.info);
        if present >= self.slots {
            self.refused += 1;
            // A client that has gone already needs no reason.
            let _ = socket.write(format!("{greeting}-ERR 'maximum connections exceeded'\r\n").as_bytes());
            return Err(format!("all {} slots are taken", self.slots));
        }
        let interest = Interest::READABLE | Interest::WRITABLE;
        let prepared = socket
            .set_nodelay(true)
            .and_then(|()| registry.register(&mut socket, Source::Client(key).into(), interest));
        prepared.map_err(|error| error.to_string())?;
        Ok(Some(Newcomer { socket, peer, id: self.accepted, greeting }))
    }
}
