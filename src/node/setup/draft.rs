//! Settings that are parsed, but whose files are not read and whose names are not resolved, since a later layer may
//! replace them.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    net::SocketAddr,
    path::{Path, PathBuf},
};

use tracing::level_filters::LevelFilter;

use crate::{
    input::{self, Host},
    node::base::{Config, Error, Token},
    wording::{Dialect, Name, Style},
};

/// One setting of a node. Its `name` is that of its flag, and gives those of its variable and of its key in a file.
pub struct Setting {
    pub name: &'static str,
    pub help: &'static str,
    pub form: Form,
    /// What the help calls its value.
    pub value_name: &'static str,
    /// As `rumord node` has it.
    pub default: Option<&'static str>,
    /// If there are only a few values: each, with its help.
    pub choices: &'static [(&'static str, &'static str)],
}

pub type Parser = fn(&mut Draft, &str) -> Result<(), String>;

/// What kind of value a setting takes, and where that goes.
pub enum Form {
    Switch(fn(&mut Draft, bool)),
    Path(fn(&mut Draft) -> &mut Option<PathBuf>),
    Text(Parser),
    /// It may be given several times in one layer, and gets the values joined by commas.
    List(Parser),
    /// An address, which can also be switched on and off. With its default port.
    Listener(u16, fn(&mut Draft) -> &mut Option<Host>),
}

#[derive(Default)]
pub struct Draft {
    pub config: Config,
    pub(super) bind: Option<Host>,
    pub(super) advertise: Option<Host>,
    pub(super) client: Option<Host>,
    pub(super) http: Option<Host>,
    pub peers: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
    pub token_file: Option<PathBuf>,
    /// These three mean something only to `rumord node`.
    pub log_level: Option<LevelFilter>,
    pub log_file: Option<PathBuf>,
    pub print_addrs: bool,
    /// What has been set, as it was written.
    pub written: BTreeMap<&'static str, String>,
    /// Where the user has written each. Defaults are not here.
    pub styles: BTreeMap<&'static str, Style>,
    /// What looks like a mistake, and has been left out.
    pub warnings: Vec<String>,
}

impl Draft {
    /// Replaces what an earlier layer has set. A path counts from `base`.
    pub fn set(&mut self, setting: &Setting, value: &OsStr, base: &Path) -> Result<(), String> {
        let text = || value.to_str().ok_or("it is not UTF-8");
        let mut written = value.to_string_lossy().into_owned();
        match setting.form {
            Form::Path(_) if value.is_empty() => return Err("expected a path".into()),
            Form::Path(field) => {
                let path = input::locate(base, value.as_ref()).map_err(|fault| fault.to_string())?;
                written = field(self).insert(path).display().to_string();
            }
            Form::Switch(set) => {
                let is_on = parse_switch(text()?).ok_or("expected true or false")?;
                set(self, is_on);
                written = is_on.to_string();
            }
            Form::Text(parse) | Form::List(parse) => parse(self, text()?)?,
            Form::Listener(port, field) => {
                *field(self) = match parse_switch(text()?).filter(|_| !written.starts_with(['0', '1'])) {
                    Some(is_on) => is_on.then(|| Host::parse("127.0.0.1", port)).transpose()?,
                    None => Some(Host::parse(text()?, port)?),
                }
            }
        }
        self.written.insert(setting.name, written);
        Ok(())
    }

    /// Calls each setting what the user has called it, and the others as the user calls most.
    pub fn dialect(&self) -> Dialect {
        let count = |style: &Style| self.styles.values().filter(|&used| used == style).count();
        // Of equals, the last is taken.
        let usual =
            [Style::Key, Style::Variable, Style::Flag].into_iter().max_by_key(count).unwrap_or(Style::Flag);
        Dialect::new(|setting| self.styles.get(setting).copied().unwrap_or(usual))
    }

    /// Those of `join`, and those in the peers file.
    pub fn seeds(&self) -> Result<Vec<String>, Error> {
        let listed = self.peers.as_deref().map(input::read_peers).transpose()?.unwrap_or_default();
        Ok(self.config.join.iter().cloned().chain(listed.iter().map(Host::to_string)).collect())
    }

    /// Reads the files, and resolves the node's own addresses.
    pub fn to_config(&self) -> Result<Config, Error> {
        let dialect = &self.config.dialect;
        let resolve =
            |setting, host: &Option<Host>| host.as_ref().map(|host| address(setting, host)).transpose();
        let bind = resolve(dialect.bind, &self.bind)?.unwrap_or(self.config.bind);
        let mut advertise = resolve(dialect.advertise, &self.advertise)?;
        if let Some(addr) = advertise.as_mut().filter(|addr| addr.port() == 0) {
            addr.set_port(bind.port());
        }
        let token = self.token_file.as_deref().map(input::read_token);
        let hosts = [&self.bind, &self.advertise, &self.client, &self.http].into_iter().flatten();
        Ok(Config {
            bind,
            advertise,
            join: self.seeds()?,
            client: resolve(dialect.client, &self.client)?,
            http: resolve(dialect.http, &self.http)?,
            host_names: hosts.filter(|host| host.literal().is_none()).map(Host::to_string).collect(),
            keys: self.key_file.as_deref().map(input::read_keys).transpose()?.unwrap_or_default(),
            token: token.transpose()?.map(|secret| Token::new(&secret)),
            ..self.config.clone()
        })
    }
}

fn parse_switch(text: &str) -> Option<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Some(true),
        "false" | "no" | "off" | "0" => Some(false),
        _ => None,
    }
}

/// One address of a host, IPv4 if it has both.
fn address(setting: Name, host: &Host) -> Result<SocketAddr, Error> {
    let addrs = host.resolve().map_err(Error::io(format!("cannot resolve {setting} {host}")))?;
    let preferred = addrs.into_iter().min_by_key(SocketAddr::is_ipv6);
    preferred.ok_or_else(|| Error::Config(format!("{setting} {host} has no address")))
}
