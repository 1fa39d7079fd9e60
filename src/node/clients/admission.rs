//! Lets clients in, or tells them why not.

use std::{io::Write, net::SocketAddr};

use mio::{Interest, Registry};
use rustix::process::{Resource, getrlimit};
use serde_json::json;

use super::transport::Transport;
use crate::{
    net::Listener,
    node::{
        base::{Config, Source, Tls},
        monitoring::MAX_HTTP_CONNECTIONS,
    },
    protocol::Time,
    pubsub::MAX_PAYLOAD_BYTES,
    wire::SenderId,
};

/// Descriptors that clients leave for the node's own sockets and files.
const SPARE_DESCRIPTORS: u64 = 16;

/// A connection that has been greeted, and is registered with the poller.
pub struct Newcomer {
    pub transport: Transport,
    pub peer: SocketAddr,
    pub id: u64,
}

pub struct Admission {
    pub listener: Option<Listener>,
    pub tls: Option<Tls>,
    pub refused: u64,
    /// Whether the node has found its cluster. Newcomers are told, so that the commands can warn.
    pub is_ready: bool,
    info: serde_json::Value,
    slots: usize,
    /// The serial number of the latest client.
    pub accepted: u64,
}

impl Admission {
    pub fn new(
        listener: Option<Listener>,
        config: &Config,
        (needs_login, tls): (bool, Option<Tls>),
        (name, sender): (&str, SenderId),
    ) -> Self {
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let spare = SPARE_DESCRIPTORS + (descriptors / 8).min(MAX_HTTP_CONNECTIONS as u64);
        let slots = descriptors.saturating_sub(spare).clamp(1, config.max_clients as u64) as usize;
        let addr = listener.as_ref().map(Listener::addr);
        let mut info = json!({
            "server_id": sender,
            "server_name": name,
            "version": env!("CARGO_PKG_VERSION"),
            "go": "",
            "proto": 1,
            "host": addr.map(|addr| addr.ip()),
            "port": addr.map(|addr| addr.port()),
            "headers": true,
            "max_payload": MAX_PAYLOAD_BYTES,
            "auth_required": needs_login,
        });
        if tls.is_some() {
            (info["tls_required"], info["tls_verify"]) = (true.into(), config.tls_ca.is_some().into());
        }
        Self { listener, tls, refused: 0, is_ready: false, info, slots, accepted: 0 }
    }

    /// Sets the client ports that `INFO` offers. If that is news, returns the line for the clients that are connected.
    pub fn offer(&mut self, addrs: Vec<String>) -> Option<String> {
        let known = self.info["connect_urls"].as_array().map_or(&[][..], Vec::as_slice);
        (known != addrs).then(|| {
            self.info["connect_urls"] = addrs.into();
            self.update()
        })
    }

    /// Lets nobody in any more, and returns the line that asks the clients to move to another node.
    pub fn close(&mut self) -> String {
        (self.listener, self.info["ldm"]) = (None, true.into());
        self.update()
    }

    fn update(&self) -> String {
        format!("INFO {}\r\n", self.info)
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
        let mut info = self.info.clone();
        info["client_id"] = self.accepted.into();
        info["client_ip"] = peer.ip().to_canonical().to_string().into();
        info["ready"] = self.is_ready.into();
        let greeting = format!("INFO {info}\r\n");
        if present >= self.slots {
            self.refused += 1;
            // A client that has gone already needs no reason.
            let _ = socket.write(format!("{greeting}-ERR 'maximum connections exceeded'\r\n").as_bytes());
            return Err(format!("all {} slots are taken", self.slots));
        }
        let interest = Interest::READABLE | Interest::WRITABLE;
        // A new socket has room for the greeting. If the client has gone already, the first read will tell.
        let _ = socket.write_all(greeting.as_bytes());
        let prepared = socket
            .set_nodelay(true)
            .and_then(|()| registry.register(&mut socket, Source::Client(key).into(), interest));
        prepared.map_err(|error| error.to_string())?;
        let transport = Transport::new(socket, self.tls.as_ref().map(|tls| &tls.config))
            .map_err(|error| error.to_string())?;
        Ok(Some(Newcomer { transport, peer, id: self.accepted }))
    }
}
