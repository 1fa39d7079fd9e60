//! Input as people write and save it: host lists, secrets, certificates, durations and sizes.
//!
//! Errors are sentences for the person who wrote the input.

mod hosts;
mod secrets;
mod text;
mod tls;
mod units;

#[cfg(feature = "internals")]
pub use self::{hosts::parse_host_file, secrets::parse_keys};
pub use hosts::{CLIENT_PORT, GOSSIP_PORT, Host, parse_hosts, read_peers};
pub use secrets::{bcrypt_cost, parse_password, parse_token, read_keys, read_token, read_users};
pub use text::{FileError, LineError, check_decoded, decode, locate, read_file};
pub use tls::{
    Validity, crypto_provider, describe_key_fault, read_authorities, read_certificates, read_private_key,
    validity,
};
pub use units::{parse_duration, parse_share, parse_size};
