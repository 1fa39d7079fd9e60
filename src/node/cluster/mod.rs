//! The input and output that the protocol core needs: its socket, the seeds' addresses, and the disk.

mod archive;
mod count;
mod directory;
mod gossip;
mod resolver;
mod store;
mod worker;

pub use self::{
    archive::{ArchiveThreads, warn_of_unused_history},
    count::CountStore,
    gossip::Gossip,
    resolver::{Lookup, Resolver},
    store::Store,
};
