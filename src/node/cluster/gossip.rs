//! Carries datagrams between the socket and the core.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use mio::Registry;
use rustix::io::Errno;

use crate::{
    net::{GossipSocket, SocketOptions, is_loopback},
    node::base::{Clocks, Config, Error, Source, Throttle, bind_error},
    protocol::{Core, Time},
    wording::Dialect,
};

/// After this many, timers and clients get their turn, however much is waiting.
const DATAGRAMS_PER_TURN: usize = 1024;
const RECEIVES_PER_TURN: usize = 64;

pub struct Gossip {
    pub socket: GossipSocket,
    pub send_errors: u64,
    readable: bool,
    last_empty: Time,
    full: bool,
    complaints: Throttle,
    dialect: Arc<Dialect>,
}

impl Gossip {
    pub fn bind(config: &Config, registry: &Registry) -> Result<Self, Error> {
        let wanted = config.socket_buffer;
        let options =
            SocketOptions { buffer_bytes: wanted, offload: config.offload, loss: config.inject_loss };
        let Dialect { advertise, bind, .. } = &*config.dialect;
        let behind_nat = format!("behind NAT, bind 0.0.0.0 and give that address to {advertise}");
        let refused = bind_error(config.bind, behind_nat, format!("choose another with {bind}"));
        let mut socket = GossipSocket::bind(config.bind, options).map_err(refused)?;
        socket
            .register(registry, Source::Gossip.into())
            .map_err(Error::io("cannot poll the gossip socket"))?;
        let (granted, remedy) = match cfg!(target_os = "linux") {
            true => (
                socket.receive_buffer() / 2,
                format!("net.core.rmem_max={wanted} net.core.wmem_max={wanted}"),
            ),
            false => (socket.receive_buffer(), format!("kern.ipc.maxsockbuf={}", 2 * wanted)),
        };
        if granted < wanted {
            tracing::warn!(
                "the kernel granted a socket buffer of {} KiB, not {} KiB, which limits throughput; \
                 raise it with `sysctl -w {remedy}`",
                granted >> 10,
                wanted >> 10
            );
        }
        Ok(Self {
            socket,
            send_errors: 0,
            readable: false,
            last_empty: Time::default(),
            full: false,
            complaints: Throttle::default(),
            dialect: Arc::clone(&config.dialect),
        })
    }

    pub fn handle_ready(&mut self) {
        self.readable = true;
    }

    pub fn deadline(&self) -> Time {
        if self.readable { Time::LONG_AGO } else { Time::NEVER }
    }

    pub fn receive(&mut self, core: &mut Core, clocks: &Clocks) {
        let mut datagrams = 0;
        for _ in 0..RECEIVES_PER_TURN {
            if !self.readable || datagrams >= DATAGRAMS_PER_TURN {
                return;
            }
            // Read once a call, and after it, or a datagram could seem to precede its sending.
            let mut now = None;
            let outcome = self.socket.receive(|from, arrived, datagram| {
                let now = *now.get_or_insert_with(|| clocks.now());
                // The stamp is by the wall clock, so a step of that clock must not count in full.
                let by_stamp =
                    arrived.map(|arrived| Duration::from_micros(now.wall_micros).saturating_sub(arrived));
                let waited = by_stamp.unwrap_or_default().min(now.time.since(self.last_empty));
                core.handle_datagram(now, waited, from, datagram);
                datagrams += 1;
            });
            let now = now.map_or_else(|| clocks.time(), |now| now.time);
            self.readable = outcome.unwrap_or_else(|error| {
                if self.complaints.allows(now, 1) {
                    tracing::warn!("cannot receive gossip: {error}");
                }
                false
            });
            if !self.readable {
                self.last_empty = now;
            }
        }
    }

    pub fn send(&mut self, core: &mut Core, registry: &Registry, now: Time) -> Result<(), Error> {
        // The call that goes with a knock reports whatever is wrong with the address.
        if let Some((to, datagram)) = core.poll_knock()
            && let Err(error) = self.socket.send_from_new_port(to, &datagram)
        {
            tracing::debug!("cannot knock at {to}: {error}");
        }
        let local = self.socket.addr();
        let full = self.socket.send(
            |buffer| core.poll_transmit(buffer),
            |to, error| {
                self.send_errors += 1;
                if self.complaints.allows(now, 1) {
                    tracing::warn!(
                        "cannot send to {to}: {error}{}",
                        advice(local, to, &error, &self.dialect)
                    );
                }
            },
        );
        if full != self.full {
            self.full = full;
            self.socket
                .watch_for_room(registry, Source::Gossip.into(), full)
                .map_err(Error::io("cannot poll the gossip socket"))?;
        }
        Ok(())
    }
}

fn advice(local: SocketAddr, to: SocketAddr, error: &io::Error, dialect: &Dialect) -> String {
    let Dialect { advertise, bind, mtu, .. } = dialect;
    match Errno::from_io_error(error) {
        _ if is_loopback(local) && !is_loopback(to) => {
            format!("; this node is bound to loopback, so use {}", bind.set_to("0.0.0.0:PORT"))
        }
        Some(Errno::MSGSIZE) => format!("; lower {mtu} to fit the network interface"),
        Some(Errno::AFNOSUPPORT) => format!("; use {} to speak both IPv4 and IPv6", bind.set_to("[::]:PORT")),
        Some(Errno::NETUNREACH) => format!("; check this host's routes, and that node's {advertise}"),
        Some(Errno::PERM) => "; a firewall on this host forbids it".into(),
        _ => String::new(),
    }
}
