//! What crosses between the application's threads and the event loop: the inbox in, and the feeds out.

mod calls;
mod channel;
mod event;
mod feeds;
mod inbox;
mod names;
mod pending;

mod workers;

pub(super) use self::{
    calls::Call,
    channel::{Events, Note},
    event::{Delivered, MessageSpan},
    feeds::HUNGRY_BYTES,
    inbox::Receipt,
};
pub use self::{
    channel::{Channel, End},
    event::{Event, Message, SnapshotRequest},
    feeds::{Feed, Feeds, Joined},
    inbox::{Command, Inbox, Intake},
    pending::Pending,
};
