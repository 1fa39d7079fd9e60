//! Every setting of a node, under the headings of `rumord node --help`.

use std::num::ParseIntError;

use tracing::level_filters::LevelFilter;

use super::draft::{Draft, Form, Parser, Setting};
use crate::{
    input::{self, CLIENT_PORT, GOSSIP_PORT, Host, parse_duration, parse_share, parse_size},
    protocol::{Order, Spread},
};

const HTTP_PORT: u16 = 8222;

pub const SETTINGS: [(Option<&str>, &[Setting]); 5] = [
    (None, GENERAL),
    (Some("Order"), ORDER),
    (Some("History"), HISTORY),
    (Some("Security"), SECURITY),
    (Some("Tuning"), TUNING),
];

pub fn settings() -> impl Iterator<Item = &'static Setting> {
    SETTINGS.into_iter().flat_map(|(_, settings)| settings)
}

#[rustfmt::skip]
const GENERAL: &[Setting] = &[
    text("name", "NAME", "A name for people, and for --voters and --group [default: host name and port]",
        |draft, text| put(&mut draft.config.name, Some(text.into()))),
    text("bind", "HOST:PORT", "The gossip socket; [::] speaks both IPv4 and IPv6",
        |draft, text| put(&mut draft.bind, Some(Host::parse(text, GOSSIP_PORT)?))).or("127.0.0.1:7946"),
    text("advertise", "HOST[:PORT]", "The address that others should use [default: the one that they see]",
        |draft, text| put(&mut draft.advertise, Some(Host::parse(text, 0)?))),
    new("join", "HOST[:PORT]", "A seed; repeatable or comma-separated. It may be this node, down, or not yet resolvable",
        Form::List(|draft, text| put(&mut draft.config.join, input::parse_hosts(text)?.iter().map(Host::to_string).collect()))),
    new("peers", "FILE", "A file of seeds, one a line. SIGHUP reads it again", Form::Path(|draft| &mut draft.peers)),
    text("cluster", "NAME", "The cluster's name", |draft, text| put(&mut draft.config.cluster, text.into())).or("rumord"),
    text("zone", "NAME", "A name that nodes near each other share, such as a data centre's. Few copies cross between zones",
        |draft, text| put(&mut draft.config.zone, Some(text.into()))),
    switch("edge", "For a node on a thin link: relay nothing, and take gaps rather than slow a publisher",
        |draft, is_on| draft.config.edge = is_on),
    new("client", "HOST:PORT", "The client port, for the NATS protocol; `off` for none",
        Form::Listener(CLIENT_PORT, |draft| &mut draft.client)).or("127.0.0.1:4222"),
    text("client-advertise", "HOST:PORT", "The client port as other nodes offer it to their clients [default: --client, if that is off loopback]",
        |draft, text| Host::parse(text, CLIENT_PORT).and_then(|_| put(&mut draft.config.client_advertise, Some(text.into())))),
    new("http", "HOST:PORT", "The read-only HTTP port; `off` for none",
        Form::Listener(HTTP_PORT, |draft| &mut draft.http)).or("127.0.0.1:8222"),
    switch("print-addrs", "Once listening, print the real addresses as a line of JSON; useful with port 0",
        |draft, is_on| draft.print_addrs = is_on),
    text("log-level", "LEVEL", "How much to log", |draft, text| {
        put(&mut draft.log_level, Some(choose(text, LOG_LEVELS, [LevelFilter::ERROR, LevelFilter::WARN, LevelFilter::INFO, LevelFilter::DEBUG])?))
    }).among(LOG_LEVELS).or("info"),
    new("log-file", "FILE", "Once started, log there and not to standard error. At 16 MiB it becomes FILE.1",
        Form::Path(|draft| &mut draft.log_file)),
];

#[rustfmt::skip]
const ORDER: &[Setting] = &[
    text("order", "ORDER", "The order of delivery, the same on all nodes",
        |draft, text| put(&mut draft.config.order, choose(text, ORDERS, Order::ALL)?)).among(ORDERS).or("fifo"),
    new("voters", "a,b,c", "For total order: the nodes that agree on it", Form::List(|draft, text| put(&mut draft.config.voters, names(text)))),
    new("group", "a,b,c", "For Lamport order: the fixed group", Form::List(|draft, text| put(&mut draft.config.group, names(text)))),
];

#[rustfmt::skip]
const HISTORY: &[Setting] = &[
    new("data-dir", "DIR", "Where the node keeps its list of members, a voter its votes, and --retain-disk the history",
        Form::Path(|draft| &mut draft.config.data_dir)),
    text("retain-disk", "SIZE", "Keep this much history in --data-dir, and after a restart fetch what was missed",
        |draft, text| put(&mut draft.config.retain_disk, Some(parse_size(text)? as u64))),
    text("replay", "DURATION", "Without a disk, keep a copy of this much history from before the start, on top of the retention",
        |draft, text| put(&mut draft.config.replay, Some(parse_duration(text)?))),
    text("max-durables", "N", "The most durable subscriptions",
        |draft, text| put(&mut draft.config.max_durables, count(text)?)).or("256"),
    text("max-unacked", "N", "How many messages a client of the history may have without acknowledging them",
        |draft, text| put(&mut draft.config.max_unacked, count(text)?)).or("1024"),
];

#[rustfmt::skip]
const SECURITY: &[Setting] = &[
    new("key-file", "FILE", "Cluster keys, one a line: the first seals, and all open. SIGHUP reloads them",
        Form::Path(|draft| &mut draft.key_file)),
    new("token-file", "FILE", "The token that clients must send, or its bcrypt hash. SIGHUP reloads it", Form::Path(|draft| &mut draft.token_file)),
    new("users-file", "FILE", "One user:password a line, for clients; a password may be a bcrypt hash. SIGHUP reloads it",
        Form::Path(|draft| &mut draft.config.users_file)),
    new("tls-cert", "FILE", "The client port's certificate and its chain, as PEM. With this, clients must use TLS. A renewed one is picked up",
        Form::Path(|draft| &mut draft.config.tls_cert)),
    new("tls-key", "FILE", "That certificate's private key, as PEM", Form::Path(|draft| &mut draft.config.tls_key)),
    new("tls-ca", "FILE", "Authorities, as PEM. With this, clients need a certificate from one of them",
        Form::Path(|draft| &mut draft.config.tls_ca)),
    switch("insecure", "Allow addresses off loopback without a key or a token", |draft, is_on| draft.config.insecure = is_on),
];

#[rustfmt::skip]
const TUNING: &[Setting] = &[
    text("spread", "SPREAD", "How messages are passed on", |draft, text| {
        put(&mut draft.config.spread, choose(text, SPREADS, [Spread::Rings, Spread::Independent, Spread::Direct, Spread::Eager, Spread::Auto])?)
    }).among(SPREADS).or("auto"),
    text("fanout", "N", "Peers that each first-seen message is forwarded to",
        |draft, text| put(&mut draft.config.fanout, count(text)?)).or("3"),
    switch("no-repair", "Best effort: push only. Needs --order none", |draft, is_on| draft.config.repair = !is_on),
    text("mtu", "BYTES", "The largest UDP payload", |draft, text| put(&mut draft.config.mtu, parse_size(text)?)).or("1232"),
    text("retain", "DURATION", "How long messages are kept for repair",
        |draft, text| put(&mut draft.config.retain, parse_duration(text)?)).or("5m"),
    text("retain-bytes", "SIZE", "How much is kept for repair",
        |draft, text| put(&mut draft.config.retain_bytes, parse_size(text)?)).or("64MiB"),
    text("socket-buffer", "SIZE", "The size to ask for, for each of the gossip socket's buffers",
        |draft, text| put(&mut draft.config.socket_buffer, parse_size(text)?)).or("4MiB"),
    switch("no-offload", "Send datagrams singly, without segmentation offload (GSO)", |draft, is_on| draft.config.offload = !is_on),
    text("max-clients", "N", "The most clients at once", |draft, text| put(&mut draft.config.max_clients, count(text)?)).or("4096"),
    text("ping-interval", "DURATION", "How long a client may be silent before it is pinged",
        |draft, text| put(&mut draft.config.ping_interval, parse_duration(text)?)).or("2m"),
    text("inject-loss", "SHARE", "For rehearsals: throw away this share of the received datagrams",
        |draft, text| put(&mut draft.config.inject_loss, parse_share(text)?)).or("0"),
];

type Choices = &'static [(&'static str, &'static str)];

const LOG_LEVELS: Choices = &[("error", ""), ("warn", ""), ("info", ""), ("debug", "")];
const ORDERS: Choices = &[
    ("none", "On first sight"),
    ("fifo", "Each sender's messages in the order sent"),
    ("causal", "A message after all that its sender had sent or delivered before it"),
    ("total", "One and the same causal sequence, agreed by a majority of the voters"),
    ("lamport", "One and the same sequence, by Lamport time; waits for the whole group"),
];
const SPREADS: Choices = &[
    ("rings", "To the node's successors on shuffled rings, which leave nobody out"),
    ("independent", "To peers that each node draws on its own"),
    ("direct", "From the origin to all; nobody relays, and only the origin repairs"),
    ("eager", "From everyone to everyone"),
    ("auto", "As `rings` while traffic is light, and one copy a node, along trees, under sustained load"),
];

const fn new(name: &'static str, value_name: &'static str, help: &'static str, form: Form) -> Setting {
    Setting { name, value_name, help, form, default: None, choices: &[] }
}

const fn text(name: &'static str, value_name: &'static str, help: &'static str, parse: Parser) -> Setting {
    new(name, value_name, help, Form::Text(parse))
}

const fn switch(name: &'static str, help: &'static str, set: fn(&mut Draft, bool)) -> Setting {
    new(name, "", help, Form::Switch(set))
}

impl Setting {
    const fn or(self, default: &'static str) -> Self {
        Self { default: Some(default), ..self }
    }

    const fn among(self, choices: Choices) -> Self {
        Self { choices, ..self }
    }
}

fn put<T>(field: &mut T, value: T) -> Result<(), String> {
    *field = value;
    Ok(())
}

/// The one of `values` that stands where `text` does among the `choices`.
fn choose<T, const N: usize>(text: &str, choices: Choices, values: [T; N]) -> Result<T, String> {
    let names = || choices.iter().map(|&(name, _)| name);
    let chosen = names().zip(values).find(|(name, _)| name.eq_ignore_ascii_case(text));
    chosen
        .map(|(_, value)| value)
        .ok_or_else(|| format!("expected one of {}", Vec::from_iter(names()).join(", ")))
}

fn count(text: &str) -> Result<usize, String> {
    text.parse().map_err(|_: ParseIntError| "expected a whole number".into())
}

fn names(list: &str) -> Vec<String> {
    list.split(',').map(str::trim).filter(|name| !name.is_empty()).map(String::from).collect()
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::*;
    use crate::Config;

    fn draft_with(values: impl IntoIterator<Item = (&'static Setting, &'static str)>) -> Draft {
        let mut draft = Draft::default();
        values
            .into_iter()
            .for_each(|(setting, text)| draft.set(setting, text.as_ref(), Path::new("")).unwrap());
        draft
    }

    #[test]
    fn the_defaults_are_those_of_the_library_apart_from_the_two_ports() {
        let config = draft_with(settings().filter_map(|setting| Some((setting, setting.default?))))
            .to_config()
            .unwrap();
        assert!(config.client.is_some() && config.http.is_some());
        assert_eq!(
            format!("{:?}", Config { client: None, http: None, ..config }),
            format!("{:?}", Config::default())
        );
    }

    #[test]
    fn each_choice_gives_the_value_of_its_name() {
        for setting in settings() {
            for &(name, _) in setting.choices {
                let Draft { config, log_level, .. } = draft_with([(setting, name)]);
                let value = match setting.name {
                    "order" => config.order.to_string(),
                    "spread" => config.spread.to_string(),
                    _ => log_level.unwrap().to_string(),
                };
                assert_eq!(value, name);
            }
        }
    }
}
