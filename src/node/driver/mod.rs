//! The event loop.

mod event_loop;
mod heap;
mod host;
mod outlet;
mod report;
mod shutdown;
mod start;

pub use self::event_loop::Driver;
