//! From the log to the application: what this node is owed, and in which order it gets it.
//!
//! - `start` alone decides where this node's share of a stream begins.
//! - `loss` alone gives records up, and makes gaps.
//! - `stages` has the orders. A stage reads the log and names the next step; it changes nothing.
//! - `deliverer` owns the log, and carries out what those three decide.
//! - `stalls` tells the operator when a cursor stands still.
//! - `entry` is what the history is told of all that.

mod assembler;
mod deliverer;
mod entry;
mod hold_back;
mod loss;
mod stages;
mod stalls;
mod start;
mod start_call;

pub use self::{
    assembler::{Assembler, Assembly},
    deliverer::{Deliverer, Output},
    entry::{Delivered, Entry},
    hold_back::HoldBack,
    start::{Hint, MAX_STREAMS},
};
