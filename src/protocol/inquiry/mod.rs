//! Questions that one node puts to the whole cluster: who holds my messages, how far do they
//! reach, and what is the state of all at one consistent moment.

mod collect;
mod confirm;
mod recorder;
mod snapshot;
mod survey;

pub use self::{
    collect::Pages,
    confirm::{Confirmations, Facts as ConfirmFacts, Subject as ConfirmSubject},
    recorder::Recorder,
    snapshot::Snapshots,
    survey::{Sightings, SurveyPlan, Surveys},
};
