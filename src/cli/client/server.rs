//! The flags that name a node and say who we are, and the way to a connection.

use std::{
    io::{self, ErrorKind},
    net::TcpStream,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use serde_json::{Value, json};

use super::{
    connection::{Client, PATIENCE},
    stream,
    tls::TlsFlags,
    url::{Url, UrlParser},
};
use crate::{
    cli::{Failure, Outcome},
    input::{self, Host},
};

/// A second in all, so that a script can start a node and use it on the next line.
const REFUSED_RETRIES: u32 = 40;
const REFUSED_PAUSE: Duration = Duration::from_millis(25);

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Server {
    /// The node's client port: HOST:PORT, or a nats:// or tls:// URL, which may hold TOKEN@ or USER:PASSWORD@. Of several,
    /// repeated or comma-separated, the first that answers is used, and `sub` fails over to the others
    #[arg(long, env = "RUMORD_SERVER", hide_env_values = true, default_value = "127.0.0.1:4222", value_name = "HOST:PORT", value_delimiter = ',', value_parser = UrlParser)]
    server: Vec<Url>,
    /// A file with the node's client token
    #[arg(long, env = "RUMORD_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// A user from the node's --users-file
    #[arg(long, env = "RUMORD_USER", value_name = "NAME", requires = "password_file")]
    user: Option<String>,
    /// A file with that user's password
    #[arg(long, env = "RUMORD_PASSWORD_FILE", value_name = "FILE", requires = "user")]
    password_file: Option<PathBuf>,
    #[command(flatten)]
    tls: TlsFlags,
}

impl Server {
    pub fn count(&self) -> usize {
        self.server.len()
    }

    /// For a command that is about the cluster, and not about one node.
    pub fn connect_to_cluster(&self) -> Outcome<Client> {
        self.connect().inspect(Client::warn_if_cut_off)
    }

    pub fn connect(&self) -> Outcome<Client> {
        self.connect_from(0).map(|(client, _)| client)
    }

    /// Tries the nodes in turn from the `first` on, and returns which it was that answered.
    pub fn connect_from(&self, first: usize) -> Outcome<(Client, usize)> {
        let mut retries = 0..REFUSED_RETRIES;
        loop {
            let (mut causes, mut are_all_refused) = (Vec::new(), true);
            for at in (first..first + self.count()).map(|at| at % self.count()) {
                let (url, dialled) = (&self.server[at], dial(&self.server[at].host));
                are_all_refused &=
                    dialled.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
                let unreachable = |error| {
                    Failure::Unreachable(format!(
                        "cannot reach a node at {}: {error}; start one with `rumord node`, or name it with --server",
                        url.host
                    ))
                };
                match dialled
                    .and_then(stream::split)
                    .map_err(unreachable)
                    .and_then(|halves| self.greet(url, halves))
                {
                    Err(Failure::Unreachable(cause)) => causes.push(cause),
                    outcome => return outcome.map(|client| (client, at)),
                }
            }
            if !are_all_refused || retries.next().is_none() {
                let others = if causes.len() > 1 { " (no other of the servers answers either)" } else { "" };
                return Err(Failure::Unreachable(causes.swap_remove(0) + others));
            }
            thread::sleep(REFUSED_PAUSE);
        }
    }

    fn greet(&self, url: &Url, (reader, writer): (stream::ReadHalf, stream::WriteHalf)) -> Outcome<Client> {
        let (host, options) = (&url.host, self.options(url)?);
        let mut client = Client::new(reader, writer, host.clone());
        client.login_advice = self.login_advice(url);
        client.set_timeout(Some(PATIENCE))?;
        if client.greeting()?["tls_required"] == true {
            client.begin_tls(self.tls.begin(host)?)?;
        } else if url.wants_tls || self.tls.is_any_given() {
            return Err(format!("the node at {host} offers no TLS; give it --tls-cert and --tls-key, or use neither tls:// nor --tls-* here").into());
        }
        client.sender.send(format!("CONNECT {options}\r\nPING\r\n").as_bytes())?;
        client.next()?;
        client.set_timeout(None)?;
        Ok(client)
    }

    /// Names the login that is offered, though never its secret.
    fn login_advice(&self, url: &Url) -> String {
        let offered =
            match (&url.login, &self.token_file, self.user.as_ref().zip(self.password_file.as_ref())) {
                (Some((_, None)), ..) => "the token in --server".into(),
                (Some(_), ..) => "the user and the password in --server".into(),
                (None, Some(path), _) => format!("the token in {path:?}"),
                (None, None, Some((user, path))) => {
                    format!("the user {user:?} with the password in {path:?}")
                }
                (None, None, None) => {
                    return "; give its token with --token-file, or a --user with a --password-file".into();
                }
            };
        format!(
            "; it does not take {offered}; give one from the node's own token file or users file, with --token-file, \
             or --user and --password-file"
        )
    }

    /// The body of `CONNECT`. A login in the URL wins over the files.
    fn options(&self, url: &Url) -> Outcome<Value> {
        let read = |what, path: &Option<PathBuf>, parse: fn(&str) -> _| {
            path.as_ref()
                .map(|path| input::read_file(what, &input::locate(Path::new(""), path)?, parse))
                .transpose()
        };
        let (token, user, password) = match url.login.clone() {
            Some((token, None)) => (Some(token), None, None),
            Some((user, password)) => (None, Some(user), password),
            None => (
                read("token file", &self.token_file, input::parse_token)?,
                self.user.clone(),
                read("password file", &self.password_file, input::parse_password)?,
            ),
        };
        Ok(json!({
            "verbose": false,
            "headers": true,
            "no_responders": true,
            "protocol": 1,
            "name": "rumord",
            "lang": "rust",
            "auth_token": token,
            "user": user,
            "pass": password,
        }))
    }
}

fn dial(host: &Host) -> io::Result<TcpStream> {
    let mut outcome = Err(io::Error::other("the name has no address"));
    for addr in host.resolve()? {
        outcome = outcome.or_else(|_| TcpStream::connect_timeout(&addr, PATIENCE));
    }
    outcome.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
}
