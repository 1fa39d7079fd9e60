//! The small, blocking NATS client behind the commands that talk to a node.

mod connection;
mod server;
mod stream;
mod tls;
mod url;

pub(super) use self::{
    connection::{
        Client, Incoming, PATIENCE, Received, Sender, parse_filter, parse_group, parse_subject, push_publish,
    },
    server::Server,
};
