//! The event loop.

mod outlet;
mod report;
mod start;
mod turn;

pub use self::turn::Driver;
