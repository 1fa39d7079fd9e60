//! Makes the push reliable. News and anti-entropy find out what exists, and NACKs fetch what is missing.
//!
//! Repair only asks and reports. When to give up, and where a stream starts, is for `delivery` to decide.

mod candidates;
mod fetcher;
mod flight;
mod job;
mod later_holes;
pub mod news;
mod prefetch;
mod search;
pub mod serve;

pub use self::{fetcher::Repair, search::Search};
