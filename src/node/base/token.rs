//! The clients' secret.

use std::{fmt, sync::Arc};

use ring::digest::{SHA256, digest};

use crate::input;

/// Secrets are compared by their SHA-256, so the time that a comparison takes reveals nothing of them.
pub type Digest = [u8; 32];

pub(super) fn digest_of(text: &str) -> Digest {
    digest(&SHA256, text.as_bytes()).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// A secret that was read from a file, or from a Kubernetes secret, often ends in a line break.
pub(super) fn without_line_break(secret: &str) -> &str {
    secret.trim_end_matches(['\r', '\n'])
}

#[derive(Clone, PartialEq, Eq)]
pub(super) enum Secret {
    Plain(Digest),
    Bcrypt { hash: Arc<str>, cost: u32 },
}

impl Secret {
    pub fn hash(&self) -> Option<&Arc<str>> {
        if let Self::Bcrypt { hash, .. } = self { Some(hash) } else { None }
    }
}

/// The secret that NATS clients must present. Only its hash is kept, and `Debug` shows nothing.
#[derive(Clone, PartialEq, Eq)]
pub struct Token(pub(super) Secret);

impl Token {
    /// The token with this text, or with this bcrypt hash. A line break at its end does not count.
    pub fn new(secret: &str) -> Self {
        let secret = without_line_break(secret);
        Self(match input::bcrypt_cost(secret) {
            Some(cost) => Secret::Bcrypt { hash: secret.into(), cost },
            None => Secret::Plain(digest_of(secret)),
        })
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token(..)")
    }
}
