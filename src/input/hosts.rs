//! `HOST[:PORT]`, the one address syntax of every flag and list.

use std::{
    fmt, io,
    net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs},
    path::Path,
};

use super::text::{FileError, LineError, entries, read_file};

/// The port of a seed that names none.
pub const GOSSIP_PORT: u16 = 7946;
/// That of the NATS protocol.
pub const CLIENT_PORT: u16 = 4222;
const MAX_HOSTS: usize = 20_000;
const MAX_NAME_BYTES: usize = 254;

/// A host name in lower case, or an IP address in its shortest form, and a port.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Host {
    name: String,
    port: u16,
}

impl Host {
    /// Reads `name`, `name:1`, `10.0.0.1`, `::1`, `[::1]` or `[::1]:1`.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, String> {
        let text = text.trim();
        Self::split(text)
            .and_then(|(name, port)| {
                Ok(Self { name: normal_name(name)?, port: port.map_or(Ok(default_port), port_number)? })
            })
            .map_err(|fault| format!("{:?} {fault}", text.chars().take(MAX_NAME_BYTES).collect::<String>()))
    }

    fn split(text: &str) -> Result<(&str, Option<&str>), String> {
        if text.contains("://") {
            return Err("is a URL; write just HOST:PORT".into());
        }
        if let Some(rest) = text.strip_prefix('[') {
            return match rest.split_once(']') {
                Some((name, "")) => Ok((name, None)),
                Some((name, port)) if port.starts_with(':') => Ok((name, Some(&port[1..]))),
                _ => Err("has misplaced brackets; write an IPv6 address as [::1]:7946".into()),
            };
        }
        let Some((front, last)) = text.rsplit_once(':') else { return Ok((text, None)) };
        if !front.contains(':') {
            return Ok((front, Some(last)));
        }
        let port_like = last.len() >= 4 && !last.starts_with('0') && last.parse::<u16>().is_ok();
        match (ipv6(text), port_like && ipv6(front).is_some()) {
            (Some(_), true) => {
                Err(format!("is ambiguous: write [{front}]:{last} if {last} is a port, or else [{text}]"))
            }
            (None, true) => Ok((front, Some(last))),
            _ => Ok((text, None)),
        }
    }

    /// The name or the address, without the port.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The address, if it takes no look-up.
    pub fn literal(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.name.parse().ok()?, self.port))
    }

    /// All addresses of the host. This may block on DNS.
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.name.as_str(), self.port).to_socket_addrs()?.collect())
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name.contains(':') {
            true => write!(f, "[{}]:{}", self.name, self.port),
            false => write!(f, "{}:{}", self.name, self.port),
        }
    }
}

fn is_name_character(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.')
}

/// An IPv6 address in normal form, with its `%interface` if it has one.
fn ipv6(text: &str) -> Option<String> {
    let (address, zone) = text.split_at(text.find('%').unwrap_or(text.len()));
    let address = address.parse::<Ipv6Addr>().ok()?;
    match zone {
        "" => Some(address.to_canonical().to_string()),
        _ => (zone.len() > 1 && zone[1..].chars().all(is_name_character)).then(|| format!("{address}{zone}")),
    }
}

fn normal_name(name: &str) -> Result<String, String> {
    if name.contains(':') {
        return ipv6(name).ok_or_else(|| "is no IPv6 address; with a port, write it as [::1]:7946".into());
    }
    if name.parse::<IpAddr>().is_ok() {
        return Ok(name.into());
    }
    if name.is_empty() {
        return Err("names no host; write HOST:PORT, with 0.0.0.0 to listen on every interface".into());
    }
    if let Some(odd) = name.chars().find(|&c| !is_name_character(c)) {
        return Err(format!(
            "holds {odd:?}, which no host name does; write HOST or HOST:PORT, one a line or with commas"
        ));
    }
    let labels = name.strip_suffix('.').unwrap_or(name);
    if name.len() > MAX_NAME_BYTES
        || labels.split('.').any(|label| label.is_empty() || label.starts_with('-'))
    {
        return Err("is no host name: it is too long, or a part of it is empty or starts with -".into());
    }
    // The resolver would read 010.0.0.1 as octal, and 7946 as 0.0.31.10.
    if labels.rsplit('.').next().is_some_and(|last| last.bytes().all(|byte| byte.is_ascii_digit())) {
        return Err("is no host name or IPv4 address (four numbers up to 255, no leading zeros); a port follows a colon, as in 127.0.0.1:7946".into());
    }
    Ok(name.to_ascii_lowercase())
}

fn port_number(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| "needs a port number up to 65535 after its colon".into())
}

/// Reads seeds that are separated by commas.
pub fn parse_hosts(text: &str) -> Result<Vec<Host>, String> {
    let seed = |entry: &str| match Host::parse(entry, GOSSIP_PORT)? {
        host if host.port == 0 => {
            Err(format!("{entry:?} has port 0; name the port that the seed listens on"))
        }
        host => Ok(host),
    };
    text.split([',', ';'])
        .map(|entry| entry.trim().trim_matches('"'))
        .filter(|entry| !entry.is_empty())
        .map(seed)
        .collect()
}

/// Reads the seeds of a file, without duplicates.
pub fn parse_host_file(text: &str) -> Result<Vec<Host>, LineError> {
    let parse_line = |line: &str| match is_section_heading(line) {
        true => {
            tracing::warn!(
                "the peers file has no sections, so its line {line} is left out; for a host of that name, drop the brackets"
            );
            Ok(Vec::new())
        }
        false => parse_hosts(line),
    };
    // No address holds a #, so here it starts a comment wherever it stands.
    entries(&text.replace('#', " #"), MAX_HOSTS, parse_line)
}

/// Such as `[web]`, in a list that was copied from an Ansible inventory.
fn is_section_heading(line: &str) -> bool {
    let name = line.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    name.is_some_and(|name| name.chars().all(is_name_character) && name.parse::<IpAddr>().is_err())
}

pub fn read_peers(path: &Path) -> Result<Vec<Host>, FileError> {
    let seeds = read_file("peers file", path, parse_host_file)?;
    if seeds.is_empty() {
        tracing::warn!("the peers file {path:?} names no seed");
    }
    Ok(seeds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_one_normal_form() {
        let cases = [
            (" Node-1.Example ", "node-1.example:7946"),
            ("a.example.:1", "a.example.:1"),
            ("10.0.0.1", "10.0.0.1:7946"),
            ("::1", "[::1]:7946"),
            ("[0:0::1]", "[::1]:7946"),
            ("[2001:DB8::1:7946]:5", "[2001:db8::1:7946]:5"),
            ("2001:db8::7334", "[2001:db8::7334]:7946"),
            ("2001:db8::1:2", "[2001:db8::1:2]:7946"),
            ("::1:17946", "[::1]:17946"),
            ("::ffff:10.0.0.1", "10.0.0.1:7946"),
            ("[fe80::1%eth0]:1", "[fe80::1%eth0]:1"),
        ];
        for (text, normal) in cases {
            assert_eq!(Host::parse(text, GOSSIP_PORT).map(|host| host.to_string()).as_deref(), Ok(normal));
        }
    }

    #[test]
    fn doubtful_entries_are_refused_with_their_cause() {
        let cases = [
            ("::1:7946", "write [::1]:7946"),
            ("a 7946", "holds ' '"),
            ("a,7946", "follows a colon"),
            ("010.0.0.1", "leading zeros"),
            ("a:65536", "port number"),
            ("a:0", "port 0"),
            ("udp://a:1", "URL"),
            ("[::1", "brackets"),
            ("$(reboot)", "holds '$'"),
        ];
        for (text, cause) in cases {
            let LineError(line, fault) = parse_host_file(&format!("good\n{text}\n")).unwrap_err();
            assert!(line == Some(2) && fault.contains(cause), "{text}: {fault}");
        }
    }

    #[test]
    fn the_heading_of_a_section_is_no_seed() {
        let listed = parse_host_file("[web] # front\nweb1\n[::1]\n[10.0.0.1]\n[db]:1\n");
        assert_eq!(listed, Ok(parse_hosts("web1,::1,10.0.0.1,db:1").unwrap()));
    }

    #[test]
    fn duplicates_fall_away_across_spellings() {
        assert_eq!(parse_host_file("A#first\na:7946, b\n\"B\"\n"), Ok(parse_hosts("a,b").unwrap()));
    }
}
