//! A socket that one thread reads while others write, with or without TLS.
//!
//! The state of TLS is locked only to encrypt or decrypt, and never while the socket blocks.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Read, Write},
    net::TcpStream,
    sync::{Arc, Mutex},
};

use rustls::ClientConnection;

use crate::sync::lock;

type Tls = Arc<Mutex<ClientConnection>>;

pub struct ReadHalf {
    pub socket: TcpStream,
    /// With what has been read and not decrypted yet.
    tls: Option<(Tls, BufReader<TcpStream>)>,
}

#[derive(Clone)]
pub struct WriteHalf {
    socket: Arc<Mutex<TcpStream>>,
    tls: Option<Tls>,
}

pub fn split(socket: TcpStream) -> io::Result<(ReadHalf, WriteHalf)> {
    let writer = WriteHalf { socket: Arc::new(Mutex::new(socket.try_clone()?)), tls: None };
    Ok((ReadHalf { socket, tls: None }, writer))
}

impl ReadHalf {
    /// Shakes hands. `writer` must have no clones yet.
    pub fn begin_tls(&mut self, mut tls: ClientConnection, writer: &mut WriteHalf) -> io::Result<()> {
        tls.set_buffer_limit(None);
        while tls.is_handshaking() {
            tls.complete_io(&mut self.socket)?;
        }
        let tls = Arc::new(Mutex::new(tls));
        (self.tls, writer.tls) =
            (Some((Arc::clone(&tls), BufReader::new(self.socket.try_clone()?))), Some(tls));
        Ok(())
    }
}

impl Read for ReadHalf {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some((tls, encrypted)) = &mut self.tls else { return self.socket.read(buffer) };
        loop {
            match lock(tls).reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                outcome => return outcome,
            }
            let mut bytes = encrypted.fill_buf()?;
            let mut tls = lock(tls);
            let taken = tls.read_tls(&mut bytes)?;
            encrypted.consume(taken);
            tls.process_new_packets().map_err(io::Error::other)?;
        }
    }
}

impl WriteHalf {
    pub fn send(&self, bytes: &[u8]) -> io::Result<()> {
        let mut socket = lock(&self.socket);
        let Some(tls) = &self.tls else { return socket.write_all(bytes) };
        let (mut tls, mut encrypted) = (lock(tls), Vec::new());
        tls.writer().write_all(bytes)?;
        while tls.wants_write() {
            tls.write_tls(&mut encrypted)?;
        }
        drop(tls);
        socket.write_all(&encrypted)
    }
}
