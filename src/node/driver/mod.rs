//! The event loop.

mod heap;
mod outlet;
mod report;
mod start;
mod turn;

pub use self::turn::Driver;
