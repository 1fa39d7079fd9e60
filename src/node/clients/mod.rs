//! The client port, which speaks NATS.

mod admission;
mod connection;
mod input;
mod port;
mod services;
mod session;
mod shared;

pub use self::{port::Clients, services::to_json};
