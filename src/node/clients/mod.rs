//! The client port, which speaks NATS.

mod admission;
mod connection;
mod input;
mod kind;
mod overflow;
mod patience;
mod port;
mod precedence;
mod services;
mod session;
mod shared;
#[cfg(test)]
mod tests;
mod transport;
mod turns;

pub use self::{port::Clients, services::to_json};
