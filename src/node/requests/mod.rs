//! Questions to a node, from the library and from clients, and the forms of their answers.

mod queue;
mod reach;
mod snapshot;
mod status;
mod verdicts;

pub use self::{
    queue::{Answer, Asker, MAX_TIMEOUT, Question, ReplyTo, Request, Requests},
    snapshot::{InFlight, NodeSnapshot},
    verdicts::Publishing,
};
pub(crate) use self::{
    reach::ReachReport,
    status::{Addresses, Push, StatusReport, status_in},
};
