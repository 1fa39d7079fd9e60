//! The value of `--server`. It may hold a secret, so no error repeats it.

use std::ffi::OsStr;

use clap::{builder::TypedValueParser, error::ErrorKind};
use percent_encoding::percent_decode_str;

use crate::input::{CLIENT_PORT, Host};

/// `[nats://|tls://][TOKEN@|USER:PASSWORD@]HOST[:PORT]`.
#[derive(Clone)]
pub struct Url {
    pub host: Host,
    pub wants_tls: bool,
    /// A token, or a user with a password.
    pub login: Option<(String, Option<String>)>,
}

impl Url {
    fn parse(text: &str) -> Result<Self, String> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("nats", text.trim()));
        let wants_tls = scheme.eq_ignore_ascii_case("tls");
        if !wants_tls && !scheme.eq_ignore_ascii_case("nats") {
            return Err("a URL must begin with nats:// or tls://".into());
        }
        let (login, host) = rest.rsplit_once('@').map_or((None, rest), |(login, host)| (Some(login), host));
        // Without its @, a password would pass for a host or a port.
        let host = Host::parse(host.trim_end_matches('/'), CLIENT_PORT)
            .map_err(|_| "write one HOST:PORT, or a URL such as nats://TOKEN@host:4222 or tls://USER:PASSWORD@host:4222")?;
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login = login.map(|login| match login.split_once(':') {
            Some((user, password)) => (decode(user), Some(decode(password))),
            None => (decode(login), None),
        });
        Ok(Self { host, wants_tls, login })
    }
}

/// clap's usual error quotes the value.
#[derive(Clone)]
pub struct UrlParser;

impl TypedValueParser for UrlParser {
    type Value = Url;

    fn parse_ref(&self, _: &clap::Command, _: Option<&clap::Arg>, value: &OsStr) -> Result<Url, clap::Error> {
        Url::parse(&value.to_string_lossy()).map_err(|fault| {
            clap::Error::raw(ErrorKind::ValueValidation, format!("invalid value for --server: {fault}\n"))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_as_stock_clients_read_them() {
        let cases = [
            ("h", "h:4222", false, None),
            ("nats://t0ken@h:1/", "h:1", false, Some(("t0ken", None))),
            ("TLS://ann:p%40s:s@x@[::1]:2", "[::1]:2", true, Some(("ann", Some("p@s:s@x")))),
        ];
        for (text, host, wants_tls, login) in cases {
            let url = Url::parse(text).unwrap();
            let found = url.login.as_ref().map(|(user, password)| (user.as_str(), password.as_deref()));
            assert_eq!((url.host.to_string().as_str(), url.wants_tls, found), (host, wants_tls, login));
        }
        for bad in ["nats://ann:hunter2", "ws://hunter2@h", "nats://hunter2@h:x"] {
            assert!(Url::parse(bad).is_err_and(|fault| !fault.contains("hunter2")), "{bad}");
        }
    }
}
