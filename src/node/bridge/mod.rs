//! What crosses between the application's threads and the event loop: the inbox in, and the feeds out.

mod calls;
mod event;
mod feeds;
mod inbox;
mod names;
mod pending;
mod wait_list;

pub(super) use self::{
    calls::Call,
    event::Delivered,
    feeds::{HUNGRY_BYTES, Item, Unread},
    inbox::{Attempt, Receipt},
    pending::{block_on, block_until, lock},
    wait_list::WaitList,
};
pub use self::{
    event::{Event, Message, SnapshotRequest},
    feeds::{Channel, End, Feed, Feeds, Joined},
    inbox::{Command, Inbox, Intake},
    pending::Pending,
};
