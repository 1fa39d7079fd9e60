//! The load generator, the same for every system. The peers package compiles it too.
//!
//! A worker process wraps one node, or one client of a node. It reads a [`Command`] a line from
//! standard input and answers each with a [`Report`] on standard output.

mod payload;
pub mod tally;

use std::{
    error::Error,
    fs::File,
    io,
    net::{Ipv4Addr, SocketAddr},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

use self::{
    payload::{Header, Payloads},
    tally::Tally,
};

pub type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

pub const SUBJECT: &str = "bench";
/// Bytes published between two looks at the clock, when there is no pacing.
const BURST_BYTES: usize = 4096;
const WINDOW_POLL: Duration = Duration::from_micros(500);

/// The publishing side of a system under test.
pub trait Link {
    /// Hands one message over, and blocks while the system pushes back.
    fn publish(&mut self, payload: &[u8]) -> Result<()>;

    /// Sends what a client library would have buffered.
    fn flush(&mut self) -> Result<()> {
        Ok(())
    }

    /// Whether the node has found all its peers, where the system can tell.
    fn is_meshed(&mut self) -> bool {
        true
    }
}

/// A worker's place in the cluster, given as JSON in its last argument.
#[derive(Clone, Serialize, Deserialize)]
pub struct Seat {
    pub index: usize,
    pub nodes: usize,
    /// The cluster's scratch directory.
    pub directory: PathBuf,
    /// For a system without backpressure: how far the publisher may lead the slowest receiver.
    pub window: Option<u32>,
    /// Whether each node has a host of its own on the emulated network, or all share the loopback.
    pub has_own_host: bool,
}

impl Seat {
    pub fn from_arguments() -> Result<Self> {
        Ok(serde_json::from_str(&std::env::args().next_back().unwrap_or_default())?)
    }

    /// The address of a host on the emulated network.
    pub fn host(index: usize) -> Ipv4Addr {
        Ipv4Addr::new(10, 1, 0, index as u8 + 1)
    }

    /// The address at which node `index` talks to other nodes.
    pub fn mesh(&self, index: usize) -> SocketAddr {
        (if self.has_own_host { Self::host(index) } else { Ipv4Addr::LOCALHOST }, 10_000 + index as u16)
            .into()
    }

    /// The port on which node `index` serves its client, if it is not embedded.
    pub fn client_port(index: usize) -> u16 {
        11_000 + index as u16
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Command {
    /// Forget all counts, and from now on ignore messages of other rounds. Those up to `until_ns` count as timely.
    Begin { round: u16, until_ns: Option<u64> },
    /// Publish one message.
    Probe,
    /// Publish `count` messages, the first due at `start_ns` and each stamped with its due time.
    Pace { size: usize, start_ns: u64, interval: Duration, count: u32 },
    /// Publish as fast as the system accepts.
    Saturate { size: usize, duration: Duration },
    /// Only report.
    Report,
}

/// Where a system's receiving thread hands in what it got.
#[derive(Clone)]
pub struct Sink(Arc<Mutex<Tally>>);

impl Sink {
    pub fn new(seat: &Seat) -> Result<Self> {
        let board = seat.window.map(|window| Board::open(seat, window)).transpose()?;
        Ok(Self(Arc::new(Mutex::new(Tally::new(seat, board)))))
    }

    pub fn lock(&self) -> MutexGuard<'_, Tally> {
        self.0.lock().expect("no holder of the tally panics")
    }
}

/// Obeys commands until standard input closes.
pub fn serve(seat: &Seat, sink: &Sink, link: impl Link) -> Result<()> {
    let board = seat.window.map(|window| Board::open(seat, window)).transpose()?;
    let next = Header { publisher: seat.index as u16, round: 0, seq: 0, due_ns: 0 };
    let mut publisher = Publisher { link, payloads: Payloads::new(), buffer: Vec::new(), next };
    for line in io::stdin().lines() {
        match serde_json::from_str(&line?)? {
            Command::Begin { round, until_ns } => {
                publisher.next = Header { round, ..next };
                sink.lock().begin(round, until_ns);
            }
            Command::Probe => publisher.send(Header::BYTES, 0)?,
            Command::Pace { size, start_ns, interval, count } => {
                publisher.pace(size, start_ns, interval, count)?;
            }
            Command::Saturate { size, duration } => publisher.saturate(size, duration, board.as_ref())?,
            Command::Report => {}
        }
        publisher.link.flush()?;
        let meshed = publisher.link.is_meshed();
        let report = sink.lock().report(publisher.next.seq, meshed);
        println!("{}", serde_json::to_string(&report)?);
    }
    Ok(())
}

/// The machine's clock, which all workers share.
pub fn now_ns() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_nanos() as u64)
}

struct Publisher<L> {
    link: L,
    payloads: Payloads,
    buffer: Vec<u8>,
    next: Header,
}

impl<L: Link> Publisher<L> {
    fn send(&mut self, size: usize, due_ns: u64) -> Result<()> {
        self.payloads.write(Header { due_ns, ..self.next }, size, &mut self.buffer);
        self.next.seq += 1;
        self.link.publish(&self.buffer)
    }

    fn pace(&mut self, size: usize, start_ns: u64, interval: Duration, count: u32) -> Result<()> {
        for nth in 0..count {
            // Stamping the due time charges a system for making its publisher late.
            let due_ns = start_ns + (interval * nth).as_nanos() as u64;
            thread::sleep(Duration::from_nanos(due_ns.saturating_sub(now_ns())));
            self.send(size, due_ns)?;
            self.link.flush()?;
        }
        Ok(())
    }

    fn saturate(&mut self, size: usize, duration: Duration, board: Option<&Board>) -> Result<()> {
        let end_ns = now_ns() + duration.as_nanos() as u64;
        while now_ns() < end_ns {
            let burst = match board {
                Some(board) => board.room(self.next.seq)?,
                None => BURST_BYTES.div_ceil(size) as u32,
            };
            if burst == 0 {
                self.link.flush()?;
                thread::sleep(WINDOW_POLL);
            }
            (0..burst).try_for_each(|_| self.send(size, 0))?;
        }
        Ok(())
    }
}

/// A file in which each receiver posts how far it has come with each publisher. It lends backpressure to systems
/// that would answer overload by dropping messages, and so spares them a collapse.
struct Board {
    file: File,
    window: u32,
    index: usize,
    nodes: usize,
}

impl Board {
    fn open(seat: &Seat, window: u32) -> io::Result<Self> {
        let path = seat.directory.join("progress");
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        Ok(Self { file, window, index: seat.index, nodes: seat.nodes })
    }

    fn post(&self, publisher: usize, seq: u32) {
        self.file
            .write_all_at(&seq.to_le_bytes(), 4 * (publisher * self.nodes + self.index) as u64)
            .expect("the scratch directory is writable");
    }

    /// How many more messages fit the window.
    fn room(&self, sent: u32) -> io::Result<u32> {
        let mut posts = vec![0; 4 * self.nodes];
        self.file.read_exact_at(&mut posts, 4 * (self.index * self.nodes) as u64)?;
        let others = posts.as_chunks().0.iter().enumerate().filter(|(index, _)| *index != self.index);
        let slowest = others.map(|(_, post)| u32::from_le_bytes(*post)).min().unwrap_or(sent);
        Ok((slowest + self.window).saturating_sub(sent))
    }
}
