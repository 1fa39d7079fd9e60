//! What origins must know of other nodes' subscriptions: the members of queue groups, which of them are busy, and the
//! filters whose publishers are to pause. Nothing is told of plain subscriptions, since every node gets every message
//! anyway.
//!
//! Each node keeps its own interests in `pages`, and its `pusher` sends those that change to every live member. There
//! they join the `directory`, which has an index of the `queues` and one of the `pauses`.

mod directory;
mod pages;
mod pauses;
mod pusher;
mod queues;

pub use self::{directory::Directory, pages::Pages, pauses::Pauses, pusher::Pusher, queues::Queues};
