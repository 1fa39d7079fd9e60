//! What every part of a node needs.

mod clocks;
mod config;
mod credentials;
mod error;
mod source;
mod throttle;
mod token;

pub(super) use self::error::bind_error;
pub use self::{
    clocks::Clocks,
    config::Config,
    credentials::{Credentials, Login},
    error::Error,
    source::Source,
    throttle::Throttle,
    token::Token,
};
