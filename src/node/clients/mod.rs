//! The client port, which speaks NATS.

mod admission;
mod connection;
mod input;
mod kind;
mod port;
mod precedence;
mod services;
mod session;
mod shared;
mod transport;
mod turns;

pub use self::{port::Clients, services::to_json};
