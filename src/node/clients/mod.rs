//! The client port, which speaks NATS.

mod admission;
mod connection;
mod input;
mod kind;
mod logins;
mod overflow;
mod patience;
mod port;
mod precedence;
mod renewal;
mod services;
mod session;
mod shared;
#[cfg(test)]
mod tests;
mod transport;
mod turns;
mod workers;

pub use self::{port::Clients, renewal::Renewal, services::to_json};
