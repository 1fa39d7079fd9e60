//! The datagram format: framing, checksums and sealing.

mod id;
mod key;

pub use id::{MAX_COUNTER, Mark, SenderId};
pub use key::{Key, KeyError};
