//! What both kinds of socket need to know about addresses.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
};

use rustix::io::Errno;
use socket2::{Domain, Socket, Type};

/// A non-blocking socket for `addr`, of both families if that is the IPv6 wildcard.
pub fn open(addr: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

/// Whether only this host can reach the address, in either family's spelling.
pub fn is_loopback(addr: SocketAddr) -> bool {
    addr.ip().to_canonical().is_loopback()
}

/// Whether a socket that is bound to `local` can send to the family of `peer`.
pub fn family_fits(local: SocketAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.ip().is_unspecified();
    dual_stack || local.ip().to_canonical().is_ipv4() == peer.ip().to_canonical().is_ipv4()
}

/// Whether the host no longer has this address. A socket that is bound to it is not told, so another one is tried.
pub fn is_lost(mut addr: SocketAddr) -> bool {
    addr.set_port(0);
    let is_missing = |error: io::Error| {
        error.kind() == io::ErrorKind::AddrNotAvailable || Errno::from_io_error(&error) == Some(Errno::NODEV)
    };
    !addr.ip().is_unspecified() && !is_loopback(addr) && UdpSocket::bind(addr).is_err_and(is_missing)
}
