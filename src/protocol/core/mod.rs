//! One node's protocol: the parts, and the order in which they run.

mod counting;
mod history;
mod inbound;
mod new;
mod order;
mod peering;
mod questions;
mod records;
mod rejections;
mod relayed;
mod report;
mod requests;
mod sending;
mod symptoms;
mod tables;
mod turn;

pub use self::{new::FixedRoster, peering::Peering, turn::Core};
