//! The flags that name a node and say who we are, and the way to a connection.

use std::{
    io::{self, ErrorKind},
    net::TcpStream,
    path::PathBuf,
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
use crate::{cli::Outcome, input};

/// A second in all, so that a script can start a node and use it on the next line.
const REFUSED_RETRIES: u32 = 40;
const REFUSED_PAUSE: Duration = Duration::from_millis(25);

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub struct Server {
    /// The node's client port: HOST:PORT, or a nats:// or tls:// URL, which may hold TOKEN@ or USER:PASSWORD@
    #[arg(long, env = "RUMORD_SERVER", hide_env_values = true, default_value = "127.0.0.1:4222", value_name = "HOST:PORT", value_parser = UrlParser)]
    server: Url,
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
    pub fn connect(&self) -> Outcome<Client> {
        let (host, options) = (&self.server.host, self.options()?);
        let (reader, writer) = self.dial().and_then(stream::split).map_err(|error| {
            format!("cannot reach a node at {host}: {error}; start one with `rumord node`, or name it with --server")
        })?;
        let mut client = Client::new(reader, writer, host.clone());
        client.set_timeout(Some(PATIENCE))?;
        if client.greeting()?["tls_required"] == true {
            client.begin_tls(self.tls.begin(host)?)?;
        } else if self.server.wants_tls || self.tls.is_any_given() {
            return Err(format!("the node at {host} offers no TLS; give it --tls-cert and --tls-key, or use neither tls:// nor --tls-* here").into());
        }
        client.sender.send(format!("CONNECT {options}\r\nPING\r\n").as_bytes())?;
        client.next()?;
        client.set_timeout(None)?;
        Ok(client)
    }

    /// The body of `CONNECT`. A login in the URL wins over the files.
    fn options(&self) -> Outcome<Value> {
        let read = |what, path: &Option<PathBuf>, parse: fn(&str) -> _| {
            path.as_ref().map(|path| input::read_file(what, path, parse)).transpose()
        };
        let (token, user, password) = match self.server.login.clone() {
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
            "auth_token": token,
            "user": user,
            "pass": password,
        }))
    }

    fn dial(&self) -> io::Result<TcpStream> {
        let mut retries = 0..REFUSED_RETRIES;
        loop {
            match self.dial_once() {
                Err(error) if error.kind() == ErrorKind::ConnectionRefused && retries.next().is_some() => {
                    thread::sleep(REFUSED_PAUSE)
                }
                outcome => return outcome,
            }
        }
    }

    fn dial_once(&self) -> io::Result<TcpStream> {
        let mut outcome = Err(io::Error::other("the name has no address"));
        for addr in self.server.host.resolve()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&addr, PATIENCE));
        }
        outcome.and_then(|socket| socket.set_nodelay(true).map(|()| socket))
    }
}
