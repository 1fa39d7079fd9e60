//! What crosses between the application's threads and the event loop: the inbox in, and the feeds out.

mod event;
mod feeds;
mod inbox;
mod pending;

pub use self::{
    event::{Event, Message, SnapshotRequest},
    feeds::{Channel, End, Feed, Feeds, Joined},
    inbox::{Command, Inbox, Intake},
    pending::Pending,
};
pub(super) use self::{
    feeds::{HUNGRY_BYTES, Item, Unread},
    pending::{block_on, block_until, lock},
};
