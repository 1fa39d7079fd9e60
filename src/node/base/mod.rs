//! What every part of a node needs.

mod accounts;
mod clocks;
mod config;
mod credentials;
mod error;
mod source;
mod spool;
mod throttle;
mod tls;
mod token;

pub(super) use self::error::bind_error;
pub use self::{
    accounts::{Accounts, Login, MAX_BCRYPT_BYTES, Proofs},
    clocks::Clocks,
    config::Config,
    credentials::Credentials,
    error::Error,
    source::Source,
    spool::Spool,
    throttle::Throttle,
    tls::Tls,
    token::{Digest, Token},
};
