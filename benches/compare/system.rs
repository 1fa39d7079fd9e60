//! The systems under test, and the processes that make one node of each.

use std::{
    env, fmt,
    path::{Path, PathBuf},
    process::Command,
};

use rumord::Order;
use serde::{Deserialize, Serialize};

use crate::{
    cases::Workload,
    client, embedded, jetstream,
    load::{Result, Seat},
};

const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers");
const NATS_WINDOW_BYTES: usize = 256_000;

/// How an embedded rumord node departs from its defaults.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Rumord {
    pub order: Order,
    pub keyed: bool,
    pub offload: bool,
}

impl Rumord {
    pub const DEFAULT: Self = Self { order: Order::Fifo, keyed: false, offload: true };
}

#[derive(Clone, Copy, PartialEq)]
pub enum System {
    Rumord(Rumord),
    RumordClient,
    /// The same with `--spread rings`.
    RumordRings,
    /// The same with `--retain-disk`.
    RumordDisk,
    Nats,
    JetStream,
    Zenoh,
    Gossipsub(&'static str),
    Serf,
}

impl System {
    /// The server that a node's worker is a client of, unless the node is embedded in the worker.
    /// `flags` are for `rumord node`.
    pub fn server(self, seat: &Seat, flags: Vec<String>) -> Option<Command> {
        let mesh = |index| seat.mesh(index).to_string();
        let (own, name) = (mesh(seat.index), format!("n{}", seat.index));
        let port = Seat::client_port(seat.index).to_string();
        let client = format!("127.0.0.1:{port}");
        match self {
            Self::RumordClient | Self::RumordRings | Self::RumordDisk => {
                let mut node = Command::new(env!("CARGO_BIN_EXE_rumord"));
                node.args(["node", "--name", &name, "--bind", &own, "--join", &mesh(0)]);
                node.args(["--client", &client, "--http", "off"]).args(flags);
                node.args((self == Self::RumordRings).then_some("--spread=rings"));
                if self == Self::RumordDisk {
                    node.args(["--retain-disk", "2GB", "--data-dir"]).arg(seat.directory.join(&name));
                }
                Some(node)
            }
            Self::Nats | Self::JetStream => {
                let mut server = Command::new("nats-server");
                server.args(["--addr", "127.0.0.1", "--port", &port, "--cluster_name", "bench"]);
                server.args(["--cluster", &format!("nats://{own}"), "--no_advertise"]);
                let mut known = seat.index;
                if self == Self::JetStream {
                    server
                        .args(["--jetstream", "--name", &name, "--store_dir"])
                        .arg(seat.directory.join(&name));
                    known = seat.nodes;
                }
                let routes: Vec<_> = (0..known).map(|index| format!("nats://{}", mesh(index))).collect();
                if !routes.is_empty() {
                    server.args(["--routes", &routes.join(",")]);
                }
                Some(server)
            }
            Self::Serf => {
                let mut agent = Command::new("serf");
                agent.args([
                    "agent",
                    "-node",
                    &name,
                    "-bind",
                    &own,
                    "-rpc-addr",
                    &client,
                    "-log-level",
                    "warn",
                ]);
                agent.args((0..seat.index).flat_map(|index| ["-join".to_owned(), mesh(index)]));
                Some(agent)
            }
            Self::Rumord(_) | Self::Zenoh | Self::Gossipsub(_) => None,
        }
    }

    pub fn worker(self, seat: &Seat) -> Result<Command> {
        let (program, arguments) = match self {
            Self::Rumord(setting) => {
                (env::current_exe()?, vec![embedded::ROLE.into(), serde_json::to_string(&setting)?])
            }
            Self::JetStream if seat.index == 0 => (env::current_exe()?, vec![jetstream::ROLE.into()]),
            Self::RumordClient | Self::RumordRings | Self::RumordDisk | Self::Nats | Self::JetStream => {
                (env::current_exe()?, vec![client::ROLE.into()])
            }
            Self::Zenoh => (peer("zenoh"), vec![]),
            Self::Gossipsub(setting) => (peer("gossipsub"), vec![setting.to_owned()]),
            Self::Serf => (peer("serf"), vec![]),
        };
        let mut worker = Command::new(program);
        worker.args(arguments).arg(serde_json::to_string(seat)?);
        Ok(worker)
    }

    /// Messages that a saturating publisher may have under way, where the system sets no limit.
    pub fn window(self, workload: &Workload) -> Option<u32> {
        match self {
            // Left to itself, it takes in more than thin links carry, and cuts its routes off as slow consumers.
            Self::Nats if workload.network.is_some() => {
                Some((NATS_WINDOW_BYTES / workload.size).max(4) as u32)
            }
            Self::Gossipsub(_) => Some(1024),
            Self::Serf => Some(32),
            _ => None,
        }
    }

    /// Whether a missing, doubled or reordered message is a broken promise, not a figure.
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Rumord(_) | Self::RumordClient | Self::RumordRings | Self::RumordDisk)
    }
}

impl fmt::Display for System {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rumord(Rumord { keyed: true, .. }) => f.write_str("rumord-key"),
            Self::Rumord(Rumord { offload: false, .. }) => f.write_str("rumord-no-offload"),
            Self::Rumord(Rumord { order: Order::Fifo, .. }) => f.write_str("rumord"),
            Self::Rumord(Rumord { order, .. }) => write!(f, "rumord-{order}"),
            Self::RumordClient => f.write_str("rumord-client"),
            Self::RumordRings => f.write_str("rumord-rings"),
            Self::RumordDisk => f.write_str("rumord-disk"),
            Self::Nats => f.write_str("nats"),
            Self::JetStream => f.write_str("jetstream"),
            Self::Zenoh => f.write_str("zenoh"),
            Self::Gossipsub(setting) => write!(f, "gossipsub-{setting}"),
            Self::Serf => f.write_str("serf"),
        }
    }
}

fn peer(name: &str) -> PathBuf {
    Path::new(PEERS).join("target/release/examples").join(name)
}

/// Compiles the peers package, if any of `systems` is in it.
pub fn build_peers(mut systems: impl Iterator<Item = System>) -> Result<()> {
    if !systems.any(|system| matches!(system, System::Zenoh | System::Gossipsub(_) | System::Serf)) {
        return Ok(());
    }
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "--release", "--examples", "--locked", "--target-dir", "target"]).current_dir(PEERS);
    if cargo.status()?.success() { Ok(()) } else { Err("the peers package did not build".into()) }
}
