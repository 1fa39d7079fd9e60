//! Input as people write and save it: host lists, secrets, certificates, durations and sizes.
//!
//! Errors are sentences for the person who wrote the input.

mod hosts;
mod secrets;
mod text;
mod tls;
mod units;

pub use hosts::{GOSSIP_PORT, Host, parse_host_file, parse_hosts};
pub use secrets::{parse_keys, parse_password, parse_token, parse_users};
#[cfg(feature = "internals")]
pub use text::decode;
pub use text::{LineError, check_decoded, read_file};
pub use tls::{crypto_provider, describe_key_fault, read_authorities, read_certificates, read_private_key};
pub use units::{parse_duration, parse_share, parse_size};
