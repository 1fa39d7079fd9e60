//! The real protocol and codec on a virtual network, in virtual time. One seed gives one run.

pub mod campaign;
mod checker;
mod experiment;
#[cfg(any(test, feature = "internals"))]
pub mod fuzz;
mod history;
mod measurement;
mod network;
mod report;
mod shape;
#[cfg(test)]
mod tests;
mod world;

pub use self::{experiment::Experiment, network::Conditions, report::Report};
