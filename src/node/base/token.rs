//! The clients' secret.

use std::fmt;

use ring::digest::{SHA256, digest};

/// The secret that NATS clients must present. Only its hash is kept, so comparing two takes a time that says
/// nothing of the secret. `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(Box<[u8]>);

impl Token {
    /// The token with this text.
    pub fn new(secret: &str) -> Self {
        Self(digest(&SHA256, secret.as_bytes()).as_ref().into())
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
