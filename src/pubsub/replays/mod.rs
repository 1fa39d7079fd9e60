//! Subscriptions that read the history at their own pace: those with a cursor, and the durable ones.
//!
//! Each has a reader in the protocol's core, and one that has caught up is an entry in a subject tree. It is in the engine's table too, but only so that a request to its subjects
//! finds a listener, and so that it ends as any subscription does.

mod durables;
mod notice;
mod replay;
mod replayer;
mod window;

pub use self::{
    durables::{Ack, DurableLimits},
    notice::{Notice, ReplaySinks},
    replayer::Replayer,
    window::Receipt,
};
