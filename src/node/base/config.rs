//! How a node is set up.

use std::{
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
    sync::Arc,
    time::Duration,
};

use super::{error::Error, token::Token};
use crate::{
    input::{self, Host},
    net::is_loopback,
    protocol::{Order, Settings, Spread},
    pubsub::DurableLimits,
    wire::Key,
    wording::{Dialect, Style},
};

const SOCKET_BUFFER_RANGE: std::ops::RangeInclusive<usize> = 64 << 10..=1 << 30;
/// With the longest zone, this still fits a profile.
const MAX_CLIENT_ADDR_BYTES: usize = 128;
/// A paused client's PING waits behind its publishes, so it gives up on its node. A stall of the cluster therefore
/// pauses nobody until this much has been accepted: 32 MiB, and what keeping small messages costs on top.
const STALL_RESERVE: usize = 40 << 20;
/// Some stock clients queue no more than this.
const MAX_UNACKED: usize = 65_536;
const MIN_PING_INTERVAL: Duration = Duration::from_millis(100);

/// The settings of a node. Start from [`Config::default`], [`Config::from_file`] or [`Config::from_env`], and change what
/// you need.
///
/// The fields are the flags of `rumord node`. The defaults are the same too, except that `client` and `http` are off.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// A name for people, and for `voters` and `group`. Without one: host name and gossip port.
    pub name: Option<String>,
    /// The gossip socket. Port 0 picks a free port, here and for `client` and `http`.
    pub bind: SocketAddr,
    /// The address that others must use, if not the one that they see datagrams come from.
    pub advertise: Option<SocketAddr>,
    /// Seeds, as `HOST[:PORT]`. They may be down, not yet resolvable, or this node.
    pub join: Vec<String>,
    /// The cluster's name.
    pub cluster: String,
    /// The order of delivery, the same on all nodes.
    pub order: Order,
    /// How messages are passed on.
    pub spread: Spread,
    /// Peers that a first-seen message is forwarded to.
    pub fanout: usize,
    /// A name that nodes near each other share, such as a data centre's. Few copies cross between zones.
    pub zone: Option<String>,
    /// Whether the node relays nothing and never slows a publisher. It takes gaps if it falls behind retention.
    pub edge: bool,
    /// Whether what the push missed is fetched. Only [`Order::None`] works without.
    pub repair: bool,
    /// Where to serve NATS clients.
    pub client: Option<SocketAddr>,
    /// The `HOST[:PORT]` that other nodes offer to their clients. Without one: `client`, if that is off loopback.
    pub client_advertise: Option<String>,
    /// Where to serve metrics, status and the live page.
    pub http: Option<SocketAddr>,
    /// The names that the node's addresses were given by. The HTTP port answers under them.
    pub(crate) host_names: Vec<String>,
    /// What errors and problems call the settings.
    pub(crate) dialect: Arc<Dialect>,
    /// The largest UDP payload.
    pub mtu: usize,
    /// How long messages are kept for repair.
    pub retain: Duration,
    /// How many bytes are kept for repair.
    pub retain_bytes: usize,
    /// How many bytes of history are kept in `data_dir`. The node serves repair and cursors from them, and after a restart
    /// fetches what it has missed.
    pub retain_disk: Option<u64>,
    /// How much history from before its start the node fetches, for cursors and [`Start::Since`](crate::Start::Since).
    pub replay: Option<Duration>,
    /// Cluster keys: the first seals, and all open. Needed off loopback.
    pub keys: Vec<Key>,
    /// What clients must send as `auth_token`. Off loopback, they need this, a password or a certificate.
    pub token: Option<Token>,
    /// A file with one `user:password` a line, for `user` and `pass` in `CONNECT`. A password may be a bcrypt hash.
    pub users_file: Option<PathBuf>,
    /// A PEM file with the client port's certificate, and its chain after it. With this, clients must use TLS. The
    /// three TLS files are read again whenever they change.
    pub tls_cert: Option<PathBuf>,
    /// A PEM file with that certificate's private key.
    pub tls_key: Option<PathBuf>,
    /// A PEM file of authorities. With this, clients need a certificate from one of them.
    pub tls_ca: Option<PathBuf>,
    /// Allows addresses off loopback without a key or a token.
    pub insecure: bool,
    /// For [`Order::Total`]: the names of the nodes that agree on the order.
    pub voters: Vec<String>,
    /// Where the node keeps its list of members, a voter its votes, and a node with `retain_disk` its history.
    pub data_dir: Option<PathBuf>,
    /// For [`Order::Lamport`]: the names of the fixed group.
    pub group: Vec<String>,
    /// Whether to send with UDP segmentation offload where the kernel has it.
    pub offload: bool,
    /// The size to ask for, for each of the gossip socket's buffers.
    pub socket_buffer: usize,
    /// A fault to inject: the share of received datagrams to throw away.
    pub inject_loss: f64,
    /// The most NATS clients at once.
    pub max_clients: usize,
    /// The most durable subscriptions.
    pub max_durables: usize,
    /// How many messages a durable subscription's client may have without acknowledging them.
    pub max_unacked: usize,
    /// How long a client may be silent before it is pinged.
    pub ping_interval: Duration,
}

impl Default for Config {
    fn default() -> Self {
        let core = Settings::new("", (Ipv4Addr::LOCALHOST, input::GOSSIP_PORT).into());
        Self {
            name: None,
            bind: core.bound,
            advertise: None,
            join: Vec::new(),
            cluster: core.cluster,
            order: core.order,
            spread: core.spread,
            fanout: core.fanout,
            zone: core.zone,
            edge: core.edge,
            repair: core.repair,
            client: None,
            client_advertise: None,
            http: None,
            host_names: Vec::new(),
            dialect: Arc::new(Dialect::of(Style::Field)),
            mtu: core.mtu,
            retain: core.retain,
            retain_bytes: core.retain_bytes,
            retain_disk: None,
            replay: None,
            keys: Vec::new(),
            token: None,
            users_file: None,
            tls_cert: None,
            tls_key: None,
            tls_ca: None,
            insecure: false,
            voters: Vec::new(),
            data_dir: None,
            group: Vec::new(),
            offload: true,
            socket_buffer: 4 << 20,
            inject_loss: 0.0,
            max_clients: 4096,
            max_durables: DurableLimits::default().count,
            max_unacked: DurableLimits::default().unacknowledged,
            ping_interval: Duration::from_secs(120),
        }
    }
}

impl Config {
    /// Finds every fault that shows without opening a socket or a file.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let settings = self.settings(self.bind);
        settings.check().map_err(|error| Error::Config(error.word(&self.dialect)))?;
        self.seeds()?;
        self.client_addr(self.client)?;
        let guards_clients = self.token.is_some() || self.users_file.is_some() || self.tls_ca.is_some();
        let exposed = |addr: SocketAddr| !self.insecure && !is_loopback(addr);
        let Dialect { bind, client, key_file, token_file, users_file, tls_ca, tls_cert, tls_key, .. } =
            &*self.dialect;
        let Dialect { data_dir, retain_disk, max_clients, is_library, .. } = &*self.dialect;
        let insecure = self.dialect.insecure.set_to(true);
        let fault = if exposed(self.bind) && self.keys.is_empty() {
            let fix = match is_library {
                true => format!(
                    "give every node the same {key_file}, from `Key::load` or `Key::generate` (or set {insecure})"
                ),
                false => format!(
                    "run `rumord keygen --out cluster.key`, copy that file to every node and add {} (or add {insecure})",
                    key_file.set_to("cluster.key")
                ),
            };
            format!("{bind} {} is open to other hosts and needs a key: {fix}", self.bind)
        } else if let Some(addr) = self.client.filter(|&addr| exposed(addr) && !guards_clients) {
            let fix = match is_library {
                true => format!("set {token_file}"),
                false => format!(
                    "run `rumord keygen --out client.token` and add {}",
                    token_file.set_to("client.token")
                ),
            };
            format!(
                "{client} {addr} is open to other hosts and needs a token: {fix} (or {users_file}, {tls_ca} or {insecure})"
            )
        } else if self.tls_cert.is_some() != self.tls_key.is_some() {
            format!("{tls_cert} and {tls_key} go together; give both, even if one file holds the two")
        } else if self.tls_ca.is_some() && self.tls_cert.is_none() {
            format!(
                "{tls_ca} checks the clients' certificates, and the node needs its own too: add {tls_cert} and {tls_key}"
            )
        } else if self.voters.contains(&settings.name) && self.data_dir.is_none() {
            format!("{} is a voter and needs {data_dir}, a directory of its own for its votes", settings.name)
        } else if self.retain_disk.is_some() && self.data_dir.is_none() {
            format!("{retain_disk} needs {data_dir}, a directory of this node's own")
        } else if !(1..=MAX_UNACKED).contains(&self.max_unacked) {
            format!("{} must be from 1 to {MAX_UNACKED}", self.dialect.max_unacked)
        } else if !(0.0..=1.0).contains(&self.inject_loss) {
            format!("{} must be a share from 0 to 1, not {}", self.dialect.inject_loss, self.inject_loss)
        } else if !SOCKET_BUFFER_RANGE.contains(&self.socket_buffer) {
            format!("{} must be from 64KiB to 1GiB", self.dialect.socket_buffer)
        } else if self.max_clients == 0 {
            format!("{max_clients} must be at least 1; for no clients use {}", client.set_to("off"))
        } else if self.ping_interval < MIN_PING_INTERVAL {
            format!("{} must be at least 100ms", self.dialect.ping_interval)
        } else {
            return Ok(());
        };
        Err(Error::Config(fault))
    }

    pub(crate) fn seeds(&self) -> Result<Vec<Host>, Error> {
        input::parse_hosts(&self.join.join(","))
            .map_err(|fault| Error::Config(format!("{}: {fault}", self.dialect.join)))
    }

    /// What other nodes are to offer their clients, if the client port is `bound` there.
    pub(crate) fn client_addr(&self, bound: Option<SocketAddr>) -> Result<Option<String>, Error> {
        let Some(given) = &self.client_advertise else {
            return Ok(bound.filter(|&addr| !is_loopback(addr)).map(|addr| addr.to_string()));
        };
        let fault = match (bound, Host::parse(given, bound.map_or(0, |addr| addr.port()))) {
            (None, _) => format!("there is no client port to offer; drop it, or add {}", self.dialect.client),
            (_, Err(fault)) => fault,
            (_, Ok(host)) if host.literal().is_some_and(|addr| addr.ip().is_unspecified()) => {
                format!("clients cannot call {host}; give an address or a name of this host")
            }
            (_, Ok(host)) if host.to_string().len() > MAX_CLIENT_ADDR_BYTES => {
                format!("it is longer than {MAX_CLIENT_ADDR_BYTES} bytes")
            }
            (_, Ok(host)) => return Ok(Some(host.to_string())),
        };
        Err(Error::Config(format!("{}: {fault}", self.dialect.client_advertise)))
    }

    /// The core's settings, for a socket that is bound to `bound`.
    pub(crate) fn settings(&self, bound: SocketAddr) -> Settings {
        let host = || format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), bound.port());
        Settings {
            cluster: self.cluster.clone(),
            advertise: self.advertise,
            expects_seeds: self.seeds().is_ok_and(|seeds| !seeds.is_empty()),
            order: self.order,
            spread: self.spread,
            fanout: self.fanout,
            zone: self.zone.clone(),
            edge: self.edge,
            repair: self.repair,
            mtu: self.mtu,
            retain: self.retain,
            retain_bytes: self.retain_bytes,
            // A size of 0 is refused like any other that is too small.
            retain_disk: self.retain_disk.map_or(0, |bytes| bytes.max(1)),
            replay: self.replay.unwrap_or_default(),
            keys: self.keys.clone(),
            voters: self.voters.clone(),
            data_dir: self.data_dir.as_ref().map(|dir| format!("{dir:?}")),
            group: self.group.clone(),
            stall_reserve: if self.client.is_some() { STALL_RESERVE } else { 0 },
            ..Settings::new(self.name.clone().unwrap_or_else(host), bound)
        }
    }
}
