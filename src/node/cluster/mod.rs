//! The input and output that the protocol core needs: its socket, the seeds' addresses, and a voter's disk.

mod gossip;
mod resolver;
mod store;

pub use self::{
    gossip::Gossip,
    resolver::{Lookup, Resolver},
    store::Store,
};
