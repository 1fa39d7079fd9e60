//! Real processes and real sockets, on loopback. One binary, because linking is slow.

mod answers;
mod clients;
mod commands;
mod configuration;
mod delivery;
mod disks;
mod exec;
mod health;
mod history;
mod http;
mod keys;
mod library;
mod library_messages;
mod library_setup;
mod limits;
mod load;
mod log;
mod logins;
mod membership;
mod overload;
mod pipes;
mod services;
mod shutdown;
mod support;
mod total_order;
