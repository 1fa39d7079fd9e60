//! Puts what the protocol reports into words, with the cause and the fix.
//!
//! The protocol does not know who has started it, so it reports typed values. A text must name a setting as its user writes
//! it, which the [`Dialect`] knows.

mod dialect;
mod problems;
mod refusals;
mod settings;
mod warnings;

pub use self::dialect::{Dialect, Name, Style};
