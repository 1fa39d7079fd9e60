//! The event loop.

mod heap;
mod outlet;
mod report;
mod shutdown;
mod start;
mod turn;

pub use self::turn::Driver;
