//! One file an order.

mod causal;
mod fifo;
mod group;
mod lamport;
mod total;
mod unknown_senders;

pub use self::{
    causal::Causal,
    fifo::Ready,
    lamport::Lamport,
    total::{Total, note_heads},
};
