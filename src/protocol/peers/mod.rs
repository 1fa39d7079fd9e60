//! The other nodes: who they are, which of them are up, and how far away.

mod membership;
mod rings;
mod roster;
mod rtt;

pub use self::{
    membership::{MAX_MEMBERS, Membership},
    roster::{Peer, Roster},
    rtt::Rtt,
};
