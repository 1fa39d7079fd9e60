//! A TCP listener that survives a lack of file descriptors.

use std::{
    io::{self, ErrorKind},
    net::SocketAddr,
    time::Duration,
};

use mio::{Interest, Registry, Token, net::TcpStream};
use socket2::Type;

use crate::protocol::Time;

/// Lets a thousand clients connect at the same moment.
const BACKLOG: i32 = 4096;
const RETRY: Duration = Duration::from_millis(100);

/// A listening socket, and when it is next worth asking.
pub struct Listener {
    socket: mio::net::TcpListener,
    addr: SocketAddr,
    due: Time,
}

impl Listener {
    /// Listens on `addr`, in both families if that is the IPv6 wildcard.
    pub fn bind(addr: SocketAddr, registry: &Registry, token: Token) -> io::Result<Self> {
        let socket = super::address::open(addr, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.bind(&addr.into())?;
        socket.listen(BACKLOG)?;
        let mut socket = mio::net::TcpListener::from_std(socket.into());
        registry.register(&mut socket, token, Interest::READABLE)?;
        Ok(Self { addr: socket.local_addr()?, socket, due: Time::NEVER })
    }

    /// The address with its real port.
    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// Notes that the poller reported a connection.
    pub fn handle_ready(&mut self) {
        self.due = Time::LONG_AGO;
    }

    /// When [`Self::accept`] may have something.
    pub fn deadline(&self) -> Time {
        self.due
    }

    /// The next waiting connection. After an error the listener rests, then tries again by
    /// itself: the poller will not report the same connection twice.
    pub fn accept(&mut self, now: Time) -> io::Result<Option<(TcpStream, SocketAddr)>> {
        if now < self.due {
            return Ok(None);
        }
        match self.socket.accept() {
            Ok(connection) => Ok(Some(connection)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                self.due = Time::NEVER;
                Ok(None)
            }
            Err(error) if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted) => {
                Ok(None)
            }
            Err(error) => {
                self.due = now + RETRY;
                Err(error)
            }
        }
    }
}
