//! How fast an origin may send. Two things can be too slow for it, and each has its own guard.
//!
//! - The network. The [`Pacer`] spaces records out, at a rate that follows the feedback of a few readers. A reader
//!   whose own link is the trouble [falls behind](Lag) instead, and fetches records at its own pace.
//! - A reader. Retention absorbs it, and the [`Window`] closes only when it is about to lose records. Readers of the
//!   first release guard their sockets with a window of credit, and origins of that release need [`Grants`] of it.

mod grants;
mod lag;
mod pacer;
mod panel;
mod reader;
mod window;

pub use self::{grants::Grants, lag::Lag, pacer::Pacer, window::Window};
