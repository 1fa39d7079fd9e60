//! How much a path can carry. An origin's pacer and a reader's repair each keep a [`Controller`].
//!
//! Loss alone is not congestion: a bad link drops as much at any rate. Congestion is loss behind a queue, a sudden
//! surge of loss, or a queue that is too long even though it drops nothing.

mod controller;
mod losses;
mod tallies;

pub use self::{
    controller::{Controller, MAX_DELAY, Signs},
    losses::LossMeter,
    tallies::{Inflow, Outflow},
};
