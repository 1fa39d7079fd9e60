//! The other nodes: who they are, which of them are up, and how to reach them.

mod known;
pub mod layout;
mod membership;
mod pathfinder;
mod paths;
mod reordering;
mod rings;
mod roster;
mod rtt;

pub use self::{
    known::Peers,
    layout::{Layout, Role},
    membership::{MAX_MEMBERS, Membership, Rumors, refuse},
    paths::Paths,
    reordering::Reordering,
    rings::shuffle_at,
    roster::{Peer, Roster},
    rtt::{MAX_SAMPLE, Rtt},
};
