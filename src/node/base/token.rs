//! The clients' secret.

use std::fmt;

use ring::digest::{SHA256, digest};

/// The secret that NATS clients must present. Only its hash is kept, so comparing two takes a time that says
/// nothing of the secret. `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(Box<[u8]>);

impl Token {
    /// The token with this text. A line break at its end does not count, since a token that was read from a file, or from
    /// a Kubernetes secret, often has one.
    pub fn new(secret: &str) -> Self {
        Self(digest(&SHA256, secret.trim_end_matches(['\r', '\n']).as_bytes()).as_ref().into())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
