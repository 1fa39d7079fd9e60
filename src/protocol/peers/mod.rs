//! The other nodes: who they are, which of them are up, and how far away.

mod known;
mod membership;
mod rings;
mod roster;
mod rtt;

pub use self::{
    known::Peers,
    membership::{MAX_MEMBERS, Membership},
    rings::shuffle_at,
    roster::{Peer, Roster},
    rtt::Rtt,
};
