//! The value of `--server`. It may hold a secret, so no error repeats it.

use std::ffi::OsStr;

use clap::{builder::TypedValueParser, error::ErrorKind};
use percent_encoding::percent_decode_str;
use url::Position;

use crate::input::{CLIENT_PORT, Host};

const USAGE: &str = "write one HOST:PORT, or a URL such as nats://TOKEN@host:4222 or tls://USER:PASSWORD@host:4222; \
                     in a secret, write / ? # as %2F %3F %23";

/// `[nats://|tls://][TOKEN@|USER:PASSWORD@]HOST[:PORT]`.
#[derive(Clone)]
pub struct Url {
    pub host: Host,
    pub wants_tls: bool,
    /// A token, or a user with a password.
    pub login: Option<(String, Option<String>)>,
}

impl Url {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let text = text.trim();
        // A plain address has forms that a URL lacks, such as `::1`.
        if !text.contains(['/', '@']) {
            let host = Host::parse(text, CLIENT_PORT).map_err(|_| USAGE)?;
            return Ok(Self { host, wants_tls: false, login: None });
        }
        let scheme = if text.contains("://") { "" } else { "nats://" };
        let url = url::Url::parse(&format!("{scheme}{text}")).map_err(|_| USAGE)?;
        if !matches!(url.scheme(), "nats" | "tls") {
            return Err("a URL must begin with nats:// or tls://");
        }
        // After a `/`, `?` or `#` in a secret, its first part would be looked up as the host.
        if !matches!(&url[Position::BeforePath..], "" | "/") {
            return Err(USAGE);
        }
        let host =
            Host::parse(&url[Position::BeforeHost..Position::AfterPort], CLIENT_PORT).map_err(|_| USAGE)?;
        let decode = |text: &str| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let login =
            (!url.username().is_empty()).then(|| (decode(url.username()), url.password().map(decode)));
        Ok(Self { host, wants_tls: url.scheme() == "tls", login })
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
            ("::1", "[::1]:4222", false, None),
            ("a%2Fb=@H", "h:4222", false, Some(("a/b=", None))),
            ("nats://t0ken@h:1/", "h:1", false, Some(("t0ken", None))),
            ("TLS://ann:p%40s:s@x@[::1]:2", "[::1]:2", true, Some(("ann", Some("p@s:s@x")))),
        ];
        for (text, host, wants_tls, login) in cases {
            let url = Url::parse(text).unwrap();
            let found = url.login.as_ref().map(|(user, password)| (user.as_str(), password.as_deref()));
            assert_eq!((url.host.to_string().as_str(), url.wants_tls, found), (host, wants_tls, login));
        }
        for bad in [
            "nats://ann:hunter2",
            "ws://hunter2@h",
            "nats://hunter2@h:x",
            "nats://hunter2/x@h",
            "tls://hunter2#@h",
        ] {
            assert!(Url::parse(bad).is_err_and(|fault| !fault.contains("hunter2")), "{bad}");
        }
    }
}
