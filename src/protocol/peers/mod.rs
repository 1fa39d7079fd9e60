//! The other nodes: who they are, which of them are up, and how to reach them.

mod known;
mod membership;
mod pathfinder;
mod paths;
mod rings;
mod roster;
mod rtt;

pub use self::{
    known::Peers,
    membership::{MAX_MEMBERS, Membership},
    paths::Paths,
    rings::shuffle_at,
    roster::{Peer, Roster},
    rtt::Rtt,
};
