//! The names under which the HTTP port answers.
//!
//! A web page can point its own host name at this machine, and the browser then lets it read the answers (DNS rebinding).
//! Only the name in the request gives that away.

use std::net::IpAddr;

use crate::node::base::Config;

/// Nobody can register a name in these domains.
const PRIVATE_DOMAINS: [&str; 5] = [".localhost", ".localdomain", ".local", ".internal", ".svc"];

pub struct AllowedHosts(Vec<String>);

impl AllowedHosts {
    pub fn of(config: &Config) -> Self {
        let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
        // The seeds often name this node too, and whoever gave them controls those names.
        let given = config.name.iter().chain(&config.client_advertise).chain(&config.join);
        Self(given.chain(&config.host_names).chain([&host]).map(|name| bare(name)).collect())
    }

    /// Whether no stranger's page can have this `HOST[:PORT]`.
    pub fn admit(&self, host: &str) -> bool {
        let is_address = |text: &str| text.parse::<IpAddr>().is_ok();
        let name = bare(host);
        host.starts_with('[')
            || is_address(&name)
            || !name.contains('.')
            || PRIVATE_DOMAINS.iter().any(|domain| name.ends_with(domain))
            || self.0.contains(&name)
    }
}

fn bare(host: &str) -> String {
    host.split_once(':').map_or(host, |(name, _)| name).trim().trim_end_matches('.').to_ascii_lowercase()
}
