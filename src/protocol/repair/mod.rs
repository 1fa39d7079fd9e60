//! Makes the push reliable. Anti-entropy finds out what exists, and NACKs fetch what is missing.
//!
//! Repair only asks and reports. When to give up, and where a stream starts, is for `delivery` to decide.

pub mod anti_entropy;
mod canvass;
mod fetcher;
mod flight;
mod gleaning;
mod job;
mod prefetch;
pub mod profiles;
mod search;
pub mod serve;

pub use self::{
    anti_entropy::{AntiEntropy, SUMMARY_INTERVAL},
    fetcher::{Repair, StartQuestion},
    search::{HoleSearch, Search, StartSearch},
};
