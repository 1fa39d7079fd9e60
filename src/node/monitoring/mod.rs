//! What operators read: the metrics, and the port that serves them.

mod http;
mod names;
mod recent;
mod telemetry;

pub use self::{
    http::{Http, MAX_HTTP_CONNECTIONS, Site},
    telemetry::{DROPPED_LOG_LINES, Telemetry},
};
