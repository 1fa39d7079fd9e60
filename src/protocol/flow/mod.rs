//! How fast an origin may send. Two things can be too slow for it, and each has its own guard.
//!
//! - The network. The `pacer` spaces records out, at a rate that follows the feedback of a few readers. A reader
//!   whose own link is the trouble `lag`s instead, and fetches records at its own pace.
//! - A reader. Retention absorbs it, and the `window` closes only when it is about to lose records. Without repair,
//!   retention makes up for nothing, so the window is only what the reader's socket holds.

mod control;
mod lag;
mod pacer;
mod panel;
mod receiver;
mod window;

pub use self::control::Flow;
