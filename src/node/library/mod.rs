//! What an application calls, on its own threads.

mod cursor_file;
mod handle;
mod subscription;

pub use self::{handle::Node, subscription::Subscription};
