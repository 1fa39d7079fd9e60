//! What the kernel tells of the other end of standard output.

use std::{
    fs,
    io::{self, Read},
    os::fd::AsFd,
    path::PathBuf,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec},
    fs::FileType,
};
use socket2::{SockRef, Socket, Type};

use crate::cli::{Failure, Outcome};

// From Linux's sock_diag(7). The ioctl that tells the same would need `unsafe`.
const AF_UNIX: u32 = 1;
const AF_NETLINK: i32 = 16;
const NETLINK_SOCK_DIAG: i32 = 4;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST: u16 = 1;
const UDIAG_SHOW_PEER: u32 = 4;
const UDIAG_SHOW_RQLEN: u32 = 16;
const REQUEST_BYTES: u32 = 40;
/// Where an answer has its error number, or else the peer's inode or the bytes that it has yet to read.
const ERROR_AT: usize = 16;
const PEER_AT: usize = 36;
const UNREAD_AT: usize = 40;

pub enum FarEnd {
    Pipe,
    /// Node.js, for one, gives its children these in place of pipes.
    UnixSocket {
        inode: u32,
    },
}

impl FarEnd {
    pub fn of_output() -> io::Result<Option<Self>> {
        let stdout = io::stdout();
        let file = rustix::fs::fstat(&stdout)?;
        Ok(match FileType::from_raw_mode(file.st_mode) {
            FileType::Fifo => Some(Self::Pipe),
            FileType::Socket if SockRef::from(&stdout).local_addr()?.is_unix() => {
                Some(Self::UnixSocket { inode: file.st_ino as u32 })
            }
            _ => None,
        })
    }

    /// It is an error if the reader has closed its end.
    pub fn has_read_all(&self) -> Outcome<bool> {
        let stdout = io::stdout();
        let unread = match *self {
            Self::Pipe => rustix::io::ioctl_fionread(&stdout).map_err(io::Error::from),
            Self::UnixSocket { inode } => ask(inode, UDIAG_SHOW_RQLEN, UNREAD_AT).map(u64::from),
        };
        // This comes second, since closing a socket also empties it.
        let mut output = [PollFd::from_borrowed_fd(stdout.as_fd(), PollFlags::OUT)];
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut output, Some(&Timespec::default())))
            .map_err(io::Error::from)?;
        if output[0].revents().intersects(PollFlags::ERR | PollFlags::HUP) {
            return Err(Failure::OutputClosed);
        }
        let advice = "write to a pipe or a file, or use --exec";
        let cannot = |error| format!("cannot learn how much of the output has been read: {error}; {advice}");
        Ok(unread.map_err(cannot)? == 0)
    }

    /// What `/proc` calls it among a process's descriptors.
    pub fn name(&self) -> Option<PathBuf> {
        match *self {
            Self::Pipe => fs::read_link("/proc/self/fd/1").ok(),
            Self::UnixSocket { inode } => {
                ask(inode, UDIAG_SHOW_PEER, PEER_AT).ok().map(|peer| format!("socket:[{peer}]").into())
            }
        }
    }
}

/// Has the kernel `show` one fact of a Unix socket, and returns the number `at` that place in the answer.
fn ask(inode: u32, show: u32, at: usize) -> io::Result<u32> {
    let kind = SOCK_DIAG_BY_FAMILY.to_ne_bytes();
    let header = [&REQUEST_BYTES.to_ne_bytes()[..], &kind, &NLM_F_REQUEST.to_ne_bytes(), &[0; 8]].concat();
    // In any state, and with any cookie.
    let request = [AF_UNIX.to_le(), u32::MAX, inode, show, u32::MAX, u32::MAX].map(u32::to_ne_bytes).concat();
    let mut kernel = Socket::new(AF_NETLINK.into(), Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()))?;
    kernel.send(&[header, request].concat())?;
    let mut answer = [0; 256];
    let _length = kernel.read(&mut answer)?;
    let number = |at: usize| i32::from_ne_bytes(std::array::from_fn(|index| answer[at + index]));
    match answer[4..6] == kind {
        true => Ok(number(at) as u32),
        false => Err(io::Error::from_raw_os_error(-number(ERROR_AT))),
    }
}
