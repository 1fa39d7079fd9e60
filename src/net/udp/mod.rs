//! The gossip socket: many datagrams a system call, where the kernel allows it.
//!
//! The socket is never connected and does not ask for `IP_RECVERR`, so an ICMP error from one
//! peer cannot fail a call that concerns another.

mod callers;

use std::{
    io::{self, ErrorKind, IoSliceMut},
    net::SocketAddr,
    time::Duration,
};

use mio::{Interest, Registry, Token};
use quinn_udp::{RecvMeta, UdpSocketState};
use rand::{RngExt, rngs::SmallRng};
use socket2::Type;

use self::callers::Callers;
use crate::protocol::Transmit;

/// Buffers offered to one `recvmmsg`.
const RECEIVE_SLOTS: usize = if quinn_udp::BATCH_SIZE < 16 { quinn_udp::BATCH_SIZE } else { 16 };
/// Holds the largest datagram, or the largest run that GRO joins.
const SLOT_BYTES: usize = 1 << 16;

/// How to set up a [`GossipSocket`].
#[derive(Clone, Copy, Debug)]
pub struct SocketOptions {
    /// The size to ask for, for each of the kernel's two buffers.
    pub buffer_bytes: usize,
    /// Whether to use GSO. GRO stays on, but on one host it only ever joins what GSO sent.
    pub offload: bool,
    /// The share of received datagrams to throw away, as a fault to inject.
    pub loss: f64,
}

/// A non-blocking UDP socket. It takes and gives IPv4 addresses as such, even when dual-stack.
pub struct GossipSocket {
    socket: mio::net::UdpSocket,
    state: UdpSocketState,
    addr: SocketAddr,
    /// Empty unless `addr` is a wildcard.
    callers: Callers,
    receive_buffer: usize,
    slots: Vec<u8>,
    /// Ours and not `state`'s, which gives GSO up after any `EINVAL`, even one for a bad address.
    segmenting: bool,
    loss: f64,
    rng: SmallRng,
    injected_drops: u64,
    /// The batch to send, and how many of its bytes have gone.
    outgoing: Vec<u8>,
    unsent: Option<(Transmit, usize)>,
}

impl GossipSocket {
    /// Binds to `addr`, in both families if that is the IPv6 wildcard.
    pub fn bind(addr: SocketAddr, options: SocketOptions) -> io::Result<Self> {
        let socket = super::address::open(addr, Type::DGRAM)?;
        // Linux caps a size that is too large; other systems refuse it and keep their default.
        let _ = socket.set_recv_buffer_size(options.buffer_bytes);
        let _ = socket.set_send_buffer_size(options.buffer_bytes);
        socket.bind(&addr.into())?;
        let state = UdpSocketState::new((&socket).into())?;
        let receive_buffer = socket.recv_buffer_size()?;
        let socket = mio::net::UdpSocket::from_std(socket.into());
        Ok(Self {
            addr: socket.local_addr()?,
            segmenting: options.offload && state.max_gso_segments() > 1,
            socket,
            state,
            callers: Callers::default(),
            receive_buffer,
            slots: vec![0; RECEIVE_SLOTS * SLOT_BYTES],
            loss: options.loss,
            rng: rand::make_rng(),
            injected_drops: 0,
            outgoing: Vec::new(),
            unsent: None,
        })
    }

    /// Asks the poller to report datagrams.
    pub fn register(&mut self, registry: &Registry, token: Token) -> io::Result<()> {
        registry.register(&mut self.socket, token, Interest::READABLE)
    }

    /// Asks the poller to report room to send too, or no longer. Left on, that would wake the
    /// loop after every send.
    pub fn watch_for_room(&mut self, registry: &Registry, token: Token, watch: bool) -> io::Result<()> {
        let interest = if watch { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
        registry.reregister(&mut self.socket, token, interest)
    }

    /// The address with its real port.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// The receive buffer as the kernel reports it. Linux reports twice what it granted.
    pub fn receive_buffer(&self) -> usize {
        self.receive_buffer
    }

    /// Datagrams thrown away because of [`SocketOptions::loss`].
    pub fn injected_drops(&self) -> u64 {
        self.injected_drops
    }

    /// Makes one system call and passes on each datagram, with its source and, where the kernel
    /// says, its arrival time since 1970. Returns whether more may be waiting.
    pub fn receive(
        &mut self,
        mut handle: impl FnMut(SocketAddr, Option<Duration>, &mut [u8]),
    ) -> io::Result<bool> {
        let mut chunks = self.slots.chunks_mut(SLOT_BYTES);
        let mut slots: [_; RECEIVE_SLOTS] =
            std::array::from_fn(|_| IoSliceMut::new(chunks.next().unwrap_or_default()));
        let mut metas = [RecvMeta::default(); RECEIVE_SLOTS];
        let filled = match self.state.recv((&self.socket).into(), &mut slots, &mut metas) {
            Ok(filled) => filled,
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error)
                if matches!(error.kind(), ErrorKind::ConnectionRefused | ErrorKind::ConnectionReset) =>
            {
                return Ok(true);
            }
            Err(error) => return Err(error),
        };
        for (slot, meta) in slots.iter_mut().zip(&metas[..filled]) {
            let from = canonical(meta.addr);
            if let Some(called) = meta.dst_ip.filter(|_| self.addr.ip().is_unspecified()) {
                self.callers.note(from, called);
            }
            for datagram in slot[..meta.len].chunks_mut(meta.stride.max(1)) {
                if self.loss > 0.0 && self.rng.random_bool(self.loss) {
                    self.injected_drops += 1;
                } else {
                    handle(from, meta.timestamp, datagram);
                }
            }
        }
        Ok(filled == RECEIVE_SLOTS)
    }

    /// Sends what is left of the last batch, then batches from `next` until it has none or the
    /// socket is full. Returns whether the socket is full. A batch that fails is reported to
    /// `failed` and dropped, as the network might have dropped it.
    pub fn send(
        &mut self,
        mut next: impl FnMut(&mut Vec<u8>) -> Option<Transmit>,
        mut failed: impl FnMut(SocketAddr, io::Error),
    ) -> bool {
        while let Some((transmit, mut sent)) =
            self.unsent.take().or_else(|| Some((next(&mut self.outgoing)?, 0)))
        {
            match self.send_batch(transmit, &mut sent) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.unsent = Some((transmit, sent));
                    return true;
                }
                // The host may have lost the address that was called. The kernel then picks another.
                Err(_) if self.callers.forget(transmit.to) => self.unsent = Some((transmit, sent)),
                Err(error) => failed(transmit.to, error),
            }
        }
        false
    }

    /// Sends one datagram from the same host address, but from a port that the kernel picks.
    pub fn send_from_new_port(&self, to: SocketAddr, datagram: &[u8]) -> io::Result<()> {
        let (socket, mut local) = (super::address::open(self.addr, Type::DGRAM)?, self.addr);
        local.set_port(0);
        socket.bind(&local.into())?;
        socket.send_to(datagram, &self.in_own_family(to).into()).map(drop)
    }

    fn in_own_family(&self, to: SocketAddr) -> SocketAddr {
        match (self.addr, to) {
            (SocketAddr::V6(_), SocketAddr::V4(to)) => {
                SocketAddr::new(to.ip().to_ipv6_mapped().into(), to.port())
            }
            _ => to,
        }
    }

    fn send_batch(&mut self, transmit: Transmit, sent: &mut usize) -> io::Result<()> {
        let (destination, src_ip) = (self.in_own_family(transmit.to), self.callers.called_by(transmit.to));
        let send = |contents, segment_size| {
            let transmit = quinn_udp::Transmit { destination, ecn: None, contents, segment_size, src_ip };
            self.state.try_send((&self.socket).into(), &transmit)
        };
        let rest = &self.outgoing[*sent..];
        let mut refusal = None;
        if self.segmenting && rest.len() > transmit.segment_size {
            match send(rest, Some(transmit.segment_size)) {
                Err(error) if may_mean_no_gso(&error) => refusal = Some(error),
                outcome => return outcome,
            }
        }
        for datagram in rest.chunks(transmit.segment_size) {
            send(datagram, None)?;
            *sent += datagram.len();
            // Only now is it clear that the fault lay with GSO, and not with the address.
            if let Some(error) = refusal.take() {
                tracing::warn!("segmentation offload failed ({error}); sending datagrams singly from now on");
                self.segmenting = false;
            }
        }
        Ok(())
    }
}

fn may_mean_no_gso(error: &io::Error) -> bool {
    use rustix::io::Errno;
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::INVAL | Errno::MSGSIZE))
}

/// Unmaps IPv4 addresses, and keeps the scope of IPv6 ones.
fn canonical(addr: SocketAddr) -> SocketAddr {
    match addr.ip().to_canonical() {
        ip if ip.is_ipv4() => SocketAddr::new(ip, addr.port()),
        _ => addr,
    }
}

#[cfg(test)]
mod tests;
