//! What an application calls, on its own threads.

mod cursor_file;
mod files;
mod handle;
mod iteration;
mod outgoing;
mod publishing;
mod running;
mod subscription;

pub use self::{
    handle::Node,
    iteration::{IntoIter, Iter},
    outgoing::Outgoing,
    subscription::Subscription,
};
