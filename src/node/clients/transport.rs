//! A client's socket, with TLS on it if the port has that.

use std::{
    io::{self, ErrorKind, IoSlice, Read, Write},
    net::Shutdown,
    sync::Arc,
};

use mio::net::TcpStream;
use rustls::{ServerConfig, ServerConnection, pki_types::CertificateDer};

/// The first byte of a TLS handshake.
const HANDSHAKE_RECORD: u8 = 22;
/// rustls reads 4 KiB at a time. The limit also holds for a client whose records carry no data.
const TLS_READS_PER_TURN: usize = 32;

/// Why a client cannot be read, though its connection stands. It comes inside an [`io::Error`].
#[derive(Debug, thiserror::Error)]
pub enum TlsFault {
    #[error("it does not use TLS")]
    Plaintext,
    #[error("TLS failed: {0}")]
    Failed(rustls::Error),
}

pub struct Transport {
    pub socket: TcpStream,
    tls: Option<Box<ServerConnection>>,
    has_begun: bool,
    is_output_ended: bool,
}

impl Transport {
    /// The greeting, which is always plain, must have been written.
    pub fn new(socket: TcpStream, tls: Option<&Arc<ServerConfig>>) -> Result<Self, rustls::Error> {
        let tls = tls.map(|config| ServerConnection::new(Arc::clone(config)).map(Box::new)).transpose()?;
        Ok(Self { socket, tls, has_begun: false, is_output_ended: false })
    }

    /// With TLS, a short read does not show that nothing more has come.
    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Has the socket refuse writes while so much is unsent. Bytes in flight do not count, so a long path stays full.
    pub fn limit_unsent(&self, #[cfg_attr(not(target_os = "linux"), expect(unused))] bytes: u32) {
        // It fails only if the client has gone.
        #[cfg(target_os = "linux")]
        let _ = socket2::SockRef::from(&self.socket).set_tcp_notsent_lowat(bytes);
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// The certificates that the client has shown so far.
    pub fn certificates(&self) -> &[CertificateDer<'_>] {
        self.tls.as_ref().and_then(|tls| tls.peer_certificates()).unwrap_or_default()
    }

    /// The bytes that have arrived, and have not been read.
    pub fn in_socket(&self) -> usize {
        rustix::io::ioctl_fionread(&self.socket).unwrap_or(0) as usize
    }

    /// Whether encrypted bytes wait for the socket.
    pub fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    pub fn send_unsent(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            match tls.write_tls(&mut self.socket) {
                Err(error) if !matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
                    // They can never be sent, and must not count as waiting.
                    while tls.wants_write() && tls.write_tls(&mut io::sink()).is_ok() {}
                    return Err(error);
                }
                outcome => drop(outcome?),
            }
        }
        Ok(())
    }

    /// Returns how many bytes it has taken. Follow it with [`send_unsent`](Self::send_unsent).
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match &mut self.tls {
            _ if self.is_output_ended => Err(ErrorKind::BrokenPipe.into()),
            None => self.socket.write_vectored(slices),
            Some(tls) => match tls.writer().write_vectored(slices)? {
                0 => Err(ErrorKind::WouldBlock.into()),
                taken => Ok(taken),
            },
        }
    }

    /// Tells the client that nothing more will come. It can still be read.
    pub fn end_output(&mut self) {
        if !std::mem::replace(&mut self.is_output_ended, true) {
            self.tls.iter_mut().filter(|tls| !tls.is_handshaking()).for_each(|tls| tls.send_close_notify());
        }
        // These fail only if the client has gone already, or the socket is full and this is called again.
        if self.send_unsent().is_ok() {
            let _ = self.socket.shutdown(Shutdown::Write);
        }
    }

    fn read_tls(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        for _ in 0..TLS_READS_PER_TURN {
            let Some(tls) = &mut self.tls else { break };
            let step = match tls.reader().read(&mut buffer[filled..]) {
                Ok(0) => return Ok(filled),
                Ok(read) => {
                    filled += read;
                    Ok(())
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.decrypt_more(),
                Err(error) => Err(error),
            };
            match step {
                // It comes again with the next call, unless it has ended TLS.
                Err(_) if filled > 0 && self.is_tls() => break,
                step => step?,
            }
        }
        if filled > 0 { Ok(filled) } else { Err(ErrorKind::Interrupted.into()) }
    }

    fn decrypt_more(&mut self) -> io::Result<()> {
        let mut first = [HANDSHAKE_RECORD];
        if !self.has_begun {
            self.socket.peek(&mut first)?;
            self.has_begun = true;
        }
        let Some(tls) = self.tls.as_mut().filter(|_| first == [HANDSHAKE_RECORD]) else {
            self.tls = None;
            return Err(io::Error::other(TlsFault::Plaintext));
        };
        tls.read_tls(&mut self.socket)?;
        let Err(error) = tls.process_new_packets() else { return Ok(()) };
        // The alert tells the client why, if the socket takes it.
        let _ = self.send_unsent();
        (self.tls, self.is_output_ended) = (None, true);
        Err(io::Error::other(TlsFault::Failed(error)))
    }
}

impl Read for Transport {
    /// After a [`TlsFault`] the connection is a plain one, and must not be served any more.
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.is_tls() { self.read_tls(buffer) } else { self.socket.read(buffer) }
    }
}
