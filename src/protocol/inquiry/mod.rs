//! Questions that one node puts to the whole cluster: who holds my messages, how far do they
//! reach, and what is the state of all at one consistent moment.

mod confirm;
mod inquiries;
mod recorder;
mod snapshot;
mod survey;

pub use self::{
    confirm::{Facts as ConfirmFacts, Subject as ConfirmSubject},
    inquiries::Inquiries,
    survey::SurveyPlan,
};
