//! The formats of all that a node or an application stores. Every later release must read them, so they are frozen.
//!
//! The types here repeat some of the wire's and of `omnipaxos`, on purpose: those may change, and these may not. All are
//! encoded with postcard, so the order of fields and variants is the format. A change takes a new version beside the old
//! one. Only `convert` knows types from elsewhere, and `tests/stored` has files that released programs wrote.

mod convert;
pub mod count;
pub mod cursor;
mod encoding;
pub mod envelope;
pub mod history;
pub mod record;
mod stream;
pub mod voter;

pub use self::{
    convert::record_of_version_1,
    encoding::{Unreadable, decode, encode, take},
    stream::{Mark, Sender},
};

/// The path of something in `tests/stored`.
#[cfg(test)]
pub fn fixture(path: &str) -> std::path::PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/stored", path].iter().collect()
}
