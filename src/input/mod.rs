//! Input as people write and save it: host lists, secrets, durations and sizes.
//!
//! Errors are sentences for the person who wrote the input.

mod hosts;
mod secrets;
mod text;
mod units;

pub use hosts::{GOSSIP_PORT, Host, parse_host_file, parse_hosts};
pub use secrets::{parse_keys, parse_token};
#[cfg(feature = "internals")]
pub use text::decode;
pub use text::{LineError, check_decoded, read_file};
pub use units::{parse_duration, parse_share, parse_size};
