//! The flags of `rumord node`. Variables and the config file derive their names from these.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{
    ValueHint,
    builder::{PathBufValueParser, TypedValueParser},
};
use tracing::level_filters::LevelFilter;

use crate::{
    Config, Order, Spread, Token,
    cli::client::CLIENT_PORT,
    input::{self, GOSSIP_PORT, Host, parse_duration, parse_share, parse_size},
};

const HTTP_PORT: u16 = 8222;

#[derive(clap::Args)]
#[command(
    args_override_self = true,
    after_help = "\
Each flag is also a variable, such as RUMORD_KEY_FILE, and a key of the config file, such as key-file. \
Flags win over variables, and variables over the file."
)]
pub(in crate::cli) struct Args {
    /// A name for people, and for --voters and --group [default: host name and port]
    #[arg(long)]
    name: Option<String>,
    /// The gossip socket; [::] speaks both IPv4 and IPv6
    #[arg(long, default_value = "127.0.0.1:7946", value_name = "HOST:PORT", value_parser = |text: &str| Host::parse(text, GOSSIP_PORT))]
    bind: Host,
    /// The address that others should use [default: the one that they see]
    #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| Host::parse(text, 0))]
    advertise: Option<Host>,
    /// A seed; repeatable or comma-separated. It may be this node, down, or not yet resolvable
    #[arg(long, value_name = "HOST[:PORT]", value_parser = |text: &str| input::parse_hosts(text).map(|_| text.to_owned()))]
    join: Vec<String>,
    /// A file of seeds, one a line. SIGHUP reads it again
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path())]
    pub peers: Option<PathBuf>,
    /// The cluster's name
    #[arg(long, default_value = "rumord", value_name = "NAME")]
    cluster: String,
    /// A name that nodes near each other share, such as a data centre's. Few copies cross between zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    /// For a node on a thin link: relay nothing, and take gaps rather than slow a publisher
    #[arg(long)]
    edge: bool,
    /// The client port, for the NATS protocol; `off` for none
    #[arg(long, default_value = "127.0.0.1:4222", value_name = "HOST:PORT", value_parser = |text: &str| Port::parse(text, CLIENT_PORT))]
    client: Port,
    /// The client port as other nodes offer it to their clients [default: --client, if that is off loopback]
    #[arg(long, value_name = "HOST:PORT", value_parser = |text: &str| Host::parse(text, CLIENT_PORT).map(|_| text.to_owned()))]
    client_advertise: Option<String>,
    /// The read-only HTTP port; `off` for none
    #[arg(long, default_value = "127.0.0.1:8222", value_name = "HOST:PORT", value_parser = |text: &str| Port::parse(text, HTTP_PORT))]
    http: Port,
    /// A TOML file with the names of these flags as its keys
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path())]
    config: Option<PathBuf>,
    /// Check the flags, variables and files, print the settings in force, and exit
    #[arg(long)]
    pub check: bool,
    /// Once listening, print the real addresses as a line of JSON; useful with port 0
    #[arg(long)]
    pub print_addrs: bool,
    /// How much to log
    #[arg(long, value_enum, default_value = "info", value_name = "LEVEL", ignore_case = true)]
    pub log_level: LogLevel,

    /// The order of delivery, the same on all nodes
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = "Order")]
    pub order: Order,
    /// For total order: the nodes that agree on it
    #[arg(long, value_name = "a,b,c", help_heading = "Order")]
    voters: Vec<String>,
    /// For Lamport order: the fixed group
    #[arg(long, value_name = "a,b,c", help_heading = "Order")]
    group: Vec<String>,

    /// Where a voter keeps its state, and a node with --retain-disk its history
    #[arg(long, value_name = "DIR", value_hint = ValueHint::DirPath, value_parser = path(), help_heading = "History")]
    data_dir: Option<PathBuf>,
    /// Keep this much history in --data-dir, and after a restart fetch what was missed
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| parse_size(text).map(|bytes| bytes as u64), help_heading = "History")]
    retain_disk: Option<u64>,
    /// Also fetch this much history from before the start, for cursors and `sub --since`
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, help_heading = "History")]
    replay: Option<Duration>,
    /// The most durable subscriptions
    #[arg(long, default_value = "256", value_name = "N", help_heading = "History")]
    max_durables: usize,
    /// How many messages a durable subscription's client may have without acknowledging them
    #[arg(long, default_value = "1024", value_name = "N", help_heading = "History")]
    max_unacked: usize,

    /// Cluster keys, one a line: the first seals, and all open. SIGHUP reloads them
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    pub key_file: Option<PathBuf>,
    /// The token that clients must send
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    token_file: Option<PathBuf>,
    /// One user:password a line, for clients. SIGHUP reloads this and the TLS files
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    pub users_file: Option<PathBuf>,
    /// The client port's certificate and its chain, as PEM. With this, clients must use TLS
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    pub tls_cert: Option<PathBuf>,
    /// That certificate's private key, as PEM
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    tls_key: Option<PathBuf>,
    /// Authorities, as PEM. With this, clients need a certificate from one of them
    #[arg(long, value_name = "FILE", value_hint = ValueHint::FilePath, value_parser = path(), help_heading = "Security")]
    tls_ca: Option<PathBuf>,
    /// Allow addresses off loopback without a key or a token
    #[arg(long, help_heading = "Security")]
    insecure: bool,

    /// How messages are passed on
    #[arg(long, value_enum, default_value_t, ignore_case = true, help_heading = "Tuning")]
    spread: Spread,
    /// Peers that each first-seen message is forwarded to
    #[arg(long, default_value = "3", value_name = "N", help_heading = "Tuning")]
    fanout: usize,
    /// Best effort: push only. Needs --order none
    #[arg(long, help_heading = "Tuning")]
    no_repair: bool,
    /// The largest UDP payload
    #[arg(long, default_value = "1232", value_name = "BYTES", value_parser = parse_size, help_heading = "Tuning")]
    mtu: usize,
    /// How long messages are kept for repair
    #[arg(long, default_value = "5m", value_name = "DURATION", value_parser = parse_duration, help_heading = "Tuning")]
    retain: Duration,
    /// How much is kept for repair
    #[arg(long, default_value = "64MiB", value_name = "SIZE", value_parser = parse_size, help_heading = "Tuning")]
    retain_bytes: usize,
    /// The size to ask for, for each of the gossip socket's buffers
    #[arg(long, default_value = "4MiB", value_name = "SIZE", value_parser = parse_size, help_heading = "Tuning")]
    socket_buffer: usize,
    /// Send datagrams singly, without segmentation offload (GSO)
    #[arg(long, help_heading = "Tuning")]
    no_offload: bool,
    /// The most clients at once
    #[arg(long, default_value = "4096", value_name = "N", help_heading = "Tuning")]
    max_clients: usize,
    /// How long a client may be silent before it is pinged
    #[arg(long, default_value = "2m", value_name = "DURATION", value_parser = parse_duration, help_heading = "Tuning")]
    ping_interval: Duration,
    /// For rehearsals: throw away this share of the received datagrams
    #[arg(long, default_value = "0", value_name = "SHARE", value_parser = parse_share, help_heading = "Tuning")]
    pub inject_loss: f64,
}

/// A listener that may be off.
#[derive(Clone)]
struct Port(Option<Host>);

impl Port {
    fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "off" | "false" | "no" => Ok(Self(None)),
            "on" | "true" | "yes" => Self::parse("127.0.0.1", default_port),
            _ => Host::parse(text, default_port).map(|host| Self(Some(host))),
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(in crate::cli) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}

impl LogLevel {
    pub(super) fn filter(self) -> LevelFilter {
        [LevelFilter::ERROR, LevelFilter::WARN, LevelFilter::INFO, LevelFilter::DEBUG][self as usize]
    }
}

/// No shell expands the `~` of `--flag=~/file`, or that of a variable which systemd or Docker has set.
fn path() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().map(|path| input::locate(Path::new(""), &path))
}

/// One address of a host, IPv4 if it has both.
fn address(flag: &str, host: &Host) -> Result<SocketAddr, String> {
    let addrs = host.resolve().map_err(|error| format!("cannot resolve {flag} {host}: {error}"))?;
    addrs.into_iter().min_by_key(SocketAddr::is_ipv6).ok_or_else(|| format!("{flag} {host} has no address"))
}

fn names(lists: &[String]) -> Vec<String> {
    lists
        .iter()
        .flat_map(|list| list.split(','))
        .map(str::trim)
        .filter(|name| !name.is_empty())
        .map(String::from)
        .collect()
}

impl Args {
    pub(super) fn config_file(&self) -> Option<PathBuf> {
        let variable = std::env::var_os("RUMORD_CONFIG").filter(|path| !path.is_empty());
        self.config.clone().or_else(|| Some(input::locate(Path::new(""), variable?.as_ref())))
    }

    /// Those of `--join`, and those in the peers file.
    pub(super) fn seeds(&self) -> Result<Vec<String>, String> {
        let listed = self.peers.as_deref().map(input::read_peers).transpose()?.unwrap_or_default();
        Ok(self.join.iter().cloned().chain(listed.iter().map(Host::to_string)).collect())
    }

    /// Reads the files, and resolves the node's own addresses.
    pub(super) fn to_config(&self) -> Result<Config, String> {
        let bind = address("--bind", &self.bind)?;
        let mut advertise = self.advertise.as_ref().map(|host| address("--advertise", host)).transpose()?;
        if let Some(addr) = advertise.as_mut().filter(|addr| addr.port() == 0) {
            addr.set_port(bind.port());
        }
        let token = self
            .token_file
            .as_ref()
            .map(|path| input::read_secret_file("token file", path, input::parse_token));
        Ok(Config {
            name: self.name.clone(),
            bind,
            advertise,
            join: self.seeds()?,
            cluster: self.cluster.clone(),
            order: self.order,
            spread: self.spread,
            fanout: self.fanout,
            zone: self.zone.clone(),
            edge: self.edge,
            repair: !self.no_repair,
            client: self.client.0.as_ref().map(|host| address("--client", host)).transpose()?,
            client_advertise: self.client_advertise.clone(),
            http: self.http.0.as_ref().map(|host| address("--http", host)).transpose()?,
            mtu: self.mtu,
            retain: self.retain,
            retain_bytes: self.retain_bytes,
            retain_disk: self.retain_disk,
            replay: self.replay,
            max_durables: self.max_durables,
            max_unacked: self.max_unacked,
            keys: self.key_file.as_deref().map(input::read_keys).transpose()?.unwrap_or_default(),
            token: token.transpose()?.map(|secret| Token::new(&secret)),
            users_file: self.users_file.clone(),
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_ca: self.tls_ca.clone(),
            insecure: self.insecure,
            voters: names(&self.voters),
            data_dir: self.data_dir.clone(),
            group: names(&self.group),
            offload: !self.no_offload,
            socket_buffer: self.socket_buffer,
            inject_loss: self.inject_loss,
            max_clients: self.max_clients,
            ping_interval: self.ping_interval,
        })
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::{Cli, Command};

    #[test]
    fn the_flags_have_the_defaults_of_the_library() {
        let Command::Node(args) = Cli::parse_from(["rumord", "node", "--client=off", "--http=OFF"]).command
        else {
            panic!()
        };
        assert_eq!(format!("{:?}", args.to_config().unwrap()), format!("{:?}", Config::default()));
    }
}
