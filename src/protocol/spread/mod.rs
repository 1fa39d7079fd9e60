//! The push: to whom a first-seen record goes next.
//!
//! While traffic is light a record travels on *rings*, and each node gets three copies, so that loss adds no delay.
//! Under load it travels on a *tree*, and each node gets one. The origin chooses, and the relays follow.

mod load;
mod rings;
pub mod shortcuts;
mod spreader;
mod tree;

pub use self::{load::Load, spreader::Spreader};
